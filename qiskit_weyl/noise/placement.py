"""Where a model's noise goes in a circuit."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.noise.channels import AnyChannel, Channel, restricted
from qiskit_weyl.noise.coverage import coverage_warnings
from qiskit_weyl.noise.layers import (
    NOT_GATES,
    LayerMatch,
    Use,
    dependencies,
    match_layers,
    wires_of,
)
from qiskit_weyl.noise.local_noise import name_without_layer
from qiskit_weyl.noise.parts import Layer, NoiseParts, PlacedGate, undirected
from qiskit_weyl.noise.relaxation import idle_channel


class NoiseSource(NamedTuple):
    """One channel of the model at one place in a circuit.

    Attributes:
        name: The name or label of the instruction. It is ``"layer"`` for a whole layer, ``"delay"``
            for relaxation and ``"preparation"`` for the bit flip at the start.
        qubits: The qubits of the instruction, or all those of the layer.
        channel: The model's channel, before any twirl. That of a layer is cut to ``sites``.
        sites: The qubit on which each site of ``channel`` acts.
        layer: The layer that the channel comes from. It is set for a whole layer, and also for a
            lone gate that takes its marginal of one.
        twirled: Whether only the channel's Pauli twirl, which is its diagonal, acts here.
        subgroup: If the channel is twirled by some Paulis only, the indices of their generators.
            Then ``twirled`` is false. :meth:`acting` covers both cases.
        precedes: Whether this is the noise of a measurement, which acts before it.
    """

    name: str
    qubits: tuple[int, ...]
    channel: AnyChannel
    sites: tuple[int, ...]
    layer: Layer | None = None
    twirled: bool = False
    subgroup: tuple[int, ...] = ()
    precedes: bool = False

    @property
    def is_local(self) -> bool:
        """Whether this is one of the local channels of a layer."""
        return name_without_layer(self.name) != self.name

    def acting(self, matrix: NDArray) -> NDArray:
        """Return what the twirl here leaves of a transfer matrix on ``sites``, or of a change."""
        return np.diag(matrix.diagonal()) if self.twirled else twirled_matrix(matrix, self.subgroup)


def twirled_matrix(matrix: NDArray, generators: Sequence[int]) -> NDArray:
    """Return the mean of a transfer matrix over conjugation by a group of Paulis.

    An entry stays if its row and its column commute with the same generators.
    """
    for generator in generators:
        signs = commutation_exponents(2, len(matrix).bit_length() // 2)[generator]
        matrix = np.where(signs[:, None] == signs, matrix, 0.0)
    return matrix


class NoisePlacer:
    """Places noise in one or more circuits, and warns about them as a whole.

    With ``twirl``, the noise of every two-qubit gate is marked as twirled.
    """

    def __init__(self, parts: NoiseParts, *, twirl: bool = False) -> None:
        self._parts, self._twirl = parts, twirl
        self._alone: dict[PlacedGate, list[NoiseSource]] = {}
        self._local: dict[tuple[int, int | None], list[NoiseSource]] = {}
        self._any_layer = False

    def sources(
        self, uses: Sequence[Use], num_qubits: int | None = None
    ) -> list[int | NoiseSource]:
        """Return the index of every use, once, interleaved with the noise.

        Noise follows each gate and whole layer, and precedes each measurement. A layer's channel
        can reach idle qubits that no use mentions. Give the circuit's ``num_qubits`` to have it cut
        to the qubits that exist.
        """
        return self._with_local_noise(self.whole_sources(uses, num_qubits), num_qubits)

    def whole_sources(self, uses: Sequence[Use], num_qubits: int | None) -> list[int | NoiseSource]:
        """Return what :meth:`sources` does, with one source for each layer."""
        parts, layers, alone = self._parts, self._parts.layers, self._alone
        matches = match_layers(uses, [layer.gates for layer in layers]) if layers else []
        self._any_layer |= bool(matches)
        match_at = {members[0]: (layers[layer], members) for layer, members in matches}
        order: list[int | NoiseSource] = []
        for index in _schedule(uses, matches):
            if index in match_at:
                layer, members = match_at[index]
                inside = frozenset(q for q in layer.qubits if num_qubits is None or q < num_qubits)
                channel, sites = restricted(layer.channel, layer.qubits, inside)
                own = []
                for gate in (uses[member][:2] for member in members if layer.own_noise):
                    if undirected(*gate) not in layer._covered:
                        own += alone.setdefault(gate, self._own_noise(*gate))
                order += [*members, *own, NoiseSource("layer", layer.qubits, channel, sites, layer)]
                continue
            name, qubits, clbits, duration = uses[index]
            if clbits and name and name != "measure":
                # A device's other measurements are no gates, which ``alone`` would take them for.
                own = self._own_noise(name, qubits) or self._own_noise("measure", qubits)
                order += [*(source._replace(precedes=True) for source in own), index]
                continue
            noise = alone.get((name, qubits))
            if noise is None:
                noise = alone[name, qubits] = self._own_noise(name, qubits)
            order += [*noise, index] if name == "measure" else [index, *noise]
            if duration is not None:
                order += _idle_noise(parts, qubits, duration)
        return order

    def sources_in_box(
        self, uses: Sequence[Use], num_qubits: int, dressing: Collection[int] = ()
    ) -> list[int | NoiseSource]:
        """Return what :meth:`sources` does, for the content of a box.

        If no two multi-qubit gates share a qubit, the box is a layer, and the layer's noise acts at
        its end. Only what uses classical bits, and the uses in ``dressing``, follow that noise.
        """
        order = self.whole_sources(uses, num_qubits)
        wide = [q for use in uses if len(use[1]) > 1 and use[0] != "barrier" for q in use[1]]
        layers = {
            k: entry.layer
            for k, entry in enumerate(order)
            if not isinstance(entry, int) and entry.layer and entry.name == "layer"
        }
        if wide or len(layers) > 1:
            # A layer of one-qubit gates is then one of several moments, and stays where it is.
            layers = {k: v for k, v in layers.items() if any(len(g[1]) > 1 for g in v.gates)}
        if layers and len(set(wide)) == len(wide):
            order = _with_layers_last(order, uses, layers, dressing)
        return self._with_local_noise(order, num_qubits)

    def preparation(self, qubits: Iterable[int]) -> list[NoiseSource]:
        """Return the bit flips with which these qubits start a circuit."""
        chances = self._parts.preparation
        return [
            NoiseSource("preparation", (qubit,), bit_flip(chances[qubit]), (qubit,))
            for qubit in qubits
            if qubit in chances
        ]

    def warnings(self) -> list[str]:
        """Return what the user should be told about all the circuits so far."""
        return coverage_warnings(self._parts, self._alone, any_layer=self._any_layer)

    def _with_local_noise(
        self, order: list[int | NoiseSource], num_qubits: int | None
    ) -> list[int | NoiseSource]:
        """Replace each layer that has local channels by those."""
        if not any(layer.local for layer in self._parts.layers):
            return order
        found: list[int | NoiseSource] = []
        for entry in order:
            layer = None if isinstance(entry, int) or entry.name != "layer" else entry.layer
            if layer is None or not layer.local:
                found.append(entry)
                continue
            if (key := (id(layer), num_qubits)) not in self._local:
                self._local[key] = list(_local_sources(layer, num_qubits, twirl=self._twirl))
            found += self._local[key]
        return found

    def _own_noise(self, name: str, qubits: tuple[int, ...]) -> list[NoiseSource]:
        """Return the noise of an instruction outside a whole layer."""
        parts = self._parts
        if (placed := parts.placed_channel(name, qubits)) is None:
            return []
        own = (name, qubits) in parts.gates
        layer = None if own else parts.layer_of.get(undirected(name, qubits))
        twirled = self._twirl and len(qubits) == 2 and name not in NOT_GATES
        return [NoiseSource(name, qubits, *placed, layer, twirled, precedes=name == "measure")]


def _local_sources(layer: Layer, num_qubits: int | None, *, twirl: bool) -> Iterator[NoiseSource]:
    """Yield a layer's local channels. ``twirl`` reaches only the qubits of its two-qubit gates."""
    paired = {qubit for _, qubits in layer.gates if twirl and len(qubits) == 2 for qubit in qubits}
    for whole in layer.local:
        if (noise := whole if num_qubits is None else whole.within(num_qubits)) is not None:
            name, qubits, channel = noise
            sites = [site for site, qubit in enumerate(qubits) if qubit in paired]
            twirled = len(sites) == len(qubits)
            subgroup = () if twirled else tuple(p << 2 * site for site in sites for p in (1, 2))
            yield NoiseSource(name, qubits, channel, qubits, None, twirled, subgroup)


@lru_cache(maxsize=1024)
def bit_flip(chance: float) -> Channel:
    """Return the channel that applies X with some probability."""
    return Channel(np.diag([1, 1, 1 - 2 * chance, 1 - 2 * chance]))


def _idle_noise(
    parts: NoiseParts, qubits: tuple[int, ...], duration: tuple[float, str]
) -> Iterator[NoiseSource]:
    for qubit in qubits:
        if qubit in parts.relaxation:
            channel = idle_channel(parts.relaxation[qubit], duration, parts.dt)
            if channel is not None:
                yield NoiseSource("delay", (qubit,), channel, (qubit,))


def _with_layers_last(
    order: list[int | NoiseSource],
    uses: Sequence[Use],
    layers: dict[int, Layer],
    dressing: Collection[int],
) -> list[int | NoiseSource]:
    """Move the noise of the ``layers``, given by their places in ``order``, to the end."""
    wires = [wires_of(uses[each]) if isinstance(each, int) else each.sites for each in order]
    # What the gates of a layer wait for must stay before its noise.
    early, needed = set(), set[int]()
    for k in reversed(range(len(order))):
        if k in layers:
            needed.update(qubit for _, qubits in layers[k].gates for qubit in qubits)
        elif not needed.isdisjoint(wires[k]):
            early.add(k)
            needed.update(wires[k])
    before, after, held = [], [], set[int]()
    for k, entry in enumerate(order):
        if isinstance(entry, int):
            follows = entry in dressing or bool(uses[entry].clbits)
        else:
            follows = entry.precedes
        if k in layers:
            continue
        if k not in early and (follows or not held.isdisjoint(wires[k])):
            after.append(entry)
            held.update(wires[k])
        else:
            before.append(entry)
    return [*before, *(order[k] for k in layers), *after]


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
