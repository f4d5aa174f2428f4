"""The 24 one-qubit Cliffords, their action on Paulis, and their decomposition into gates.

Clifford number 4k + p is coset representative k followed by the Pauli with letter p. Stored
experiments refer to these numbers, so their order must never change.
"""

from collections.abc import Collection, Sequence
from functools import cache, reduce
from heapq import heappop, heappush
from itertools import product
from math import pi

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.exceptions import WeylError

Z = 2
# SIGNS[p, q] is +1 if the letters commute, else −1.
SIGNS = (1 - 2 * commutation_exponents(2, 1)).astype(np.int8)

_STANDARD = get_standard_gate_name_mapping()
_FRAME_CHANGES = frozenset({"z", "s", "sdg", "rz", "p", "u1"})
_QUARTERS = (pi / 2, pi, -pi / 2)
_ANGLES: dict[str, list[tuple[float, ...]]] = {
    **{name: [()] for name in ("x", "y", "z", "s", "sdg", "sx", "sxdg", "h")},
    **{name: [(angle,) for angle in _QUARTERS] for name in ("rz", "p", "u1", "rx", "ry")},
    "r": [(angle, axis) for angle in _QUARTERS for axis in (0, pi / 2)],
    **{
        name: [(a, b, c) for a in (0, pi / 2, pi) for b in (0, *_QUARTERS) for c in (0, *_QUARTERS)]
        for name in ("u", "u3")
    },
}
NAMED_GATES = frozenset(name for name, angles in _ANGLES.items() if angles == [()])


def _transfer(gate: Gate) -> NDArray:
    return transfer_matrix([gate.to_matrix()]).round().astype(int)


def _word(*names: str) -> NDArray:
    return reduce(np.matmul, [_transfer(_STANDARD[name]) for name in reversed(names)])


_COSETS = [("id",), ("s",), ("sx",), ("h",), ("sx", "s"), ("s", "sx")]
TRANSFERS = np.array([_word(*coset, pauli) for coset in _COSETS for pauli in ("id", "x", "z", "y")])
_NUMBERS = {matrix.tobytes(): number for number, matrix in enumerate(TRANSFERS)}

# By letter: the Clifford that takes Z to that Pauli, and the one that takes it back.
PREPARE = np.array([_NUMBERS[_word(name).tobytes()] for name in ("id", "h", "id", "sxdg")])
MEASURE = np.array([_NUMBERS[_word(name).tobytes()] for name in ("id", "h", "id", "sx")])


@cache
def template_words() -> list[tuple[Gate, ...]]:
    """Return each Clifford as RZ, SX, RZ, SX, RZ, so that they differ only in their angles."""
    turns, sx = [_STANDARD["rz"].base_class(angle) for angle in (0.0, *_QUARTERS)], _STANDARD["sx"]
    words: dict[int, tuple[Gate, ...]] = {}
    for first, second, third in product(turns, repeat=3):
        word = first, sx, second, sx, third
        words.setdefault(_NUMBERS[reduce(np.matmul, map(_transfer, word[::-1])).tobytes()], word)
    return [words[number] for number in range(len(TRANSFERS))]


def local_transfer(cosets: Sequence[int]) -> NDArray:
    """Return the transfer matrix of one coset representative on each qubit."""
    return reduce(np.kron, [TRANSFERS[4 * coset] for coset in reversed(cosets)])


def image(transfer: NDArray, pauli: int) -> tuple[int, int]:
    """Return the Pauli that a Clifford maps ``pauli`` to, and its sign."""
    output = int(np.abs(transfer[:, pauli]).argmax())
    return output, round(transfer[output, pauli])


def orbit(coset: int, letter: int) -> int:
    """Return the least letter among those that an insertion cycles ``letter`` through."""
    images = np.abs(TRANSFERS[4 * coset]).argmax(axis=0).tolist()
    return min(letter, images[letter], images[images[letter]])


def letters_of(index: int, num_qubits: int) -> list[int]:
    """Return the letter on each qubit of the Pauli string with this index."""
    return [index >> 2 * site & 3 for site in range(num_qubits)]


def all_strings(num_qubits: int) -> NDArray:
    """Return the letters of every Pauli string, as a row for each index."""
    return np.arange(4**num_qubits)[:, None] >> 2 * np.arange(num_qubits) & 3


def paulis_in(basis: Sequence[int]) -> list[int]:
    """Return the Paulis but the identity that a basis measures, in the order of their masks."""
    return [
        sum(letter << 2 * site for site, letter in enumerate(basis) if mask >> site & 1)
        for mask in range(1, 2 ** len(basis))
    ]


def support(index: int) -> int:
    """Return the bit mask of the qubits on which a Pauli of at most two qubits acts."""
    return bool(index & 3) + 2 * bool(index >> 2)


def decompose(available: Collection[str], avoid: Collection[str] = ()) -> list[tuple[Gate, ...]]:
    """Return each Clifford in the fewest pulses of the ``available`` gates.

    Gates named in ``avoid`` are used only where nothing else will do.

    Raises:
        WeylError: If these gates do not generate the Cliffords.
    """
    usable = tuple(name for name in _ANGLES if name in available)
    return _shortest_words(usable, frozenset(usable).intersection(avoid))


@cache
def _shortest_words(names: tuple[str, ...], avoid: frozenset[str]) -> list[tuple[Gate, ...]]:
    """Run Dijkstra's search on the group. A pulse costs ten times as much as a change of frame."""
    gates = [_STANDARD[name].base_class(*angles) for name in names for angles in _ANGLES[name]]
    moves = [
        (1 + 10 * (gate.name not in _FRAME_CHANGES) + 100 * (gate.name in avoid), _transfer(gate))
        for gate in gates
    ]
    words: dict[int, tuple[int, ...]] = {}
    queue: list[tuple[int, tuple[int, ...], int]] = [(0, (), 0)]
    while queue:
        cost, word, number = heappop(queue)
        if words.setdefault(number, word) is word:
            for move, (price, matrix) in enumerate(moves):
                after = _NUMBERS[(matrix @ TRANSFERS[number]).tobytes()]
                heappush(queue, (cost + price, (*word, move), after))
    if len(words) < len(TRANSFERS):
        raise WeylError(
            f"The twirls cannot be built from the backend's one-qubit gates {list(names)}. "
            "It needs a set such as rz and sx, rx and ry, h and s, or u."
        )
    return [tuple(gates[move] for move in words[number]) for number in range(len(TRANSFERS))]
