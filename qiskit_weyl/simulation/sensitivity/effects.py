"""How much a value falls when each number of a varied circuit, on its own, is lowered by 1.

A value is linear in the table of each step, so the derivatives give the effect of a number on one
step exactly. Its effects on several steps also have cross terms, which for a coherent error can be
all there is. A light cone is therefore evaluated again, unless those are bound to be small.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.program.chain_rule import Derivatives
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sensitivity.gradient import NoiseGradient
from qiskit_weyl.simulation.sensitivity.varied import NoiseChainRule
from qiskit_weyl.simulation.solver.gradient import GradientGroup
from qiskit_weyl.simulation.solver.groups import PauliSum
from qiskit_weyl.simulation.sparse.propagator import Propagator

# The cross terms that are left out may add up to this share of an effect.
_TOLERANCE = 0.05
# Exact derivatives are of use only if there is time to evaluate their cones about this often.
_EVALUATIONS = 30


class Effects(NamedTuple):
    """The effect of each number, and whether all are good to the tolerance."""

    values: NDArray[np.float64]
    settled: bool


def effects(observable: PauliSum, size: int, control: Control) -> Effects:
    """Return the effects of ``size`` numbers. Past the limits, they are taken to first order."""
    gradient = NoiseGradient(size)
    groups = gradient.groups(observable)
    known = gradient.exact(groups, control, costly=False)
    rest = [group for group in groups if group not in known]
    if _EVALUATIONS * sum(group.dense_cost for group in rest) <= 1e9 * control.remaining:
        known |= gradient.exact(rest, control, costly=True)
    cones = [
        _ExactGroup(group, gradient.rules[own[0].rule], own) for group, own in known.items() if own
    ]
    found, settled = np.zeros(size), len(known) == len(groups)
    if not settled:
        rest, half = [g for g in groups if g not in known], control.restarted(control.remaining / 2)
        found += gradient.truncated(np.zeros(size), rest, _norm, half)[0]
    by_offset: dict[NoiseChainRule, dict[int, list[tuple[_ExactGroup, int]]]] = {}
    for cone in cones:
        for offset, count in cone.uses.items():
            by_offset.setdefault(cone.rule, defaultdict(list))[offset].append((cone, count))
    for number in range(size):
        changes = [c for rule, at in by_offset.items() for c in _changes(rule, at, number)]
        found[number] += sum(change.linear for change in changes)
        try:
            found[number] = _with_cross_terms(found[number], changes, control)
        except SimulationCostError:
            settled = False
    return Effects(found, settled)


class _ExactGroup:
    """A group with exact derivatives, which is evaluated again by the engine that gave them."""

    def __init__(
        self, group: GradientGroup, rule: NoiseChainRule, parts: list[Derivatives]
    ) -> None:
        self.group, self.rule, self._dense = group, rule, rule is group.coarse
        steps = group.strings.joint.steps if self._dense else group.used.cone.steps
        self.uses = Counter(steps.offsets.tolist())
        self.entries = np.concatenate([part.entries for part in parts])
        self.derivatives = np.concatenate([part.numbers for part in parts])
        self._value: float | None = None

    def effect(self, values: NDArray[np.float64], control: Control) -> float:
        if self._value is None:
            self._value = self._evaluate(self.rule.values, control)
        return self._value - self._evaluate(values, control)

    def _evaluate(self, values: NDArray[np.float64], control: Control) -> float:
        group = self.group
        if not self._dense:
            return Propagator(group.used.layout, group.weights, values).run(0.0, control).value
        parts = [each.contract(values, control) for each in group.strings.contractions]
        return float(np.concatenate(parts) @ group.coefficients)


class _Change(NamedTuple):
    """One cone with a number lowered: the values, the first order, and the size of the rest."""

    cone: _ExactGroup
    values: NDArray[np.float64]
    linear: float
    cross: float


def _changes(
    rule: NoiseChainRule, by_offset: dict[int, list[tuple[_ExactGroup, int]]], number: int
) -> list[_Change]:
    """Return the change in each cone that a number reaches.

    If it changes the steps by a_i, the cross terms are about Σ_{i<j} a_i a_j at most, for each unit
    of the observable's 1-norm.
    """
    blocks = rule.template.blocks_of(number)
    if not any(offset in by_offset for offset in blocks[:, 0].tolist()):
        return []
    values = rule.template.lessened(rule.slots, rule.values, number, blocks)
    sizes: dict[_ExactGroup, list[float]] = defaultdict(list)
    difference = rule.values - values
    for offset, size in blocks[:, :2].tolist():
        largest = np.abs(difference[offset:][: size**2]).reshape(size, size).sum(axis=1).max()
        for cone, count in by_offset.get(offset, ()):
            sizes[cone] += [float(largest)] * count
    return [
        _Change(
            cone,
            values,
            float(cone.derivatives @ difference[cone.entries]),
            cone.group.norm * (sum(own) ** 2 - sum(a**2 for a in own)) / 2,
        )
        for cone, own in sizes.items()
    ]


def _with_cross_terms(total: float, changes: Sequence[_Change], control: Control) -> float:
    """Evaluate cones again, those with the largest cross terms first, until the rest are small."""
    ordered = sorted(changes, key=lambda change: change.cross)
    remaining = np.cumsum([change.cross for change in ordered])
    for change, cross in zip(ordered[::-1], remaining[::-1], strict=True):
        if cross <= _TOLERANCE * abs(total):
            break
        total += change.cone.effect(change.values, control) - change.linear
    return total


def _norm(change: NDArray[np.float64]) -> float:
    return float(np.linalg.norm(change))
