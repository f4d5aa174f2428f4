"""Weyl operators, their characters, and the other one-site bases."""

from functools import cache

import numpy as np
from numpy.typing import NDArray


def weyl_operator(dim: int, a: int, b: int) -> NDArray[np.complex128]:
    """Return W(a, b) = Z^a X^b, where X|j⟩ = |j+1⟩, Z|j⟩ = ν^j |j⟩ and ν = exp(2πi/d)."""
    clock = np.exp(2j * np.pi * (a * np.arange(dim) % dim) / dim)
    return np.roll(np.eye(dim, dtype=complex), b, axis=0) * clock[:, None]


@cache
def weyl_basis(dim: int) -> NDArray[np.complex128]:
    """Return the d² one-site Weyl operators by letter. For qubits they are I, X, Z and Y."""
    basis = np.array([weyl_operator(dim, a, b) for a in range(dim) for b in range(dim)])
    if dim == 2:
        # W(1, 1) = iY. With the Hermitian Y, every qubit transfer matrix is real.
        basis[3] *= -1j
        basis = basis.round()
    basis.setflags(write=False)
    return basis


def standard_basis(dim: int) -> NDArray[np.complex128]:
    """Return the operators √d |i⟩⟨j|, by the letter ``i * d + j``."""
    return np.sqrt(dim) * np.eye(dim * dim, dtype=complex).reshape(-1, dim, dim)


def phase_space_basis(dim: int) -> NDArray[np.complex128]:
    """Return the phase-point operators W P W† of an odd dimension, where P|j⟩ = |−j⟩."""
    weyl = weyl_basis(dim)
    return weyl @ np.eye(dim)[-np.arange(dim)] @ weyl.conj().transpose(0, 2, 1)


def commutation_exponents(dim: int, num_sites: int) -> NDArray[np.int64]:
    """Return the table k with W_i W_j W_i† = ν^k[i, j] W_j, for strings on ``num_sites`` sites.

    On one site k = a_i b_j − b_i a_j modulo d, and the exponents of several sites add up.
    """
    a, b = np.divmod(np.arange(dim * dim), dim)
    one_site = np.outer(a, b) - np.outer(b, a)
    table = np.zeros((1, 1), dtype=np.int64)
    for _ in range(num_sites):
        size = len(table) * dim * dim
        table = (one_site[:, None, :, None] + table[None, :, None, :]).reshape(size, size)
    return table % dim


def eigenvalues_from_probabilities(probabilities: NDArray, dim: int = 2) -> NDArray:
    """Return the eigenvalues f_j = Σ_i p_i ν^k[i, j] of the channel ρ → Σ_i p_i W_i ρ W_i†.

    The transform acts on the last axis. For qubits the eigenvalues are the Pauli fidelities.
    """
    return _on_every_site(_characters(dim), probabilities)


def probabilities_from_eigenvalues(eigenvalues: NDArray, dim: int = 2) -> NDArray:
    """Invert :func:`eigenvalues_from_probabilities`, on the last axis."""
    return _on_every_site(_characters(dim).conj().T / dim**2, eigenvalues).real


def _characters(dim: int) -> NDArray:
    characters = np.exp(2j * np.pi * commutation_exponents(dim, 1) / dim)
    return characters.real if dim == 2 else characters


def _on_every_site(matrix: NDArray, vectors: NDArray) -> NDArray:
    """Multiply row vectors by a tensor power of ``matrix`` without forming that power."""
    result = np.asarray(vectors)
    shape, letters, stride = result.shape, len(matrix), 1
    while stride < shape[-1]:
        result = np.einsum("ais,ij->ajs", result.reshape(-1, letters, stride), matrix)
        stride *= letters
    return result.reshape(shape)
