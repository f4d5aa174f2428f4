"""Labels of qubit strings, and the order that Qiskit's transfer matrices use."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError

LETTERS = "IXZY"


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
