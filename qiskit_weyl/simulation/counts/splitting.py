"""Cutting a circuit down to its measurements' light cone, and into independent subcircuits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_weyl.algebra.local import connected_sites
from qiskit_weyl.noise.channels import restricted
from qiskit_weyl.simulation.program import operations as ops

_DEPHASING = np.diag([1.0, 0, 1, 0])


@dataclass(frozen=True)
class Subcircuit:
    """A part of a circuit that shares no qubit and no classical bit with the rest.

    Attributes:
        steps: Its operations, measurements and conditionals, on sites numbered from 0.
        qubits: The circuit's qubit for each site.
        dynamic: Whether anything depends on a measurement, or follows one on its qubit.
    """

    steps: list[ops.ShotOperation]
    qubits: list[int]
    dynamic: bool

    @property
    def measures(self) -> list[ops.Measure]:
        """The measurements, without those that depend on a condition."""
        return [step for step in self.steps if isinstance(step, ops.Measure)]

    @property
    def clbits(self) -> list[int]:
        """The classical bits that are read or written."""
        return sorted({clbit for step in self.steps for clbit in ops.clbits_of(step)})

    @property
    def operations(self) -> list[ops.Operation]:
        """The steps that do not use classical bits."""
        others = ops.Measure, ops.Conditional, ops.SparseNoise
        return [step for step in self.steps if not isinstance(step, others)]

    @property
    def unitary(self) -> bool:
        """Whether the operations keep pure states pure."""
        return all(map(_is_unitary, self.operations))


def _is_unitary(step: ops.Operation) -> bool:
    """Of all channels, only a unitary has Σ T_ij² = 4ⁿ."""
    if isinstance(step, ops.Table):
        return abs(np.square(step.matrix).sum() - len(step.matrix)) < 1e-11
    return isinstance(step, ops.Rotation)


def split(steps: Sequence[ops.ShotOperation]) -> list[Subcircuit]:
    """Return the subcircuits that the circuit's classical bits depend on."""
    steps, dynamic = _light_cone(steps)
    distinct = {id(step): step for step in steps}
    supports = {(step.sites, ops.clbits_of(step)) for step in distinct.values()}
    # The classical bits join qubits too, so they count as sites after the last qubit.
    width = 1 + max((max(sites) for sites, _ in supports), default=0)
    groups = connected_sites((*sites, *(width + c for c in clbits)) for sites, clbits in supports)
    parts = [
        Subcircuit([], [site for site in group if site < width], not dynamic.isdisjoint(group))
        for group in groups
    ]
    part_of = {qubit: part for part in parts for qubit in part.qubits}
    place = {qubit: site for part in parts for site, qubit in enumerate(part.qubits)}
    moved = {key: ops.renumbered(step, place) for key, step in distinct.items()}
    for step in steps:
        part_of[step.sites[0]].steps.append(moved[id(step)])
    return parts


def _light_cone(steps: Sequence[ops.ShotOperation]) -> tuple[list[ops.ShotOperation], set[int]]:
    """Drop what no result depends on. Also return the qubits that are used dynamically."""
    live: set[int] = set()
    dynamic: set[int] = set()
    overwritten: set[int] = set()
    kept: list[ops.ShotOperation] = []
    for step in reversed(steps):
        if isinstance(step, ops.Measure):
            if step.clbit not in overwritten:
                dynamic.update(live.intersection(step.sites))
                overwritten.add(step.clbit)
                live.update(step.sites)
                kept.append(step)
            elif step.sites[0] in live:
                kept.append(ops.table(_DEPHASING, step.sites))
        elif isinstance(step, ops.Conditional):
            if step.sites:
                dynamic.update(step.sites)
                overwritten.difference_update(ops.clbits_of(step))
                live.update(step.sites)
                kept.append(step)
        elif isinstance(step, ops.SparseNoise):
            kept += _restricted(step, frozenset(live.intersection(step.sites)))[::-1]
        elif not live.isdisjoint(step.sites):
            live.update(step.sites)
            kept.append(step)
    return kept[::-1], dynamic


@lru_cache(maxsize=256)
def _restricted(noise: ops.SparseNoise, live: frozenset[int]) -> list[ops.Operation]:
    """Return the noise on the live qubits. A Pauli error on any other changes no result."""
    return ops.channel_operations(*restricted(noise.channel, noise.sites, live)) if live else []
