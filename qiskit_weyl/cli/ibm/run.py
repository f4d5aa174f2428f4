"""A run whose way back is a command, where that of a :class:`LearningRun` is Python."""

import io
import warnings
from base64 import b64decode
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qiskit_weyl import WeylNoiseModel
from qiskit_weyl.cli.cost import Bill
from qiskit_weyl.cli.ibm.service import find_backend
from qiskit_weyl.cli.snapshot import with_snapshot
from qiskit_weyl.learning.dispatch import Dispatch, rebuilt_experiments
from qiskit_weyl.learning.hardware.cost import JOB_SECONDS, payload_bytes
from qiskit_weyl.learning.hardware.labels import unpack
from qiskit_weyl.learning.hardware.ledger import JobLedger, Path
from qiskit_weyl.learning.hardware.manifest import Manifest, reading_recipes
from qiskit_weyl.learning.hardware.waiting import Submission
from qiskit_weyl.learning.run import LearningRun

# The key of the device's snapshot in the metadata, which the receipt holds.
SNAPSHOT_KEY = "weyl_target"


class _SilentSubmission(Submission):
    """Leaves it to the command to say how to resume."""

    def advice(self) -> str:
        return ""

    def guard(self, *errors: type[Exception]) -> Any:
        return nullcontext()


class CommandRun:
    """A run with a receipt, which can say what its missing jobs cost before it sends them."""

    def __init__(self, ledger: JobLedger) -> None:
        assert ledger.manifest is not None
        self._ledger, self._manifest = ledger, ledger.manifest

    @classmethod
    def new(cls, dispatch: Dispatch, manifest: Manifest, receipt: Path) -> "CommandRun":
        """Return a run that has no jobs yet."""
        service = getattr(dispatch.backend, "service", None)
        return cls(JobLedger(manifest, receipt, service, _SilentSubmission))

    @classmethod
    def load(cls, receipt: Path, service: Any) -> "CommandRun":
        """Return the run of a receipt."""
        return cls(JobLedger.load(receipt, service, _SilentSubmission))

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs."""
        return [job.job_id() for job in self._ledger.jobs]

    @property
    def backend_name(self) -> str:
        """The name of the device."""
        return self._manifest.backend

    def missing(self) -> list[int]:
        """Return the numbers of the jobs that have failed or never went out."""
        return self._ledger.missing()

    def num_lost(self) -> int:
        """Return how many jobs never went out or were seen to fail, without asking the service."""
        return len(self._manifest.jobs) - sum(not job.failed for job in self._ledger.jobs)

    def send(self, dispatch: Dispatch, numbers: Sequence[int] | None) -> None:
        """Submit a new run, or some jobs again, and write the receipt as each goes out."""
        send = partial(dispatch.send, self._manifest)
        if numbers is None:
            self._ledger.start(dispatch.backend, send)
        else:
            self._ledger.resend(dispatch.backend, send, numbers)

    def rebuild(self, run_options: dict[str, Any]) -> Dispatch:
        """Return the experiments of a loaded run, on the device as it is today."""
        with reading_recipes():
            layers = self._layers()
        backend = find_backend(self._ledger.service, self.backend_name, layers)
        with reading_recipes():
            experiments = rebuilt_experiments(self._manifest, backend)
        dispatch = Dispatch(experiments, None, run_options)
        dispatch.check(self._manifest)
        return dispatch

    def bill(self, dispatch: Dispatch, numbers: Sequence[int]) -> Bill:
        """Return the cost of some of the jobs."""
        jobs = [list(self._manifest.jobs[number]) for number in numbers]
        workloads, shots, circuits = dispatch.workloads(), self._manifest.shots, 0
        seconds: float | None = JOB_SECONDS * len(jobs)
        for share in (share for job in jobs for share in job):
            work = workloads[share.experiment]
            circuits += (count := len(share.of(range(work.circuits))))
            whole = Dispatch([dispatch.experiments[share.experiment]]).seconds_per_shot([work])
            if whole is None or seconds is None:
                seconds = None
            else:
                seconds += shots * whole * count / work.circuits
        return Bill(circuits, circuits * shots, len(jobs), seconds, payload_bytes(workloads, jobs))

    def model(self) -> WeylNoiseModel:
        """Wait for the jobs, and return the model with the snapshot of its device."""
        with warnings.catch_warnings():
            # The command has its own advice on failed jobs.
            warnings.filterwarnings("ignore", r".*LearningRun\.resubmit")
            model = LearningRun(self._ledger).result()
        metadata = unpack(self._manifest.experiments[0])["metadata"]
        return with_snapshot(model, metadata.get(SNAPSHOT_KEY))

    def _layers(self) -> list[QuantumCircuit]:
        recipes = filter(None, (unpack(text).get("recipe") for text in self._manifest.experiments))
        return [qpy.load(io.BytesIO(b64decode(recipe["operation"])))[0] for recipe in recipes]
