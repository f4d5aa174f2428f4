"""The jobs of a plan, from their submission to the model."""

import os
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
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.dispatch import Dispatch, rebuilt_experiments
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.hardware.jobs import submit
from qiskit_weyl.learning.hardware.labels import ExperimentShare, read_label, unpack
from qiskit_weyl.learning.hardware.manifest import (
    Manifest,
    check_receipt_is_new,
    read_receipt,
    write_receipt,
)
from qiskit_weyl.learning.hardware.waiting import FAILED, Submission, WatchedJob, retried
from qiskit_weyl.learning.joint_analysis import model_from_data, warn_of_lost_layer
from qiskit_weyl.learning.storage.data import WeylExperimentData
from qiskit_weyl.noise.format.fields import Field
from qiskit_weyl.noise.model import WeylNoiseModel

Path = str | os.PathLike[str]


class LearningRun:
    """Jobs that learn a device's noise.

    Get one from :meth:`LearningPlan.submit`, :meth:`load` or :meth:`from_jobs`. A run starts no
    thread while its jobs queue, so the process can exit. It retries requests that fail, and never
    cancels a job.
    """

    def __init__(self, manifest: Manifest | None, receipt: Path | None = None) -> None:
        self._manifest, self._receipt = manifest, receipt and os.path.abspath(receipt)
        self._submission = Submission(
            f"model = LearningRun.load({self._receipt!r}, QiskitRuntimeService()).result()"
            if receipt
            else "model = LearningRun.from_jobs(jobs).result()"
        )
        # The place of each job in the manifest, by its id.
        self._numbers: dict[str, int] = {}
        self._experiments: Sequence[WeylRBExperiment] = ()
        self._sampler: BaseSamplerV2 | None = None
        self._service: Any = None

    @classmethod
    def load(cls, receipt: Path, service: Any) -> "LearningRun":
        """Resume the run that a receipt describes.

        Args:
            receipt: The file that :meth:`LearningPlan.submit` wrote.
            service: A ``QiskitRuntimeService``, or anything else with a method ``job(job_id)``.

        Raises:
            WeylError: If the file is no receipt, or the service does not give its jobs.
        """
        manifest, ids = read_receipt(receipt)
        if not callable(getattr(service, "job", None)):
            raise WeylError(f"service must be a QiskitRuntimeService, not {service!r}.")
        run = cls(manifest, receipt)
        run._service = service
        for number, job_id in enumerate(ids):
            if job_id is not None:
                try:
                    run._submission.add(retried(partial(service.job, job_id)))
                except Exception as error:
                    raise WeylError(
                        f"The service did not give the job {job_id}: {error}. The receipt is "
                        "unchanged. Check the connection and the account, and load it again."
                    ) from error
                run._numbers[job_id] = number
        return run

    @classmethod
    def from_jobs(cls, jobs: Iterable[Any]) -> "LearningRun":
        """Resume from the jobs of a plan or of a :class:`WeylRBExperiment`, in any order.

        Each job has the tag ``"qiskit-weyl"`` and one that names its run, and its result carries
        the design.
        """
        given = list(jobs) if isinstance(jobs, Iterable) else [jobs]
        if not given or not all(hasattr(job, "job_id") for job in given):
            raise WeylError("from_jobs takes a list of jobs. Get each with service.job(job_id).")
        run = cls(None)
        for job in {job.job_id(): job for job in given}.values():
            run._submission.add(job)
        return run

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs."""
        return [job.job_id() for job in self._submission.jobs]

    def __repr__(self) -> str:
        where = f" on {self._manifest.backend}" if self._manifest else ""
        return f"<LearningRun{where}: jobs {self.job_ids}>"

    def status(self) -> str:
        """Return ``"QUEUED"``, ``"RUNNING"``, ``"DONE"`` or ``"ERROR"``, without waiting.

        The last means that all jobs have ended, and some failed or were never submitted.
        :meth:`result` then uses the others, and :meth:`resubmit` sends those again.
        """
        with self._submission.guard():
            states = {job.state() for job in self._submission.jobs}
        if waiting := states - {"DONE", *FAILED}:
            return "RUNNING" if "RUNNING" in waiting else "QUEUED"
        return "DONE" if states == {"DONE"} and not self._unsent() else "ERROR"

    def result(self, timeout: float | None = None) -> WeylNoiseModel:
        """Wait for the jobs, and fit the model. A job that failed costs only its own circuits.

        Args:
            timeout: The most seconds to wait. The jobs go on after that.

        Raises:
            WeylError: If the time is up, the service stays out of reach, or all jobs failed.
        """
        with self._submission.guard():
            return model_from_data(self.data(timeout))

    def data(self, timeout: float | None = None) -> list[ExperimentData]:
        """Wait as :meth:`result` does, and return the raw data for :meth:`LearningPlan.analyze`."""
        limit = _checks.real("timeout", timeout, 0) if timeout is not None else None
        start = time.monotonic()
        with self._submission.guard():
            for job in self._submission.jobs:
                self._identify(job, limit and max(start + limit - time.monotonic(), 0))
            if self._manifest is None:
                raise WeylError("There are no counts to learn from: all jobs failed.")
            if lost := len(self._missing()):
                warnings.warn(
                    f"{lost} of the run's {len(self._manifest.jobs)} jobs gave no counts. "
                    "LearningRun.resubmit sends only those again.",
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

        A run from :meth:`from_jobs` first waits for its jobs, whose results say what is missing.

        Args:
            backend: The device. By default, it is that of the other jobs.
            sampler: A sampler to submit through.
            run_options: As for :meth:`LearningPlan.submit`. They replace those of the first time.

        Returns:
            The ids of the new jobs. They take the place of the failed ones in this run.
        """
        with self._submission.guard():
            for job in self._submission.jobs:
                if job.job_id() not in self._numbers:
                    self._identify(job, None)
            if self._manifest is None or not self._manifest.jobs:
                raise WeylError("No job of a plan has a result that describes the run. Plan anew.")
            if not (missing := self._missing()):
                return []
            if backend is not None or not self._experiments:
                self._experiments = rebuilt_experiments(self._manifest, self._device(backend))
            dispatch = Dispatch(self._experiments, sampler or self._sampler, run_options)
            return [job.job_id() for job in self._send(dispatch, missing)]

    @classmethod
    def _submit(
        cls, dispatch: Dispatch, manifest: Manifest, receipt: Path | None = None
    ) -> "LearningRun":
        if receipt is not None:
            check_receipt_is_new(receipt)
        run = cls(manifest, receipt)
        run._experiments, run._sampler = dispatch.experiments, dispatch._sampler
        run._send(dispatch, range(len(manifest.jobs)))
        return run

    def _send(self, dispatch: Dispatch, numbers: Sequence[int]) -> list[WatchedJob]:
        manifest, jobs = self._manifest, self._submission.jobs
        assert manifest is not None

        def record(index: int, job: WatchedJob) -> None:
            replaced = (numbers[index], None)
            jobs[:-1] = [each for each in jobs[:-1] if self._number(each) not in replaced]
            self._numbers[job.job_id()] = numbers[index]
            try:
                self._write_receipt(manifest)
            except WeylError as error:
                warnings.warn(f"{error} Keep the job ids: {self.job_ids}", WeylWarning, 2)

        dispatch.check(manifest)
        # A path that cannot be written is found before anything is spent.
        self._write_receipt(manifest)
        senders = (partial(dispatch.send, manifest, number) for number in numbers)
        return submit(self._submission, dispatch.backend, senders, record)

    def _write_receipt(self, manifest: Manifest) -> None:
        if self._receipt:
            ids = {self._number(job): job.job_id() for job in self._submission.jobs}
            write_receipt(self._receipt, manifest, [ids.get(k) for k in range(len(manifest.jobs))])

    def _number(self, job: WatchedJob) -> int | None:
        return self._numbers.get(job.job_id())

    def _unsent(self) -> bool:
        return self._manifest is not None and len(self._submission.jobs) < len(self._manifest.jobs)

    def _missing(self) -> list[int]:
        """Return the places in the manifest that have no job, or only one that failed."""
        sound = {self._number(job) for job in self._submission.jobs if job.state() not in FAILED}
        return [
            k for k in range(len(self._manifest.jobs if self._manifest else ())) if k not in sound
        ]

    def _identify(self, job: WatchedJob, timeout: float | None) -> None:
        """Wait for a job, and learn from its label which run and which place it has."""
        if (label := read_label(job.result(timeout))) is None:
            if job.failed or (self._experiments and job.job_id() in self._numbers):
                return
            raise WeylError(
                f"The job {job.job_id()} carries no design: it is not from a LearningPlan or a "
                "WeylRBExperiment of this release. Leave it out."
            )
        root = Field(label)
        self._manifest = self._manifest or Manifest.from_field(root)
        if (name := root["run"].text()) != self._manifest.run:
            raise WeylError(
                f"The job {job.job_id()} belongs to the run {name}, and not to "
                f"{self._manifest.run}. Fit each run alone, and merge the models."
            )
        self._numbers[job.job_id()] = root["job"].integer(0, max(len(self._manifest.jobs), 1) - 1)

    def _data(self) -> list[ExperimentData]:
        """Return each experiment's data. The framework's threads fill them as the jobs end."""
        assert self._manifest is not None
        data, places = [], self._manifest.jobs
        known = [(job, k) for job in self._submission.jobs if (k := self._number(job)) is not None]
        for index, text in enumerate(self._manifest.experiments):
            metadata = unpack(text)["metadata"]
            jobs = [
                ExperimentShare(job, index)
                for job, number in known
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

    def _device(self, given: BackendV2 | None) -> BackendV2:
        assert self._manifest is not None
        backend = given or next((job.backend() for job in self._submission.jobs), None)
        if backend is None and callable(getattr(self._service, "backend", None)):
            backend = retried(partial(self._service.backend, self._manifest.backend))
        if not isinstance(backend, BackendV2) or backend.name != self._manifest.backend:
            raise WeylError(f"Pass the backend {self._manifest.backend}, on which the run began.")
        return backend
