"""Errors off the diagonal: the rotation exp(−i Σ θ_P P / 2), and amplitude damping."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from qiskit_weyl.algebra.transfer import embed, product_basis
from qiskit_weyl.algebra.weyl import weyl_basis


@cache
def _generators(size: int) -> NDArray:
    paulis = product_basis(weyl_basis(2), size.bit_length() // 2)
    products = np.einsum("oab,gbc,ica->goi", paulis, paulis, paulis)
    return products.imag / len(paulis[0])


def rotation(angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the transfer matrix for an angle about each Pauli, and its derivatives by them.

    The derivatives are exact to first order in the other angles.
    """
    generators = _generators(len(angles))
    matrix = expm(np.tensordot(angles, generators, 1))
    return matrix, (generators @ matrix + matrix @ generators) / 2


def rotated_channel(fidelities: NDArray, angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return a rotation followed by the Pauli noise that gives the whole these fidelities.

    The second array holds its derivatives by the angles, off the diagonal.
    """
    matrix, slopes = rotation(angles)
    diagonal = matrix.diagonal()
    scale = (fidelities / np.where(np.abs(diagonal) < 1e-3, 1e-3, diagonal))[:, None]
    return scale * matrix, scale * slopes * (1 - np.eye(len(matrix)))


@cache
def damping_terms(width: int) -> NDArray:
    """Return what damping each qubit adds off the diagonal, to first order: I gives rise to Z."""
    drift = np.zeros((4, 4))
    drift[2, 0] = 1
    return np.array([embed(drift, [site], width) for site in range(width)])
