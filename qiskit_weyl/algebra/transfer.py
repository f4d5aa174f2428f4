"""Operators and channels as vectors and matrices in a product basis.

A basis is an array of d² matrices B_i with tr(B_i† B_j) = d δ_ij, as the Weyl operators have. An
operator is O = Σ o_i B_i, and a channel N has the transfer matrix T[i, j] = tr(B_i† N(B_j)) / d^n:
rows are outputs and columns are inputs.
"""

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


def coefficients(operator: NDArray, basis: NDArray) -> NDArray:
    """Return the coefficients o_i = tr(B_i† O) / d^n of an operator on whole sites."""
    return tidy(_strings_for(len(operator), basis).conj() @ np.ravel(operator) / len(operator))


def transfer_matrix(kraus: Sequence[NDArray] | NDArray, basis: NDArray | None = None) -> NDArray:
    """Return the transfer matrix of ρ → Σ K ρ K†, by default in the Pauli basis."""
    operators = np.asarray(kraus)
    size = operators.shape[1]
    flat = operators.reshape(len(operators), -1)
    superoperator = (flat.T @ flat.conj()).reshape((size,) * 4).transpose(0, 2, 1, 3)
    return superoperator_transfer(superoperator.reshape(size**2, size**2), basis)


def superoperator_transfer(superoperator: NDArray, basis: NDArray | None = None) -> NDArray:
    """Return the transfer matrix of a linear map that acts on matrices flattened row by row."""
    size = round(len(superoperator) ** 0.5)
    strings = _strings_for(size, weyl_basis(2) if basis is None else basis)
    return tidy(strings.conj() @ superoperator @ strings.T / size)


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


def tidy(array: NDArray) -> NDArray:
    """Zero the entries that are rounding error, and return a real array if nothing else is left."""
    real = np.where(np.abs(array.real) < ROUNDING, 0.0, array.real)
    imaginary = np.where(np.abs(array.imag) < ROUNDING, 0.0, array.imag)
    return real + 1j * imaginary if imaginary.any() else real


def _strings_for(size: int, basis: NDArray) -> NDArray:
    num_sites = round(np.log(size) / np.log(basis.shape[1]))
    return product_basis(basis, num_sites).reshape(size**2, size**2)
