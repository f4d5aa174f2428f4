"""Where a model's noise goes in a circuit.

A circuit compiler needs only this module. It also offers :class:`Use` (from :mod:`.layers`),
:func:`as_weyl_model` (from :mod:`.model`) and :func:`instruction_channel` (from
:mod:`.instructions`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from heapq import heappop, heappush

from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import AnyChannel, Channel, SparsePauliChannel
from qiskit_weyl.noise.convert.instructions import instruction_channel
from qiskit_weyl.noise.coverage import coverage_warnings
from qiskit_weyl.noise.layers import Match, Use, dependencies, match_layers
from qiskit_weyl.noise.model import WeylNoiseModel, as_weyl_model, parts_of
from qiskit_weyl.noise.parts import Gate, NoiseParts, describe
from qiskit_weyl.noise.relaxation import idle_channel

__all__ = [
    "NoisePlacer",
    "Placement",
    "Use",
    "as_weyl_model",
    "has_noise",
    "instruction_channel",
    "measurement_noise",
    "place_noise",
    "readout_matrix",
    "restricted",
]

PlacedChannel = tuple[AnyChannel, tuple[int, ...]]


@dataclass(frozen=True)
class Placement:
    """A circuit with its noise.

    Attributes:
        order: The index of every use, once, interleaved with (channel, physical qubits).
        warnings: What the caller should tell the user.
    """

    order: list[int | PlacedChannel]
    warnings: list[str]


def place_noise(
    uses: Sequence[Use], model: WeylNoiseModel, num_qubits: int | None = None
) -> Placement:
    """Put noise after each gate and whole layer, and before each measurement.

    A layer's channel can reach idle qubits that no use mentions. Give the circuit's ``num_qubits``
    to have it cut to the qubits that exist.
    """
    placer = NoisePlacer(model)
    return Placement(placer.order(uses, num_qubits), placer.warnings())


class NoisePlacer:
    """Places noise in several circuits or blocks, and warns about them as a whole."""

    def __init__(self, model: WeylNoiseModel) -> None:
        self._parts = parts_of(model)
        self._alone: dict[Gate, list[PlacedChannel]] = {}
        self._any_layer = False

    def order(
        self, uses: Sequence[Use], num_qubits: int | None = None
    ) -> list[int | PlacedChannel]:
        """Return :attr:`Placement.order` for one circuit, as :func:`place_noise` does."""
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
                noise = alone[name, qubits] = _own_noise(parts, name, qubits)
            order += [*noise, index] if name == "measure" else [index, *noise]
            if duration is not None:
                order += _idle_noise(parts, qubits, duration)
        return order

    def warnings(self) -> list[str]:
        """Return :attr:`Placement.warnings` for all the circuits so far."""
        return coverage_warnings(self._parts, self._alone, any_layer=self._any_layer)


def has_noise(model: WeylNoiseModel, name: str, qubits: Sequence[int]) -> bool:
    """Return whether the model has noise for this gate, of its own or in a layer."""
    return parts_of(model).has_channel(name, tuple(qubits))


def measurement_noise(model: WeylNoiseModel, qubit: int) -> Channel | None:
    """Return the channel that acts on a qubit just before it is measured."""
    for channel, _ in _own_noise(parts_of(model), "measure", (qubit,)):
        return channel.marginal([0]) if isinstance(channel, SparsePauliChannel) else channel
    return None


def readout_matrix(model: WeylNoiseModel, qubit: int) -> NDArray | None:
    """Return the probabilities of a qubit's results, indexed as [true, reported]."""
    error = parts_of(model).readout_of(qubit)
    return None if error is None else error.matrix


def restricted(
    channel: SparsePauliChannel, qubits: tuple[int, ...], kept: frozenset[int]
) -> tuple[SparsePauliChannel, tuple[int, ...]]:
    """Return a channel on ``qubits`` as the ``kept`` ones among them see it, and those qubits."""
    return (channel, qubits) if len(kept) == len(qubits) else _restricted(channel, qubits, kept)


@lru_cache(maxsize=256)
def _restricted(
    channel: SparsePauliChannel, qubits: tuple[int, ...], kept: frozenset[int]
) -> tuple[SparsePauliChannel, tuple[int, ...]]:
    sites = [site for site, qubit in enumerate(qubits) if qubit in kept]
    place = {site: k for k, site in enumerate(sites)}
    cut = [tuple((place[s], letter) for s, letter in g if s in place) for g in channel.generators]
    terms = [term for term, pairs in enumerate(cut) if pairs]
    generators = tuple(cut[term] for term in terms)
    narrow = SparsePauliChannel(len(sites), generators, channel.weights[terms], channel.form)
    return narrow, tuple(qubits[site] for site in sites)


def _own_noise(parts: NoiseParts, name: str, qubits: tuple[int, ...]) -> list[PlacedChannel]:
    channel = None if name in ("", "barrier") or not qubits else parts.channel(name, qubits)
    if channel is None:
        return []
    if channel.num_qubits > len(qubits):
        raise WeylError(
            f"The model's noise for {name!r} acts on {channel.num_qubits} qubits, which does not "
            f"fit {describe(name, qubits)}. Give gates of different sizes different labels."
        )
    # As in Aer, an all-qubit error that is narrower than its gate acts on the first qubits.
    return [(channel, qubits[: channel.num_qubits])]


def _idle_noise(
    parts: NoiseParts, qubits: tuple[int, ...], duration: tuple[float, str]
) -> Iterator[PlacedChannel]:
    for qubit in qubits:
        if qubit in parts.relaxation:
            channel = idle_channel(parts.relaxation[qubit], duration, parts.dt)
            if channel is not None:
                yield channel, (qubit,)


def _schedule(uses: Sequence[Use], matches: list[Match]) -> Iterator[int]:
    """Yield the uses as nearly as written as possible. A match goes by its first member."""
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
