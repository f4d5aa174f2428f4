"""Submitting circuits: how they are split into jobs, and what happens when one is refused."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus
from qiskit.result import Result

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.hardware.backends import needs_sampler
from qiskit_weyl.learning.hardware.waiting import (
    Submission,
    WatchedJob,
    is_outage,
    is_refusal,
    warn_of_lost_job,
)
from qiskit_weyl.simulation.runtime.progress_bar import activity

# IBM's documented limits on one job are 10 million executions, 5 million two-qubit gates and 26.8
# million control instructions on a qubit. No gate costs more than 5 of those, so the limit here on
# instructions of all qubits together keeps the last two, and bounds a simulator's memory.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 1_000_000
# Resetting and measuring a qubit costs control instructions in every circuit too.
MAX_CIRCUITS = 5000
DEFAULT_SHOTS = 200
_UNCONFIRMED = (
    "A job may have arrived although its submission was not confirmed. Look for the tag "
    '"qiskit-weyl" among your workloads before you submit it again.'
)


def checked_shots(shots: Any) -> int:
    """Return the shots of each circuit of an experiment, which are the default if None."""
    return _checks.whole("shots", DEFAULT_SHOTS if shots is None else shots, 1, MAX_EXECUTIONS)


def split_jobs(
    circuits: Sequence[QuantumCircuit], shots: int, max_circuits: int | None
) -> list[list[QuantumCircuit]]:
    """Cut the circuits, in order, into jobs that keep the limits."""
    return list(stream_jobs(circuits, shots, max_circuits))


def stream_jobs(
    circuits: Iterable[QuantumCircuit], shots: int, max_circuits: int | None
) -> Iterator[list[QuantumCircuit]]:
    """Yield the jobs of :func:`split_jobs`, reading at most one circuit ahead."""
    most = min(max_circuits or MAX_CIRCUITS, MAX_CIRCUITS, MAX_EXECUTIONS // shots)
    job: list[QuantumCircuit] = []
    size = 0
    for circuit in circuits:
        size += len(circuit.data)
        if job and (len(job) == most or size > MAX_INSTRUCTIONS):
            yield job
            job, size = [], len(circuit.data)
        job.append(circuit)
    if job:
        yield job


def submit(
    submission: Submission,
    backend: BackendV2,
    senders: Iterable[Callable[[], Any]],
    record: Callable[[int, WatchedJob], None] | None = None,
) -> list[WatchedJob]:
    """Call each function that sends a job, and then ``record`` with its number and the job.

    A refusal is raised only if no job at all was accepted. No job is sent twice: after an error of
    the network it may have arrived all the same, and would then be paid for twice.
    """
    jobs: list[WatchedJob] = []
    refusals: list[Exception] = []
    total = f" of {len(senders)}" if isinstance(senders, Sequence) else ""

    def describe() -> str:
        return f"Writing and sending job {len(jobs) + len(refusals) + 1}{total}"

    with submission.guard():
        try:
            with activity(describe):
                for number, send in enumerate(senders):
                    try:
                        job = send()
                    except BaseException as error:
                        if _may_have_arrived(backend, error):
                            error.add_note(_UNCONFIRMED)
                        if not isinstance(error, Exception):
                            raise
                        refusals.append(error)
                        continue
                    jobs.append(submission.add(job, backend))
                    if record is not None:
                        record(number, jobs[-1])
            if refusals and not jobs:
                first, refusals = refusals[0], []
                raise first
        finally:
            for refusal in refusals:
                if _may_have_arrived(backend, refusal):
                    warnings.warn(f"{_UNCONFIRMED} The error: {refusal}", WeylWarning, 3)
                else:
                    warn_of_lost_job(refusal)
    return jobs


def _may_have_arrived(backend: BackendV2, error: BaseException) -> bool:
    unanswered = not isinstance(error, Exception) or (is_outage(error) and not is_refusal(error))
    return unanswered and needs_sampler(backend)


def submit_batches(
    submission: Submission,
    backend: BackendV2,
    send: Callable[[Any], Any],
    batches: Iterable[list[QuantumCircuit]],
) -> list[WatchedJob]:
    """Send each batch of circuits as a job, as :func:`submit` does."""
    return submit(submission, backend, (partial(send, batch) for batch in batches))


class JoinedJob:
    """A simulator's jobs that stand for one job on hardware, which as bound circuits is too large.

    It has the id of the first.
    """

    def __init__(self, jobs: list[WatchedJob]) -> None:
        self._jobs = jobs

    def job_id(self) -> str:
        """Return the id of the first job."""
        return str(self._jobs[0].job_id())

    def status(self) -> JobStatus:
        """Return the status of a job that has not ended, or else of one that did best."""
        order = [JobStatus.RUNNING, JobStatus.QUEUED, JobStatus.INITIALIZING, JobStatus.DONE]
        found = [job.status() for job in self._jobs]
        return next((status for status in order if status in found), found[0])

    def cancel(self) -> None:
        """Cancel every job."""
        for job in self._jobs:
            job.cancel()

    def result(self) -> Result:
        """Return the circuits of all jobs in one result."""
        results = [job.result() for job in self._jobs]
        joined = copy.copy(results[0])
        joined.results = [circuit for result in results for circuit in result.results]
        joined.success = bool(joined.results)
        return joined
