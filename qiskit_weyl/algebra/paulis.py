"""Labels of qubit strings, and the order that Qiskit's transfer matrices use."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError

LETTERS = "IXZY"
_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
# On one qubit, χ(P, I) = Σ tr(R P Q)* N(R, Q) / 8 over the entries of the transfer matrix N.
_TO_PROCESS = np.einsum("rij,pjk,qki->prq", _MATRICES, _MATRICES, _MATRICES).conj() / 8


def pauli_index(label: str) -> int:
    """Return the index of a label such as ``"XZ"``, whose rightmost letter is site 0."""
    if not isinstance(label, str) or not label or not set(label) <= set(LETTERS):
        raise WeylError(f"{label!r} is not a Pauli label. Use the letters I, X, Y and Z.")
    return sum(LETTERS.index(letter) << 2 * site for site, letter in enumerate(reversed(label)))


def pauli_label(index: int, num_qubits: int) -> str:
    """Invert :func:`pauli_index`."""
    return "".join(LETTERS[index >> 2 * site & 3] for site in reversed(range(num_qubits)))


@cache
def pauli_labels(num_qubits: int) -> tuple[str, ...]:
    """Return all labels on ``num_qubits`` qubits, by index."""
    return tuple("".join(letters) for letters in product(LETTERS, repeat=num_qubits))


def swap_qiskit_order(array: NDArray) -> NDArray:
    """Reorder every axis between Qiskit's I, X, Y, Z and our I, X, Z, Y, in either direction."""
    index = np.arange(len(array))
    order = index ^ (index >> 1 & 0x5555_5555_5555_5555)
    return array[np.ix_(*[order] * array.ndim)]


def largest_rotation(matrix: NDArray) -> tuple[float, str] | None:
    """Return the angle and the Pauli of a transfer matrix's largest rotation, if it has any.

    The rotation exp(−iθP/2) has Im χ(P, I) = −sin(θ)/2 in its process matrix χ, to which Pauli
    errors and damping add nothing. With other errors beside it, θ holds to first order.
    """
    num_qubits = len(matrix).bit_length() // 2
    column = matrix.reshape(1, *matrix.shape)
    for _ in range(num_qubits):
        rest = column.shape[1] // 4
        split = column.reshape(-1, 4, rest, 4, rest)
        column = np.einsum("prq,arbqc->apbc", _TO_PROCESS, split).reshape(-1, rest, rest)
    sines = -2 * column.ravel().imag
    index = int(np.abs(sines).argmax())
    if abs(sines[index]) < 1e-10:
        return None
    return float(np.arcsin(np.clip(sines[index], -1, 1))), pauli_labels(num_qubits)[index]
