"""Waiting for jobs through outages, without ever cancelling one or losing its id."""

import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from math import inf
from typing import Any, TypeVar

from qiskit.providers import BackendV2
from qiskit.result import Result

from qiskit_weyl._summary import counted, plain
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.backends import is_remote
from qiskit_weyl.simulation.runtime.progress_bar import above_bar, activity

_T = TypeVar("_T")
# The seconds before each new try of a request. Together they outlast an outage of nine minutes.
RETRY_DELAYS = tuple(min(0.25 * 2**attempt, 60) for attempt in range(16))
_FIRST_POLL, _LONGEST_POLL = 0.1, 10.0
# The HTTP codes of a request that would be refused again: malformed, not allowed, or not found.
_REFUSED = (400, 401, 403, 404)
FAILED = ("ERROR", "CANCELLED")


class WaitingError(WeylError):
    """Waiting has stopped, but the jobs may well live on."""

    # The advice that was printed for this error.
    announced = ""


class Submission:
    """Jobs that belong together, and the advice on how to get back to them.

    Args:
        remedy: How to resume, as Python in which ``jobs`` is the list of the jobs.
    """

    # The advice that a background thread printed last.
    _printed = ""

    def __init__(self, remedy: str) -> None:
        self.jobs: list[WatchedJob] = []
        self.remedy = remedy

    def add(self, job: Any, backend: BackendV2 | None = None) -> "WatchedJob":
        """Watch another job."""
        self.jobs.append(WatchedJob(job, backend, self))
        return self.jobs[-1]

    def advice(self) -> str:
        """Return the ids of the jobs, and how to resume."""
        ids = [job.job_id() for job in self.jobs]
        return (
            "The jobs were not cancelled, and their results can be fetched later, in any process:\n"
            f"    jobs = [QiskitRuntimeService().job(job_id) for job_id in {ids}]\n"
            f"    {self.remedy}"
        )

    @contextmanager
    def guard(self, *errors: type[Exception]) -> Iterator[None]:
        """Print the advice, once, if Ctrl-C, an exit, giving up or these errors end the block."""
        stops: tuple[type[BaseException], ...] = KeyboardInterrupt, SystemExit, WaitingError
        try:
            yield
        except stops + errors as stop:
            paid = any(job.remote and not job.failed for job in self.jobs)
            if paid and not getattr(stop, "announced", False):
                vars(stop)["announced"] = advice = self.advice()
                if not self._is_repeat(advice):
                    with above_bar():
                        print(f"qiskit-weyl stopped waiting. {advice}", file=sys.stderr)
            raise

    def _is_repeat(self, advice: str) -> bool:
        """The framework waits for each job in a thread, and each of those gives up on its own."""
        if threading.current_thread() is threading.main_thread():
            return False
        printed, self._printed = self._printed, advice
        # The error that is ending a script. After one at a prompt, the program has gone on.
        fatal = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
        return advice in (printed, getattr(fatal, "announced", None))

    def progress(self, afterwards: str = "Fetching the results") -> AbstractContextManager[None]:
        """Return a context that shows the jobs' states, and ``afterwards`` once all have ended."""
        polled = -inf

        def describe() -> str:
            nonlocal polled
            jobs = list(self.jobs)
            # The caller waits for one job at a time, and so does not see the others' states.
            if time.monotonic() - polled >= _LONGEST_POLL:
                polled = time.monotonic()
                for job in filter(WatchedJob.is_pending, jobs):
                    # Errors are the caller's to report, when it reaches that job.
                    with suppress(Exception):
                        job.status()
            if not any(job.is_pending() for job in jobs):
                return afterwards
            states = Counter((job.last_state() or "submitted").lower() for job in jobs)
            counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
            return plain(f"Waiting for {counted(len(jobs), 'job')}: {counts}")

        return activity(describe)


class WatchedJob:
    """A job whose requests are retried, and which gives an empty result if it really failed.

    The experiment framework would otherwise cancel the analysis of all the other jobs' data.

    Attributes:
        failed: Whether the job is known to have ended without a result.
        stopped: Why the last wait for the result was given up, if it was.
    """

    def __init__(self, job: Any, backend: BackendV2 | None, submission: Submission) -> None:
        self._job, self._backend, self.submission = job, backend, submission
        self.remote, self.failed = is_remote(job), False
        self.stopped: WaitingError | None = None
        self._status: Any = None
        self._result: Any = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_job"), name)

    def backend(self) -> BackendV2:
        """Return the backend that was asked. A fake backend's own job names its simulator."""
        if self._backend is None and hasattr(self._job, "backend"):
            self._backend = self._request(self._job.backend, None)
        return self._backend

    def status(self) -> Any:
        """Return the job's status, or during an outage the last that was seen."""
        try:
            self._status = self._job.status()
        except Exception as error:
            if not (self.remote or is_outage(error)):
                raise
        return "INITIALIZING" if self._status is None else self._status

    def state(self, deadline: float | None = None) -> str:
        """Return the name of the job's present status, such as ``"QUEUED"``."""
        status = "ERROR" if self.failed else self._request(self._job.status, deadline)
        self._status = status
        return _name(status)

    def last_state(self) -> str | None:
        """Return the last state that was seen, if any was. This makes no request."""
        if self.failed or self._result is not None:
            return "ERROR" if self.failed else "DONE"
        return None if self._status is None else _name(self._status)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the job's result, and return it without the circuits that failed.

        Raises:
            WeylError: If the time ran out, or the service stayed out of reach.
        """
        deadline = None if timeout is None else time.monotonic() + timeout
        with self.submission.guard():
            self._wait(deadline)
            # Several experiments may share the job, and it is downloaded once.
            with self._lock:
                if self._result is None:
                    self._result = self._fetch(deadline)
        self.stopped = None
        return self._result

    def is_pending(self) -> bool:
        """Return whether the job has not been seen to end. This makes no request."""
        return self.last_state() not in ("DONE", *FAILED)

    def _wait(self, deadline: float | None) -> None:
        """Poll until the job ends. A local job is better waited for by asking for its result."""
        interval = _FIRST_POLL
        while (self.remote or deadline) and self.state(deadline) not in ("DONE", *FAILED):
            self._pause(interval, deadline)
            interval = min(1.5 * interval, _LONGEST_POLL)

    def _fetch(self, deadline: float | None) -> Any:
        if self.remote and (state := self.state(deadline)) in FAILED:
            return self._lose(self._request(self._job.error_message, deadline) or state.lower())
        try:
            result = self._request(self._download, deadline)
        except WaitingError:
            raise
        except Exception as error:
            return self._lose(error)
        if isinstance(result, Result) and not result.success:
            warn_of_lost_job(result.status)
            result.results = [circuit for circuit in result.results if circuit.success]
            self.failed = not result.results
        return result

    def _download(self) -> Any:
        if (result := self._job.result()) is None:
            raise ConnectionError("the download was empty")
        return result

    def _lose(self, reason: object) -> Result:
        self.failed = True
        warn_of_lost_job(reason)
        return Result(backend_name="", backend_version="", job_id="", success=False, results=[])

    def _request(self, call: Callable[[], _T], deadline: float | None) -> _T:
        # Only its status says that a job on the service has failed, and no error of a request does.
        transient = (lambda _: True) if self.remote else is_outage
        try:
            return retried(call, transient, lambda seconds: self._pause(seconds, deadline))
        except WaitingError:
            raise
        except Exception as error:
            if not transient(error):
                raise
            raise self._give_up(f"it cannot be reached ({error})") from error

    def _pause(self, seconds: float, deadline: float | None) -> None:
        if deadline is not None:
            if time.monotonic() >= deadline:
                raise self._give_up("the time is up")
            seconds = min(seconds, max(deadline - time.monotonic(), 0))
        if threading.current_thread() is threading.main_thread():
            time.sleep(seconds)
            return
        # Python exits only once the framework's threads have ended, so they sleep in short spells.
        for _ in range(spells := int(2 * seconds) + 1):
            if _is_exiting():
                # The guard prints the advice, and the framework would log it again for each job.
                raise self._give_up("Python is exiting", advise=False)
            time.sleep(seconds / spells)

    def _give_up(self, reason: str, *, advise: bool = True) -> WaitingError:
        advice = f" {self.submission.advice()}" if self.remote and advise else ""
        self.stopped = WaitingError(f"Stopped waiting for {self.job_id()}: {reason}.{advice}")
        return self.stopped


def _name(status: Any) -> str:
    return str(getattr(status, "name", status))


def is_outage(error: Exception) -> bool:
    """Return whether an error is one of the network, and says nothing about a job."""
    # The errors of the package requests are all an OSError. The runtime wraps them in its own.
    chain = (error, error.__cause__, error.__context__)
    return any(isinstance(e, OSError) or type(e).__name__ == "RequestsApiError" for e in chain)


def is_refusal(error: Exception) -> bool:
    """Return whether the service answered a request, and would refuse it again."""
    return any(getattr(e, "status_code", None) in _REFUSED for e in (error, error.__context__))


def retried(
    call: Callable[[], _T],
    transient: Callable[[Exception], bool] = is_outage,
    pause: Callable[[float], None] | None = None,
) -> _T:
    """Call until that works, with exponential back-off. The error of the last try is raised."""
    for delay in RETRY_DELAYS:
        try:
            return call()
        except Exception as error:
            if not transient(error) or is_refusal(error):
                raise
        (pause or time.sleep)(delay)
    return call()


def warn_of_lost_job(reason: object) -> None:
    """Tell the user that the analysis lacks a job's circuits."""
    with above_bar():
        warnings.warn(
            f"A job failed, and the analysis goes on without its circuits: {reason}",
            WeylWarning,
            stacklevel=4,
        )


def _is_exiting() -> bool:
    """Return whether Python has begun to join its threads. From then on, no pool takes work."""
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(int)
    except RuntimeError:
        return True
    return False
