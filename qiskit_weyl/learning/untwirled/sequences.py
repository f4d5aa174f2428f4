"""The random sequences of an untwirled experiment.

A sequence of the length L is a Clifford on each qubit, then L times a gate and more Cliffords, and
last the Cliffords that choose the basis. In a periodic sequence the Cliffords between the gates are
always the same, so coherent errors add up as angles do. In a twirled one each is followed by a
random Pauli, so the signal decays at the Pauli rates however large the angles are.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import TRANSFERS, Z
from qiskit_weyl.learning.untwirled.design import GateSetDesign, TestedBlock
from qiskit_weyl.learning.untwirled.outcomes import on_sites

# By the number of qubits of a gate. One-qubit gates are about ten times better.
_TWIRLED_LENGTHS = {1: (4, 32, 192), 2: (4, 24, 96)}
# The fit predicts each length from the shorter ones, so these grow by small factors.
_PERIODIC_LENGTHS = (2, 6, 16, 48)
# The share of sequences without a Clifford between their gates, apart from the twirl.
_BARE = 1 / 3
# A signal near ±1 shows rates, and one near 0 shows angles. This share of the periodic sequences
# and of the twirled ones is measured in the basis of its largest signal, and the rest in any.
_BEST_BASIS = {False: 0.5, True: 0.9}

# For X, Z and Y, the Cliffords that take it to ±Z.
_TO_Z = np.array([np.flatnonzero(TRANSFERS[:, Z, letter]) for letter in (1, 2, 3)])


class SequenceKind(NamedTuple):
    """The length of a sequence, and whether it is twirled."""

    length: int
    twirled: bool


class GateSequence(NamedTuple):
    """One circuit.

    Attributes:
        gates: For each block, which of its gates is repeated.
        cliffords: The number of each site's Clifford, in L + 2 rows.
    """

    gates: NDArray[np.uint8]
    cliffords: NDArray[np.uint8]

    def to_metadata(self) -> dict[str, Any]:
        """Return the sequence as plain JSON data."""
        texts = {
            name: b64encode(array.tobytes()).decode() for name, array in self._asdict().items()
        }
        return {"length": len(self.cliffords) - 2, **texts}

    @classmethod
    def from_metadata(cls, metadata: dict[str, Any]) -> "GateSequence":
        """Invert :meth:`to_metadata`."""
        gates, cliffords = (np.frombuffer(b64decode(metadata[k]), np.uint8) for k in cls._fields)
        return cls(gates, cliffords.reshape(metadata["length"] + 2, -1))


def list_kinds(lengths: Sequence[int] | None, gate_width: int, samples: int) -> list[SequenceKind]:
    """Return the kind of every sequence. Periodic ones are no longer than the longest twirled."""
    twirled = sorted({0, 1, *(_TWIRLED_LENGTHS[gate_width] if lengths is None else lengths)})
    kinds = [SequenceKind(length, True) for length in twirled]
    kinds += [SequenceKind(length, False) for length in _PERIODIC_LENGTHS if length <= twirled[-1]]
    return [kind for kind in kinds for _ in range(samples)]


def shared_turns(design: GateSetDesign, count: int) -> NDArray[np.uint8]:
    """Return each block's gate in ``count`` sequences, such that few templates hold them all."""
    sizes = np.array([len(block.gates) for block in design.blocks])
    return (np.arange(count)[:, None] % sizes.max() % sizes).astype(np.uint8)


def draw(
    design: GateSetDesign,
    kinds: Sequence[SequenceKind],
    rng: np.random.Generator,
    templates: bool = False,
) -> Iterator[GateSequence]:
    """Yield a sequence of each kind. Every site has random Cliffords of its own.

    So has every block its own choice among its gates, unless the sequences are for ``templates``.
    """
    turns = shared_turns(design, len(kinds))
    for kind, group in groupby(kinds):
        count, width = len(list(group)), len(design.cliffords)
        cliffords = rng.integers(24, size=(count, kind.length + 2, width), dtype=np.uint8)
        gates, turns = turns[:count], turns[count:]
        twirled = _twirled_blocks(design, count, rng) | kind.twirled
        for index, block in enumerate(design.blocks):
            sites, own = list(block.sites), twirled[:, index, None]
            if not templates:
                choices = len(block.gates)
                gates[:, index] = rng.permutation(count + choices)[:count] % choices
            cliffords[:, 1:-1, sites] = _between_gates(own, kind.length, len(sites), rng)
            best = _best_bases(design, block, gates[:, index], cliffords[:, :-1, sites], rng)
            chosen = rng.random((count, 1)) < np.where(own, _BEST_BASIS[True], _BEST_BASIS[False])
            cliffords[:, -1, sites] = np.where(chosen, best, cliffords[:, -1, sites])
        yield from map(GateSequence, gates, cliffords)


def _twirled_blocks(design: GateSetDesign, count: int, rng: np.random.Generator) -> NDArray:
    """Choose blocks to twirl in periodic sequences, so that no two neighbours are both periodic.

    Their crosstalk could otherwise add up and entangle them, and they could not be predicted apart.
    """
    adjacent = np.zeros((len(design.blocks),) * 2, dtype=bool)
    for first, second in design.neighbours:
        adjacent[first, second] = adjacent[second, first] = True
    twirled = np.zeros((count, len(adjacent)), dtype=bool)
    for row in twirled if design.neighbours else ():
        # Gates choose before idle qubits, which have far fewer errors to find.
        for index in np.argsort([rng.random() ** len(b.sites) ** 2 for b in design.blocks]):
            if not row[index]:
                row |= adjacent[index]
    return twirled


def _between_gates(twirled: NDArray, length: int, width: int, rng: np.random.Generator) -> NDArray:
    count = len(twirled)
    inserted = rng.integers(24, size=(count, 1, width)) * (rng.random((count, 1, 1)) >= _BARE)
    paulis = rng.integers(4, size=(count, length, width))
    return np.where(twirled[..., None], inserted & ~3 | paulis, inserted)


def _best_bases(
    design: GateSetDesign,
    block: TestedBlock,
    gates: NDArray,
    cliffords: NDArray,
    rng: np.random.Generator,
) -> NDArray:
    """Return Cliffords that measure each ideal final state where its parities are largest."""
    count, width = len(gates), len(block.sites)
    ideal = np.array([design.gates[gate].transfer for gate in block.gates])[gates]
    local = on_sites([TRANSFERS[cliffords[..., site]].astype(float) for site in range(width)])
    state = local[:, 0] @ on_sites([np.array([[1.0], [0], [1], [0]])] * width)
    for step in range(1, local.shape[1]):
        state = local[:, step] @ (ideal @ state)
    # A basis measures its own letter or the identity on each site.
    measured = on_sites([np.column_stack([np.ones(3), np.eye(3)])] * width)
    signal = state[..., 0] ** 2 @ measured.T
    basis = (signal + 1e-6 * rng.random(signal.shape)).argmax(axis=1)
    letters = basis[:, None] // 3 ** np.arange(width) % 3
    return _TO_Z[letters, rng.integers(_TO_Z.shape[1], size=(count, width))]
