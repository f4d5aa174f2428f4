"""One run at one bond dimension: a pure state, or a state and an observable that meet."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_weyl.simulation.network.beliefs import Beliefs
from qiskit_weyl.simulation.network.bonds import Truncation
from qiskit_weyl.simulation.network.evolving import Evolving, PlacedMap
from qiskit_weyl.simulation.network.gates import GateList
from qiskit_weyl.simulation.network.graph import (
    Graph,
    edges_of,
    graph_of,
    joining_tree,
    num_loops,
    search,
)
from qiskit_weyl.simulation.network.layout import routed
from qiskit_weyl.simulation.network.sums import ProductTerm, sum_of_products
from qiskit_weyl.simulation.network.tensors import Network, shared
from qiskit_weyl.simulation.runtime.blas import one_blas_thread
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

# The loops near one term cost about as much as a sweep over the whole graph.
_JUDGED_TERMS = 4
_IDENTITY = np.eye(4)[0]


class NetworkRun(NamedTuple):
    """What one run found.

    Attributes:
        value: The expectation value.
        bond: The largest bond dimension that occurred.
        discarded: The sum, over all truncations, of the share of the squared norm that was dropped.
        loops: The size of what belief propagation misses, in the units of the value.
        exact: Whether nothing was dropped, and the contraction had no loop.
        work: The nominal nanoseconds.
        signal: The share of the observable's 2-norm that noise leaves until it meets the state.
    """

    value: float
    bond: int
    discarded: float
    loops: float
    exact: bool
    work: float
    signal: float = 1.0


class NetworkCircuit:
    """A circuit and an observable, on a graph and in layers of gates on separate sites."""

    def __init__(self, circuit: GateList, graph: Graph) -> None:
        self.graph, self.has_loops = graph, num_loops(graph) > 0
        self.pure, self.states, self.terms = circuit.pure, circuit.states, circuit.terms
        self.layers = _layers(routed(circuit, self.graph), self.graph)
        wide = (g.action for own in self.layers for g in own if isinstance(g.action, Network))
        kinds = {tensor.dtype for gate in wide for tensor in gate.tensors.values()}
        self.dtype = np.result_type(complex if self.pure else float, *kinds)

    @property
    def size(self) -> int:
        """The number of gates."""
        return sum(map(len, self.layers))

    @property
    def updates(self) -> float:
        """About how many updates and messages a run takes."""
        apart = len(self.terms) if self.has_loops and not self.pure else 1
        sweeps = 10 if self.has_loops else 1
        return (self.size + sweeps * len(self.graph)) * (1 + apart) / 2 + len(self.terms)

    def run(self, keep: Truncation, control: Control) -> NetworkRun:
        """Return the value with this truncation."""
        with one_blas_thread(), progress(f"Bond {keep.bond}") as report:
            state = Evolving(Network.product(self.graph, self.states), self.dtype, keep, control)
            return self._pure(state, report) if self.pure else self._mixed(state, report)

    def observable_loss(self, keep: Truncation, control: Control, most: float) -> float:
        """Return the weight that the observable alone discards, until that passes ``most``."""
        with one_blas_thread():
            observable = self.observable(self.terms, keep, control)
            for layer in reversed(self.layers):
                if observable.discarded <= most:
                    observable.apply(layer, backwards=True)
        return observable.discarded

    def _pure(self, state: Evolving, report: Callable[[float], None]) -> NetworkRun:
        for done, layer in enumerate(self.layers):
            state.apply(layer)
            report(done / len(self.layers))
        beliefs = Beliefs(None, state.network, _first_site(self.terms), state.control)
        value = sum(weight * beliefs.mean(factors) for weight, factors in self.terms)
        loops = _loop_error(beliefs, self.terms) if beliefs.loops else 0.0
        exact = not (state.discarded or beliefs.loops)
        work = state.work + beliefs.work
        return NetworkRun(value.real, state.bond, state.discarded, loops, exact, work)

    def _mixed(self, state: Evolving, report: Callable[[float], None]) -> NetworkRun:
        """Advance whichever of state and observable loses less, until they meet.

        On a tree the terms are one network. With loops, belief propagation would count the terms
        of a sum wrongly, so each has a network of its own, and they share the state.
        """
        parts = [[term] for term in self.terms] if self.has_loops else [self.terms]
        norm = sum(abs(weight) for weight, _ in self.terms)
        reached, value, discarded, loops, work, bond, exact = 0, 0.0, 0.0, 0.0, 0.0, 1, True
        signal = 0.0
        for index, terms in enumerate(parts):
            observable = self.observable(terms, state.keep, state.control)
            left, log_norm = len(self.layers), observable.network.log_norm
            while left > reached:
                if not index and state.strain < observable.strain:
                    state.apply(self.layers[reached])
                    reached += 1
                else:
                    observable.apply(self.layers[left := left - 1], backwards=True)
                report((index + 1 - (left - reached) / len(self.layers)) / len(parts))
            beliefs = Beliefs(observable.network, state.network, _first_site(terms), state.control)
            own, share = beliefs.value().real, sum(abs(weight) for weight, _ in terms) / norm
            value, discarded = value + own, discarded + share * observable.discarded
            # Truncation takes norm too, and that is put back.
            decay = observable.network.log_norm - log_norm + observable.discarded / 2
            signal += share * np.exp(min(decay, 0))
            missed = sum(beliefs.loop_weights()) + beliefs.residual
            loops += abs(own) * missed if missed < 1 else share * norm
            work, bond = work + observable.work + beliefs.work, max(bond, observable.bond)
            exact &= not (observable.discarded or beliefs.loops)
        if state.discarded:
            identity = Network.product(self.graph, dict.fromkeys(self.graph, _IDENTITY))
            trace = Beliefs(identity, state.network, _first_site(self.terms), state.control).value()
            value /= trace.real or 1
        discarded, exact = discarded + state.discarded, exact and not state.discarded
        bond, work = max(bond, state.bond), work + state.work
        return NetworkRun(value, bond, discarded, loops, exact, work, signal)

    def observable(
        self, terms: Sequence[ProductTerm], keep: Truncation, control: Control
    ) -> Evolving:
        """Return some terms as a network in the Pauli basis, after the last layer."""
        if len(terms) > 1:
            tree = search(self.graph, min(self.graph))
            network = sum_of_products(terms, _IDENTITY, self.graph, tree, control)
        else:
            ((weight, factors),) = terms
            vectors = dict.fromkeys(self.graph, _IDENTITY) | dict(factors)
            vectors[_first_site(terms)] = np.sign(weight) * vectors[_first_site(terms)]
            network = Network.product(self.graph, vectors)
            # In a tensor, the coefficient could overflow single precision.
            network.log_norm = np.log(abs(weight) or 1)
        observable = Evolving(network, self.dtype, keep, control)
        observable.support = {site for _, factors in terms for site in factors}
        return observable


def _loop_error(beliefs: Beliefs, terms: Sequence[ProductTerm]) -> float:
    """Return what the loops add to a pure state's value, judging by the terms that weigh most.

    Correlations over a longer distance suffer more, so the widest term stands for all the terms
    that are wider than those.
    """
    weights = np.abs([weight for weight, _ in terms])
    # Among equal weights, the golden ratio spreads the choice over the list.
    order = np.lexsort((np.arange(len(terms)) * 0.618 % 1, -weights.round(12)))
    chosen = order[:_JUDGED_TERMS]
    spans = np.array([len(beliefs.joining(factors)) for _, factors in terms])

    def judged(index: int) -> float:
        return min(beliefs.mean_error(terms[index][1]) + beliefs.residual, 1)

    own = [judged(index) for index in chosen]
    errors = np.full(len(terms), max(own))
    if (wider := spans > spans[chosen].max()).any():
        errors[wider] = max(judged(int(spans.argmax())), *own)
    errors[chosen] = own
    return float(weights @ errors)


def _first_site(terms: Sequence[ProductTerm]) -> int:
    return next(iter(terms[0][1]))


def _layers(circuit: GateList, graph: Graph) -> list[list[PlacedMap]]:
    """Put each gate into the first layer after those of the earlier gates on its sites."""
    layers: list[list[PlacedMap]] = []
    depth, identity = dict.fromkeys(graph, 0), np.eye(2 if circuit.pure else 4)
    matrices = iter(shared(g.matrix for g in circuit.gates if g.matrix is not None))
    for gate in circuit.gates:
        matrix = None if gate.matrix is None else next(matrices)
        if matrix is not None and len(gate.sites) <= 2:
            placed = PlacedMap(gate.sites, matrix)
        else:
            tree = joining_tree(graph, gate.sites)
            own = graph_of(tree, edges_of(tree))
            placed = PlacedMap(tuple(tree), sum_of_products(gate.products(), identity, own, tree))
        level = max([depth[site] for site in placed.sites])
        if level == len(layers):
            layers.append([])
        layers[level].append(placed._replace(source=gate))
        depth.update(dict.fromkeys(placed.sites, level + 1))
    return layers
