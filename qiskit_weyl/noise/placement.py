"""Where a model's noise goes in a circuit."""

from collections.abc import Iterator, Sequence
from heapq import heappop, heappush

from qiskit_weyl.noise.channels import PlacedChannel, restricted
from qiskit_weyl.noise.coverage import coverage_warnings
from qiskit_weyl.noise.layers import LayerMatch, Use, dependencies, match_layers
from qiskit_weyl.noise.parts import NoiseParts, PlacedGate
from qiskit_weyl.noise.relaxation import idle_channel


class NoisePlacer:
    """Places noise in one or more circuits, and warns about them as a whole."""

    def __init__(self, parts: NoiseParts) -> None:
        self._parts = parts
        self._alone: dict[PlacedGate, list[PlacedChannel]] = {}
        self._any_layer = False

    def order(
        self, uses: Sequence[Use], num_qubits: int | None = None
    ) -> list[int | PlacedChannel]:
        """Return the index of every use, once, interleaved with the noise.

        Noise follows each gate and whole layer, and precedes each measurement. A layer's channel
        can reach idle qubits that no use mentions. Give the circuit's ``num_qubits`` to have it cut
        to the qubits that exist.
        """
        parts, layers, alone = self._parts, self._parts.layers, self._alone
        matches = match_layers(uses, [layer.gates for layer in layers]) if layers else []
        self._any_layer |= bool(matches)
        match_at = {members[0]: (layers[layer], members) for layer, members in matches}
        order: list[int | PlacedChannel] = []
        for index in _schedule(uses, matches):
            if index in match_at:
                layer, members = match_at[index]
                inside = frozenset(q for q in layer.qubits if num_qubits is None or q < num_qubits)
                order += [*members, restricted(layer.channel, layer.qubits, inside)]
                continue
            name, qubits, _, duration = uses[index]
            noise = alone.get((name, qubits))
            if noise is None:
                placed = parts.placed_channel(name, qubits)
                noise = alone[name, qubits] = [] if placed is None else [placed]
            order += [*noise, index] if name == "measure" else [index, *noise]
            if duration is not None:
                order += _idle_noise(parts, qubits, duration)
        return order

    def warnings(self) -> list[str]:
        """Return what the user should be told about all the circuits so far."""
        return coverage_warnings(self._parts, self._alone, any_layer=self._any_layer)


def _idle_noise(
    parts: NoiseParts, qubits: tuple[int, ...], duration: tuple[float, str]
) -> Iterator[PlacedChannel]:
    for qubit in qubits:
        if qubit in parts.relaxation:
            channel = idle_channel(parts.relaxation[qubit], duration, parts.dt)
            if channel is not None:
                yield PlacedChannel(channel, (qubit,))


def _schedule(uses: Sequence[Use], matches: list[LayerMatch]) -> Iterator[int]:
    """Yield the uses in the topological order that is closest to the written one.

    The members of a match run together, and the first stands for them all.
    """
    # Members that are written side by side need no reordering.
    if all(members[-1] - members[0] < len(members) for _, members in matches):
        tied = {index for _, members in matches for index in members[1:]}
        yield from (index for index in range(len(uses)) if index not in tied)
        return
    nodes = list(range(len(uses)))
    for _, members in matches:
        for index in members:
            nodes[index] = members[0]
    successors, waiting = dependencies(uses, nodes)
    ready = [index for index, node in enumerate(nodes) if node == index and not waiting[index]]
    while ready:
        index = heappop(ready)
        yield index
        for later in successors[index]:
            waiting[later] -= 1
            if not waiting[later]:
                heappush(ready, later)
