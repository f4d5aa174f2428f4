"""The contraction of two networks with each other, by belief propagation.

It is exact on a tree. On other graphs, the second eigenvalue of each loop's transfer matrix says
how much the loop is missed (Tindall, Fishman, Stoudenmire and Sels, arXiv:2306.14887).
"""

import math
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.network.graph import (
    SitePair,
    Tree,
    edge,
    edges_of,
    forest,
    graph_of,
    joining_tree,
    search,
    shortest_loops,
)
from qiskit_weyl.simulation.network.tensors import Network
from qiskit_weyl.simulation.runtime.control import Control

# Sweeps end once no message, of norm 1, moves by more. Single precision resolves little less.
_TOLERANCE, _MAX_SWEEPS = 3e-5, 30
# A site of a hexagonal lattice lies on at most so many shortest loops.
_NEAR_LOOPS = 3


class Beliefs:
    """The messages of Σ bra · ket, where both are networks on one graph.

    Args:
        bra: One network, or None for the conjugate of the other.
        ket: The other.
        root: The site at which the sweeps turn.
        control: The limits.

    Attributes:
        messages: For each site and neighbour, the matrix from the bra's bond to the ket's.
        loops: The shortest loops on which the networks are entangled.
        residual: How far the messages still moved in the last sweep.
        work: The nominal nanoseconds so far.
    """

    def __init__(self, bra: Network | None, ket: Network, root: int, control: Control) -> None:
        self._ket, self._graph, self._control = ket.tensors, ket.graph, control
        self._bra = bra.tensors if bra else {s: own.conj() for s, own in ket.tensors.items()}
        self._log_norm = ket.log_norm + (bra or ket).log_norm
        self._dtype = np.result_type(*{t.dtype for t in (*self._bra.values(), *self._ket.values())})
        self._entangled = ket.entangled(bra or ket)
        self.loops = shortest_loops(self._entangled)
        self.messages: dict[SitePair, NDArray] = {}
        self.residual = self.work = 0.0
        for (first, second), roots in ket.roots.items():
            start = np.outer(bra.roots[first, second], roots) ** 2 if bra else np.diag(roots**2)
            start = (start / np.linalg.norm(start)).astype(self._dtype)
            self.messages[first, second] = self.messages[second, first] = start
        self._forest = forest(self._entangled, root)
        self._components: dict[int, int] = {}
        for site, parent in self._forest.items():
            self._components[site] = site if parent is None else self._components[parent]
        self._log_scale = 0.0
        self._plain_weights: dict[tuple[int, ...], float] = {}
        if self.loops:
            self._converge()
        else:
            self._sweep(outwards=bra is None)

    def value(self) -> complex:
        """Return the contraction: Π z over the sites, divided by Π z over the edges (Bethe)."""
        if self.loops:
            factors = [self._closed(site) for site in self._graph]
            edges = [(s, t) for s, others in self._entangled.items() for t in others if s < t]
            divisors, scale = [self._meeting(*pair) for pair in edges], 0.0
        else:
            factors = [self._closed(s) for s, parent in self._forest.items() if parent is None]
            divisors, scale = [], self._log_scale
        if not all(factors) or not all(divisors):
            return 0.0
        logs = np.log(np.array(factors, complex)).sum() - np.log(np.array(divisors, complex)).sum()
        return complex(np.exp(logs + scale + self._log_norm))

    def mean(self, factors: Mapping[int, NDArray]) -> complex:
        """Return the contraction with a matrix between some sites, relative to that without."""
        return self._ratio(self.joining(factors), factors)

    def loop_weights(self) -> list[float]:
        """Return, for each loop, the modulus of its second eigenvalue relative to the first."""
        return [self._loop_weight(loop, {}) for loop in self.loops]

    def mean_error(self, factors: Mapping[int, NDArray]) -> float:
        """Return about how much the nearest loops add to :meth:`mean`, for factors of norm 1.

        The loops of the norm alone would not do. Unitary gates cancel there, and not around the
        factors, whose light cone may close a loop.
        """
        near: list[list[int]] = []
        for site in factors:
            rank = {other: k for k, other in enumerate(search(self._entangled, site))}
            entries = [min(rank.get(each, math.inf) for each in loop) for loop in self.loops]
            nearest = sorted(zip(entries, self.loops, strict=True))[:_NEAR_LOOPS]
            near += [loop for entry, loop in nearest if entry < math.inf and loop not in near]
        closed = (self._loop_weight(loop, factors) + self._loop_weight(loop, {}) for loop in near)
        return sum(closed) + self._detours(factors)

    def _detours(self, factors: Mapping[int, NDArray]) -> float:
        """Return the correlation that the factors have by other paths than :meth:`mean` takes.

        For each loop that runs along its path, the path is cut, and then mended by that loop.
        """
        tree, found = self.joining(factors), 0.0
        joined = {edge(*pair) for pair in edges_of(tree)}
        for loop in self.loops if joined else ():
            own = {edge(*pair) for pair in pairwise([*loop, loop[0]])}
            if common := own & joined:
                cut, mended = (
                    self._ratio(forest(graph_of(sites, sorted(edges - {min(common)}))), factors)
                    for sites, edges in ((tree, joined), ([*tree, *loop], joined | own))
                )
                found += abs(mended - cut)
        return found

    def _ratio(self, trees: Tree, factors: Mapping[int, NDArray]) -> complex:
        """Return :meth:`mean`, with only the edges of some trees contracted in full."""
        kets, ratio = self._inserted(factors), 1 + 0j
        changed: dict[SitePair, NDArray] = {}
        plain: dict[SitePair, NDArray] = {}
        for site, parent in reversed(trees.items()):
            upper = self._message(site, parent, changed, kets.get(site))
            lower = self._message(site, parent, plain)
            if parent is None:
                ratio *= complex(upper / lower)
            else:
                norm = np.linalg.norm(lower)
                changed[site, parent], plain[site, parent] = upper / norm, lower / norm
        return ratio

    def joining(self, sites: Collection[int]) -> Tree:
        """Return trees that join some sites by entangled edges. No others carry a correlation."""
        parts: dict[int, list[int]] = {}
        for site in sites:
            parts.setdefault(self._components[site], []).append(site)
        trees = (joining_tree(self._entangled, part) for part in parts.values())
        return {site: parent for tree in trees for site, parent in tree.items()}

    def _loop_weight(self, loop: list[int], factors: Mapping[int, NDArray]) -> float:
        """Take a random message round twice, and return by how much the second turn shrinks it."""
        if not factors and tuple(loop) in self._plain_weights:
            return self._plain_weights[tuple(loop)]
        steps, kets = list(pairwise([*loop, loop[0]])), self._inserted(factors)
        if not all(self._meeting(*step) for step in steps):
            return math.inf
        # Factors off the loop reach it through the messages along their shortest paths.
        tree, reaching = search(self._entangled | {-1: loop}, -1), set(factors)
        changed: dict[SitePair, NDArray] = {}
        for site, parent in reversed(edges_of(tree)):
            if site in reaching and parent != -1:
                message = self._message(site, parent, changed, kets.get(site))
                changed[site, parent] = message / (self._gains[site, parent] or 1)
                reaching.add(parent)
        vector = np.random.default_rng(0).normal(size=self.messages[steps[-1]].shape)
        vector, ratios = vector.astype(self._dtype), []
        for before, step in pairwise([steps[-1], *steps, *steps]):
            vector = self._message(*step, changed | {before: vector}, kets.get(step[0]))
            # The fixed point is projected out at every edge, which leaves the loop's own term.
            fixed, opposite = self.messages[step], self.messages[step[::-1]]
            vector = vector - fixed * ((vector * opposite).sum() / (fixed * opposite).sum())
            norm = float(np.linalg.norm(vector))
            vector = vector / (norm or 1)
            ratios.append(norm / (self._gains[step] or 1))
        weight = math.prod(ratios[len(loop) :])
        return weight if factors else self._plain_weights.setdefault(tuple(loop), weight)

    def _inserted(self, factors: Mapping[int, NDArray]) -> dict[int, NDArray]:
        return {
            site: np.tensordot(matrix.astype(self._dtype), self._ket[site], 1)
            for site, matrix in factors.items()
        }

    def _converge(self, sweeps: int = _MAX_SWEEPS) -> None:
        """Update all messages that point towards the root, and then the others, until they rest."""
        place = {site: k for k, site in enumerate(self._forest)}
        outwards = [(s, t) for s in place for t in self._entangled[s] if place[s] < place[t]]
        sweep = [(site, target) for target, site in reversed(outwards)] + outwards
        for _ in range(sweeps):
            old = dict(self.messages)
            self._gains = {pair: self._send(*pair) for pair in sweep}
            self.residual = max(_distance(old[pair], self.messages[pair]) for pair in sweep)
            if self.residual < _TOLERANCE:
                break

    def _sweep(self, *, outwards: bool) -> None:
        edges = edges_of(self._forest)
        for pair in reversed(edges):
            self._log_scale += math.log(self._send(*pair) or 1)
        for site, parent in edges if outwards else ():
            self._send(parent, site)

    def _send(self, site: int, target: int) -> float:
        """Update a message, and return the norm that it had."""
        message = self._message(site, target)
        norm = float(np.linalg.norm(message))
        self.messages[site, target] = message / (norm or 1)
        return norm

    def _message(
        self,
        site: int,
        target: int | None,
        instead: Mapping[SitePair, NDArray] | None = None,
        ket: NDArray | None = None,
        physical: bool = False,
    ) -> NDArray:
        """Contract a site with its incoming messages, but for that from ``target``.

        With ``physical``, the physical index of each side stays open, before that side's bond.
        """
        self._control.check()
        bra, tensor = self._bra[site], self._ket[site] if ket is None else ket
        neighbours, work = self._graph[site], 0
        for axis, other in enumerate(neighbours, 1):
            if other != target:
                message = (instead or {}).get((other, site))
                message = self.messages[other, site] if message is None else message
                # The larger of the two bonds is contracted first.
                if message.shape[0] > message.shape[1]:
                    work += bra.size * message.shape[1]
                    bra = _absorbed(bra, axis, message.T)
                else:
                    work += tensor.size * len(message)
                    tensor = _absorbed(tensor, axis, message)
        axes = [k for k in range(physical, bra.ndim) if not k or neighbours[k - 1] != target]
        result = np.tensordot(bra, tensor, (axes, axes))
        work += tensor.size * (len(result) if result.ndim else 1)
        self.work += costs.NETWORK_UPDATE / 2 + costs.NETWORK_PRODUCT * work * bra.itemsize / 4
        return result

    def _closed(self, site: int) -> complex:
        return complex(self._message(site, None))

    def _meeting(self, first: int, second: int) -> complex:
        return complex((self.messages[first, second] * self.messages[second, first]).sum())


def _absorbed(tensor: NDArray, axis: int, matrix: NDArray) -> NDArray:
    """Return a tensor with a matrix applied to one axis."""
    shape = tensor.shape
    if axis == len(shape) - 1:
        flat = tensor.reshape(-1, shape[-1]) @ matrix.T
    else:
        flat = matrix @ tensor.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return flat.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def _distance(first: NDArray, second: NDArray) -> float:
    """Return the distance of two messages of norm 1, up to a phase."""
    overlap = np.vdot(first, second)
    return float(np.linalg.norm(second - first * (overlap / abs(overlap) if overlap else 1)))
