"""A sum of products of local vectors, as a network on a tree."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.network.graph import Graph, Tree
from qiskit_weyl.simulation.network.tensors import Network

#: A coefficient, and the factor on each site at which that is not the identity.
ProductTerm = tuple[complex, Mapping[int, NDArray]]
# The most entries of one tensor, before the sum is compressed.
_MAX_ENTRIES = 2**24
_NOTHING, _COMPLETE = (), None


def sum_of_products(
    terms: Sequence[ProductTerm], identity: NDArray, graph: Graph, tree: Tree
) -> Network:
    """Return a sum as a network whose bonds off a spanning tree have the dimension 1.

    The bond above a site says what a term has on that site's subtree: nothing, all of its factors,
    or else which factors (Crosswhite and Bacon, arXiv:0708.1221).

    Raises:
        SimulationCostError: If too many terms reach across one site.
    """
    dtype = np.result_type(float, *{np.result_type(c, *f.values()) for c, f in terms})
    # For each site, the factors that each term has on its subtree, and the index of each state.
    below: dict[int, list[Any]] = {}
    indices: dict[int, dict[Any, int]] = {}
    tensors = {}
    for site, parent in reversed(tree.items()):
        children = [other for other in graph[site] if tree[other] == site]
        entries: dict[tuple, NDArray] = {}
        below[site], indices[site] = [], {}
        for k, (coefficient, factors) in enumerate(terms):
            states, vector = [below[child][k] for child in children], factors.get(site, identity)
            state: Any = _COMPLETE if _COMPLETE in states else sum(states, _NOTHING)
            if state is not _COMPLETE and site in factors:
                state += ((site, vector.tobytes()),)
            ends = state is not _COMPLETE and len(state) == len(factors)
            ends &= bool(factors) or parent is None
            below[site].append(state := _COMPLETE if ends else state)
            at = {parent: indices[site].setdefault(state, len(indices[site]))}
            at |= {child: indices[child][own] for child, own in zip(children, states, strict=True)}
            key = tuple(at.get(other, 0) for other in graph[site])
            entries[key] = entries.get(key, 0) + coefficient * vector if ends else vector
        shape = [1 + max(column) for column in zip(*entries, strict=True)]
        if identity.size * math.prod(shape) > _MAX_ENTRIES:
            raise SimulationCostError(
                "A tensor network cannot hold so wide a gate, or an observable with so many terms "
                'that reach across the circuit. Use method="auto".'
            )
        tensors[site] = np.zeros((identity.size, *shape), dtype)
        for key, vector in entries.items():
            np.moveaxis(tensors[site], 0, -1)[key] = vector.ravel()
    network = Network(graph, tensors)
    network.log_norm = network.compress(tree).log_norm
    return network
