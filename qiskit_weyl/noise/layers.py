"""Finding layers of simultaneous gates in a circuit."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.noise.parts import PlacedGate, undirected

NOT_GATES = frozenset({"", "barrier", "measure", "reset", "delay"})


class Use(NamedTuple):
    """One instruction of a circuit, as far as noise is concerned.

    Attributes:
        name: The label if there is one, else the name. Empty if the instruction takes no noise.
        qubits: Its physical qubits.
        clbits: The classical bits that it reads or writes.
        duration: The (value, unit) of a delay.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    duration: tuple[float, str] | None = None


class LayerMatch(NamedTuple):
    """One occurrence of a layer: the layer's index, and the indices of its uses in order."""

    layer: int
    members: list[int]


def find_layers(uses: Sequence[Use]) -> list[tuple[PlacedGate, ...]]:
    """Return distinct layers of two-qubit gates, each as its sorted (name, qubits).

    :func:`match_layers` puts every two-qubit gate of ``uses`` into one of them, whole.
    """
    gates = {
        index: undirected(use.name, use.qubits)
        for index, use in enumerate(uses)
        if len(use.qubits) == 2 and use.name not in NOT_GATES
    }

    def distinct(groups: Iterable[list[int]]) -> list[tuple[PlacedGate, ...]]:
        layers: dict[frozenset[PlacedGate], list[int]] = {}
        for group in groups:
            layers.setdefault(frozenset(gates[index] for index in group), group)
        return [tuple(sorted(uses[index][:2] for index in group)) for group in layers.values()]

    # Taking every gate as early as possible always matches. But gates with slack then drift into
    # earlier layers, so that a repeated block need not give repeated layers.
    best = distinct(_earliest_groups(uses, gates))
    for groups in (_written_groups(uses, gates), _block_groups(uses, gates)):
        layers = distinct(groups)
        if len(layers) < len(best):
            matches = match_layers(uses, layers)
            if sum(len(members) for _, members in matches) == len(gates):
                best = [layers[layer] for layer in sorted({layer for layer, _ in matches})]
    return best


def _earliest_groups(uses: Sequence[Use], gates: dict[int, PlacedGate]) -> Iterable[list[int]]:
    """Take every gate as early as possible."""
    front = _Front(uses, gates)
    while group := list(front.ready.values()):
        yield group
        front.advance(group)


def _written_groups(uses: Sequence[Use], gates: dict[int, PlacedGate]) -> Iterable[list[int]]:
    """Cut the gates, in the order written, wherever one meets a qubit of the current group."""
    group: list[int] = []
    busy: set[int] = set()
    for index, use in enumerate(uses):
        if (index in gates or use.name == "barrier") and not busy.isdisjoint(use.qubits):
            yield group
            group, busy = [], set()
        if index in gates:
            group.append(index)
            busy.update(use.qubits)
    if group:
        yield group


def _block_groups(uses: Sequence[Use], gates: dict[int, PlacedGate]) -> Iterable[list[int]]:
    """Take gates as early as possible, but hold each back until all have had as many turns."""
    front = _Front(uses, gates)
    turns = dict.fromkeys(gates.values(), 0)
    while front.ready:
        fewest = min(turns[gate] for gate in front.ready)
        group = [index for gate, index in front.ready.items() if turns[gate] == fewest]
        for index in group:
            turns[gates[index]] += 1
        yield group
        front.advance(group)


def match_layers(uses: Sequence[Use], layers: Sequence[tuple[PlacedGate, ...]]) -> list[LayerMatch]:
    """Return the places where all the gates of a layer can run at once, in a possible order."""
    # A one-qubit gate that is in no layer cannot keep two others from running at once. Without
    # such gates, all twirls of a circuit are the same, and share one cached search.
    names = {name for layer in layers for name, _ in layer}
    kept = [k for k, use in enumerate(uses) if len(use[1]) > 1 or use[2] or use[0] in names]
    matches = _search(tuple([uses[index] for index in kept]), tuple(layers))
    return [LayerMatch(layer, [kept[index] for index in members]) for layer, members in matches]


@lru_cache(maxsize=32)
def _search(uses: tuple[Use, ...], layers: tuple[tuple[PlacedGate, ...], ...]) -> list[LayerMatch]:
    """Take a layer whenever all its gates are ready, and otherwise let some gates run alone."""
    keys = [frozenset(undirected(*gate) for gate in layer) for layer in layers]
    holders: dict[PlacedGate, list[int]] = defaultdict(list)
    for layer, key in enumerate(keys):
        for gate in key:
            holders[gate].append(layer)
    spelled = (undirected(use.name, use.qubits) for use in uses)
    front = _Front(uses, {index: gate for index, gate in enumerate(spelled) if gate in holders})
    matches = []
    while ready := front.ready:
        touched = sorted({layer for gate in ready for layer in holders[gate]})
        whole = [layer for layer in touched if ready.keys() >= keys[layer]]
        if not whole:
            front.advance(_gates_to_run_alone(front, [keys[layer] for layer in touched]))
            continue
        # Follow the written order, but never take a layer for a part of a larger one.
        first = min(whole, key=lambda layer: max(ready[gate] for gate in keys[layer]))
        larger = (layer for layer in whole if keys[layer] >= keys[first])
        layer = max(larger, key=lambda layer: len(keys[layer]))
        matches.append(LayerMatch(layer, sorted(ready[gate] for gate in keys[layer])))
        front.advance(matches[-1].members)
    return matches


def _gates_to_run_alone(front: "_Front", layers: list[frozenset[PlacedGate]]) -> list[int]:
    """Choose the ready gates that gain nothing by waiting, or else the earliest.

    A gate gains by waiting if the rest of one of its layers can become ready before it has run.
    """
    can_wait: set[PlacedGate] = set()
    for layer in layers:
        if all(front.pending[gate] for gate in layer):
            before = front.last_before([front.pending[gate][0] for gate in layer])
            waiting = layer & front.ready.keys()
            can_wait.update(gate for gate in waiting if before[gate[1][0]] < front.ready[gate])
    alone = [index for gate, index in front.ready.items() if gate not in can_wait]
    return alone or [min(front.ready.values())]


def dependencies(uses: Sequence[Use], nodes: Sequence[int]) -> tuple[list[list[int]], list[int]]:
    """Return the successors and the number of predecessors of each node.

    ``nodes[i]`` is the node of ``uses[i]``: its own index, or that of a use that it is tied to.
    """
    successors: list[list[int]] = [[] for _ in uses]
    waiting = [0] * len(uses)
    last: dict[int, int] = {}
    for node, use in zip(nodes, uses, strict=True):
        for wire in wires_of(use):
            if wire in last:
                successors[last[wire]].append(node)
                waiting[node] += 1
            last[wire] = node
    return successors, waiting


def wires_of(use: Use) -> Iterable[int]:
    """Return the qubits, and the classical bits as negative numbers."""
    return {*use.qubits, *(~clbit for clbit in use.clbits)} if use.clbits else use.qubits


class _Front:
    """A circuit's front layer. ``gates`` wait for :meth:`advance`; other uses run when they can.

    Attributes:
        ready: The index of each gate that has no predecessor left.
        pending: For each gate, the indices of its occurrences that have not run.
    """

    def __init__(self, uses: Sequence[Use], gates: dict[int, PlacedGate]) -> None:
        self._uses, self._gates = uses, gates
        self._successors, self._waiting = dependencies(uses, range(len(uses)))
        self.ready: dict[PlacedGate, int] = {}
        self.pending: dict[PlacedGate, deque[int]] = defaultdict(deque)
        for index, gate in gates.items():
            self.pending[gate].append(index)
        self._reach([index for index, count in enumerate(self._waiting) if not count])

    def advance(self, indices: list[int]) -> None:
        """Run some of the ready gates."""
        for index in indices:
            del self.ready[self._gates[index]]
            self.pending[self._gates[index]].popleft()
        self._reach([later for index in indices for later in self._release(index)])

    def last_before(self, indices: list[int]) -> dict[int, int]:
        """Return for each qubit the index of the last gate on it that ``indices`` must wait for."""
        qubits, rows = self._ancestors
        latest = np.max([rows[index] for index in indices], axis=0)
        return dict(zip(qubits, latest.tolist(), strict=True))

    def _release(self, index: int) -> list[int]:
        """Run a use, and return the successors that then have no predecessor left."""
        free = []
        for later in self._successors[index]:
            self._waiting[later] -= 1
            if not self._waiting[later]:
                free.append(later)
        return free

    def _reach(self, stack: list[int]) -> None:
        """Run these uses and all that they free, but stop at each of the ``gates``."""
        while stack:
            index = stack.pop()
            if index in self._gates:
                self.ready[self._gates[index]] = index
            else:
                stack += self._release(index)

    @cached_property
    def _ancestors(self) -> tuple[list[int], dict[int, NDArray]]:
        """Vector clocks: for each gate, the last earlier gate that it depends on, by qubit."""
        qubits = sorted({gate[1][0] for gate in self._gates.values()})
        column = {qubit: k for k, qubit in enumerate(qubits)}
        start = np.full(len(qubits), -1, dtype=np.int32)
        clocks: dict[int, NDArray] = {}
        rows = {}
        for index, use in enumerate(self._uses):
            wires = list(wires_of(use))
            if len(wires) > 1 or index in self._gates:
                clock: NDArray = np.maximum.reduce([clocks.get(wire, start) for wire in wires])
                if index in self._gates:
                    rows[index] = clock.copy()
                    clock[column[self._gates[index][1][0]]] = index
                clocks.update(dict.fromkeys(wires, clock))
        return qubits, rows
