"""The jobs of a validation: sending them, and getting back to them in a later process."""

import hashlib
import secrets
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.result import Result

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.isa import check_circuits
from qiskit_weyl.learning.hardware.jobs import split_jobs, submit
from qiskit_weyl.learning.hardware.labels import circuit_metadata
from qiskit_weyl.learning.hardware.routes import goes_direct, job_runner
from qiskit_weyl.learning.hardware.waiting import FAILED, Submission, WatchedJob, warn_of_lost_job

RUN_OPTIONS = ("max_execution_time", "job_tags", "rep_delay", "init_qubits")
# Each circuit carries the validation's fingerprint, its seed, and its own number.
_MARK = "weyl_validation"
Counts = dict[str, int]


class ValidationJobs:
    """The jobs of one validation, whether they are sent now or were sent before.

    Args:
        earlier: Jobs of an earlier call, or None.
        seed: The seed that the user gave.

    Attributes:
        seed: That seed, or else the one that the earlier jobs carry, or else a new one.
    """

    def __init__(self, earlier: Any, seed: int | None) -> None:
        self._given_seed = seed
        self._submission = Submission(_remedy(seed))
        self._counts: dict[int, Counts] = {}
        if earlier is not None:
            given = list(earlier) if isinstance(earlier, Iterable) else [earlier]
            if not given or not all(hasattr(job, "job_id") for job in given):
                raise WeylError("jobs must be a list of jobs. Get each with service.job(job_id).")
            for job in {job.job_id(): job for job in given}.values():
                self._submission.add(job)
        if seed is None:
            with self._submission.progress():
                marks = (mark for job in self._sound() for mark in _marks(job) if mark)
                seed = next((int(mark["seed"]) for mark in marks), secrets.randbits(63))
        self.seed, self._submission.remedy = seed, _remedy(seed)

    def prepare(
        self,
        backend: BackendV2,
        circuits: Sequence[tuple[QuantumCircuit, int]],
        sampler: BaseSamplerV2 | None,
        options: dict[str, Any],
    ) -> None:
        """Take the circuits, each with its shots, and raise whatever would stop their jobs."""
        check_circuits((circuit for circuit, _ in circuits), backend)
        self._backend, self._circuits = backend, circuits
        self._name = _fingerprint(backend, circuits)
        for number, (circuit, _) in enumerate(circuits):
            # As text, since a service need not keep all the digits of a large number.
            mark = {"name": self._name, "seed": str(self.seed), "circuit": number}
            circuit.metadata = {_MARK: mark}
        with self._submission.progress():
            for job in self._sound():
                self._collect(job)
        self._runners = self._make_runners(sampler, options)

    def run_for_counts(self) -> list[Counts | None]:
        """Send all that is missing, and then wait. A circuit whose job failed has None."""
        batches = []
        for shots in self._runners:
            missing = [
                circuit
                for number, (circuit, own) in enumerate(self._circuits)
                if own == shots and number not in self._counts
            ]
            batches += [(shots, b) for b in split_jobs(missing, shots, self._backend.max_circuits)]
        sent: list[tuple[WatchedJob, list[QuantumCircuit]]] = []
        with self._submission.guard():
            try:
                senders = [partial(self._runners[shots], batch) for shots, batch in batches]
                submit(
                    self._submission,
                    self._backend,
                    senders,
                    lambda number, job: sent.append((job, batches[number][1])),
                )
            except Exception as refusal:
                if not self._counts:
                    raise
                warn_of_lost_job(refusal)
            with self._submission.progress():
                for job, batch in sent:
                    self._collect(job, batch)
        return [self._counts.get(number) for number in range(len(self._circuits))]

    def advice(self) -> str:
        """Return how to submit only the missing circuits, if the jobs can be fetched again."""
        if not any(job.remote for job in self._submission.jobs):
            return ""
        return f" {self._submission.advice()}\nThat submits only the missing circuits again."

    def _sound(self) -> list[WatchedJob]:
        """Forget the earlier jobs that failed, whose circuits will be sent again."""
        with self._submission.guard():
            jobs = self._submission.jobs
            jobs[:] = [job for job in jobs if job.state() not in FAILED]
        return list(jobs)

    def _collect(self, job: WatchedJob, batch: Sequence[QuantumCircuit] = ()) -> None:
        """Wait for a job and keep its counts. ``batch`` is its circuits, if it was just sent."""
        found = _counts(job)
        # Not every backend returns the metadata, so they are read only if the order does not tell.
        marks = [c.metadata[_MARK] for c in batch] if len(found) == len(batch) else _marks(job)
        for mark, counts in zip(marks, found, strict=True):
            if mark is None:
                raise WeylError(f"The job {job.job_id()} is not from validate_model. Leave it out.")
            if mark["name"] != self._name:
                raise WeylError(
                    f"The job {job.job_id()} ran other circuits. Nothing was submitted. Pass the "
                    "backend, circuits, shots, num_samples and num_randomizations of the call that "
                    f"sent it, and seed={mark['seed']}."
                )
            self._counts.setdefault(mark["circuit"], counts)

    def _make_runners(
        self, sampler: BaseSamplerV2 | None, options: dict[str, Any]
    ) -> dict[int, Callable[[list[QuantumCircuit]], Any]]:
        """Return, for each number of shots, the function that sends a job."""
        backend, sizes = self._backend, sorted({shots for _, shots in self._circuits})[::-1]
        if goes_direct(backend, sampler):
            if unknown := sorted(name for name in options if not hasattr(backend.options, name)):
                message = f"{backend.name} does not take the run options {unknown}, so they have no"
                warnings.warn(f"{message} effect.", WeylWarning, stacklevel=4)
            options = {name: value for name, value in options.items() if name not in unknown}
        width = max(circuit.num_clbits for circuit, _ in self._circuits)
        # Circuits that are sent again must not repeat the shot noise of those that arrived.
        seed = None if self._given_seed is None else self._given_seed + len(self._counts)
        runner = partial(job_runner, backend, sampler, tag=self._name, num_qubits=width, seed=seed)
        return {shots: runner(options | {"shots": shots}) for shots in sizes}


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the run options that have a value, and refuse unknown names."""
    for name in options:
        _checks.choice("run option", name, RUN_OPTIONS)
    return {name: value for name, value in options.items() if value is not None}


def _remedy(seed: int | None) -> str:
    return f"report = validate_model(..., seed={seed}, jobs=jobs)  # The rest as before."


def _marks(job: WatchedJob) -> list[Any]:
    """Wait for a job, and return the mark of each circuit that it ran, or None if it has none."""
    parts = result.results if isinstance(result := job.result(), Result) else result
    return [circuit_metadata(part).get(_MARK) for part in parts]


def _counts(job: WatchedJob) -> list[Counts]:
    """Wait for a job, and return the counts of each circuit that it ran."""
    if isinstance(result := job.result(), Result):
        return [result.get_counts(k) for k in range(len(result.results))]
    return [part.join_data().get_counts() for part in result]


def _fingerprint(backend: BackendV2, circuits: Sequence[tuple[QuantumCircuit, int]]) -> str:
    """Return a name that depends on the device, the shots, and every gate that is sent."""
    digest = hashlib.sha256(backend.name.encode())
    for circuit, shots in circuits:
        places = {qubit: k for k, qubit in enumerate(circuit.qubits)}
        gates = [
            (each.name, [places[qubit] for qubit in each.qubits], list(map(_rounded, each.params)))
            for each in circuit.data
        ]
        digest.update(repr((shots, gates)).encode())
    return f"weyl-validation-{digest.hexdigest()[:12]}"


def _rounded(value: Any) -> Any:
    """Return a gate's parameter without the last digits, in which two machines can differ."""
    if isinstance(value, float):
        return round(float(value), 6) + 0.0
    return (value.round(6) + 0.0).tolist() if isinstance(value, np.ndarray) else str(value)
