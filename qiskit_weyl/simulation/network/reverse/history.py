"""The states before each layer, from the last to the first, within the memory allowed."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy

from qiskit_weyl.simulation.network.evolving import Evolving, PlacedMap

# The share of the memory that is left for the networks at work.
_WORKING = 0.5


class LayerHistory:
    """Takes a state through all layers, and keeps as many of the earlier ones as fit.

    The others are computed again from the last one kept, in the same way and so to the same bits.

    Args:
        state: The state, which is changed.
        layers: The layers.
        report: Gets the share of the layers done.
        held: The bytes that other histories hold.
    """

    def __init__(
        self,
        state: Evolving,
        layers: Sequence[Sequence[PlacedMap]],
        report: Callable[[float], None] = lambda _: None,
        held: float = 0,
    ) -> None:
        self._layers, self._kept = layers, {0: copied(state)}
        sizes, stride, control = {0: _size(state)}, 1, state.control
        # Half of the room is left for the histories between two states that were kept.
        room = ((1 - _WORKING) * control.memory - held) / 2
        for done, layer in enumerate(layers, 1):
            state.apply(layer)
            if done % stride == 0:
                self._kept[done], sizes[done] = copied(state), _size(state)
            while sum(sizes.values()) > room and 2 * stride < len(layers):
                stride *= 2
                sizes = {level: size for level, size in sizes.items() if level % stride == 0}
                self._kept = {level: self._kept[level] for level in sizes}
            control.require_memory((held + sum(sizes.values())) / (1 - _WORKING))
            report(done / len(layers))
        self._held = held + sum(sizes.values())

    def backwards(self) -> Iterator[tuple[int, Evolving]]:
        """Yield the number of layers applied and the state, down to 0 and the input."""
        end = len(self._layers)
        for level, state in reversed(self._kept.items()):
            if level == end:
                yield level, state
            else:
                first = copied(state)
                first.apply(self._layers[level])
                between = LayerHistory(first, self._layers[level + 1 : end], held=self._held)
                yield from ((level + 1 + more, own) for more, own in between.backwards())
                yield level, state
            end = level - 1


def copied(state: Evolving) -> Evolving:
    """Return a copy that shares the arrays, which no update changes in place."""
    found = copy(state)
    found.network = network = copy(state.network)
    network.tensors, network.roots = dict(network.tensors), dict(network.roots)
    return found


def _size(state: Evolving) -> int:
    return sum({id(tensor): tensor.nbytes for tensor in state.network.tensors.values()}.values())
