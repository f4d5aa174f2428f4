"""Weighted linear regression that reports what the data cannot determine."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qiskit_weyl.learning.statistics.decays import p_value


@dataclass(frozen=True)
class LinearFit:
    """The least-squares solution x of A x = y that has no part in the null space of A.

    Attributes:
        values: The parameters x.
        influence: Each circuit's share of their errors; see :mod:`.decays`.
        null_space: Orthonormal columns that span the directions which the data cannot see.
        stability: ‖A⁺‖ from ∞ to ∞: the most that an error of 1 in each y can move a parameter.
        chisq: The sum of squared residuals, each in units of its standard error.
        dof: The number of equations less the rank.
    """

    values: NDArray
    influence: NDArray
    null_space: NDArray
    stability: float
    chisq: float
    dof: int

    @property
    def std(self) -> NDArray:
        """The standard error of each parameter."""
        return np.linalg.norm(self.influence, axis=0)

    @property
    def rank(self) -> int:
        """The number of independent combinations of parameters that the data determine."""
        return len(self.values) - self.null_space.shape[1]

    @property
    def identifiable(self) -> NDArray:
        """Whether the data determine each parameter on its own."""
        return np.linalg.norm(self.null_space, axis=1) < 1e-6

    @property
    def p_value(self) -> float:
        """The probability of so bad a fit, if the model holds and the equations are independent."""
        return float(p_value(self.chisq, self.dof))


def fit_linear(design: NDArray, values: NDArray, influence: NDArray) -> LinearFit:
    """Solve ``design @ x = values`` for real x, weighting each equation by its precision.

    The weights ignore correlations between equations, but the errors of the result do not. A
    complex equation counts as two real ones.
    """
    # Both parts of a complex equation share a weight: one of them may show no error by chance.
    variance = (abs(influence) ** 2).sum(axis=0)
    if np.iscomplexobj(design) or np.iscomplexobj(values):
        design = np.concatenate([design.real, design.imag])
        values = np.concatenate([values.real, values.imag])
        influence = np.concatenate([influence.real, influence.imag], axis=1)
        variance = np.tile(variance, 2)
    # The cap on the ratio of the weights keeps the normal equations well conditioned.
    variance = np.maximum(variance, max(1e-10 * variance.max(initial=0), 1e-30))
    # Each equation of a wide layer holds only the few errors near its qubits.
    sparse = csr_array(design)
    spectrum, vectors = np.linalg.eigh((sparse.T @ sparse).toarray())
    seen = spectrum > 1e-10 * spectrum.max(initial=0)
    null_space = vectors[:, ~seen]
    weighted = csr_array(design / variance[:, None])
    normal = (weighted.T @ sparse).toarray()
    scale = normal.diagonal().max(initial=0) or 1.0
    inverse = np.linalg.inv(normal + scale * null_space @ null_space.T)
    solver = (weighted @ inverse.T).T
    solution = solver @ values
    return LinearFit(
        values=solution,
        influence=influence @ weighted @ inverse.T,
        null_space=null_space,
        stability=float(abs(solver).sum(axis=1).max(initial=0)),
        chisq=float(((values - design @ solution) ** 2 / variance).sum()),
        dof=len(values) - int(seen.sum()),
    )
