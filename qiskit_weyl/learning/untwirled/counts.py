"""An experiment's counts, sorted by the blocks and the edges that they belong to."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.untwirled.design import GateSetDesign, IdealGate
from qiskit_weyl.learning.untwirled.sequences import GateSequence
from qiskit_weyl.noise.local_noise import CROSSTALK, IDLE, name_in_layer
from qiskit_weyl.noise.parts import PlacedGate


class LengthCounts(NamedTuple):
    """A block's sequences of one length, with the counts of their outcomes."""

    length: int
    gates: NDArray
    cliffords: NDArray
    counts: NDArray


class BlockCounts(NamedTuple):
    """All that an experiment says about one block, on physical qubits."""

    qubits: tuple[int, ...]
    gates: list[IdealGate]
    cliffords: list[list[list[IdealGate]]]
    lengths: list[LengthCounts]

    @property
    def tested(self) -> list[PlacedGate]:
        """The gates that its sequences repeat."""
        return list(dict.fromkeys((gate.name, self.qubits) for gate in self.gates if gate.name))

    @property
    def noisy(self) -> list[PlacedGate]:
        """Those, and the gates of its Cliffords."""
        words = zip(self.qubits, self.cliffords, strict=True)
        own = [(g.name, (q,)) for q, each in words for word in each for g in word if g.name]
        return [*self.tested, *dict.fromkeys(own)]


class EdgeCounts(NamedTuple):
    """Two qubits of different blocks, between which there may be crosstalk.

    Attributes:
        key: The name of the crosstalk, and its qubits.
        blocks: The block of each qubit, within the cluster.
        counts: For each length, the counts by sequence and by the outcomes of both blocks.
    """

    key: PlacedGate
    blocks: tuple[int, int]
    counts: list[NDArray]


class Cluster(NamedTuple):
    """Blocks that are predicted together: a single one, or a whole layer with its gates."""

    blocks: list[BlockCounts]
    edges: Sequence[EdgeCounts] = ()
    layer: tuple[PlacedGate, ...] = ()


def read_clusters(
    design: GateSetDesign, results: Sequence[dict[str, Any]], qubits: Sequence[int]
) -> list[Cluster]:
    """Sort the circuits' counts. Without any, there are no clusters."""
    blocks, edges, layer = _empty(design, qubits)
    # Jobs finish in any order, and the result must not depend on it.
    results = sorted((result for result in results if result.get("counts")), key=_order)
    for length, group in groupby(results, lambda result: result["metadata"]["length"]):
        read = [(GateSequence.from_metadata(r["metadata"]), _tally(design, r)) for r in group]
        gates = np.array([sequence.gates for sequence, _ in read])
        cliffords = np.array([sequence.cliffords for sequence, _ in read])
        counts = [np.array(each) for each in zip(*(tallies for _, tallies in read), strict=True)]
        for index, (sites, _) in enumerate(design.blocks):
            own = LengthCounts(length, gates[:, index], cliffords[..., list(sites)], counts[index])
            blocks[index].lengths.append(own)
        for edge, joint in zip(edges, counts[len(blocks) :], strict=True):
            edge.counts.append(joint)
    if not results:
        return []
    return [Cluster(blocks, edges, layer)] if layer else [Cluster([block]) for block in blocks]


def _order(result: dict[str, Any]) -> tuple:
    metadata = result["metadata"]
    return metadata["length"], metadata["cliffords"], min(result["counts"].items())


def _empty(
    design: GateSetDesign, qubits: Sequence[int]
) -> tuple[list[BlockCounts], list[EdgeCounts], tuple[PlacedGate, ...]]:
    """Return the blocks, edges and layer on physical qubits. A layer's noise has its own names."""
    words = [[[design.gates[k] for k in word] for word in site] for site in design.cliffords]
    blocks = [
        BlockCounts(
            tuple(qubits[site] for site in sites),
            [design.gates[k] for k in gates],
            [words[site] for site in sites],
            [],
        )
        for sites, gates in design.blocks
    ]
    if design.edges is None:
        return blocks, [], ()
    layer = tuple(sorted(key for block in blocks for key in block.tested))
    for block in blocks:
        block.gates[:] = [
            g._replace(name=name_in_layer(g.name or IDLE, layer)) for g in block.gates
        ]
    edges = [
        EdgeCounts((name_in_layer(CROSSTALK, layer), (qubits[a], qubits[b])), ends, [])
        for (a, b), ends in zip(design.edges, design.neighbours, strict=True)
    ]
    return blocks, edges, layer


def _tally(design: GateSetDesign, result: dict[str, Any]) -> list[NDArray]:
    """Return the counts of each block's outcomes, and then those of each edge's two blocks."""
    signs, frequencies = outcomes(result["counts"], len(design.cliffords))
    ones, shots = (signs < 0).view(np.uint8), frequencies * sum(result["counts"].values())
    found = [sum(ones[site] << k for k, site in enumerate(sites)) for sites, _ in design.blocks]
    sizes = [2 ** len(sites) for sites, _ in design.blocks]
    joint = [
        np.bincount(found[a] * sizes[b] + found[b], shots, sizes[a] * sizes[b]).reshape(
            sizes[a], -1
        )
        for a, b in design.neighbours
    ]
    return [
        *(np.bincount(own, shots, size) for own, size in zip(found, sizes, strict=True)),
        *joint,
    ]
