"""Submitting circuits: how they are split into jobs, seeded, and kept when a job fails."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.result import Result

from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.hardware.backends import is_aer, is_fake, needs_sampler
from qiskit_weyl.noise.coverage import NO_NOISE

# IBM's documented limits on one job are 10 million executions, 5 million two-qubit gates and 26.8
# million control instructions on a qubit. No gate costs more than 5 of those, so the limit here on
# instructions of all qubits together keeps the last two, and bounds a simulator's memory.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 1_000_000
# Resetting and measuring a qubit costs control instructions in every circuit too.
MAX_CIRCUITS = 5000
_MAX_DENSITY_QUBITS = 7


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
    backend: BackendV2, send: Callable[[Any], Any], batches: Iterable[list[QuantumCircuit]]
) -> list[Any]:
    """Send each batch as a job. A refusal is raised only if no job at all was accepted."""
    jobs, refusals = [], []
    for batch in batches:
        try:
            jobs.append(ForgivingJob(send(batch), backend))
        except Exception as error:
            refusals.append(error)
    if refusals and not jobs:
        raise refusals[0]
    for refusal in refusals:
        _warn_of_lost_job(refusal)
    return jobs


def backend_runner(
    backend: BackendV2, options: dict[str, Any], num_qubits: int, seed: int | None
) -> Callable[[list[QuantumCircuit]], Any]:
    """Return a function that submits a job through ``backend.run``, with a seed of its own."""
    options, settings = dict(options), backend.options
    own = options.get("seed_simulator", getattr(settings, "seed_simulator", None))
    given = [value for value in (seed, own) if value is not None]
    # The leading 1 keeps this stream apart from that of the sequences.
    rng = np.random.default_rng([1, *given] if given else None)
    if not hasattr(settings, "meas_level") and options.get("meas_level") == 2:
        # This is the framework's default, and backends that do not know the option warn of it.
        del options["meas_level"]
    automatic = is_fake(backend) or (is_aer(backend) and settings.get("method") == "automatic")
    if automatic and num_qubits <= _MAX_DENSITY_QUBITS and options["shots"] >= 2**num_qubits:
        # Aer would choose its stabilizer method, which runs a noisy circuit again for every shot.
        options.setdefault("method", "density_matrix")

    def run(circuits: list[QuantumCircuit]) -> Any:
        if hasattr(settings, "seed_simulator"):
            # One seed for all jobs would give them the same shot noise.
            options["seed_simulator"] = int(rng.integers(2**31))
        job = backend.run(circuits, **options)
        if hasattr(job, "_mute"):
            # The job is from our own simulator, whose model need not have noise for the twirls.
            job._mute(NO_NOISE)
        return job

    return run


def run_for_counts(
    backend: BackendV2,
    circuits: Sequence[QuantumCircuit],
    shots: int,
    seed: int | None,
    sampler: BaseSamplerV2 | None,
) -> list[dict[str, int]]:
    """Run plain circuits, as an experiment would, and wait for the counts of all."""
    batches = split_jobs(circuits, shots, backend.max_circuits)
    if sampler is None and needs_sampler(backend):
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(backend)
    if sampler is not None:
        jobs = [sampler.run(batch, shots=shots) for batch in batches]
        return [result.join_data().get_counts() for job in jobs for result in job.result()]
    run = backend_runner(backend, {"shots": shots}, max(c.num_clbits for c in circuits), seed)
    jobs = [run(batch) for batch in batches]
    results = [job.result() for job in jobs]
    return [result.get_counts(k) for result in results for k in range(len(result.results))]


class ForgivingJob:
    """A job that gives an empty result if it fails.

    The experiment framework would otherwise cancel the analysis of all the other jobs' data.
    """

    def __init__(self, job: Any, backend: BackendV2) -> None:
        self._job, self._backend = job, backend

    def backend(self) -> BackendV2:
        """Return the backend that was asked. A fake backend's own job names its simulator."""
        return self._backend

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_job"), name)

    def result(self, *args: Any, **kwargs: Any) -> Any:
        """Return the job's result, without the circuits that failed."""
        try:
            result = self._job.result(*args, **kwargs)
        except Exception as error:
            _warn_of_lost_job(error)
            return Result(backend_name="", backend_version="", job_id="", success=False, results=[])
        if isinstance(result, Result) and not result.success:
            _warn_of_lost_job(result.status)
            result.results = [circuit for circuit in result.results if circuit.success]
        return result


def _warn_of_lost_job(reason: object) -> None:
    warnings.warn(
        f"A job failed, and the analysis goes on without its circuits: {reason}",
        WeylWarning,
        stacklevel=3,
    )
