"""The engines' interface, and the loop that runs the cheapest one until the precision is met."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import (
    GUARANTEES,
    Approximation,
    Estimate,
    Request,
    add_estimates,
    weakness,
)
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.agreement import combined
from qiskit_weyl.simulation.solver.groups import Quantity

#: The parts of a sum: each a :class:`.TermGroup`, or for qudits a :class:`.QuditTerm`.
Groups = Sequence[Any]
# An engine that is far behind may still catch up, so it keeps one part in so many of the time.
_FIRST_LAG, _MAX_LAG = 8.0, 30.0


@dataclass(eq=False)
class Engine(ABC):
    """One way to find a sum over groups of terms. An instance serves one estimate.

    After its first call, an engine is asked only about the same groups or some of them. Its methods
    raise :class:`.SimulationCostError` when it meets a limit, and it is then not run again.

    Attributes:
        quantity: Whether the value or the gradient is wanted.
        request: The method and the precision.
        seed: The source of the engine's random numbers.
        control: The limits, and the threads or executor.
    """

    #: What the engine's estimates guarantee. An exact engine may be given only some of the groups.
    guarantee: ClassVar[str]
    #: The method that it belongs to.
    method: ClassVar[str]
    #: Whether its work is shared by all groups, so that it keeps those with which it first ran.
    joint: ClassVar[bool] = False

    quantity: Quantity
    request: Request
    seed: np.random.SeedSequence
    control: Control

    @property
    def effort(self) -> float | None:
        """The cutoff, the bond dimension or the number of paths of the last run, if any."""
        return None

    @property
    def work(self) -> float:
        """The nominal nanoseconds that a truncating engine has taken so far."""
        return 0.0

    def next_work(self, groups: Groups) -> float:
        """Return what the next run adds to :attr:`work`, or 0 if no limit may hold it back."""
        return 0.0

    @property
    def has_error_bar(self) -> bool:
        """Whether the error bar can be compared with another engine's."""
        return True

    def history(self, found: Estimate) -> tuple[Approximation, ...]:
        """Return the record of an estimate that the last run gave. A gradient has none."""
        if self.effort is None or not isinstance(found.value, float):
            return ()
        return (Approximation(self.method, self.effort, float(found.value), float(found.std)),)

    @abstractmethod
    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Return the nominal nanoseconds that each group still needs, or inf if it cannot be done.

        ``to_beat`` has, for each group, the least cost of the engines that were asked before. If
        those are low, an engine may answer inf to save itself a costly forecast.
        """

    @abstractmethod
    def run(self, groups: Groups) -> None:
        """Work on the groups with more effort than before: a lower cutoff, or more paths."""

    @abstractmethod
    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the sum over the groups as far as the engine knows it, or None."""


def refine(
    groups: Groups,
    engines: Sequence[Engine],
    precision: float,
    *,
    required: bool = False,
    limit: "WorkLimit | None" = None,
) -> Estimate:
    """Return the sum over some groups to a precision, or the best that the limits allow.

    Args:
        groups: The groups.
        engines: The engines, in the order in which they are asked for their costs.
        precision: The error bar to reach.
        required: Whether to raise, rather than to return the best, if the engines meet the limits.
        limit: The work that the truncating engines may take in all.

    Raises:
        SimulationCostError: If a required precision is out of reach, or no engine has an estimate.
    """
    state = _Refinement(groups, engines, precision, limit)
    *_, best = state.estimates()
    if best is not None and best.largest_std <= precision:
        return replace(best, history=tuple(state.history.values()))
    if best is None or (required and state.failures):
        raise SimulationCostError(
            " ".join(dict.fromkeys(state.failures.values()))
            or "The exact value is out of reach within max_seconds and max_memory_mb. Ask for a "
            "precision above 0, or raise those limits."
        )
    return replace(best, history=tuple(state.history.values()), capped=bool(state.capped))


def run_fixed(engine: Engine, groups: Groups, finished: Callable[[int], bool]) -> Estimate:
    """Run one engine until ``finished``, which gets the number of runs so far, says so."""
    history: list[Approximation] = []
    found, runs = None, 0
    while found is None or not finished(runs):
        engine.run(groups)
        found, runs = engine.estimate(groups), runs + 1
        history += engine.history(found) if found else ()
    return replace(found, history=tuple(history))


class WorkLimit:
    """A multiple of the work that another sum needs, such as the value that a gradient belongs to.

    That sum is refined only as far as each answer needs, so it cannot use up the time. If it turns
    out exact, or the precision is out of its reach, there is no limit.

    Attributes:
        method: The method that gave the other sum, once that is known. Its engine then goes first.
    """

    def __init__(
        self,
        groups: Groups,
        engines: Sequence[Engine],
        precision: float,
        *,
        times: float,
        least: float,
    ) -> None:
        self.method: str | None = None
        self._estimates = _Refinement(groups, engines, precision).estimates()
        self._engines, self._precision, self._times, self._most = engines, precision, times, least

    def allows(self, work: float) -> bool:
        """Return whether so many nominal nanoseconds are within the limit."""
        while work > self._most and self.method is None:
            try:
                best = next(self._estimates)
            except StopIteration:
                return True
            self._most = max(self._most, self._times * sum(each.work for each in self._engines))
            if best is not None and best.largest_std <= self._precision:
                self.method = best.method or GUARANTEES["truncated"]
                self._most = math.inf if best.guarantee == "exact" else self._most
        return work <= self._most


class _Refinement:
    """The groups that have no exact result yet, the exact results, and each engine's last total."""

    def __init__(
        self,
        groups: Groups,
        engines: Sequence[Engine],
        precision: float,
        limit: WorkLimit | None = None,
    ) -> None:
        self.failures: dict[Engine, str] = {}
        self.capped: set[Engine] = set()
        self._limit = limit
        self._open, self._engines, self._precision = list(groups), engines, precision
        self._exact: list[Estimate] = []
        self._latest: dict[Engine, Estimate] = {}
        # For each joint engine that has run, its groups and the exact results of the others.
        self._scopes: dict[Engine, tuple[Groups, list[Estimate]]] = {}
        self._ran: set[Engine] = set()
        self.history: dict[tuple[str, float], Approximation] = {}

    def estimates(self) -> Iterator[Estimate | None]:
        """Yield the best estimate after each step, until it is precise or no engine is left."""
        while True:
            progressed, best = self.step(), self.best()
            yield best
            if not progressed or (best is not None and best.largest_std <= self._precision):
                return

    def step(self) -> bool:
        """Run the cheapest engine once, and return whether there was one.

        That is the approximate engine which costs least for all open groups, unless an exact
        engine costs less for some of them. Of several quick engines, an unbiased one is preferred.
        """
        by_group = self._costs()
        totals = {e: by_group[e].sum() for e in by_group if e.guarantee != "exact"}
        able = [engine for engine, total in totals.items() if total < math.inf]
        able = [engine for engine in able if engine not in self.capped]
        if self.capped and not able:
            return False
        if self._limit is not None:
            able = [engine for engine in able if engine.method == self._limit.method] or able
        truncating = [engine for engine in able if engine.guarantee == "truncated"]
        behind = sorted(truncating, key=lambda engine: totals[engine] * self._lag(engine))[1:]
        cheapest = min(
            (engine for engine in able if engine not in behind),
            key=lambda e: (max(totals[e], costs.QUICK_SAMPLING), weakness(e.guarantee)),
            default=None,
        )
        if cheapest is not None and self._hold_back(cheapest):
            return True
        for engine, own in by_group.items():
            cheaper = own < (by_group[cheapest] if cheapest else math.inf)
            if engine.guarantee == "exact" and cheaper.any():
                self._run_exact(engine, list(compress(self._open, cheaper)))
                return True
        if cheapest is not None:
            with self._noting_failure(cheapest):
                if cheapest.joint:
                    self._scopes.setdefault(cheapest, (self._open, self._exact[:]))
                cheapest.run(self._scope(cheapest)[0])
                self._ran.add(cheapest)
        return cheapest is not None

    def best(self) -> Estimate | None:
        """Return the estimate with the least error bar.

        Of those that meet the precision, it is the one with the strongest guarantee.
        """
        if not self._open:
            return add_estimates(self._exact)
        for engine in self._engines:
            with self._noting_failure(engine):
                groups, exact = self._scope(engine)
                if (found := engine.estimate(groups)) is not None:
                    self._latest[engine] = total = add_estimates([*exact, found])
                    # A pilot run that only gave a forecast is left out of the record.
                    if engine in self._ran or total.largest_std <= self._precision:
                        self.history |= {step[:2]: step for step in engine.history(total)}
        truncated = [found for found in self._latest.values() if found.guarantee == "truncated"]
        others = [found for found in self._latest.values() if found.guarantee != "truncated"]
        return min(
            [*others, combined(truncated)] if truncated else others,
            key=lambda found: (max(found.largest_std, self._precision), weakness(found.guarantee)),
            default=None,
        )

    def _hold_back(self, engine: Engine) -> bool:
        """Return whether the engine's next run would pass the limit, and if so retire it.

        The others would hardly improve on the engine that the limit prefers, so they go with it.
        """
        limit = self._limit
        if limit is None or not (work := engine.next_work(self._scope(engine)[0])):
            return False
        if limit.allows(work + sum(each.work for each in self._engines)):
            return False
        ahead = engine.method == limit.method and engine.has_error_bar
        self.capped.update(self._engines if ahead else [engine])
        return True

    def _scope(self, engine: Engine) -> tuple[Groups, list[Estimate]]:
        return self._scopes.get(engine, (self._open, self._exact))

    def _lag(self, engine: Engine) -> float:
        """Return the factor on a truncating engine's cost that favours the one which is ahead.

        It is the squared ratio of their error bars. One that has no more than a plain bound yet is
        hoped to be somewhat ahead.
        """
        stds = {
            other: found.largest_std
            for other, found in self._latest.items()
            if other.guarantee == "truncated" and other.has_error_bar
        }
        if not stds.get(engine):
            return 1.0
        if len(stds) == 1:
            return min(stds[engine] / self._precision, _FIRST_LAG)
        return min((stds[engine] / (min(stds.values()) or self._precision)) ** 2, _MAX_LAG)

    def _costs(self) -> dict[Engine, NDArray]:
        """Return the cost of each open group, for each engine that has not met a limit."""
        by_group, to_beat = {}, np.full(len(self._open), math.inf)
        for engine in (engine for engine in self._engines if engine not in self.failures):
            with self._noting_failure(engine):
                groups = self._scope(engine)[0]
                by_group[engine] = own = engine.costs(groups, to_beat)
                if len(groups) > len(self._open):
                    by_group[engine] = np.full(len(self._open), own.sum() / len(self._open))
                to_beat = np.minimum(to_beat, by_group[engine])
        return by_group

    def _run_exact(self, engine: Engine, groups: Groups) -> None:
        """Run an exact engine, and close the groups for which it finds a result."""
        with self._noting_failure(engine):
            engine.run(groups)
        solved = {group: found for group in groups if (found := engine.estimate([group]))}
        self._exact += solved.values()
        self._open = [group for group in self._open if group not in solved]

    @contextmanager
    def _noting_failure(self, engine: Engine) -> Iterator[None]:
        try:
            yield
        except SimulationCostError as error:
            self.failures[engine] = str(error)
