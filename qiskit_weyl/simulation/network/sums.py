"""A sum of products of local vectors, as a network on a tree."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.network.graph import Graph, Tree
from qiskit_weyl.simulation.network.tensors import Network
from qiskit_weyl.simulation.runtime.control import Control

#: A coefficient, and the factor on each site at which that is not the identity.
ProductTerm = tuple[complex, Mapping[int, NDArray]]
# The most entries of one tensor, before the sum is compressed.
_MAX_ENTRIES = 2**24
_NOTHING, _COMPLETE = (), None


def sum_of_products(
    terms: Sequence[ProductTerm],
    identity: NDArray,
    graph: Graph,
    tree: Tree,
    control: Control | None = None,
) -> Network:
    """Return a sum as a network whose bonds off a spanning tree have the dimension 1.

    The bond above a site says what a term has on that site's subtree: nothing, all of its factors,
    or else which factors (Crosswhite and Bacon, arXiv:0708.1221).

    Raises:
        SimulationCostError: If too many terms reach across one site, or a limit is met.
    """
    dtype = np.result_type(float, *{np.result_type(c, *f.values()) for c, f in terms})
    # The terms with a factor on each site. A constant is placed on the root.
    placed: dict[int, list[int]] = {}
    for k, (_, factors) in enumerate(terms):
        for site in factors or [next(iter(tree))]:
            placed.setdefault(site, []).append(k)
    # For the bond above each site: the factors so far of the terms that reach across it, and the
    # index of each state.
    crossing: dict[int, dict[int, tuple]] = {}
    indices: dict[int, dict[Any, int]] = {}
    tensors, size = {}, 0
    for site, parent in reversed(tree.items()):
        children = [other for other in graph[site] if tree[other] == site]
        below = [crossing.pop(child) for child in children]
        # The vector for each state of the bond above, followed by those of the bonds below.
        entries: dict[tuple, NDArray] = {}
        if parent is not None:
            entries[(_NOTHING,) * (1 + len(children))] = identity
        for done in (child for child in children if _COMPLETE in indices[child]):
            entries[_COMPLETE, *(_COMPLETE if c == done else _NOTHING for c in children)] = identity
        crossing[site] = {}
        for k in sorted(set(placed.get(site, ())).union(*below)):
            coefficient, factors = terms[k]
            states, vector = [own.get(k, _NOTHING) for own in below], factors.get(site, identity)
            state = sum(states, _NOTHING) + (((site, vector.tobytes()),) if site in factors else ())
            if len(state) == len(factors):
                key = _COMPLETE, *states
                entries[key] = entries.get(key, 0) + coefficient * vector
            else:
                crossing[site][k], entries[state, *states] = state, vector
        indices[site] = {own: k for k, own in enumerate(dict.fromkeys(key[0] for key in entries))}
        bonds = {parent: indices[site]} | {child: indices[child] for child in children}
        shape = [len(bonds[other]) if other in bonds else 1 for other in graph[site]]
        if identity.size * math.prod(shape) > _MAX_ENTRIES:
            raise SimulationCostError(
                "A tensor network cannot hold so wide a gate, or an observable with so many terms "
                'that reach across the circuit. Use method="auto".'
            )
        size += identity.size * math.prod(shape) * dtype.itemsize
        if control:
            control.check()
            control.require_memory(2 * size)
        tensors[site] = np.zeros((identity.size, *shape), dtype)
        for key, vector in entries.items():
            at = {other: own[state] for (other, own), state in zip(bonds.items(), key, strict=True)}
            index = tuple(at.get(other, 0) for other in graph[site])
            np.moveaxis(tensors[site], 0, -1)[index] = vector.ravel()
    network = Network(graph, tensors)
    network.log_norm = network.compress(tree, control=control).log_norm
    return network
