"""Numbers with the influence that carries their errors (see :mod:`.decays`)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Estimates:
    """Several estimates. ``influence`` has a row for each source of error and a column for each.

    The first rows belong to the circuits. Any further ones stand for assumptions.
    """

    values: NDArray
    influence: NDArray

    @property
    def std(self) -> NDArray:
        """The standard errors."""
        return np.linalg.norm(self.influence, axis=0)

    def __getitem__(self, index: Sequence[int] | NDArray | slice) -> "Estimates":
        return Estimates(self.values[index], self.influence[:, index])

    def mapped(self, matrix: NDArray) -> "Estimates":
        """Return ``matrix @ values``."""
        return Estimates(matrix @ self.values, self.influence @ matrix.T)


def join(parts: Sequence[Estimates], circuits: int) -> Estimates:
    """Concatenate estimates that share their circuits, but none of their assumptions."""
    values = np.concatenate([part.values for part in parts])
    extra = sum(len(part.influence) - circuits for part in parts)
    influence = np.zeros((circuits + extra, len(values)))
    row, column = circuits, 0
    for part in parts:
        columns, own = slice(column, column + len(part.values)), part.influence[circuits:]
        influence[:circuits, columns] = part.influence[:circuits]
        influence[row : row + len(own), columns] = own
        row, column = row + len(own), columns.stop
    return Estimates(values, influence)


@dataclass(frozen=True)
class GateFit:
    """The noise of one block. Arrays are indexed by Pauli string, the identity included.

    Attributes:
        fidelities: The diagonal of the noise's transfer matrix.
        learnable: Whether decays alone fix each fidelity.
        good: Whether each rests on data that were resolved and fitted well.
        chisq: The sum of squared residuals of the fits.
        dof: Its degrees of freedom.
        gauge: The number of combinations of fidelities that the decays left open.
        angles: The angle θ of a coherent error exp(−iθP/2) about each Pauli, NaN if not measured.
        damping: The amplitude damping γ of each qubit.
    """

    fidelities: Estimates
    learnable: NDArray
    good: NDArray
    chisq: float
    dof: int
    gauge: int = 0
    angles: Estimates | None = None
    damping: Estimates | None = None

    @property
    def infidelity_std(self) -> float:
        """The standard error of the process infidelity, 1 less the mean fidelity."""
        return float(np.linalg.norm(self.fidelities.influence.mean(axis=1)))
