"""Random Pauli frames, carried through gates.

Each X part and Z part of a frame is the parity of a set of fair random bits. The bits of a Pauli's
index are its X and Z parts on each site in turn, so the product of two Paulis is their XOR.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import count

import numpy as np

from qiskit_weyl.simulation.program.operations import Rotation, Table

#: The numbers of the random bits whose parity is taken.
Parity = frozenset[int]

_ZERO: Parity = frozenset()


class Frames:
    """The frame on each qubit.

    Attributes:
        lost: The qubits on which a gate has turned the frame into something other than a Pauli.
    """

    def __init__(self) -> None:
        self._parts: dict[int, tuple[Parity, Parity]] = {}
        self._bits = count()
        self.lost: set[int] = set()

    def on(self, sites: Iterable[int]) -> list[Parity]:
        """Return the X part and the Z part on each site in turn."""
        return [part for site in sites for part in self._parts.get(site, (_ZERO, _ZERO))]

    def draw(self, qubits: Sequence[int], *, flips: bool = True) -> None:
        """Give qubits a new frame: a random Z on each, and with ``flips`` one random X on all."""
        flip = self._fresh() if flips else _ZERO
        for qubit in qubits:
            self._parts[qubit] = flip, self._fresh()
        self.lost.difference_update(qubits)

    def measure(self, qubit: int) -> None:
        """Pass a measurement, after which the Z part is drawn anew."""
        self._parts[qubit] = self.on([qubit])[0], self._fresh()

    def carry(self, gate: Table | Rotation) -> bool:
        """Pass a unitary, and return whether the frame is still a Pauli."""
        parts: list[set[int]] = [set() for _ in range(2 * len(gate.sites))]
        for bit, pauli in paulis_by_bit(self.on(gate.sites)).items():
            image = _images(gate.data)[pauli] if isinstance(gate, Table) else _turned(gate, pauli)
            if image < 0:
                self.lost.update(gate.sites)
                return False
            for k, part in enumerate(parts):
                if image >> k & 1:
                    part.add(bit)
        for site, x, z in zip(gate.sites, parts[::2], parts[1::2], strict=True):
            self._parts[site] = frozenset(x), frozenset(z)
        return True

    def _fresh(self) -> Parity:
        return frozenset([next(self._bits)])


def paulis_by_bit(frame: Sequence[Parity]) -> dict[int, int]:
    """Return the index of the Pauli that each random bit contributes to a frame."""
    paulis: dict[int, int] = {}
    for k, part in enumerate(frame):
        for bit in part:
            paulis[bit] = paulis.get(bit, 0) | 1 << k
    return paulis


def independent(parities: Iterable[Parity]) -> tuple[int, list[set[int]]]:
    """Return how many independent fair bits some parities hold, and which make up each."""
    basis: dict[int, tuple[int, Parity]] = {}
    sums = []
    for parity in parities:
        terms = set()
        while parity:
            number, vector = basis.setdefault(max(parity), (len(basis), parity))
            terms.add(number)
            parity ^= vector
        sums.append(terms)
    return len(basis), sums


@lru_cache(maxsize=256)
def _images(data: bytes) -> list[int]:
    """Return the Pauli that a unitary's table makes of each, up to a sign, or else −1."""
    entries = np.abs(np.frombuffer(data))
    matrix = entries.reshape(math.isqrt(len(entries)), -1)
    return np.where(np.sum(matrix > 1e-9, axis=0) == 1, matrix.argmax(axis=0), -1).tolist()


def _turned(rotation: Rotation, pauli: int) -> int:
    """Return the Pauli that a rotation makes of another, up to a sign, or else −1."""
    letters = list(enumerate(rotation.letters))
    if sum(pauli >> 2 * k & 3 not in (0, letter) for k, letter in letters) % 2 == 0:
        return pauli
    quarters = rotation.angle.offset / (math.pi / 2)
    if rotation.angle.terms or abs(quarters - round(quarters)) > 1e-9:
        return -1
    return pauli ^ sum(letter << 2 * k for k, letter in letters) if round(quarters) % 2 else pauli
