"""Applying layers of gates to a network, within the limits and on several threads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.network.bonds import ROUNDING, Truncation
from qiskit_weyl.simulation.network.gates import NetworkGate
from qiskit_weyl.simulation.network.tensors import Network, NetworkChange, total
from qiskit_weyl.simulation.runtime.control import Control

# Above this discarded weight for each gate, the rounding of single precision does not show.
_SINGLE_PRECISION = 1e-10


class PlacedMap(NamedTuple):
    """A matrix on one site or on two neighbours, or a network on a tree of sites."""

    sites: tuple[int, ...]
    action: NDArray | Network
    source: NetworkGate | None = None


class Evolving:
    """A network that layers act on, and the account of its truncations.

    It is exact to rounding until a bond overflows. From then on it uses the faster decompositions,
    and single precision if the truncation is coarser than that.

    Attributes:
        support: For an observable, the sites outside of which it is the identity.
        strain: The weight that the last layer discarded, and the largest bond after it.
        log_norms: What each gate of the last layer took out of the tensors, by its sites.
    """

    def __init__(
        self, network: Network, dtype: np.dtype, keep: Truncation, control: Control
    ) -> None:
        self.network, self.keep, self.control, self._dtype = network, keep, control, dtype
        network.convert(dtype)
        self.support: set[int] | None = None
        self.discarded = self.work = 0.0
        self.bond = network.bond
        self.strain = 0.0, self.bond
        self.log_norms: dict[tuple[int, ...], float] = {}
        self._last_work = 0.0

    def apply(self, layer: Sequence[PlacedMap], *, backwards: bool = False) -> None:
        """Apply gates on separate sites, or with ``backwards`` their transposes."""
        network = self.network
        if self.support is not None:
            layer = [gate for gate in layer if not self.support.isdisjoint(gate.sites)]
            self.support.update(site for gate in layer for site in gate.sites)
        keep = self.keep._replace(weight=ROUNDING) if network.exact else self.keep
        # In a uniform circuit, most gates of a layer meet the same arrays, and one does for all.
        alike: dict[tuple, list[PlacedMap]] = {}
        for gate in layer:
            pair = len(gate.sites) == 2 and not isinstance(gate.action, Network)
            key = (id(gate.action), *network.surroundings(*gate.sites)) if pair else gate.sites
            alike.setdefault(key, []).append(gate)
        distinct = [gates[0] for gates in alike.values()]
        largest = max(map(self._memory, distinct), default=0)
        # The factor allows for the other network, and for the copies within an update.
        self.control.require_memory(3 * sum(t.nbytes for t in network.tensors.values()) + largest)

        def act(gate: PlacedMap, control: Control) -> NetworkChange:
            control.check()
            if isinstance(gate.action, Network):
                return network.apply_tree(gate.action, keep, transposed=backwards, control=control)
            matrix = gate.action.T if backwards else gate.action
            if len(gate.sites) == 1:
                return network.apply_single(gate.sites[0], matrix)
            return network.apply_pair(gate.sites[0], gate.sites[1], matrix, keep)

        # Small updates spend their time in Python, where threads only get in each other's way.
        changes = self.control.map(act, distinct, cost=self._last_work / 8, memory=largest)
        kinds = zip(alike.values(), changes, strict=True)
        self.log_norms = {gate.sites: own.log_norm for gates, own in kinds for gate in gates}
        for (first, *others), own in zip(alike.values(), changes[:], strict=True):
            for gate in others:
                network.copy_pair(first.sites, gate.sites)
                changes.append(own._replace(work=0.0))
        change = total([NetworkChange(), *changes])
        network.log_norm += change.log_norm
        self.discarded, self.work = self.discarded + change.discarded, self.work + change.work
        self.strain, self._last_work = (change.discarded, network.bond), change.work
        self.bond = max(self.bond, self.strain[1])
        if network.exact and change.discarded:
            network.exact = False
            if self.keep.weight > _SINGLE_PRECISION:
                network.convert(np.dtype(np.complex64 if self._dtype.kind == "c" else np.float32))

    def _memory(self, gate: PlacedMap) -> float:
        """Return the bytes that applying a gate may take."""
        tensors = [self.network.tensors[site] for site in gate.sites]
        if isinstance(gate.action, Network):
            growths = (gate.action.tensors[site].size for site in gate.sites)
            return 4 * sum(
                t.nbytes * n / len(t) ** 2 for t, n in zip(tensors, growths, strict=True)
            )
        return 4 * len(tensors[0]) * sum(tensor.nbytes for tensor in tensors)
