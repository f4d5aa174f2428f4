"""Choosing a network's graph from a circuit's gates, and placing the gates on it."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.network.gates import GateList, NetworkGate, each_distinct
from qiskit_weyl.simulation.network.graph import (
    Graph,
    SitePair,
    edge,
    forest,
    graph_of,
    num_loops,
    path,
    search,
)

# A tensor has χ to the power of its degree entries, so only a tree that fits no chain gets more.
_MAX_DEGREE, _MAX_TREE_DEGREE = 3, 8
# Belief propagation is trusted on loops of at least this many sites, those of a hexagonal lattice.
_SHORTEST_LOOP = 6
# The furthest that swaps carry a site: to avoid loops altogether, and at all.
_NEAR, _FAR = 3, 7


def without_swaps(circuit: GateList) -> GateList:
    """Return the circuit with its swaps done by renaming sites, if that makes its graph simpler.

    A gate counts as a swap if it entangles less after one. Gates that are products come apart.
    """
    pairs = [gate.matrix for gate in circuit.gates if _is_pair(gate)]
    if not pairs:
        return circuit
    strengths = each_distinct(lambda m: np.stack([_strength(m), _strength(_swapped(m))], 1), pairs)
    assert strengths is not None
    plain = _renamed(circuit, strengths[:, 0], np.zeros(len(pairs), bool))
    if not (swaps := strengths[:, 1] < strengths[:, 0] - 1e-9).any():
        return plain
    renamed = _renamed(circuit, strengths.min(axis=1), swaps)
    return min(renamed, plain, key=lambda each: len(_couplings(each)))


def choose_graph(circuit: GateList) -> Graph:
    """Return a connected graph on which the sites of every gate are close.

    That is the circuit's own graph if it is sparse and has no short loop. Otherwise it is a chain,
    whose contraction is exact, or else the strongest edges that make such a graph. The last resort
    is the circuit's own tree, with more neighbours.

    Raises:
        SimulationCostError: If the gates couple the sites too densely for any of these.
    """
    sites, couplings = list(circuit.states), _couplings(circuit)
    distance = np.inf
    graph: Graph = {}
    if len(couplings) <= _FAR * len(sites):
        graph, distance = _strongest_edges(sites, couplings)
        if distance > 1:
            chain, width = _chain(sites, list(couplings))
            if width <= _NEAR or len(sites) <= _FAR + 1 or width < distance:
                graph, distance = chain, width
    own = graph_of(sites, couplings)
    if distance > _FAR and not num_loops(own) and max(map(len, own.values())) <= _MAX_TREE_DEGREE:
        graph, distance = own, 1
    if distance > _FAR:
        raise SimulationCostError(
            f"The circuit's graph is too dense for a tensor network: its light cone couples "
            f"{len(couplings)} pairs of {len(sites)} qubits, and they form neither a chain nor a "
            'lattice such as heavy hex. Use method="auto".'
        )
    ends = [_ends(graph, site) for site, parent in forest(graph).items() if parent is None]
    for (_, first), (second, _) in pairwise(ends):
        graph[first].append(second)
        graph[second].append(first)
    return graph


def routed(circuit: GateList, graph: Graph) -> GateList:
    """Return the circuit with swaps around each gate on two sites that are not neighbours."""
    gates, size = [], 2 if circuit.pure else 4
    swap = np.eye(size * size).reshape(size, size, -1).transpose(1, 0, 2).reshape(size * size, -1)
    for gate in circuit.gates:
        if not _is_pair(gate) or gate.sites[1] in graph[gate.sites[0]]:
            gates.append(gate)
            continue
        *there, last = pairwise(path(graph, gate.sites[0], gate.sites[1]))
        swaps = [NetworkGate(pair, swap) for pair in there]
        gates += [*swaps, gate._replace(sites=last), *swaps[::-1]]
    return replace(circuit, gates=gates)


def _ends(graph: Graph, site: int) -> SitePair:
    """Return two distant sites of a component, leaves if it has any, so that chains stay chains."""

    def furthest(start: int) -> int:
        return min(reversed(search(graph, start)), key=lambda other: len(graph[other]))

    return edge(first := furthest(site), furthest(first))


def _is_pair(gate: NetworkGate) -> bool:
    return gate.matrix is not None and len(gate.sites) == 2


def _swapped(tables: NDArray) -> NDArray:
    """Return two-site tables, each followed by a swap."""
    return tables.reshape(-1, 4, 4, 16).transpose(0, 2, 1, 3).reshape(tables.shape)


def _strength(tables: NDArray) -> NDArray:
    """Return 1 − Σ p², over the squared and normalised operator Schmidt values p of each table."""
    split = tables.reshape(-1, 4, 4, 4, 4).transpose(0, 1, 3, 2, 4).reshape(-1, 16, 16)
    gram = split @ split.transpose(0, 2, 1)
    return 1 - (gram**2).sum(axis=(1, 2)) / np.trace(gram, axis1=1, axis2=2) ** 2


def _renamed(circuit: GateList, strengths: NDArray, swaps: NDArray) -> GateList:
    """Take a swap out of some two-site gates, and split those that are then products."""
    name, gates = {site: site for site in circuit.states}, []
    choices = zip(strengths.tolist(), swaps.tolist(), strict=True)
    for gate in circuit.gates:
        sites, matrix = tuple([name[site] for site in gate.sites]), gate.matrix
        strength, swap = next(choices) if _is_pair(gate) else (1.0, False)
        if swap and matrix is not None:
            matrix = _swapped(matrix)
            name[gate.sites[0]], name[gate.sites[1]] = sites[::-1]
        if strength < 1e-12 and matrix is not None and not gate.moving:
            first, second = matrix[::4, ::4], matrix[:4, :4]
            if np.abs(np.kron(first, second) - matrix).max() < 1e-14:
                gates += [NetworkGate(sites[:1], first), NetworkGate(sites[1:], second)]
                continue
        gates.append(gate._replace(sites=sites, matrix=matrix))
    terms = [(c, {name[site]: own for site, own in f.items()}) for c, f in circuit.terms]
    return replace(circuit, gates=gates, terms=list(terms))


def _couplings(circuit: GateList) -> dict[SitePair, float]:
    """Return the pairs that gates couple, the strongest first. A wide gate couples a chain."""
    pairs = [gate for gate in circuit.gates if _is_pair(gate)]
    found: Counter[SitePair] = Counter()
    strengths = each_distinct(_strength, [gate.matrix for gate in pairs]) if pairs else None
    for gate, strength in zip(pairs, [] if strengths is None else strengths.tolist(), strict=True):
        found[edge(*gate.sites)] += strength
    # A wide gate takes whatever paths there are. Noise needs none of its own.
    for gate in circuit.gates:
        if len(gate.sites) > 2 and (gate.matrix is not None or gate.unitary):
            found.update(dict.fromkeys(pairwise(sorted(gate.sites)), 0))
    return dict(found.most_common())


def _strongest_edges(sites: list[int], couplings: dict[SitePair, float]) -> tuple[Graph, float]:
    """Return a sparse graph without short loops, and the longest distance of a coupled pair."""
    graph, left = graph_of(sites, ()), []
    for first, second in couplings:
        full = max(len(graph[first]), len(graph[second])) == _MAX_DEGREE
        if full or 0 < len(path(graph, first, second)) < _SHORTEST_LOOP:
            left.append((first, second))
        else:
            graph[first].append(second)
            graph[second].append(first)
    return graph, max(((len(path(graph, *pair)) or np.inf) - 1 for pair in left), default=1)


def _chain(sites: list[int], edges: list[SitePair]) -> tuple[Graph, int]:
    """Return a chain on which the edges are short, and the length of the longest."""
    ends = np.searchsorted(sites, np.array(edges)).T
    matrix = coo_array((np.ones(len(edges)), tuple(ends)), shape=(len(sites),) * 2).tocsr()
    orders = np.arange(len(sites)), reverse_cuthill_mckee(matrix + matrix.T, symmetric_mode=True)
    lengths = [np.abs(np.subtract(*np.argsort(order)[ends])) for order in orders]
    best = min((0, 1), key=lambda k: (lengths[k].max(), lengths[k].sum()))
    return graph_of(sites, pairwise(sites[k] for k in orders[best])), int(lengths[best].max())
