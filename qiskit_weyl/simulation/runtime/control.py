"""What an engine may spend, how it is stopped, and where its tasks run."""

import math
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from statistics import median
from typing import Any, TypeVar

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.runtime.jit import working_clock
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.runtime.remote import Remote
from qiskit_weyl.simulation.runtime.threads import available_threads, in_background

Task = TypeVar("Task")
Result = TypeVar("Result")

_TIMED_TASKS, _VALUES_TO_SPREAD = 8, 4


class OutOfTimeError(SimulationCostError):
    """The deadline passed in the middle of some work."""


class OutOfMemoryError(SimulationCostError):
    """The work would not fit in the memory allowed."""


@dataclass(frozen=True)
class Control:
    """The limits on one expectation value, and the threads that work on it.

    Engines keep their kernel calls short and call :meth:`check` between them. What they compute
    must not depend on ``threads``, and may depend on the clock only when time runs out.

    Attributes:
        threads: The number of threads.
        seconds: The time allowed, from ``started``.
        memory: The memory allowed, in bytes.
        stop: Set when the user cancels.
        remote: The executor that :meth:`spread` uses in place of the threads, if any.
        started: When the clock started, by :func:`.working_clock`.
    """

    threads: int
    seconds: float
    memory: float
    stop: threading.Event = field(default_factory=threading.Event)
    remote: Remote | None = None
    started: float = field(default_factory=working_clock)

    @classmethod
    def from_options(
        cls,
        threads: int | None = None,
        max_seconds: float = 60,
        max_memory_mb: float = 4096,
        executor: Executor | None = None,
        stop: threading.Event | None = None,
    ) -> "Control":
        """Check a user's limits, and start the clock."""
        if executor is not None:
            _checks.instance(
                "executor", executor, Executor, "For Dask, pass client.get_executor()."
            )
        return cls(
            available_threads() if threads is None else _checks.whole("threads", threads, 1),
            _checks.limit("max_seconds", max_seconds),
            # The engines count how many items fit in the memory, so it has to be finite.
            min(_checks.limit("max_memory_mb", max_memory_mb) * 2**20, sys.maxsize),
            stop or threading.Event(),
            None if executor is None else Remote(executor),
        )

    def restarted(self, seconds: float | None = None) -> "Control":
        """Return the limits on a new value, whose clock starts now."""
        seconds = self.seconds if seconds is None else seconds
        return replace(self, seconds=seconds, started=working_clock())

    @property
    def remaining(self) -> float:
        """The seconds left."""
        return self.started + self.seconds - working_clock()

    @property
    def workers(self) -> int:
        """How many tasks :meth:`spread` runs at once."""
        return self.threads if self.remote is None else self.remote.workers

    @property
    def running(self) -> bool:
        """Whether :meth:`check` would pass."""
        return not self.stop.is_set() and self.remaining >= 0

    def check(self) -> None:
        """Raise if the job was cancelled or the time is up."""
        if self.stop.is_set():
            raise CancelledError
        if self.remaining < 0:
            raise OutOfTimeError(
                f"The simulation did not finish within max_seconds={self.seconds:g}. Raise it, or "
                "ask for less: a coarser precision or cutoff, or fewer samples."
            )

    def require_memory(self, size: float) -> None:
        """Raise if ``size`` bytes are more than allowed."""
        if size > self.memory:
            raise OutOfMemoryError(
                f"The simulation needs more than max_memory_mb={self.memory / 2**20:g}. Raise it, "
                "or ask for a coarser precision or cutoff."
            )

    def map(
        self,
        function: Callable[[Task, "Control"], Result],
        tasks: Iterable[Task],
        *,
        cost: float = math.inf,
        memory: float = 0,
    ) -> list[Result]:
        """Return ``function(task, control)`` for all tasks, in order, using every thread.

        A single task keeps the threads for its own use. Of several, each gets one thread and that
        thread's share of the memory.

        Args:
            function: What to do with a task.
            tasks: The tasks.
            cost: Their nominal nanoseconds in all, if known. Brief work stays on one thread.
            memory: The bytes that one task needs, if known. It limits how many run at once.
        """
        tasks = list(tasks)
        workers = min(self.threads, len(tasks), int(self.memory // max(memory, 1)))
        if workers <= 1 or cost < costs.THREAD_TASK * len(tasks):
            return [function(task, self) for task in tasks]
        share = replace(self, threads=1, memory=self.memory / workers)
        results: list[Any] = [None] * len(tasks)
        queue = iter(range(len(tasks)))
        errors: list[BaseException] = []

        def work() -> None:
            try:
                for index in queue:
                    if errors:
                        return
                    results[index] = function(tasks[index], share)
            except BaseException as error:
                errors.append(error)

        helpers = [in_background(work) for _ in range(workers - 1)]
        work()
        for ended in helpers:
            ended.wait()
        if errors:
            raise errors[0]
        return results

    def spread(
        self,
        function: Callable[[Any, Task, "Control"], Result],
        shared: Any,
        tasks: Sequence[Task],
        *,
        label: str,
        cost: float = math.inf,
        memory: float = 0,
    ) -> list[Result]:
        """Return ``function(shared, task, control)`` for all tasks, from the executor if any.

        Everything must be picklable. ``label`` names the progress bar; the rest is as for
        :meth:`map`.
        """
        with progress(label) as report:
            if self.remote is None or not tasks:
                finished = count(1)

                def run(task: Task, control: Control) -> Result:
                    result = function(shared, task, control)
                    report(next(finished) / len(tasks))
                    return result

                return self.map(run, tasks, cost=cost, memory=memory)

            results: list[Result] = []

            def send(remote: Remote, some: Sequence[Task], batches: int) -> float:
                """Add the results of some tasks, and return the median time of a batch."""

                def poll(fraction: float) -> None:
                    self.check()
                    report((len(results) + fraction * len(some)) / len(tasks))

                # Neighbouring tasks tend to cost the same, so they are dealt out in turn.
                dealt = [some[start::batches] for start in range(batches)]
                elapsed = working_clock() - self.started
                job = partial(_run_batch, function, self.seconds, elapsed, self.memory)
                found, seconds = zip(*remote.map(job, shared, dealt, poll), strict=True)
                results.extend(found[k % batches][k // batches] for k in range(len(some)))
                return median(seconds)

            # Of many tasks whose cost is unknown, one for each worker goes first and is timed.
            first = max(_TIMED_TASKS, self.remote.workers)
            if cost == math.inf and len(tasks) > 2 * first:
                cost = 1e9 * send(self.remote, tasks[:first], first) * (len(tasks) - first)
            rest = tasks[len(results) :]
            send(self.remote, rest, self.remote.batches(len(rest), cost))
            return results

    def solve_each(
        self,
        function: Callable[[Any, Task, "Control"], Result],
        shared: Any,
        tasks: Sequence[Task],
        *,
        label: str,
    ) -> list[Result]:
        """Like :meth:`spread`, for tasks such as whole values, which may need all the memory.

        An executor gets them whole if there are enough. Otherwise they run one after another, and
        each spreads its own parts.
        """
        if self.remote is not None and len(tasks) >= _VALUES_TO_SPREAD:
            return self.spread(function, shared, tasks, label=label)
        results = []
        with progress(label) as report:
            for task in tasks:
                results.append(function(shared, task, self))
                report(len(results) / len(tasks))
        return results


def _run_batch(
    function: Callable, seconds: float, elapsed: float, memory: float, shared: Any, tasks: Sequence
) -> tuple[list, float]:
    """Run on a worker, on one thread: the executor decides how many of these share a machine.

    Returns:
        The results, and the seconds that they took.
    """
    began = working_clock()
    control = Control(1, seconds, memory, started=began - elapsed)
    results = [function(shared, task, control) for task in tasks]
    return results, working_clock() - began
