"""A vector of many sites as a tensor network, and the gates that act on it."""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.network.bonds import BondEnd, Truncation, update_bond
from qiskit_weyl.simulation.network.graph import (
    Graph,
    SitePair,
    Tree,
    edge,
    edges_of,
    forest,
    graph_of,
)
from qiskit_weyl.simulation.runtime.control import Control

_EVERYTHING = Truncation(2**31)


class NetworkChange(NamedTuple):
    """What some updates took out of a network, and their nominal nanoseconds."""

    log_norm: float = 0.0
    discarded: float = 0.0
    work: float = 0.0


def total(changes: Iterable[NetworkChange]) -> NetworkChange:
    """Add changes up."""
    return NetworkChange(*map(sum, zip(*changes, strict=True)))


def shared(arrays: Iterable[NDArray]) -> list[NDArray]:
    """Return arrays, with one object for all those that are equal."""
    first: dict[tuple, NDArray] = {}
    return [first.setdefault((array.shape, array.tobytes()), array) for array in arrays]


class Network:
    """The vector exp(log_norm) times the contraction of a tensor on each site.

    It is kept close to Vidal's gauge, with the root of each bond's Schmidt values in the tensors
    at both ends. These values then are the fixed point of belief propagation for the norm (Tindall
    and Fishman, arXiv:2306.17837), so on a tree each truncation is the best in the 2-norm.

    Arrays are replaced and never changed, so sites can share them. Gates on separate sites may be
    applied from several threads. The caller adds their changes' ``log_norm`` to the network's.

    Attributes:
        graph: The graph.
        tensors: For each site, an array with the physical index first and then its bonds.
        roots: The roots of the Schmidt values of each edge.
        exact: Whether to use the decompositions that are accurate to rounding.
    """

    def __init__(self, graph: Graph, tensors: Mapping[int, NDArray]) -> None:
        self.graph, self.tensors, self.log_norm, self.exact = graph, dict(tensors), 0.0, True
        ones = cache(np.ones)
        self.roots: dict[SitePair, NDArray] = {
            edge(site, other): ones(size)
            for site, tensor in tensors.items()
            for other, size in zip(graph[site], tensor.shape[1:], strict=True)
        }

    @classmethod
    def product(cls, graph: Graph, vectors: Mapping[int, NDArray]) -> "Network":
        """Return the product of a vector on each site."""
        tensors = (vectors[site].reshape(-1, *[1] * len(graph[site])) for site in graph)
        return cls(graph, dict(zip(graph, shared(tensors), strict=True)))

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self.roots.values()), default=1)

    def convert(self, dtype: np.dtype) -> None:
        """Change the type of the numbers."""
        for arrays, kind in ((self.tensors, dtype), (self.roots, np.finfo(dtype).dtype)):
            new = {id(array): array.astype(kind) for array in arrays.values()}
            arrays.update({key: new[id(array)] for key, array in arrays.items()})  # type: ignore[misc]

    def surroundings(self, first: int, second: int) -> tuple[int, ...]:
        """Return what names all the arrays that an update of two neighbours reads."""
        key: list[int] = []
        for site, other in ((first, second), (second, first)):
            key += id(self.tensors[site]), self.graph[site].index(other)
            key += [id(self.roots[edge(site, each)]) for each in self.graph[site]]
        return tuple(key)

    def copy_pair(self, source: tuple[int, ...], target: tuple[int, ...]) -> None:
        """Give two neighbours the tensors and the bond of two others."""
        self.tensors.update({t: self.tensors[s] for s, t in zip(source, target, strict=True)})
        self.roots[edge(*target)] = self.roots[edge(*source)]

    def apply_single(self, site: int, matrix: NDArray) -> NetworkChange:
        """Apply a matrix to one site."""
        tensor = self.tensors[site]
        flat = matrix.astype(tensor.dtype) @ tensor.reshape(len(tensor), -1)
        self.tensors[site] = flat.reshape(tensor.shape)
        return NetworkChange(work=tensor.size)

    def apply_pair(
        self, first: int, second: int, gate: NDArray | None, keep: Truncation
    ) -> NetworkChange:
        """Apply a matrix to two neighbours. ``first`` is its more significant digit."""
        size, dtype = len(self.tensors[first]), self.tensors[first].dtype
        ends = self._end(first, second), self._end(second, first)
        gate = None if gate is None else gate.astype(dtype)
        update = update_bond(*ends, gate, size, keep, self.exact)
        for site, other, matrix in zip((first, second), (second, first), update.ends, strict=True):
            shape, axis = self.tensors[site].shape, 1 + self.graph[site].index(other)
            others = shape[1:axis] + shape[axis + 1 :]
            last = len(others)
            order = last, *range(axis - 1), last + 1, *range(axis - 1, last)
            self.tensors[site] = matrix.reshape(*others, size, -1).transpose(order)
        self.roots[edge(first, second)] = update.roots
        work = _work([end.matrix.shape for end in ends], size) * (2 if dtype.kind == "c" else 1)
        work += costs.NETWORK_UPDATE
        return NetworkChange(math.log(update.norm) if update.norm else 0.0, update.discarded, work)

    def apply_tree(
        self, gate: "Network", keep: Truncation, *, transposed: bool, control: Control | None = None
    ) -> NetworkChange:
        """Apply a matrix that is itself a network, on a tree within the graph."""
        for site, factor in gate.tensors.items():
            tensor, own = self.tensors[site], gate.graph[site]
            size, rank = len(tensor), len(self.graph[site])
            factor = factor.reshape(size, size, *factor.shape[1:]).astype(tensor.dtype)
            joined = np.tensordot(tensor, factor, (0, 0 if transposed else 1))
            order, shape = [rank], [size]
            for axis, other in enumerate(self.graph[site]):
                axes = [axis, rank + 1 + own.index(other)] if other in own else [axis]
                order += axes
                shape.append(math.prod(joined.shape[k] for k in axes))
            self.tensors[site] = joined.transpose(order).reshape(shape)
        for key, roots in gate.roots.items():
            self.roots[key] = np.kron(self.roots[key], roots).astype(self.roots[key].dtype)
        change = self.compress(forest(gate.graph), keep, control)
        return total([NetworkChange(gate.log_norm), change])

    def compress(
        self, tree: Tree, keep: Truncation = _EVERYTHING, control: Control | None = None
    ) -> NetworkChange:
        """Restore the gauge on a tree's edges, from its leaves inwards, and truncate outwards."""
        edges, lossless = edges_of(tree), keep._replace(bond=_EVERYTHING.bond)
        lossless = lossless._replace(weight=_EVERYTHING.weight if self.exact else 1e-14)
        changes = [NetworkChange()]
        for pairs, own in ((edges[::-1], lossless), (edges, keep)):
            for pair in pairs:
                if control:
                    control.check()
                changes.append(self.apply_pair(*pair, None, own))
        return total(changes)

    def entangled(self, *others: "Network") -> Graph:
        """Return the graph without the edges at which this and the other networks are products."""
        wide = (key for key in self.roots if any(len(n.roots[key]) > 1 for n in (self, *others)))
        return graph_of(self.graph, wide)

    def _end(self, site: int, other: int) -> BondEnd:
        tensor, neighbours = self.tensors[site], self.graph[site]
        weights, order = None, []
        for axis, neighbour in enumerate(neighbours, 1):
            if neighbour != other:
                roots = self.roots[edge(site, neighbour)]
                weights = roots if weights is None else (weights[:, None] * roots).ravel()
                order.append(axis)
        weights = np.ones(1, tensor.real.dtype) if weights is None else weights
        matrix = tensor.transpose(*order, 0, 1 + neighbours.index(other))
        return BondEnd(matrix.reshape(len(weights), -1), weights)


def _work(shapes: list[tuple[int, ...]], size: int) -> float:
    """Return the nominal nanoseconds of the algebra for ends that are matrices of these shapes."""
    small, large = sorted(size * min(shape) for shape in shapes)
    products = sum(rows * columns * min(rows, columns) for rows, columns in shapes)
    return (
        costs.NETWORK_PRODUCT * (products + large * small**2)
        + costs.NETWORK_ENTRY * sum(map(math.prod, shapes))
        + costs.NETWORK_EIGENVECTOR * small**2.5
    )
