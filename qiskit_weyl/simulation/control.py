"""What an engine may spend, how it is stopped, and where its tasks run."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.jit import working_clock

Task = TypeVar("Task")
Result = TypeVar("Result")

_SECONDS_BEFORE_PROGRESS = 2.0
# Shorter tasks lose more time to passing the GIL around than they gain.
_NANOSECONDS_FOR_THREADS = 1e5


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
        started: When the clock started, by :func:`.working_clock`.
    """

    threads: int
    seconds: float
    memory: float
    stop: threading.Event = field(default_factory=threading.Event)
    started: float = field(default_factory=working_clock)

    @property
    def remaining(self) -> float:
        """The seconds left."""
        return self.started + self.seconds - working_clock()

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
        if workers <= 1 or cost < _NANOSECONDS_FOR_THREADS * len(tasks):
            return [function(task, self) for task in tasks]
        share = Control(1, self.seconds, self.memory / workers, self.stop, self.started)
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

        helpers = [_pool(os.getpid()).submit(work) for _ in range(workers - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        if errors:
            raise errors[0]
        return results


def available_threads() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done, and draws a bar once the work is long.

    Nothing is drawn where the output is neither a terminal nor a notebook.
    """
    started, lock, bars = time.monotonic(), threading.Lock(), []

    def report(fraction: float) -> None:
        if time.monotonic() - started < _SECONDS_BEFORE_PROGRESS:
            return
        with lock:
            if not bars:
                bars.append(_bar(description))
            bars[0].update(min(fraction, 1.0) - bars[0].n)

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()


def _bar(description: str) -> Any:
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    return tqdm(
        desc=description,
        total=1.0,
        leave=False,
        disable=False if notebook else None,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {remaining} left",
    )


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's threads. A forked child inherits the object, but not its threads."""
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="qiskit_weyl")
