"""Cutting a circuit down to its measurements' light cone, and into independent subcircuits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_weyl.algebra.local import connected_sites
from qiskit_weyl.noise.channels import restricted
from qiskit_weyl.simulation.program.operations import (
    Conditional,
    Measure,
    Operation,
    Rotation,
    ShotOperation,
    SparseNoise,
    Table,
    channel_operations,
    clbits_of,
    renumbered,
    table,
)

_DEPHASING = np.diag([1.0, 0, 1, 0])


@dataclass(frozen=True)
class Subcircuit:
    """A part of a circuit that shares no qubit and no classical bit with the rest.

    Attributes:
        steps: Its operations, measurements and conditionals, on sites numbered from 0.
        qubits: The circuit's qubit for each site.
        dynamic: Whether anything depends on a measurement, or follows one on its qubit.
    """

    steps: list[ShotOperation]
    qubits: list[int]
    dynamic: bool

    @property
    def measures(self) -> list[Measure]:
        """The measurements, without those that depend on a condition."""
        return [step for step in self.steps if isinstance(step, Measure)]

    @property
    def operations(self) -> list[Operation]:
        """The steps that do not use classical bits."""
        return [s for s in self.steps if not isinstance(s, Measure | Conditional | SparseNoise)]

    @property
    def unitary(self) -> bool:
        """Whether the operations keep pure states pure."""
        return all(map(_is_unitary, self.operations))


def _is_unitary(step: Operation) -> bool:
    """Of all channels, only a unitary has Σ T_ij² = 4ⁿ."""
    if isinstance(step, Table):
        return abs(np.square(step.matrix).sum() - len(step.matrix)) < 1e-11
    return isinstance(step, Rotation)


def split(steps: Sequence[ShotOperation]) -> list[Subcircuit]:
    """Return the subcircuits that the circuit's classical bits depend on."""
    steps, dynamic = _light_cone(steps)
    distinct = {id(step): step for step in steps}
    supports = {(step.sites, clbits_of(step)) for step in distinct.values()}
    # The classical bits join qubits too, so they count as sites after the last qubit.
    width = 1 + max((max(sites) for sites, _ in supports), default=0)
    groups = connected_sites((*sites, *(width + c for c in clbits)) for sites, clbits in supports)
    parts = [
        Subcircuit([], [site for site in group if site < width], not dynamic.isdisjoint(group))
        for group in groups
    ]
    part_of = {qubit: part for part in parts for qubit in part.qubits}
    place = {qubit: site for part in parts for site, qubit in enumerate(part.qubits)}
    moved = {key: renumbered(step, place) for key, step in distinct.items()}
    for step in steps:
        part_of[step.sites[0]].steps.append(moved[id(step)])
    return parts


def _light_cone(steps: Sequence[ShotOperation]) -> tuple[list[ShotOperation], set[int]]:
    """Drop what no result depends on. Also return the qubits that are used dynamically."""
    live: set[int] = set()
    dynamic: set[int] = set()
    overwritten: set[int] = set()
    kept: list[ShotOperation] = []
    for step in reversed(steps):
        if isinstance(step, Measure):
            if step.clbit not in overwritten:
                dynamic.update(live.intersection(step.sites))
                overwritten.add(step.clbit)
                live.update(step.sites)
                kept.append(step)
            elif step.sites[0] in live:
                kept.append(table(_DEPHASING, step.sites))
        elif isinstance(step, Conditional):
            if step.sites:
                dynamic.update(step.sites)
                overwritten.difference_update(clbits_of(step))
                live.update(step.sites)
                kept.append(step)
        elif isinstance(step, SparseNoise):
            kept += _restricted(step, frozenset(live.intersection(step.sites)))[::-1]
        elif not live.isdisjoint(step.sites):
            live.update(step.sites)
            kept.append(step)
    return kept[::-1], dynamic


@lru_cache(maxsize=256)
def _restricted(noise: SparseNoise, live: frozenset[int]) -> list[Operation]:
    """Return the noise on the live qubits. A Pauli error on any other changes no result."""
    return channel_operations(*restricted(noise.channel, noise.sites, live)) if live else []
