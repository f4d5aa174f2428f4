"""The elementary error generators on qubits, as real Pauli transfer matrices."""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS, pauli_index
from qiskit_weyl.algebra.weyl import commutation_exponents

GENERATOR_KINDS = ("rotation", "pauli", "damping")

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
# Amplitude damping at the rate 1, in the order I, X, Z, Y.
_DAMPING = np.array([[0, 0, 0, 0], [0, -0.5, 0, 0], [1, 0, -1, 0], [0, 0, 0, -0.5]])


@cache
def error_generator(kind: str, label: str) -> NDArray[np.float64]:
    """Return G such that exp(xG) is the transfer matrix of an error of the size x.

    Args:
        kind: ``"rotation"`` for the gate exp(−ixP/2), ``"pauli"`` for the error P at the
            Pauli-Lindblad rate x, or ``"damping"`` for the decay of |1⟩ by the factor exp(−x).
        label: The Pauli P, with qubit 0 rightmost. For damping, a Z marks the qubit.
    """
    index = pauli_index(label)
    if kind == "pauli":
        generator = np.diag(-2.0 * commutation_exponents(2, len(label))[index])
    elif kind == "damping":
        generator = reduce(np.kron, [np.eye(4) if k == LETTERS[0] else _DAMPING for k in label])
    else:
        strings = reduce(np.kron, [_PAULIS] * len(label))
        commutators = strings[index] @ strings - strings @ strings[index]
        generator = np.einsum("aij,bji->ab", strings, commutators).imag / 2 ** (len(label) + 1)
    generator.setflags(write=False)
    return generator
