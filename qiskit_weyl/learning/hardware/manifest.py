"""The description of a run, which its receipt holds and each of its jobs carries."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qiskit_weyl._files import parse_json, read_text, write_text
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.cost import SequenceShare
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS
from qiskit_weyl.learning.hardware.labels import pack, unpack_all
from qiskit_weyl.learning.hardware.waiting import is_outage
from qiskit_weyl.noise.format.fields import Field, FieldError

FORMAT, VERSION = "qiskit-weyl receipt", 1


@dataclass(frozen=True)
class Manifest:
    """All that is needed to analyse a run's jobs, and to send one of them again.

    Attributes:
        run: The run's name, which is also a tag of its jobs.
        backend: The device's name.
        shots: The shots of each circuit.
        experiments: For each experiment, packed, its ``"metadata"`` and perhaps its ``"recipe"``.
        jobs: The shares in each job. It is empty for a single experiment that was run alone.
    """

    run: str
    backend: str
    shots: int
    experiments: Sequence[str]
    jobs: Sequence[Sequence[SequenceShare]] = ()

    @classmethod
    def of_experiment(cls, metadata: dict[str, Any], backend: str, shots: int) -> "Manifest":
        """Describe an experiment that runs alone. Runs of one design get one name, and pool."""
        text = pack({"metadata": plain_metadata(metadata)})
        design = {key: value for key, value in metadata.items() if key != "weyl_circuits"}
        digest = hashlib.sha256(pack([backend, plain_metadata(design)]).encode()).hexdigest()
        return cls(f"weyl-{digest[:12]}", backend, shots, [text])

    def to_dict(self, job_ids: Sequence[str | None] | None = None) -> dict[str, Any]:
        """Return plain JSON data, with the id of each job that has been submitted."""
        ids = job_ids or [None] * len(self.jobs)
        return {
            "format": FORMAT,
            "version": VERSION,
            "run": self.run,
            "backend": self.backend,
            "job_ids": list(ids),
            "shots": self.shots,
            "jobs": [[list(share) for share in job] for job in self.jobs],
            "experiments": list(self.experiments),
        }

    def label(self, number: int = 0) -> dict[str, Any]:
        """Return what the job with this number carries."""
        return {**self.to_dict(), "job": number}

    @classmethod
    def from_field(cls, root: Field) -> "Manifest":
        """Invert :meth:`to_dict`, apart from the ids."""
        if root["format"].value != FORMAT:
            root["format"].expected(repr(FORMAT))
        if root["version"].integer(1) > VERSION:
            root["version"].refuse(f"is newer than this release's {VERSION}. Upgrade qiskit-weyl")
        experiments = [field.text() for field in root["experiments"].items()]
        unpacked = unpack_all(experiments)
        for field in root["experiments"].items():
            with field.blamed():
                _check_experiment(Field(next(unpacked), field.path))
        jobs = [
            [_share(share, len(experiments)) for share in job.items() or job.expected("shares")]
            for job in root["jobs"].items()
        ]
        if jobs and not _holds_each_share_once(jobs, len(experiments)):
            root["jobs"].refuse("must hold each share of each experiment once")
        shots = root["shots"].integer(1, MAX_EXECUTIONS)
        return cls(root["run"].text(), root["backend"].text(), shots, experiments, jobs)


def plain_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return what an analysis needs of an experiment's metadata, as JSON gives it back."""
    own = {k: v for k, v in metadata.items() if k == "physical_qubits" or k.startswith("weyl_")}
    return dict(json.loads(json.dumps(own)))


def write_receipt(
    path: str | os.PathLike[str], manifest: Manifest, job_ids: Sequence[str | None]
) -> None:
    """Write a receipt atomically, with a line for each field."""
    fields = manifest.to_dict(job_ids).items()
    write_text(path, "{\n" + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in fields) + "\n}\n")


def read_receipt(path: str | os.PathLike[str]) -> tuple[Manifest, list[str | None]]:
    """Return a receipt's manifest, and the id of each job or None if it was not submitted."""
    try:
        root = Field(parse_json(read_text(path)))
        manifest = Manifest.from_field(root)
        ids = [field.nullable(Field.text) for field in root["job_ids"].items(len(manifest.jobs))]
        if not ids or len(set(ids) - {None}) < len(ids) - ids.count(None):
            root["job_ids"].expected("a list of distinct ids")
    except (FieldError, ValueError) as error:
        raise WeylError(
            f"{path} is not a usable receipt: {str(error).rstrip('.')}. The jobs alone will do: "
            'find them by the tag "qiskit-weyl", and pass them to LearningRun.from_jobs.'
        ) from error
    return manifest, ids


def check_receipt_is_new(path: str | os.PathLike[str]) -> None:
    """Refuse to write over a file that may be the only record of jobs that were paid for."""
    if not isinstance(path, str | os.PathLike):
        raise WeylError(f"receipt must be the path of a file, not {type(path).__name__}.")
    if not os.path.isfile(path) or not os.path.getsize(path):
        return
    try:
        unused = not any(read_receipt(path)[1])
    except WeylError:
        unused = False
    if not unused:
        raise WeylError(
            f"{path} exists, and may be the receipt of an earlier run. Nothing was submitted. "
            "Resume that run with LearningRun.load, or name another file."
        )


@contextmanager
def reading_recipes() -> Iterator[None]:
    """Blame the manifest for what goes wrong while experiments are rebuilt from its recipes."""
    try:
        yield
    except WeylError:
        raise
    except Exception as error:
        if is_outage(error):
            raise
        raise WeylError(
            f"The description of the run's circuits is damaged ({error!r:.200}). Nothing was "
            "submitted. Use another copy of the receipt, or make a new plan."
        ) from error


def _check_experiment(stored: Field) -> None:
    """Check what is used of an experiment before its design is compared with anything."""
    metadata = stored["metadata"]
    metadata["physical_qubits"].qubits()
    if recipe := stored.optional("recipe", lambda field: field):
        circuits = metadata["weyl_circuits"].integer(1, MAX_EXECUTIONS)
        recipe["options"].optional("num_samples", lambda field: field.integer(1, circuits))


def _holds_each_share_once(jobs: Sequence[Sequence[SequenceShare]], num_experiments: int) -> bool:
    shares = [share for job in jobs for share in job]
    counts = Counter(share.experiment for share in shares)
    whole = all(share.among == counts[share.experiment] for share in shares)
    return whole and len(set(shares)) == len(shares) and len(counts) == num_experiments


def _share(field: Field, num_experiments: int) -> SequenceShare:
    experiment, number, among = field.items(3)
    count = among.integer(1, MAX_EXECUTIONS)
    return SequenceShare(
        experiment.integer(0, num_experiments - 1), number.integer(0, count - 1), count
    )
