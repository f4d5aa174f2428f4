"""The truncating engine: sparse propagation, with the cutoff halved from run to run."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.runtime.control import Control, OutOfMemoryError
from qiskit_weyl.simulation.solver.groups import TermGroup, has_projector
from qiskit_weyl.simulation.solver.refinement import Engine, Groups
from qiskit_weyl.simulation.solver.truncation_error import discarded_value
from qiskit_weyl.simulation.sparse.propagator import Propagation, Propagator, TooManyTermsError

# The ratio of one cutoff to the next.
_RATIO = 2.0
# The number of runs still needed is unknown. Their cost is taken as this many times the next one's.
_RUNS_AHEAD = 3.0
# A probe is a random path from a discarded term. A run follows about the first number of them, but
# at most the second for each term of the size of the cutoff.
_PROBES, _PROBES_PER_TERM = 4096, 32


@dataclass(eq=False)
class TruncationEngine(Engine):
    """Propagates the same groups at falling cutoffs, and compares the runs for an error bar."""

    guarantee, method = "truncated", "propagate"

    def __post_init__(self) -> None:
        self._runs: dict[TermGroup, list[Propagation]] = {}
        self._propagators: list[Propagator] = []
        self._index: dict[TermGroup, int] = {}
        self._estimates: dict[tuple, Estimate] = {}
        self._ahead: dict[float, Propagation] = {}
        self._cutoff = self._least_cost = 0.0
        self._max_terms = math.inf
        self._work = 0.0

    @property
    def effort(self) -> float | None:
        """The cutoff of the last run."""
        return self._cutoff * _RATIO if self._runs else None

    @property
    def work(self) -> float:
        """The nominal nanoseconds of the runs so far, and of their probes."""
        return self._work

    def next_work(self, groups: Groups) -> float:
        """Forecast the next run. Those before the first error bar are never held back."""
        if len(self._runs.get(groups[0], ())) < self.quantity.levels:
            return 0.0
        return groups[0].passes * sum(map(self._next_cost, groups)) + _probing_cost(groups)

    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Extrapolate from the last two runs, and limit the next run's terms to that forecast."""
        control, upcoming = self.control, np.array([self._next_cost(group) for group in groups])
        available = 1e9 * control.remaining * control.threads if not control.remote else math.inf
        if groups[0].passes * upcoming.sum() > available or any(g.used.evolves for g in groups):
            return np.full(len(groups), math.inf)
        total = max(_RUNS_AHEAD * upcoming.sum(), self._least_cost)
        if self.request.method == "auto":
            self._max_terms = max(total, costs.QUICK_SAMPLING) / costs.SPARSE_TERM
        return _RUNS_AHEAD * upcoming + (total - _RUNS_AHEAD * upcoming.sum()) / len(groups)

    def run(self, groups: Groups) -> None:
        """Run the next cutoff. If that is interrupted, the earlier runs still hold."""
        if not self._propagators:
            self._prepare(groups)
        last = {group: self._runs[group][-1] for group in groups if group in self._runs}
        inexact = [group for group in groups if group not in last or last[group].dropped]
        inexact.sort(key=self._next_cost, reverse=True)
        # Probes matter only once there are enough runs for an error estimate.
        probing = len(self._runs.get(groups[0], ())) >= self.quantity.levels - 1
        ready = [self._ahead.pop(self._cutoff)] if inexact and self._cutoff in self._ahead else []
        try:
            runs = ready or _propagate(
                self._propagators,
                [self._index[group] for group in inexact],
                self._cutoff,
                sum(run.dropped for run in last.values()) if probing else math.inf,
                self.control,
                sum(map(self._next_cost, inexact)),
                self._max_terms,
            )
        except TooManyTermsError:
            # The run far outgrew its forecast, as when many equal terms pass the cutoff at once.
            # It is abandoned, and the engines are compared again with a tenfold cost for this one.
            self._least_cost = 10 * self._max_terms * costs.SPARSE_TERM
            return
        self._work += groups[0].passes * sum(run.work for run in runs)
        self._work += _probing_cost(groups) if probing else 0.0
        last.update(zip(inexact, runs, strict=True))
        for group in groups:
            earlier = self._runs.get(group, [])
            self._runs[group] = [*earlier, last[group]][-self.quantity.levels :]
        self._cutoff /= _RATIO
        if len(groups) == 1 and len(self._runs[groups[0]]) == 1:
            self._run_ahead(groups[0])

    def estimate(self, groups: Groups) -> Estimate:
        """Return the last run's result. Before any, that is 0 with a bound as its error bar."""
        key = self._cutoff, *groups
        if key not in self._estimates:
            self._estimates = {key: self._last_result(groups)}
        return self._estimates[key]

    def _last_result(self, groups: Groups) -> Estimate:
        """The error bar is the least of the dropped 1-norm, a plain bound and the estimate."""
        quantity, runs = self.quantity, [self._runs[g] for g in groups if g in self._runs]
        found = quantity.total(own[-1].value for own in runs)
        dropped = sum(own[-1].dropped for own in runs) if runs else math.inf
        if not dropped:
            return found
        std = np.minimum(dropped, quantity.bound(groups) + np.abs(found.value))
        if runs and len(runs[0]) == quantity.levels:
            error = quantity.truncation_error(groups, runs, self._cutoff * _RATIO, self.control)
            std = np.minimum(std, error)
        return Estimate(found.value, std, "truncated")

    def _prepare(self, groups: Groups) -> None:
        """Make the propagators, and choose the first cutoff so that a fixed one is the last."""
        for group in groups:
            self.control.check()
            self._index[group] = len(self._propagators)
            self._propagators.append(group.propagator())
        if self.request.cutoff is None:
            self._cutoff = self.quantity.first_cutoff * max(group.scale for group in groups)
        else:
            self._cutoff = self.request.cutoff * _RATIO ** (self.quantity.levels - 1)

    def _run_ahead(self, group: TermGroup) -> None:
        """Run the cutoffs between the first and a fixed last one side by side, if that is quicker.

        A run with few terms keeps only one thread busy. The last run has to wait, as its probes
        are spaced by what the one before it dropped.
        """
        control, (first,) = self.control, self._runs[group]
        cutoffs = [self._cutoff / _RATIO**k for k in range(self.quantity.levels - 2)]
        fixed = self.request.cutoff is not None and group.passes == 1 and not control.remote
        if fixed and control.threads > 1 and first.dropped and first.work > costs.THREAD_TASK:
            # If half of the memory is too little, the runs are made one after the other.
            with suppress(OutOfMemoryError):
                self._ahead = _side_by_side(self._propagators[self._index[group]], cutoffs, control)

    def _next_cost(self, group: TermGroup) -> float:
        """Predict a group's next run. At most 1/cutoff² terms can exceed the cutoff."""
        runs = self._runs.get(group, [])
        if len(runs) < 2 or not runs[-1].dropped:
            return 0.0
        return runs[-1].work * min(max(runs[-1].work / runs[-2].work, 1.0), _RATIO**2)


def value_below(cutoff: float, groups: Sequence[TermGroup], control: Control) -> float:
    """Return how much the terms under a cutoff are known to add to the value of some groups."""
    propagators, indices = [TermGroup.propagator(group) for group in groups], range(len(groups))
    coarse = _propagate(propagators, indices, cutoff * _RATIO**3, math.inf, control)
    expected = sum(run.dropped for run in coarse) or math.inf
    runs = _propagate(propagators, indices, cutoff, expected, control)
    return sum(run.dropped for run in runs) if has_projector(groups) else discarded_value(runs)


def _probing_cost(groups: Sequence[TermGroup]) -> float:
    """Return the nominal nanoseconds of a run's probes, each of which is a path through a cone."""
    steps = sum(len(group.used.cone.indices) for group in groups) / len(groups)
    return _PROBES * costs.GENERAL_STEP * steps


def _propagate(
    propagators: list[Propagator],
    indices: Sequence[int],
    cutoff: float,
    expected: float,
    control: Control,
    cost: float = math.inf,
    terms: float = math.inf,
) -> list[Propagation]:
    """Run some propagators, with probes spaced for the 1-norm that they are ``expected`` to drop.

    If they drop far less, there were too few probes, and they run again.
    """
    spacing = max(expected / _PROBES, cutoff / _PROBES_PER_TERM)
    tasks = [(index, cutoff, spacing, terms) for index in indices]
    runs = control.spread(_run_one, propagators, tasks, cost=cost, label="Propagating")
    dropped = sum(run.dropped for run in runs)
    if 0 < dropped < expected / 4 < math.inf:
        return _propagate(propagators, indices, cutoff, dropped, control, cost, terms)
    return runs


def _side_by_side(
    propagator: Propagator, cutoffs: list[float], control: Control
) -> dict[float, Propagation]:
    """Run the last cutoff beside all the others, which together take about half as long."""
    few = max(control.threads // 3, 1)
    freed: list[int] = []

    def run(task: tuple[int, list[float]], share: Control) -> dict[float, Propagation]:
        threads, own = task
        part = _GrowingControl(
            threads, share.seconds, share.memory, share.stop, None, share.started, freed
        )
        found = {cutoff: propagator.run(cutoff, part) for cutoff in own}
        freed.append(threads)
        return found

    finest, others = control.map(run, [(control.threads - few, cutoffs[-1:]), (few, cutoffs[:-1])])
    return finest | others


@dataclass(frozen=True)
class _GrowingControl(Control):
    """The limits on a task that takes over the threads which other tasks have ``freed``."""

    freed: list[int] = field(default_factory=list)

    def map(self, function: Callable, tasks: Iterable, **options: Any) -> list:
        threads = self.threads + sum(self.freed)
        now = Control(threads, self.seconds, self.memory, self.stop, None, self.started)
        return now.map(function, tasks, **options)


def _run_one(propagators: list[Propagator], task: tuple, control: Control) -> Propagation:
    index, cutoff, probe, terms = task
    return propagators[index].run(cutoff, control, probe=probe, terms=terms)
