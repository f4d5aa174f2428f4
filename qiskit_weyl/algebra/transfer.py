"""Operators and channels as vectors and matrices in a product basis.

A basis is an array of d² matrices B_i with tr(B_i† B_j) = d δ_ij, as the Weyl operators have. An
operator is O = Σ o_i B_i, and a channel N has the transfer matrix T[i, j] = tr(B_i† N(B_j)) / d^n:
rows are outputs and columns are inputs.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import weyl_basis

# Entries below this are the rounding error of a change of basis, not a branch of a path.
ROUNDING = 1e-14


def product_basis(basis: NDArray, num_sites: int) -> NDArray[np.complex128]:
    """Return all strings of ``basis`` on ``num_sites`` sites as matrices, by index."""
    strings = np.ones((1, 1, 1), dtype=complex)
    for _ in range(num_sites):
        size = strings.shape[1] * basis.shape[1]
        strings = np.einsum("iab,jcd->ijacbd", basis, strings).reshape(-1, size, size)
    return strings


def overlaps(operator: NDArray, basis: NDArray) -> NDArray:
    """Return tr(B† O) for every string B on the operator's sites."""
    return tidy(_project(np.reshape(operator, (-1, 1)), basis)[:, 0])


def transfer_matrix(
    kraus: Sequence[NDArray] | NDArray, basis: NDArray | None = None, *, negative: int = 0
) -> NDArray:
    """Return the transfer matrix of ρ → Σ ± K ρ K†, by default in the Pauli basis.

    The last ``negative`` operators have the sign −, and all others +.
    """
    operators = np.asarray(kraus)
    count, size = operators.shape[:2]
    flat = operators.reshape(count, -1)
    signs = np.where(np.arange(count) < count - negative, 1, -1)
    superoperator = (flat.T * signs @ flat.conj()).reshape((size,) * 4).transpose(0, 2, 1, 3)
    return superoperator_transfer(superoperator.reshape(size**2, size**2), basis)


def superoperator_transfer(superoperator: NDArray, basis: NDArray | None = None) -> NDArray:
    """Return the transfer matrix of a linear map that acts on matrices flattened row by row."""
    basis = weyl_basis(2) if basis is None else basis
    both = _project(_project(superoperator, basis).T, basis.conj()).T
    return tidy(both / np.sqrt(len(both)), np.abs(superoperator).max())


def embed(matrix: NDArray, positions: Sequence[int], num_sites: int, letters: int = 4) -> NDArray:
    """Extend a transfer matrix to ``num_sites`` sites, with its site k at ``positions[k]``."""
    rest = [site for site in range(num_sites) if site not in positions]
    wide = np.kron(np.eye(letters ** len(rest)), matrix).reshape((letters,) * (2 * num_sites))
    # Axes run from the most significant site to the least.
    held = [*positions, *rest][::-1]
    axes = [held.index(site) for site in reversed(range(num_sites))]
    size = letters**num_sites
    return wide.transpose(axes + [num_sites + axis for axis in axes]).reshape(size, size)


def row_norm(matrix: NDArray) -> float:
    """Return the largest absolute row sum: a channel's ℓ1→ℓ1 norm in the Heisenberg picture.

    That of the Schrödinger picture is the same norm of the transposed transfer matrix.
    """
    return float(np.abs(matrix).sum(axis=1).max())


def log_norm(generator: NDArray) -> float:
    """Return μ = max_i (Re L_ii + Σ_{j≠i} |L_ij|), for which ‖exp(tL)‖ ≤ exp(tμ)."""
    diagonal = generator.diagonal()
    return float((np.abs(generator).sum(axis=1) - np.abs(diagonal) + diagonal.real).max())


def tidy(array: NDArray, scale: float = 1.0) -> NDArray:
    """Zero the rounding errors of numbers of the size ``scale``, and make real what is."""
    real = np.where(np.abs(array.real) < ROUNDING * scale, 0.0, array.real)
    imaginary = np.where(np.abs(array.imag) < ROUNDING * scale, 0.0, array.imag)
    return real + 1j * imaginary if imaginary.any() else real


def _project(columns: NDArray, basis: NDArray) -> NDArray:
    """Turn each column, a flattened operator, into its overlaps with the strings.

    It works one site at a time and forms no string, so it stays quick for large d.
    """
    letters, dim = basis.shape[:2]
    width = round(math.log(len(columns), letters))
    by_site = [axis for site in range(width) for axis in (site, width + site)]
    result = columns.reshape((dim,) * (2 * width) + (-1,)).transpose(*by_site, 2 * width)
    rows = basis.reshape(letters, letters).conj()
    for site in range(width):
        result = rows @ result.reshape(letters**site, letters, -1)
    return result.reshape(columns.shape)
