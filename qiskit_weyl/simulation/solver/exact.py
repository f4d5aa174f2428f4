"""Exact results: from a dense vector, or from a sparse sum that is not truncated."""

import math
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.pure import PureContraction
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.runtime.control import Control, OutOfTimeError
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.solver.refinement import Engine, Groups
from qiskit_weyl.simulation.sparse.propagator import Propagator, TooManyTermsError

# A cone of at most this many qubits is always contracted, and a sum of at most this many terms is
# always propagated whole.
_SMALL_CONE, _SMALL_SUM = 10, 2**16
# Before a contraction, the sparse engine may try for this fraction of the contraction's cost.
# A noiseless sum rarely stays small, so it gets less.
_TRIAL, _PURE_TRIAL = 0.1, 0.02
# The two numbers of terms between which the growth of an untruncated sum is measured.
_EARLY_SUM, _LARGE_SUM = 2**14, 2**21


class Attempt(NamedTuple):
    """How to try for one group's exact result: first as a sparse sum, and then as a dense vector.

    Attributes:
        cost: The nominal nanoseconds that it is expected to take.
        dense: Whether the dense vector may be used.
        work: The nominal nanoseconds that the sparse sum may take.
        terms: The terms that it may hold.
        memory: The bytes that it must get, even if fewer attempts can then run at once.
    """

    cost: float
    dense: bool
    work: float = 0.0
    terms: float = math.inf
    memory: float = 0.0


NO_ATTEMPT = Attempt(math.inf, False)


@dataclass(eq=False)
class ExactEngine(Engine):
    """Contracts groups as dense vectors. Their sparse sums were tried by :func:`cheap_results`."""

    guarantee = method = "exact"

    def __post_init__(self) -> None:
        self._attempts: dict[Any, Attempt] = {}
        self._results: dict[Any, Any] = {}

    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Return the cost of each group that fits the limits, and has not failed before."""
        self._attempts = dict(zip(groups, self._plan(groups, to_beat), strict=True))
        return np.array(
            [math.inf if g in self._results else self._attempts[g].cost for g in groups]
        )

    def run(self, groups: Groups) -> None:
        """Make the attempts that :meth:`costs` planned."""
        attempts = {group: self._attempts[group] for group in groups}
        self._results |= dict.fromkeys(groups) | _try_all(attempts, self.control)

    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the sum, if the result of every group is known."""
        parts = [self._results.get(group) for group in groups]
        return None if any(part is None for part in parts) else self.quantity.total(parts)

    def _plan(self, groups: Groups, to_beat: NDArray) -> list[Attempt]:
        """Return how to try each group."""
        return [
            Attempt(group.dense_cost, True, memory=group.dense_memory)
            if _fits(group, self.control)
            else NO_ATTEMPT
            for group in groups
        ]


def cheap_results(
    groups: Sequence[TermGroup], control: Control, *, dense: bool, sparse: bool
) -> dict[TermGroup, Any]:
    """Return the exact results that are cheap, at any precision, so that small cases are smooth.

    Args:
        groups: The groups.
        control: The limits. Contractions may take half of the time.
        dense: Whether to contract the groups whose cones are small or whose vectors stay short.
        sparse: Whether to propagate the other groups, as long as their sums stay small.
    """
    attempts: dict[TermGroup, Attempt] = {}
    # Working out a cost means planning, which for many groups takes time of its own.
    planned = {g: g.dense_cost for g in takewhile(lambda _: dense and control.running, groups)}
    allowance = 0.5e9 * control.seconds
    for group, cost in sorted(planned.items(), key=lambda pair: pair[1]):
        quick = cost <= costs.QUICK_CONTRACTION * len(group.coefficients)
        affordable = group.passes * cost <= allowance and group.dense_memory <= control.memory
        if affordable and (quick or group.strings.qubits <= _SMALL_CONE):
            allowance -= group.passes * cost
            attempts[group] = _contraction(group, _SMALL_SUM)
    found = _try_all({group: attempts[group] for group in groups if group in attempts}, control)
    if sparse:
        usable = {group for group in planned if group.dense_memory <= control.memory}
        found |= _small_sums([group for group in groups if group not in attempts], usable, control)
    return {group: found[group] for group in groups if group in found}


def exact_result(group: TermGroup, name: str, control: Control) -> Any:
    """Return one group's exact result at any cost within the limits. Errors call it ``name``.

    Raises:
        SimulationCostError: If neither a dense vector nor a sparse sum can give it.
    """
    if _fits(group, control):
        return _try_one(group, _contraction(group, math.inf), control)
    reason = "A continuous evolution cannot be propagated."
    try:
        if not group.used.evolves:
            return untruncated_sum(group.propagator(), control)
    except SimulationCostError as error:
        reason = str(error)
    size, seconds = group.dense_memory / 2**20, group.passes * group.dense_cost / 1e9
    raise SimulationCostError(
        f"The exact {name} is out of reach within max_seconds={control.seconds:g} and "
        f"max_memory_mb={control.memory / 2**20:g}. Dense vectors need {size:.1e} MB and about "
        f'{seconds:.1e} s. {reason} Ask for a precision above 0 with method="auto", or raise the '
        "limits."
    )


def untruncated_sum(propagator: Propagator, control: Control) -> Any:
    """Propagate with no cutoff, but give up early if the sum grows far past the memory allowed.

    The growth is extrapolated as an exponential in the number of branching steps.
    """
    reached = []
    for terms in (_EARLY_SUM, _LARGE_SUM):
        try:
            return propagator.run(0.0, control, terms=terms + propagator.size).value
        except TooManyTermsError as error:
            reached.append(propagator.branchings(error.step))
    left = propagator.branchings(None) - reached[1]
    rate = math.log10(_LARGE_SUM / _EARLY_SUM) / max(reached[1] - reached[0], 1)
    # Growth slows down as strings merge, so only half of the branching steps ahead are counted.
    log_terms = min(math.log10(_LARGE_SUM) + rate * left / 2, propagator.log10_capacity)
    if log_terms > np.log10(control.memory) + 1:
        raise SimulationCostError(
            f"The sum of Pauli strings passed {_LARGE_SUM:,} terms and is heading for some "
            f"1e{log_terms:.0f}, past max_memory_mb={control.memory / 2**20:g}. A cutoff would "
            "keep it small."
        )
    return propagator.run(0.0, control).value


def _small_sums(
    groups: list[TermGroup], contractible: Container[TermGroup], control: Control
) -> dict[TermGroup, Any]:
    """Return the results of the groups whose sums stay small.

    It takes long to find that a sum does not, and is worth that only while the total can still be
    exact. So the largest cones go first, in growing batches. Once a group fails that cannot be
    contracted either, the others get a brief attempt only.
    """
    traced = takewhile(lambda _: control.running, groups)
    sizes = {group: len(group.used.cone.steps.kinds) for group in traced}
    waiting = sorted(sizes, key=lambda group: (group in contractible, -sizes[group]))
    found: dict[TermGroup, Any] = {}
    count, work = 1, math.inf
    while waiting:
        batch, waiting = waiting[:count], waiting[count:]
        cost = min(work, costs.QUICK_CONTRACTION)
        attempts = {g: Attempt(cost, False, work, _SMALL_SUM + len(g.coefficients)) for g in batch}
        found |= _try_all(attempts, control)
        count *= 4
        if any(group not in found and group not in contractible for group in batch):
            count, work = len(waiting), costs.BRIEF_SUM
    return found


def _fits(group: TermGroup, control: Control) -> bool:
    """Return whether a contraction should finish within the limits."""
    control.check()
    in_time = group.passes * group.dense_cost <= 1e9 * control.remaining
    return in_time and group.dense_memory <= control.memory


def _contraction(group: TermGroup, terms: float) -> Attempt:
    """Plan a contraction. Unless it is instant, the sparse sum gets a brief chance to beat it."""
    cost = group.dense_cost
    instant, trial = costs.INSTANT_CONTRACTION * len(group.coefficients), _TRIAL
    if isinstance(joint := group.strings.joint, PureContraction):
        instant, trial = max(instant, costs.SPARSE_SETUP * len(joint.steps.kinds)), _PURE_TRIAL
    return Attempt(cost, True, 0.0 if cost <= instant else trial * cost, terms, group.dense_memory)


def _try_all(attempts: dict[Any, Attempt], control: Control) -> dict[Any, Any]:
    """Return the results of the attempts that succeed before time runs out."""
    with suppress(OutOfTimeError):
        found = control.spread(
            _try_in_time,
            list(attempts.items()),
            range(len(attempts)),
            label="Contracting" if any(a.dense for a in attempts.values()) else "Propagating",
            cost=sum(attempt.cost for attempt in attempts.values()),
            memory=max((attempt.memory for attempt in attempts.values()), default=0),
        )
        return {g: result for g, result in zip(attempts, found, strict=True) if result is not None}
    return {}


def _try_in_time(attempts: list[tuple[Any, Attempt]], index: int, control: Control) -> Any:
    """Return None when time runs out, so that the groups already done are not lost."""
    with suppress(OutOfTimeError):
        control.check()
        return _try_one(*attempts[index], control)
    return None


def _try_one(group: Any, attempt: Attempt, control: Control) -> Any:
    found = group.sparse_sum(control, attempt.terms, attempt.work) if attempt.work else None
    return group.contract(control) if found is None and attempt.dense else found
