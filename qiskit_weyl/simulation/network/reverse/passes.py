"""One network on its way back through the layers, and the derivatives that it finds."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.network.circuit import NetworkCircuit
from qiskit_weyl.simulation.network.evolving import Evolving, PlacedMap
from qiskit_weyl.simulation.network.gates import PAULIS, NetworkGate
from qiskit_weyl.simulation.network.graph import SitePair
from qiskit_weyl.simulation.network.reverse.environments import Environments
from qiskit_weyl.simulation.network.sums import ProductTerm

# The loops are judged at so many layers, since that costs more than the messages do.
_JUDGED_LAYERS = 3


class BackwardPass:
    """Takes an observable or a bra back by the gates' transposes, and differentiates on the way.

    Args:
        circuit: The circuit.
        evolving: The network after the last layer.
        root: A site of the observable.
        inputs: The sites by whose input states derivatives are wanted.

    Attributes:
        by_gate: The derivatives by each gate's matrix or angle, by the gate's ``offset``.
        by_input: Those by a matrix that acts on each input state.
        missed: The relative size of what belief propagation misses; inf if nothing is known.
        exact: Whether this network was neither truncated nor contracted with a loop.
        work: The nominal nanoseconds of the contractions.
    """

    def __init__(
        self, circuit: NetworkCircuit, evolving: Evolving, root: int, inputs: Collection[int]
    ) -> None:
        self._circuit, self.evolving, self._root, self._inputs = circuit, evolving, root, inputs
        self.by_gate: dict[Any, Any] = defaultdict(float)
        self.by_input: dict[int, NDArray] = {}
        self.missed, self.exact, self.work = 0.0, True, 0.0
        self._messages: dict[SitePair, NDArray] = {}
        self._overlaps: list[tuple[float, complex]] = []
        self._judged = math.inf

    @property
    def value(self) -> complex:
        """The contraction at the layer where the least weight has been discarded."""
        return min(self._overlaps, key=lambda overlap: overlap[0])[1]

    @property
    def drift(self) -> float:
        """The root mean square distance of the layers' contractions from :attr:`value`."""
        values = np.array([value for _, value in self._overlaps])
        return float(np.sqrt(np.mean(np.abs(values - self.value) ** 2)))

    def step(self, level: int, state: Evolving | None, scale: complex) -> None:
        """Go back through a layer, or through none after the last, and add up its derivatives.

        Args:
            level: The number of the layer.
            state: The state before it. None stands for this network's conjugate, normalised.
            scale: A factor for the contraction.
        """
        evolving, layers = self.evolving, self._circuit.layers
        layer, kets = layers[level] if level < len(layers) else [], dict(evolving.network.tensors)
        evolving.apply(layer, backwards=True)
        for pair in (pair for gate in layer for pair in permutations(gate.sites, 2)):
            self._messages.pop(pair, None)
        wanted = [g for g in layer if g.sites in evolving.log_norms and _source(g).moving]
        if level and not wanted:
            return
        bra = state.network if state else None
        found = Environments(bra, evolving.network, self._root, evolving.control, self._messages)
        scale = scale if state else scale / found.whole
        for gate in wanted:
            self.by_gate[_source(gate).offset] += scale * self._derivative(gate, found, kets)
        if not level:
            self.by_input = {site: scale * found.by_vector(site) for site in self._inputs}
        lost = evolving.discarded + (state.discarded if state else 0)
        self._overlaps.append((lost, scale * found.whole))
        if found.loops and (not level or level <= self._judged - len(layers) / _JUDGED_LAYERS):
            self._judged = level
            self.missed = max(self.missed, self._loops(found, norm=state is None))
        self.missed = math.inf if found.blind else self.missed
        self.exact &= found.exact and not evolving.discarded
        self._messages, self.work = found.messages if found.loops else {}, self.work + found.work

    def _derivative(self, gate: PlacedMap, found: Environments, kets: Mapping) -> Any:
        source = _source(gate)
        if source.matrix is None:
            terms = _generator(source, pure=self._circuit.pure)
            return sum(weight * found.inserting(factors) for weight, factors in terms)
        log_norm = self.evolving.log_norms[gate.sites]
        return found.by_matrix(source.sites, source.matrix, kets, log_norm)

    def _loops(self, found: Environments, *, norm: bool) -> float:
        if norm:
            return max(found.mean_error({self._root: pauli}) for pauli in PAULIS[1:])
        return sum(found.loop_weights())


def _source(gate: PlacedMap) -> NetworkGate:
    assert gate.source is not None
    return gate.source


def _generator(rotation: NetworkGate, *, pure: bool) -> list[ProductTerm]:
    """Return K for a wide rotation exp(θK): −iG/2 on amplitudes, and ρ → −i(Gρ − ρG)/2."""
    terms = rotation.products()
    return [(-0.5j, terms[1][1])] if pure else [(-0.5j, terms[2][1]), (0.5j, terms[3][1])]
