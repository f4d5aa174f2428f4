"""Product bases other than Weyl's, and changes of basis that work one site at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.algebra.weyl import weyl_basis


class Local(NamedTuple):
    """A matrix or vector on some sites, of which the first is its least significant digit."""

    sites: tuple[int, ...]
    array: NDArray


def standard_basis(dim: int) -> NDArray[np.complex128]:
    """Return the operators √d |i⟩⟨j|, by the letter ``i * d + j``."""
    return np.sqrt(dim) * np.eye(dim * dim, dtype=complex).reshape(-1, dim, dim)


def phase_space_basis(dim: int) -> NDArray[np.complex128]:
    """Return the phase-point operators W P W† of an odd dimension, where P|j⟩ = |−j⟩."""
    weyl = weyl_basis(dim)
    return weyl @ np.eye(dim)[-np.arange(dim)] @ weyl.conj().transpose(0, 2, 1)


def overlaps(operator: NDArray, basis: NDArray) -> NDArray:
    """Return tr(B† O) for every string B on the operator's sites."""
    return tidy(_project(np.reshape(operator, (-1, 1)), basis)[:, 0])


def local_transfer(superoperator: NDArray, basis: NDArray) -> NDArray:
    """Return the transfer matrix of a linear map that acts on matrices flattened row by row.

    No string of the basis is formed, so this stays quick for large d.
    """
    scale = np.abs(superoperator).max() or 1.0
    both = _project(_project(superoperator / scale, basis).T, basis.conj()).T
    return scale * tidy(both / np.sqrt(len(both)))


def apply_local(matrix: NDArray, positions: Sequence[int], array: NDArray, letters: int) -> NDArray:
    """Multiply the first axis of ``array`` by a matrix whose site k is at ``positions[k]``."""
    width = round(np.log(len(array)) / np.log(letters))
    axes = [width - 1 - position for position in reversed(positions)]
    order = axes + [axis for axis in range(width + 1) if axis not in axes]
    moved = array.reshape((letters,) * width + (-1,)).transpose(order)
    flat, diagonal = moved.reshape(len(matrix), -1), matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        product = diagonal[:, None] * flat
    else:
        product = matrix @ flat
    return product.reshape(moved.shape).transpose(np.argsort(order)).reshape(array.shape)


def _project(columns: NDArray, basis: NDArray) -> NDArray:
    """Turn each column, a flattened operator, into its overlaps with the strings."""
    letters, dim = basis.shape[:2]
    width = round(np.log(len(columns)) / np.log(letters))
    by_site = [axis for site in range(width) for axis in (site, width + site)]
    result = columns.reshape((dim,) * (2 * width) + (-1,)).transpose(*by_site, 2 * width)
    rows = basis.reshape(letters, letters).conj()
    for site in range(width):
        result = rows @ result.reshape(letters**site, letters, -1)
    return result.reshape(columns.shape)
