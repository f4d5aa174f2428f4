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
    """Jobs that learn a device's noise.

    Get one from :meth:`LearningPlan.submit`, :meth:`load` or :meth:`from_jobs`. A run starts no
    thread while its jobs queue, so the process can exit. It retries requests that fail, and never
    cancels a job.
    """

    def __init__(self, ledger: JobLedger, dispatch: Dispatch | None = None) -> None:
        self._ledger = ledger
        # A run that was resumed has neither.
        self._experiments: Sequence[WeylRBExperiment] = dispatch.experiments if dispatch else ()
        self._sampler = dispatch.sampler if dispatch else None

    @classmethod
    def load(cls, receipt: Path, service: Any) -> "LearningRun":
        """Resume the run that a receipt describes.

        Args:
            receipt: The file that :meth:`LearningPlan.submit` wrote.
            service: A ``QiskitRuntimeService``, or anything else with a method ``job(job_id)``.

        Raises:
            WeylError: If the file is no receipt, or the service does not give its jobs.
        """
        return cls(JobLedger.load(receipt, service))

    @classmethod
    def from_jobs(cls, jobs: Iterable[Any]) -> "LearningRun":
        """Resume from the jobs of a plan or of a :class:`WeylRBExperiment`, in any order.

        Each job has the tag ``"qiskit-weyl"`` and one that names its run, and its result carries
        the design.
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
        """Return ``"QUEUED"``, ``"RUNNING"``, ``"DONE"`` or ``"ERROR"``, without waiting.

        The last means that all jobs have ended, and some failed or were never submitted.
        :meth:`result` then uses the others, and :meth:`resubmit` sends those again.
        """
        with self._ledger.submission.guard():
            self._ledger.refresh()
            if waiting := {job.state() for job in self._ledger.jobs} - {"DONE", *FAILED}:
                return "RUNNING" if "RUNNING" in waiting else "QUEUED"
            return "DONE" if self._ledger.is_complete() else "ERROR"

    def result(self, timeout: float | None = None) -> WeylNoiseModel:
        """Wait for the jobs, and fit the model. A job that failed costs only its own circuits.

        Args:
            timeout: The most seconds to wait. The jobs go on after that.

        Raises:
            WeylError: If the time is up, the service stays out of reach, or all jobs failed.
        """
        data = self.data(timeout)
        # The jobs are paid for, whatever stops the fit.
        with self._ledger.submission.guard(Exception):
            return model_from_data(data)

    def data(self, timeout: float | None = None) -> list[ExperimentData]:
        """Wait as :meth:`result` does, and return the raw data for :meth:`LearningPlan.analyze`."""
        ledger, now = self._ledger, time.monotonic()
        deadline = None if timeout is None else now + _checks.real("timeout", timeout, 0)
        with ledger.submission.guard():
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
        """Submit again the jobs that failed or never went out, and update the receipt.

        It first takes in the jobs that the receipt has gained, and those that the service lists
        under the run's tag. It waits for the latter, and for those given to :meth:`from_jobs`,
        because only their results say what is missing.

        Args:
            backend: The device. By default, it is that of the other jobs.
            sampler: A sampler to submit through.
            run_options: As for :meth:`LearningPlan.submit`. They replace those of the first time,
                but the ``rep_delay`` cannot change.

        Returns:
            The ids of the new jobs. They take the place of the failed ones in this run.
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
