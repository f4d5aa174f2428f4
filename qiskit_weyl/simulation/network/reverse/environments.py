"""The derivatives of the contraction of two networks by the gates that stand between them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.network.beliefs import Beliefs
from qiskit_weyl.simulation.network.graph import SitePair, Tree, edges_of, joining_tree
from qiskit_weyl.simulation.network.tensors import Network
from qiskit_weyl.simulation.runtime.control import Control

# Messages from the layer before are nearly right, and go on converging from layer to layer. So
# sweeps end once no message, of norm 1, moves by more than this.
_WARM_TOLERANCE, _WARM_SWEEPS = 0.01, 10
# A contraction has vanished if it is within so many rounding errors of 0.
_VANISHED = 100


class Environments(Beliefs):
    """Messages in all directions, and what they give for one gate.

    An update changes only the tensors and bonds within its gate. So the messages that enter a
    gate's sites hold on both sides of the gate's layer, and no gate has to be inverted.

    Args:
        bra: One network, or None for the conjugate of the other.
        ket: The other.
        root: The site at which the sweeps turn.
        control: The limits.
        start: The messages of the layer before, on the bonds that have not changed since.

    Attributes:
        exact: Whether no loop was met, counting those that a gate would close at other angles.
        blind: Whether some derivative is unknown, since a contraction with loops vanished.
    """

    def __init__(
        self,
        bra: Network | None,
        ket: Network,
        root: int,
        control: Control,
        start: Mapping[SitePair, NDArray],
    ) -> None:
        self._start = start
        # The logarithm of the factor that each message on a tree lacks.
        self._logs: dict[SitePair, float] = {}
        super().__init__(bra, ket, root, control)
        self.exact, self.blind = not self.loops, False

    def by_matrix(
        self, sites: Sequence[int], matrix: NDArray, kets: Mapping[int, NDArray], log_norm: float
    ) -> NDArray:
        """Return the derivatives by a matrix whose transpose has been applied to the ket.

        Args:
            sites: The matrix's sites.
            matrix: The matrix.
            kets: The ket's tensors before that.
            log_norm: What the update took out of them.
        """
        tree = joining_tree(self._graph, sites)
        found = self._open(tree, sites, kets)
        if not self.loops:
            return found * self._outside(tree, -log_norm)
        own = (found * matrix).sum()
        if abs(own) <= _VANISHED * np.finfo(self._dtype).eps * np.abs(found).max():
            self.blind = True
            return 0 * found
        return found * (self.whole / own)

    def by_vector(self, site: int) -> NDArray:
        """Return the derivatives by a matrix, at present the identity, from the bra to the ket."""
        return self.by_matrix([site], np.eye(len(self._ket[site])), self._ket, 0.0)

    def inserting(self, factors: Mapping[int, NDArray]) -> complex:
        """Return the contraction with some matrices applied to the bra."""
        transposes = {site: matrix.T for site, matrix in factors.items()}
        if self.loops:
            self.blind |= not self.whole
            return self.whole and self.whole * self.mean(transposes)
        tree, kets = joining_tree(self._graph, factors), self._inserted(transposes)
        inner: dict[SitePair, NDArray] = {}
        log_norm = 0.0
        for site, parent in reversed(edges_of(tree)):
            message = self._message(site, parent, inner, kets.get(site))
            norm = float(np.linalg.norm(message)) or 1
            inner[site, parent], log_norm = message / norm, log_norm + math.log(norm)
        root = next(iter(tree))
        return complex(self._message(root, None, inner, kets[root])) * self._outside(tree, log_norm)

    @cached_property
    def whole(self) -> complex:
        """The contraction."""
        return self.value()

    def _open(self, tree: Tree, sites: Sequence[int], kets: Mapping[int, NDArray]) -> NDArray:
        """Contract a tree of sites, as a matrix from the bra's indices on some to the ket's."""

        def side(site: int, target: int | None) -> tuple[list[int], NDArray]:
            """Return the open sites on one side of a bond, and a message for all their indices."""
            others = [s for s in self._graph[site] if s != target and _joins(tree, site, s)]
            sides, is_open = [side(other, site) for other in others], site in sites
            found = []
            for messages in product(*(own for _, own in sides)):
                inner = {(s, site): message for s, message in zip(others, messages, strict=True)}
                found.append(self._message(site, target, inner, kets[site], physical=is_open))
            size = len(kets[site]) if is_open else 1
            shape = (1, 1) if target is None else self._bonds(site, target, kets)
            stack = np.reshape(found, (-1, size, shape[0], size, shape[1])).swapaxes(2, 3)
            opened = [s for own, _ in sides for s in own] + [site] * is_open
            return opened, stack.reshape(-1, *shape)

        if edges := edges_of(tree):
            # Halves that meet in the middle have the fewest open indices.
            first, second = edges[len(edges) // 2]
            (order, one), (more, two) = side(first, second), side(second, first)
            order, found = order + more, one.reshape(len(one), -1) @ two.reshape(len(two), -1).T
        else:
            order, found = side(sites[0], None)
        size, places = len(kets[sites[0]]), [2 * order.index(site) for site in sites]
        found = found.reshape((size,) * 2 * len(sites)).transpose([k + 1 for k in places] + places)
        return found.reshape(size ** len(sites), -1).astype(complex)

    def _bonds(self, site: int, other: int, kets: Mapping[int, NDArray]) -> tuple[int, int]:
        axis = 1 + self._graph[site].index(other)
        return self._bra[site].shape[axis], kets[site].shape[axis]

    def _outside(self, tree: Tree, log_norm: float) -> complex:
        """Return the factor that the messages into some sites lack, if there is no loop.

        Nothing is divided by the contraction, whose derivatives are wanted where it is 0 too.
        """
        component, values = self._component_values
        pieces = Counter(component[site] for site in tree)
        for site in tree:
            for other in self._entangled[site]:
                if _joins(tree, site, other):
                    pieces[component[site]] -= site < other
                else:
                    log_norm += self._logs[other, site]
        powers = np.ones(len(values))
        powers[list(pieces)] -= list(pieces.values())
        self.exact &= max(pieces.values()) == 1
        zero = np.isinf(values)
        self.blind |= bool((powers[zero] < 0).any())
        if powers[zero].any():
            return 0.0
        return complex(np.exp(powers[~zero] @ values[~zero] + log_norm + self._log_norm))

    @cached_property
    def _component_values(self) -> tuple[dict[int, int], NDArray]:
        """The number of each site's entangled component, and the logarithm of each one's value."""
        component: dict[int, int] = {}
        values: list[complex] = []
        for site, parent in self._forest.items():
            component[site] = len(values) if parent is None else component[parent]
            if parent is None:
                own = self._closed(site)
                lacking = sum(self._logs[other, site] for other in self._entangled[site])
                values.append(np.log(own) + lacking if own else -math.inf)
        return component, np.array(values, complex)

    def _sweep(self, *, outwards: bool) -> None:
        inwards = edges_of(self._forest)[::-1]
        for k, (site, target) in enumerate(inwards + [pair[::-1] for pair in inwards[::-1]]):
            gain = math.log(self._send(site, target) or 1)
            behind = (self._logs[s, site] for s in self._entangled[site] if s != target)
            self._logs[site, target] = gain + sum(behind)
            self._log_scale += gain * (k < len(inwards))

    def _converge(self, sweeps: int = _WARM_SWEEPS) -> None:
        if not self._start:
            super()._converge()
            return
        pairs = [(site, other) for site, others in self._entangled.items() for other in others]
        self.messages |= {p: self._start[p].astype(self._dtype) for p in pairs if p in self._start}
        for pair in pairs:
            if pair not in self._start:
                self._send(*pair)
        for _ in range(sweeps):
            super()._converge(1)
            if self.residual < _WARM_TOLERANCE:
                break


def _joins(tree: Tree, first: int, second: int) -> bool:
    return tree.get(first) == second or tree.get(second) == first
