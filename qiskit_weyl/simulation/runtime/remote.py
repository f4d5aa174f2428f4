"""Running tasks on an executor, with what they share sent to each worker only once."""

import math
import os
import pickle
import socket
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import cached_property
from typing import Any, NamedTuple

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.simulation import costs

# A task that has found no worker with the shared data this often takes the data along.
_MAX_MISSES = 6
_KEPT_ON_WORKER = 8
# Nominal costs are rough, so even brief work is divided.
_FEWEST_BATCHES = 8

Worker = tuple[str, int]

_store: OrderedDict[str, Any] = OrderedDict()
_store_lock = threading.Lock()


class _Missing(NamedTuple):
    """A worker's answer when it does not hold the shared data."""

    worker: Worker


class _Parcel(NamedTuple):
    """Shared data: its name on the workers, its pickle, and on Dask a future of that pickle."""

    token: str
    data: bytes
    handle: Any


class Remote:
    """An executor, for the length of one job.

    Dask moves a future's data to each worker that needs it, once, and recomputes what a dead worker
    held. Any other executor cannot address its workers: a task names the shared data, a worker
    that lacks them says so, and only then are they sent.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        # Dask's executor has no public way to its client. Without one, the general way still works.
        client = getattr(executor, "_client", None)
        self._dask = client if hasattr(client, "scheduler_info") else None
        self._parcels: OrderedDict[int, tuple[Any, _Parcel]] = OrderedDict()

    @cached_property
    def workers(self) -> int:
        """How many tasks can run at once, or 1 if that is not known. It only sizes the batches."""
        if self._dask is not None:
            return max(sum(self._dask.nthreads().values()), 1)
        return getattr(self._executor, "_max_workers", None) or 1

    def batches(self, tasks: int, cost: float) -> int:
        """Return the number of batches for some tasks that take ``cost`` nanoseconds in all.

        Batches are handed out one after another. With the overhead h for each, n of them end after
        n h + cost / n, which is least at the length √(h cost). From twice the length that keeps all
        workers busy, longer ones would only delay a cancellation.
        """
        overhead = costs.EXECUTOR_OVERHEAD
        length = min(math.sqrt(overhead * cost), 2 * overhead * self.workers)
        count = min(max(cost / max(length, costs.EXECUTOR_TASK), _FEWEST_BATCHES), tasks)
        if self.workers < count < tasks:  # The last wave should not leave most workers idle.
            count = min(self.workers * round(count / self.workers), tasks)
        return int(count)

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence, poll: Callable
    ) -> list:
        """Return ``function(shared, task)`` for each task. ``poll(fraction done)`` may raise."""
        parcel = self._parcel(shared)
        results: dict[int, Any] = {}
        misses = [0] * len(tasks)
        running: dict[Future, int] = {}
        # For each worker without the data: the task that carries them, which it is likely to take,
        # since it is idle, and the tasks that it turned down and that wait for that one.
        carriers: dict[Worker, Future] = {}
        held: dict[Future, list[int]] = {}

        def submit(index: int) -> None:
            data = parcel.data if misses[index] >= _MAX_MISSES else parcel.handle
            running[self._executor.submit(_call, parcel.token, data, function, tasks[index])] = (
                index
            )

        try:
            for index in range(len(tasks)):
                submit(index)
            while len(results) < len(tasks):
                poll(len(results) / len(tasks))
                done = wait([*running, *held], 0.1, FIRST_COMPLETED).done
                for future in sorted(done, key=held.__contains__):
                    answer = future.result()
                    if future in held:
                        for index in held.pop(future):
                            submit(index)
                    elif isinstance(answer, _Missing):
                        if carriers.get(answer.worker) not in held:
                            load = self._executor.submit(
                                _call, parcel.token, parcel.data, None, None
                            )
                            carriers[answer.worker], held[load] = load, []
                        misses[running[future]] += 1
                        held[carriers[answer.worker]].append(running.pop(future))
                    else:
                        results[running.pop(future)] = answer
        except BrokenExecutor as error:
            raise WeylError(
                f"The executor broke: {error} Start a new one and run again."
            ) from error
        finally:
            for future in [*running, *held]:
                future.cancel()
        return [results[index] for index in range(len(tasks))]

    def _parcel(self, shared: Any) -> _Parcel:
        if id(shared) not in self._parcels:
            token, data = uuid.uuid4().hex, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL)
            handle = self._dask and self._dask.submit(bytes, data, key=f"weyl-program-{token}")
            # Holding the object keeps its id from being reused.
            self._parcels[id(shared)] = shared, _Parcel(token, data, handle)
            if len(self._parcels) > _KEPT_ON_WORKER:
                self._parcels.popitem(last=False)
        return self._parcels[id(shared)][1]


def _call(token: str, data: bytes | None, function: Callable | None, task: Any) -> Any:
    """Run on a worker. The pickle comes from the user's own process, as all tasks do."""
    with _store_lock:
        if token not in _store:
            if data is None:
                return _Missing((socket.gethostname(), os.getpid()))
            _store[token] = pickle.loads(data)
            if len(_store) > _KEPT_ON_WORKER:
                _store.popitem(last=False)
        _store.move_to_end(token)
        shared = _store[token]
    return None if function is None else function(shared, task)
