"""Truncated derivatives by the noise: two engines raise their efforts, until one has settled."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Request
from qiskit_weyl.simulation.program.chain_rule import Derivatives
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.gradient import Gradient, GradientGroup
from qiskit_weyl.simulation.solver.groups import Quantity
from qiskit_weyl.simulation.solver.network_gradient import AdjointEngine

#: A truncated gradient is accepted once two steps of the cutoff or the bond in a row have each
#: changed it by less than this share of its norm.
TOLERANCE = 0.1
# Halving the cutoff multiplies the terms by at most this.
_GROWTH = 4
# The first engine has these nominal nanoseconds to itself, and then so many times the second's.
_HEAD_START, _LEAD = 3e9, 4.0

Norm = Callable[[NDArray[np.float64]], float]


class SettlingStep(NamedTuple):
    """The derivatives at one effort, whether they have settled, and the nominal nanoseconds."""

    derivatives: NDArray[np.float64]
    settled: bool
    work: float


def first_to_settle(
    first: Iterator[SettlingStep], second: Iterator[SettlingStep]
) -> SettlingStep | None:
    """Advance two engines. If neither settles, return the last of the first that has a result."""
    spent, latest = {first: 0.0, second: _HEAD_START}, {}
    while spent:
        engine = min(spent, key=spent.__getitem__)
        try:
            latest[engine] = step = next(engine)
        except (StopIteration, SimulationCostError):
            del spent[engine]
            continue
        if step.settled:
            return step
        spent[engine] += step.work * (1 if engine is first else _LEAD)
    return latest.get(first) or latest.get(second)


def by_cutoff(
    exact: NDArray[np.float64],
    groups: list[GradientGroup],
    total: Callable[[Iterable[list[Derivatives]]], NDArray[np.float64]],
    norm: Norm,
    control: Control,
) -> Iterator[SettlingStep]:
    """Add groups to ``exact`` at falling cutoffs. One is contracted once that costs less."""
    cutoff, found, calm = Gradient.first_cutoff * max(g.scale for g in groups), exact, 0
    propagators = {group: group.propagator() for group in groups}

    def run(group: GradientGroup, own: Control) -> tuple[list[Derivatives], bool, float]:
        result = propagators[group].run(cutoff, own)
        if not result.dropped:
            return result.value, True, result.work
        if group.dense_cost < _GROWTH * result.work and group.dense_memory <= own.memory:
            return group.contract(own), True, result.work
        return result.value, False, result.work

    while True:
        runs = control.map(run, groups)
        groups = [g for g, (_, done, _) in zip(groups, runs, strict=True) if not done]
        exact = exact + total(parts for parts, done, _ in runs if done)
        rest = total(parts for parts, done, _ in runs if not done)
        before, found, cutoff = found, exact + rest, cutoff / 2
        # While no term reaches the input state, equal results say nothing.
        steady = rest.any() and norm(found - before) < TOLERANCE * norm(found)
        calm = calm + 1 if steady else 0
        work = costs.REVERSE_MODE * sum(work for *_, work in runs)
        yield SettlingStep(found, calm == 2 or not groups, work)


def by_bond(
    exact: NDArray[np.float64], groups: Sequence[GradientGroup], norm: Norm, control: Control
) -> Iterator[SettlingStep]:
    """Add groups to ``exact`` from a tensor network, at growing bond dimensions."""
    engine = AdjointEngine(Quantity(), Request("network", 0.0), np.random.SeedSequence(0), control)
    engine.run(groups)
    while engine.costs(groups, np.full(len(groups), math.inf)).sum() < math.inf:
        engine.run(groups)
        last, found = engine.runs[-1], [exact + own for own in engine.derivatives[-3:]]
        calm = sum(norm(new - old) < TOLERANCE * norm(new) for old, new in pairwise(found))
        # No bond mends what belief propagation misses, so that must be small as well.
        trusted = last.loops <= TOLERANCE * abs(last.value)
        yield SettlingStep(found[-1], trusted and (calm == 2 or not last.discarded), last.work)
