"""Which job holds which part of a run, so that no part is lost or paid for twice."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.jobs import submit
from qiskit_weyl.learning.hardware.labels import read_label
from qiskit_weyl.learning.hardware.lock import receipt_lock
from qiskit_weyl.learning.hardware.lookup import fetch_job, tagged_jobs
from qiskit_weyl.learning.hardware.manifest import (
    Manifest,
    check_receipt_is_new,
    read_receipt,
    write_receipt,
)
from qiskit_weyl.learning.hardware.waiting import FAILED, Submission, WatchedJob
from qiskit_weyl.noise.format.fields import Field

Path = str | os.PathLike[str]
_FROM_JOBS = "model = LearningRun.from_jobs(jobs).result()"


class JobLedger:
    """A run's jobs, each with its number in the manifest, kept in step with the receipt.

    Args:
        manifest: The run's description, or None if the jobs' results are to give it.
        receipt: The file that records the ids.
        service: Where to get jobs that were submitted elsewhere.
        kind: The class of the submission, which says how to resume.
    """

    def __init__(
        self,
        manifest: Manifest | None = None,
        receipt: Path | None = None,
        service: Any = None,
        kind: type[Submission] = Submission,
    ) -> None:
        self.manifest, self.service = manifest, service
        self.receipt = None if receipt is None else os.path.abspath(receipt)
        load = f"model = LearningRun.load({self.receipt!r}, QiskitRuntimeService()).result()"
        self.submission = kind(load if self.receipt else _FROM_JOBS)
        # Every id that was ever seen, with its job's number once that is known.
        self._numbers: dict[str, int | None] = {}

    @classmethod
    def load(cls, receipt: Path, service: Any, kind: type[Submission] = Submission) -> Self:
        """Return the ledger of a receipt."""
        manifest, ids = read_receipt(receipt)
        if not callable(getattr(service, "job", None)):
            raise WeylError(f"service must be a QiskitRuntimeService, not {service!r}.")
        ledger = cls(manifest, receipt, service, kind)
        ledger._fetch(ids)
        return ledger

    @property
    def jobs(self) -> list[WatchedJob]:
        """The jobs, without those that failed and were replaced."""
        return self.submission.jobs

    @property
    def _planned(self) -> int:
        """The number of jobs in the manifest. That of an experiment that ran alone lists none."""
        return len(self.manifest.jobs) if self.manifest else 0

    def add(self, job: Any) -> None:
        """Take in a job whose number its result will give, unless it is known."""
        if job.job_id() not in self._numbers:
            self._numbers[self.submission.add(job).job_id()] = None

    def numbered(self) -> list[tuple[WatchedJob, int]]:
        """Return the jobs whose numbers are known, with them."""
        return [(job, k) for job in self.jobs if (k := self._numbers[job.job_id()]) is not None]

    def is_complete(self) -> bool:
        """Return whether no part is known to lack a sound job. This waits for no result."""
        sound = sum(job.state() not in FAILED for job in self.jobs)
        return sound >= (self._planned or len(self.jobs))

    def refresh(self) -> None:
        """Take in the jobs that another process has added to the receipt."""
        if (stored := self._read_receipt()) and self.manifest == stored[0]:
            self._fetch(stored[1])

    def missing(self, deadline: float | None = None) -> list[int]:
        """Return the numbers that have no job, or only one that failed.

        This waits for the jobs whose numbers are not known.
        """
        self.refresh()
        self._identify_others(deadline)
        if self.manifest is not None and self._gaps():
            # A job can arrive although the reply to its submission is lost.
            for job in tagged_jobs(self.service, self.manifest.run, self._numbers):
                message = f"The job {job.job_id()} has this run's tag, and is now part of it."
                warnings.warn(message, WeylWarning, stacklevel=3)
                self.add(job)
            if self._identify_others(deadline):
                with suppress(WeylError), receipt_lock(self.receipt):
                    self.refresh()
                    self._write_receipt()
        return self._gaps()

    def wait(self, deadline: float | None) -> list[int]:
        """Wait for every job, and return the numbers that gave no counts."""
        self.refresh()
        for job in list(self.jobs):
            self._identify(job, deadline)
        missing = self.missing(deadline)
        # Another process may have replaced a job meanwhile.
        for job in list(self.jobs):
            self._identify(job, deadline)
        self._drop_repeats()
        return sorted({*missing, *self._gaps()})

    def start(self, backend: BackendV2, send: Callable[[int], Any]) -> None:
        """Submit all jobs of a new run. ``send`` submits the job with a number."""
        with receipt_lock(self.receipt):
            if self.receipt is not None:
                check_receipt_is_new(self.receipt)
            if (stored := self._read_receipt()) and tagged_jobs(self.service, stored[0].run, ()):
                raise WeylError(
                    f"{self.receipt} names no job, but one of its run has arrived. Nothing was "
                    "submitted. Resume that run with LearningRun.load, or name another file."
                )
            self._write_receipt(new=True)
            self._submit(backend, send, self._gaps())

    def resend(
        self, backend: BackendV2, send: Callable[[int], Any], numbers: Sequence[int]
    ) -> list[WatchedJob]:
        """Submit those of some missing jobs that no other process has submitted meanwhile."""
        with receipt_lock(self.receipt):
            self.refresh()
            # A path that cannot be written is found before anything is spent.
            self._write_receipt()
            return self._submit(backend, send, [k for k in self._gaps() if k in numbers])

    def _submit(
        self, backend: BackendV2, send: Callable[[int], Any], numbers: Sequence[int]
    ) -> list[WatchedJob]:
        def record(index: int, job: WatchedJob) -> None:
            self._place(job, numbers[index])
            try:
                self._write_receipt()
            except WeylError as error:
                self.submission.remedy = _FROM_JOBS
                ids = [each.job_id() for each in self.jobs]
                warnings.warn(f"{error} Keep the job ids: {ids}", WeylWarning, stacklevel=2)

        return submit(self.submission, backend, [partial(send, k) for k in numbers], record)

    def _place(self, job: WatchedJob, number: int) -> None:
        """Give a job its number, and drop the failed jobs that it replaces."""
        self._numbers[job.job_id()] = number
        self.jobs[:] = [
            each
            for each in self.jobs
            if each is job
            or self._numbers[each.job_id()] not in (number, None)
            or each.state() not in FAILED
        ]

    def _gaps(self) -> list[int]:
        sound = {number for job, number in self.numbered() if job.state() not in FAILED}
        return [k for k in range(self._planned) if k not in sound]

    def _fetch(self, ids: Sequence[str | None]) -> None:
        for number, job_id in enumerate(ids):
            if job_id is not None and job_id not in self._numbers:
                self._place(self.submission.add(fetch_job(self.service, job_id)), number)

    def _read_receipt(self) -> tuple[Manifest, list[str | None]] | None:
        with suppress(WeylError):
            return read_receipt(self.receipt) if self.receipt else None
        return None

    def _write_receipt(self, *, new: bool = False) -> None:
        if self.receipt is None or self.manifest is None:
            return
        if not new and (stored := self._read_receipt()) and stored[0].run != self.manifest.run:
            raise WeylError(
                f"{self.receipt} is now the receipt of another run, and is left as it is. Resume "
                "this one with LearningRun.from_jobs."
            )
        ids = {number: job.job_id() for job, number in self.numbered()}
        write_receipt(self.receipt, self.manifest, [ids.get(k) for k in range(self._planned)])

    def _identify_others(self, deadline: float | None) -> bool:
        """Identify the jobs that have no number yet, and return whether there were any."""
        others = [
            job for job in self.jobs if self._numbers[job.job_id()] is None and not job.failed
        ]
        for job in others:
            self._identify(job, deadline)
        return bool(others)

    def _identify(self, job: WatchedJob, deadline: float | None) -> None:
        """Wait for a job, and learn from its label which run and which number it has."""
        timeout = None if deadline is None else max(deadline - time.monotonic(), 0)
        if (label := read_label(job.result(timeout))) is None:
            # A simulator or its sampler need not return the metadata of circuits.
            if job.failed or (not job.remote and self._numbers[job.job_id()] is not None):
                return
            raise WeylError(
                f"The job {job.job_id()} carries no design: it is not from a LearningPlan or a "
                "WeylRBExperiment of this release. Leave it out."
            )
        root = Field(label)
        self.manifest = self.manifest or Manifest.from_field(root)
        if (name := root["run"].text()) != self.manifest.run:
            raise WeylError(
                f"The job {job.job_id()} belongs to the run {name}, and not to "
                f"{self.manifest.run}. Fit each run alone, and merge the models."
            )
        # Counts that were fitted to another design would give a wrong model, without an error.
        own = self.manifest.to_dict() if self._planned else {}
        for key in ("jobs", "experiments") if own else ():
            if root[key].value != own[key]:
                raise WeylError(
                    f"The job {job.job_id()} does not have the {key} that the receipt or the "
                    "other jobs describe. If the receipt was edited, use LearningRun.from_jobs."
                )
        self._numbers[job.job_id()] = root["job"].integer(0, max(self._planned, 1) - 1)

    def _drop_repeats(self) -> None:
        """Keep one job of each number. The fits take every sequence for an independent draw."""
        kept: dict[int, WatchedJob] = {}
        for job, number in self.numbered() if self._planned else ():
            if not job.failed and kept.setdefault(number, job) is not job:
                self.jobs.remove(job)
                warnings.warn(
                    f"The job {job.job_id()} repeats the sequences of {kept[number].job_id()}. It "
                    "is left out, because the error bars would be too small with both.",
                    WeylWarning,
                    stacklevel=4,
                )
