"""The jobs of a plan, from their submission to the model."""

import time
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, plain
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.dispatch import Dispatch, rebuilt_experiments
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.hardware.labels import ExperimentShare, unpack
from qiskit_weyl.learning.hardware.ledger import JobLedger, Path
from qiskit_weyl.learning.hardware.manifest import Manifest, check_receipt_is_new, reading_recipes
from qiskit_weyl.learning.hardware.waiting import FAILED, retried
from qiskit_weyl.learning.joint_analysis import model_from_data, warn_of_lost_layer
from qiskit_weyl.learning.storage.data import WeylExperimentData
from qiskit_weyl.noise.model import WeylNoiseModel


class LearningRun(Summarized):
    """The submitted jobs of a :class:`LearningPlan`, from which the noise model is fitted.

    Get a run from :meth:`LearningPlan.submit`, :meth:`load` or :meth:`from_jobs`, and do not call
    the constructor. A run starts no thread while its jobs are in the queue, so your program can
    exit and load the run later. It tries failed requests again, and never cancels a job. See
    :doc:`/hardware`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import LearningPlan, WeylSamplerBackend
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), "sx")
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.sx(0)
        >>> plan = LearningPlan(WeylSamplerBackend(noise), circuit, 100_000, seed=1)
        >>> run = plan.submit("receipt.json")
        >>> model = run.result()
        >>> run.status()
        'DONE'
        >>> print(f"{model.channel('sx', (0,)).infidelity:.2f}")
        0.03
    """

    def __init__(self, ledger: JobLedger, dispatch: Dispatch | None = None) -> None:
        self._ledger = ledger
        # A run that was resumed has neither.
        self._experiments: Sequence[WeylRBExperiment] = dispatch.experiments if dispatch else ()
        self._sampler = dispatch.sampler if dispatch else None

    @classmethod
    def load(cls, receipt: Path, service: Any) -> "LearningRun":
        """Resume a run from its receipt, for example in another process on another day.

        Args:
            receipt: The file that :meth:`LearningPlan.submit` wrote.
            service: A ``QiskitRuntimeService``, or any other object with a method ``job(job_id)``.

        Returns:
            The run. Loading it submits nothing.

        Raises:
            WeylError: If the file is not a receipt, or the service does not return its jobs.
        """
        return cls(JobLedger.load(receipt, service))

    @classmethod
    def from_jobs(cls, jobs: Iterable[Any]) -> "LearningRun":
        """Resume a run from its jobs, when there is no receipt.

        Each job has the tag ``"qiskit-weyl"`` and a tag that names its run, so you can find the
        jobs in the service. Their results describe the experiment.

        Args:
            jobs: The jobs of one plan or of one :class:`WeylRBExperiment`, in any order.

        Returns:
            The run.

        Raises:
            WeylError: If there are no jobs, or an item is not a job.
        """
        given = list(jobs) if isinstance(jobs, Iterable) else [jobs]
        if not given or not all(hasattr(job, "job_id") for job in given):
            raise WeylError("from_jobs takes a list of jobs. Get each with service.job(job_id).")
        ledger = JobLedger()
        for job in given:
            ledger.add(job)
        return cls(ledger)

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs."""
        return [job.job_id() for job in self._ledger.jobs]

    def __repr__(self) -> str:
        where = f" on {self._ledger.manifest.backend}" if self._ledger.manifest else ""
        return f"<LearningRun{plain(where)}: jobs {self.job_ids}>"

    def _summary(self) -> Summary:
        ledger, manifest = self._ledger, self._ledger.manifest
        planned = f" of {len(manifest.jobs)} planned" if manifest and manifest.jobs else ""
        facts: dict[str, object] = {
            "Jobs": f"{len(ledger.jobs)} submitted{planned}",
            "Tag": manifest and manifest.run,
            "Shots": manifest and f"{manifest.shots:,} for each circuit",
            "Receipt": ledger.receipt or "none",
        }
        rows = [[job.job_id(), job.last_state() or "not asked yet"] for job in ledger.jobs]
        return Summary(
            "LearningRun" + (f" on {manifest.backend}" if manifest else ""),
            facts,
            [Listing("Jobs", ["id", "state when last seen"], rows)],
            "status() asks for the present state, and result() waits and fits the model.",
        )

    def status(self) -> str:
        """Return the state of the run, without waiting for the jobs.

        Returns:
            ``"QUEUED"``, ``"RUNNING"``, ``"DONE"`` or ``"ERROR"``. The last means that all jobs
            have ended, and that some failed or were never submitted. :meth:`result` then uses the
            other jobs, and :meth:`resubmit` sends the missing ones again.

        Raises:
            WeylError: If the service stays out of reach.
        """
        with self._ledger.submission.guard():
            self._ledger.refresh()
            if waiting := {job.state() for job in self._ledger.jobs} - {"DONE", *FAILED}:
                return "RUNNING" if "RUNNING" in waiting else "QUEUED"
            return "DONE" if self._ledger.is_complete() else "ERROR"

    def result(self, timeout: float | None = None) -> WeylNoiseModel:
        """Wait for the jobs, and fit the noise model.

        If some jobs failed, there is a warning, and the model is fitted to the others.

        Args:
            timeout: The most seconds to wait, or None for no limit. The jobs go on after that.

        Returns:
            The learned noise model.

        Raises:
            WeylError: If the time is up, the service stays out of reach, or all jobs failed.
        """
        data = self.data(timeout)
        # The jobs are paid for, whatever stops the fit.
        with self._ledger.submission.guard(Exception):
            return model_from_data(data)

    def data(self, timeout: float | None = None) -> list[ExperimentData]:
        """Wait for the jobs, and return their raw data without fitting them.

        Args:
            timeout: The most seconds to wait, or None for no limit. The jobs go on after that.

        Returns:
            The data of each experiment, which you can save or pass to :meth:`LearningPlan.analyze`.

        Raises:
            WeylError: If the time is up, the service stays out of reach, or all jobs failed.
        """
        ledger, now = self._ledger, time.monotonic()
        deadline = None if timeout is None else now + _checks.real("timeout", timeout, 0)
        with ledger.submission.guard():
            with ledger.submission.progress():
                lost = len(ledger.wait(deadline))
            if ledger.manifest is None:
                raise WeylError("There are no counts to learn from: all jobs failed.")
            if lost:
                warnings.warn(
                    f"{lost} of the run's {len(ledger.manifest.jobs)} jobs gave no counts. "
                    f"LearningRun.resubmit sends only those again. The ids are {self.job_ids}.",
                    WeylWarning,
                    stacklevel=2,
                )
            return [item.block_for_results() for item in self._data()]

    def resubmit(
        self,
        backend: BackendV2 | None = None,
        *,
        sampler: BaseSamplerV2 | None = None,
        **run_options: Any,
    ) -> list[str]:
        """Submit again the jobs that failed or were never sent, and update the receipt.

        So that no job is paid for twice, the method first looks for further jobs in the receipt,
        and under the run's tag in the service. It waits for the jobs that it finds by the tag, and
        for those given to :meth:`from_jobs`, because only their results say which part of the run
        they hold.

        Args:
            backend: The device. By default, it is that of the other jobs.
            sampler: A sampler to submit through, such as one in a runtime batch.
            **run_options: Options for the jobs, as in :meth:`LearningPlan.submit`. They replace
                those of the first submission, but ``rep_delay`` cannot change.

        Returns:
            The ids of the jobs that were submitted, which take the place of the failed ones in this
            run. The list is empty if nothing was missing.

        Raises:
            WeylError: If no job describes the plan, or the backend or the ``rep_delay`` differs
                from that of the first submission.
        """
        ledger = self._ledger
        with ledger.submission.guard():
            missing = ledger.missing()
            if (manifest := ledger.manifest) is None or not manifest.jobs:
                raise WeylError("No job of a plan has a result that describes the run. Plan anew.")
            if not missing:
                return []
            if backend is not None or not self._experiments:
                device = self._device(manifest, backend)
                with reading_recipes():
                    self._experiments = rebuilt_experiments(manifest, device)
            dispatch = Dispatch(self._experiments, sampler or self._sampler, run_options)
            _check_same_conditions(Dispatch(self._experiments), dispatch)
            dispatch.check(manifest)
            if ledger.service is None:
                ledger.service = getattr(dispatch.backend, "service", None)
                missing = ledger.missing()
            jobs = ledger.resend(dispatch.backend, partial(dispatch.send, manifest), missing)
            return [job.job_id() for job in jobs]

    def _data(self) -> list[ExperimentData]:
        """Return each experiment's data. The framework's threads fill them as the jobs end."""
        manifest = self._ledger.manifest
        assert manifest is not None
        data, places = [], manifest.jobs
        for index, text in enumerate(manifest.experiments):
            metadata = unpack(text)["metadata"]
            jobs = [
                ExperimentShare(job, index)
                for job, number in self._ledger.numbered()
                if not places or any(share.experiment == index for share in places[number])
            ]
            if not jobs:
                warn_of_lost_layer(metadata["physical_qubits"], "no job holds its circuits")
                continue
            item = WeylExperimentData(self._experiments[index] if self._experiments else None)
            components = list(map(Qubit, metadata["physical_qubits"]))
            item.metadata.update(metadata, device_components=components)
            item.add_jobs(jobs)
            data.append(item)
        return data

    def _device(self, manifest: Manifest, given: BackendV2 | None) -> BackendV2:
        backend = given or next((job.backend() for job in self._ledger.jobs), None)
        if backend is None:
            backend = getattr(self._ledger.service, "backend", None)
            if callable(backend) and not isinstance(backend, BackendV2):
                backend = retried(partial(backend, manifest.backend))
        if not isinstance(backend, BackendV2) or backend.name != manifest.backend:
            raise WeylError(f"Pass the backend {manifest.backend}, on which the run began.")
        return backend


def start_run(dispatch: Dispatch, manifest: Manifest, receipt: Path | None) -> LearningRun:
    """Submit all the jobs of a plan that has been checked."""
    if receipt is not None:
        check_receipt_is_new(receipt)
    ledger = JobLedger(manifest, receipt, getattr(dispatch.backend, "service", None))
    ledger.start(dispatch.backend, partial(dispatch.send, manifest))
    return LearningRun(ledger, dispatch)


def _check_same_conditions(first: Dispatch, again: Dispatch) -> None:
    """Refuse jobs whose counts could not be fitted with the others, or cost more than planned."""
    if (name := first.backend.name) != again.backend.name:
        raise WeylError(f"The run began on {name}. Pass a sampler for that backend.")
    if first.rep_delays() != again.rep_delays():
        raise WeylError(
            "Another rep_delay would change the cost, and the preparation that all jobs share. "
            "Nothing was submitted. Leave it out, or make a new plan."
        )
