"""From noiseless transfer matrices back to the matrices that act on a statevector.

A table's Choi matrix C[(a, i), (b, j)] = ⟨a| N(|i⟩⟨j|) |b⟩ has rank one if N is ρ → UρU†, and any
column with a nonzero diagonal entry is then U up to a factor. A wire that begins at the step is
taken to enter in |0⟩: the table either prepares its state or does not depend on it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import product_basis
from qiskit_weyl.algebra.weyl import weyl_basis


class Isometries:
    """The matrices of some tables of one width.

    Args:
        tables: The transfer matrices, stacked.
        inputs: For each, which basis states can enter it.

    Attributes:
        matrices: The matrices, with zero columns for the states that cannot enter.
    """

    def __init__(self, tables: NDArray[np.float64], inputs: NDArray[np.bool_]) -> None:
        count, size = inputs.shape
        paulis, diagonals = _paulis(size)
        self._tables, self._inputs = tables, inputs
        weights = (diagonals.T @ tables @ diagonals / size * inputs[:, None]).reshape(count, -1)
        outputs, starts = np.divmod(weights.argmax(axis=1), size)
        self._pivots = weights.max(axis=1)[:, None, None]
        self._pivot_slopes = diagonals.T[outputs, :, None] * diagonals.T[starts, None, :] / size
        self._left = paulis.transpose(2, 1, 0)[outputs] / (size * np.sqrt(self._pivots))
        self._right = paulis.transpose(1, 0, 2)[starts] * inputs[:, None]
        self.matrices = self._left @ tables @ self._right

    @property
    def exact(self) -> bool:
        """Whether the matrices reproduce the tables, which is so if and only if these are pure."""
        entering = self._inputs[:, None] * np.eye(self._inputs.shape[1])
        misfit = _transfer(self.matrices) - self._tables @ _transfer(entering)
        return bool(np.abs(misfit).max() < 1e-12)

    def pull(self, environments: NDArray[np.complex128]) -> NDArray[np.float64]:
        """Return the derivatives of 2 Re Σ environments · matrices by the tables' entries."""
        direct = self._left.transpose(0, 2, 1) @ environments @ self._right.transpose(0, 2, 1)
        total = (environments * self.matrices).sum(axis=(1, 2), keepdims=True)
        return 2 * direct.real - total.real * self._pivot_slopes / self._pivots


def _transfer(matrices: NDArray) -> NDArray[np.float64]:
    """Return the transfer matrix of each of a stack of matrices."""
    count, size = matrices.shape[:2]
    paulis = _paulis(size)[0]
    images = matrices[:, None] @ paulis @ matrices.conj().transpose(0, 2, 1)[:, None]
    columns = images.reshape(count, size**2, -1).transpose(0, 2, 1)
    return (paulis.reshape(size**2, -1).conj() @ columns).real / size


@cache
def _paulis(size: int) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    paulis = product_basis(weyl_basis(2), size.bit_length() - 1)
    return paulis, np.einsum("paa->pa", paulis).real
