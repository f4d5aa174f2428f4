"""The joint uncertainty of the numbers that one fit has put into a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.noise.values import ArrayValue

READOUT, PREPARATION = "readout", "preparation"


class Term(NamedTuple):
    """One uncertain number of a model.

    Attributes:
        source: A gate's label or name, ``"readout"`` or ``"preparation"``.
        qubits: Its physical qubits, as the model files them.
        kind: For a gate, the kind of an error generator G. A change δ of the number changes the
            gate's channel N by δ (GN + NG) / 2, up to the square of the noise. Otherwise
            ``"flip"``: the number is the probability that a bit is flipped.
        label: The generator's Pauli, with ``qubits[0]`` rightmost, or the bit that is flipped.
    """

    source: str
    qubits: tuple[int, ...]
    kind: str
    label: str


@dataclass(frozen=True, eq=False)
class JointCovariance(ArrayValue):
    """The covariance of some terms, held as its inverse.

    The inverse couples only terms that were measured together, so it is sparse at any width. The
    covariance itself is dense, and cutting it would keep its large gauge parts from cancelling.

    Attributes:
        terms: What each row stands for. None for a number that the model does not hold.
        information: The inverse of the covariance, as a SciPy sparse array.
    """

    terms: tuple[Term | None, ...]
    information: Any

    def variances(self, gradients: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return gᵀCg for each row g, which holds a value's derivatives by the terms."""
        return np.einsum("ij,ji->i", gradients, self._factors.solve(gradients.T))

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.information.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
