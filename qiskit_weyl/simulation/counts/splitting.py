"""Cutting a circuit down to its measurements' light cone, and into independent pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qiskit_weyl.noise.channels import restricted
from qiskit_weyl.simulation.counts.steps import Choice, Measure, Step, WideNoise, clbits_of
from qiskit_weyl.simulation.program.operations import (
    Evolution,
    Mixture,
    Operation,
    Rotation,
    Table,
    channel_operations,
    table,
)

_DEPHASING = np.diag([1.0, 0, 1, 0])


@dataclass(frozen=True)
class Piece:
    """Steps that share no qubit and no classical bit with the rest of their circuit.

    Attributes:
        steps: The steps, on sites numbered from 0. Sparse channels are written out.
        qubits: The circuit's qubit for each site.
        dynamic: Whether anything depends on a measurement, or follows one on its qubit.
    """

    steps: list[Step]
    qubits: list[int]
    dynamic: bool

    @property
    def measures(self) -> list[Measure]:
        """The measurements, without those that depend on a condition."""
        return [step for step in self.steps if isinstance(step, Measure)]

    @property
    def operations(self) -> list[Operation]:
        """The steps that do not use classical bits."""
        return [step for step in self.steps if not isinstance(step, Measure | Choice | WideNoise)]

    @property
    def unitary(self) -> bool:
        """Whether the operations keep pure states pure."""
        return all(map(_is_unitary, self.operations))


def _is_unitary(step: Operation) -> bool:
    if isinstance(step, Table):
        return abs(np.square(step.matrix).sum() - len(step.matrix)) < 1e-11
    return isinstance(step, Rotation)


def split(steps: Sequence[Step]) -> list[Piece]:
    """Return the pieces that the circuit's classical bits depend on."""
    steps, dynamic = _light_cone(steps)
    parent: dict[int, int] = {}

    def root(wire: int) -> int:
        while (above := parent.setdefault(wire, wire)) != wire:
            parent[wire] = parent[above]
            wire = above
        return wire

    joins = {(step.sites, clbits_of(step)) for step in steps}
    for sites, clbits in joins:
        for wire in (*sites, *(~clbit for clbit in clbits)):
            parent[root(wire)] = root(sites[0])
    roots = {wire: root(wire) for wire in sorted(parent) if wire >= 0}
    qubits: dict[int, list[int]] = {}
    place = {}
    for qubit, group in roots.items():
        place[qubit] = len(qubits.setdefault(group, []))
        qubits[group].append(qubit)
    groups: dict[int, list[Step]] = {group: [] for group in qubits}
    moved: dict[int, Step] = {}
    for step in steps:
        if id(step) not in moved:
            moved[id(step)] = renumbered(step, place)
        groups[roots[step.sites[0]]].append(moved[id(step)])
    return [Piece(groups[g], qubits[g], not dynamic.isdisjoint(qubits[g])) for g in qubits]


def _light_cone(steps: Sequence[Step]) -> tuple[list[Step], set[int]]:
    """Drop what no result depends on. Also return the qubits that are used dynamically."""
    live: set[int] = set()
    dynamic: set[int] = set()
    overwritten: set[int] = set()
    kept: list[Step] = []
    for step in reversed(steps):
        if isinstance(step, Measure):
            if step.clbit not in overwritten:
                dynamic.update(live.intersection(step.sites))
                overwritten.add(step.clbit)
                live.update(step.sites)
                kept.append(step)
            elif step.sites[0] in live:
                kept.append(table(_DEPHASING, step.sites))
        elif isinstance(step, Choice):
            if step.sites:
                dynamic.update(step.sites)
                overwritten.difference_update(step.clbits)
                live.update(step.sites)
                kept.append(step._replace(bodies=tuple(map(_written_out, step.bodies))))
        elif isinstance(step, WideNoise):
            kept += _restricted(step, frozenset(live.intersection(step.sites)))[::-1]
        elif not live.isdisjoint(step.sites):
            live.update(step.sites)
            kept.append(step)
    return kept[::-1], dynamic


def _written_out(steps: Sequence[Step]) -> tuple[Step, ...]:
    result: list[Step] = []
    for step in steps:
        if isinstance(step, WideNoise):
            result += channel_operations(step.channel, step.sites)
        elif isinstance(step, Choice):
            result.append(step._replace(bodies=tuple(map(_written_out, step.bodies))))
        else:
            result.append(step)
    return tuple(result)


@lru_cache(maxsize=256)
def _restricted(noise: WideNoise, live: frozenset[int]) -> list[Operation]:
    """Return the noise on the live qubits. A Pauli error on any other changes no result."""
    return channel_operations(*restricted(noise.channel, noise.sites, live)) if live else []


def renumbered(step: Any, place: Mapping[int, int]) -> Any:
    """Return the step with each site replaced by its ``place``."""
    if isinstance(step, Mixture):
        errors = (tuple((place[site], letter) for site, letter in error) for error in step.errors)
        return Mixture(tuple(errors), step.probabilities)
    if isinstance(step, Evolution):
        terms = (term._replace(sites=tuple(place[s] for s in term.sites)) for term in step.terms)
        return Evolution(tuple(terms))
    if isinstance(step, Choice):
        bodies = (tuple(renumbered(inner, place) for inner in body) for body in step.bodies)
        step = step._replace(bodies=tuple(bodies))
    return step._replace(sites=tuple([place[site] for site in step.sites]))
