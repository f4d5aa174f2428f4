"""Jobs that run in the background, and that ``cancel()`` and Ctrl-C really stop."""

import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from qiskit.primitives import BasePrimitiveJob
from qiskit.providers import JobError, JobStatus, JobTimeoutError
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.simulation.runtime.threads import in_background


class JobCancelledError(WeylError, JobError, CancelledError):
    """The result of a cancelled job was asked for."""


class JobTimedOutError(WeylError, JobTimeoutError):
    """The job did not finish within the time that the caller would wait."""


@dataclass
class Signals:
    """What passes between a job and its work.

    Attributes:
        stop: Set on cancellation. The work then raises ``CancelledError``.
        warnings: Messages that the work leaves for the thread which collects the result.
    """

    stop: threading.Event = field(default_factory=threading.Event)
    warnings: list[str] = field(default_factory=list)


class WeylJob(BasePrimitiveJob):
    """A simulation that runs in the background, and that you can cancel.

    The ``run`` methods of :class:`WeylEstimator`, :class:`WeylEstimatorGradient` and
    :class:`WeylSamplerBackend` return such a job. A very brief simulation is already finished when
    ``run`` returns.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import WeylEstimator
        >>> job = WeylEstimator().run([(QuantumCircuit(1), "Z")])
        >>> float(job.result(timeout=600)[0].data.evs)
        1.0
        >>> job.status().name
        'DONE'
    """

    def __init__(self, work: Callable[[Signals], Any], *, brief: bool = False) -> None:
        super().__init__(str(uuid.uuid4()))
        self._signals = Signals()
        self._muted: tuple[str, ...] = ()
        self._value: Any = None
        self._error: BaseException | None = None
        if brief:
            self._value, self._finished = work(self._signals), threading.Event()
            self._finished.set()
        else:
            self._finished = in_background(lambda: self._run(work))

    def __copy__(self) -> "WeylJob":
        """Return the job itself, which is only a handle on its work."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Wait for the work to end, as Qiskit's own jobs do, and keep its outcome."""
        self._wait(None)
        signals = self._signals.stop.is_set(), list(self._signals.warnings)
        return vars(self) | {"_signals": signals, "_finished": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        cancelled, messages = state["_signals"]
        self.__dict__.update(state)
        self._signals, self._finished = Signals(warnings=messages), threading.Event()
        self._finished.set()
        if cancelled:
            self._signals.stop.set()

    def _run(self, work: Callable[[Signals], Any]) -> None:
        try:
            self._value = work(self._signals)
        except BaseException as error:
            self._error = error

    def _mute(self, start: str) -> None:
        """Keep :meth:`result` from giving the warnings whose text starts like this."""
        self._muted += (start,)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the job, and return its result. Ctrl-C during the wait cancels the job.

        The warnings of the simulation are given here, and so is any error that stopped it.

        Args:
            timeout: The most seconds to wait, or None for no limit. The job goes on after that.

        Returns:
            A ``PrimitiveResult`` for an estimator, an ``EstimatorGradientResult`` for a gradient,
            or a ``Result`` for a backend.

        Raises:
            WeylError: If the job was cancelled, or the time is up. The error is then also Qiskit's
                ``JobError`` or ``JobTimeoutError``.
            SimulationCostError: If the simulation does not fit the limits on time and memory.
        """
        self._wait(timeout)
        if self._signals.stop.is_set():
            raise JobCancelledError("The job was cancelled, so it has no result. Run it again.")
        if self._error is not None:
            raise self._error
        messages, self._signals.warnings = self._signals.warnings, []
        for message in dict.fromkeys(messages):
            if not message.startswith(self._muted):
                warnings.warn(message, WeylWarning, stacklevel=2)
        return self._value

    def _wait(self, timeout: float | None) -> None:
        try:
            # A wait without a timeout cannot be interrupted on Windows.
            while not self._finished.wait(0.2 if timeout is None else timeout):
                if timeout is not None:
                    raise JobTimedOutError(f"The job is still running, past timeout={timeout}.")
        except KeyboardInterrupt:
            self.cancel()
            raise

    def cancel(self) -> bool:
        """Stop the job.

        Returns:
            Whether the job was still running.
        """
        if self._finished.is_set():
            return False
        self._signals.stop.set()
        return True

    def status(self) -> JobStatus:
        """Return the job's status, without waiting.

        Returns:
            The ``JobStatus`` ``RUNNING``, ``DONE``, ``ERROR`` or ``CANCELLED``.
        """
        if self._signals.stop.is_set():
            return JobStatus.CANCELLED
        if not self._finished.is_set():
            return JobStatus.RUNNING
        return JobStatus.DONE if self._error is None else JobStatus.ERROR

    def done(self) -> bool:
        """Check whether the job has succeeded.

        Returns:
            True if the job has finished with a result.
        """
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        """Check whether the job is running.

        Returns:
            True until the job finishes, fails or is cancelled.
        """
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Check whether the job was cancelled.

        Returns:
            True if :meth:`cancel` or Ctrl-C stopped the job.
        """
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Check whether the job has ended.

        Returns:
            True if the job has finished, failed or been cancelled.
        """
        return self.status() in JOB_FINAL_STATES
