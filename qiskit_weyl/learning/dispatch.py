"""A plan's experiments on their way to a device: their cost, and the sending of each job."""

import io
import secrets
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from qiskit import qpy
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.hardware import cost
from qiskit_weyl.learning.hardware.backends import (
    default_rep_delay,
    is_ibm,
    is_runtime_sampler,
    needs_sampler,
    takes_templates,
)
from qiskit_weyl.learning.hardware.jobs import JoinedJob, stream_jobs, submit_batches
from qiskit_weyl.learning.hardware.labels import add_label, marked, pack, unpack
from qiskit_weyl.learning.hardware.manifest import Manifest, plain_metadata
from qiskit_weyl.learning.hardware.routes import checked_rep_delay, goes_direct, job_runner
from qiskit_weyl.learning.hardware.waiting import Submission
from qiskit_weyl.learning.hardware.writer import LazyCircuits, SequenceWriter
from qiskit_weyl.learning.untwirled_experiment import UntwirledExperiment

# Only these run options are stored. Others could hold anything, credentials too.
_STORED_OPTIONS = ("rep_delay", "max_execution_time", "job_tags", "init_qubits")


class Dispatch:
    """Copies of some experiments, with their device, seeds and run options settled.

    Args:
        experiments: The experiments of a plan.
        sampler: A sampler to submit through. Its backend replaces theirs.
        run_options: Options that replace theirs.
    """

    def __init__(
        self,
        experiments: Sequence[WeylRBExperiment],
        sampler: BaseSamplerV2 | None = None,
        run_options: dict[str, Any] | None = None,
    ) -> None:
        if "shots" in (run_options := run_options or {}):
            raise WeylError("The plan sets the shots. Give it total_shots or qpu_seconds.")
        self.experiments, self.sampler = [each.copy() for each in experiments], sampler
        own = getattr(sampler, "_backend", None)
        self.backend: BackendV2 = own if isinstance(own, BackendV2) else experiments[0].backend
        delay = _own_rep_delay(sampler)
        for experiment in self.experiments:
            experiment.backend = self.backend
            wanted = experiment._templates or is_ibm(self.backend)
            experiment._templates = wanted and takes_templates(self.backend)
            experiment.set_run_options(**run_options)
            if delay is not None and experiment.run_options.get("rep_delay") is None:
                # The manifest then holds it, for a job that is sent again without this sampler.
                experiment.set_run_options(rep_delay=delay)
            if experiment.experiment_options.seed is None:
                experiment.set_experiment_options(seed=secrets.randbits(63))
        self._options = [dict(vars(each.run_options)) for each in self.experiments]
        self._drawn: tuple[int, Sequence[Any]] = (-1, [])

    @cached_property
    def writers(self) -> list[SequenceWriter]:
        """Each experiment's writer. Making them checks all their gates against the device."""
        return [experiment._writer() for experiment in self.experiments]

    def workloads(self) -> list[cost.Workload]:
        """Return the cost of each experiment's circuits."""
        return [
            cost.workload(writer, experiment._sequences(), experiment._templates)
            for experiment, writer in zip(self.experiments, self.writers, strict=True)
        ]

    def jobs(self, workloads: list[cost.Workload], shots: int) -> list[list[cost.SequenceShare]]:
        """Return the shares in each job."""
        limits = [experiment._max_circuits() for experiment in self.experiments]
        return cost.divide_into_jobs(workloads, shots, limits, self._options)

    def rep_delays(self) -> list[float | None]:
        """Return each experiment's seconds between two shots, where they are known."""
        default, given = (
            default_rep_delay(self.backend),
            [o.get("rep_delay") for o in self._options],
        )
        return [default if d is None else checked_rep_delay(self.backend, d) for d in given]

    def seconds_per_shot(self, workloads: list[cost.Workload]) -> float | None:
        """Return the QPU time of one shot of every circuit, if the device's timing is known."""
        seconds = 0.0
        for delay, work in zip(self.rep_delays(), workloads, strict=True):
            if delay is None or work.seconds is None:
                return None
            seconds += work.seconds + delay * work.circuits
        return seconds

    def describe(
        self, shots: int, jobs: list[list[cost.SequenceShare]], extra: dict[str, Any]
    ) -> Manifest:
        """Return the manifest of a new run. ``extra`` goes into each experiment's metadata."""
        experiments = [
            pack({"metadata": plain_metadata(each._metadata() | extra), "recipe": _recipe(each)})
            for each in self.experiments
        ]
        return Manifest(f"weyl-{secrets.token_hex(6)}", self.backend.name, shots, experiments, jobs)

    def check(self, manifest: Manifest) -> None:
        """Raise whatever the gates or the options would cause, before any job is sent."""
        for index in range(len(self.writers)):
            self._runner(manifest, index, 0, 0)

    def send(self, manifest: Manifest, number: int) -> Any:
        """Write and submit one job."""
        shares = manifest.jobs[number]
        first, label = self.experiments[shares[0].experiment], manifest.label(number)
        # Aer's sampler loses circuits when it binds templates, which save a simulator nothing.
        binds = needs_sampler(self.backend) or is_runtime_sampler(self.sampler)
        if first._templates and binds:
            pubs: Sequence[Any] = [
                marked(template, share.experiment)
                for share in shares
                for template in self.writers[share.experiment].templates(self._sequences(share))
            ]
        else:
            pubs = LazyCircuits(
                lambda item: marked(self.writers[item[0]].write(item[1]), item[0]),
                [(share.experiment, each) for share in shares for each in self._sequences(share)],
            )
        width = max(self.experiments[share.experiment].num_qubits for share in shares)
        run = self._runner(manifest, shares[0].experiment, width, shares[0].number)
        if not (first._templates and goes_direct(self.backend, self.sampler)):
            return run(add_label(list(pubs), label))
        batches = (add_label(batch, label) for batch in stream_jobs(pubs, manifest.shots, None))
        return JoinedJob(submit_batches(Submission(""), self.backend, run, batches))

    def _runner(
        self, manifest: Manifest, index: int, width: int, share: int
    ) -> Callable[[list[Any]], Any]:
        """Return the function that submits a job which starts with an experiment's share."""
        experiment = self.experiments[index]
        options = self._options[index] | {"shots": manifest.shots}
        rehearsal = experiment._templates and goes_direct(self.backend, self.sampler)
        if rehearsal and not hasattr(self.backend.options, "rep_delay"):
            # On a simulator, it only sets the estimate of the time.
            options.pop("rep_delay", None)
        seed = experiment.experiment_options.seed + share
        return job_runner(
            self.backend, self.sampler, options, tag=manifest.run, num_qubits=width, seed=seed
        )

    def _sequences(self, share: cost.SequenceShare) -> Sequence[Any]:
        if self._drawn[0] != (index := share.experiment):
            experiment = self.experiments[index]
            self._drawn = index, experiment._draw(self.writers[index], experiment._sequences())
        return share.of(self._drawn[1])


def _own_rep_delay(sampler: Any) -> float | None:
    delay = sampler.options.execution.rep_delay if is_runtime_sampler(sampler) else None
    return delay if isinstance(delay, float | int) else None


def rebuilt_experiments(manifest: Manifest, backend: BackendV2) -> list[WeylRBExperiment]:
    """Return the experiments that a manifest describes.

    Raises:
        WeylError: If it lacks their recipes, or the device would now run other gates.
    """
    experiments = []
    for stored in map(unpack, manifest.experiments):
        if (recipe := stored.get("recipe")) is None:
            raise WeylError("This run does not say how to write its circuits. Make a new plan.")
        (operation,) = qpy.load(io.BytesIO(b64decode(recipe["operation"])))
        kind = WeylRBExperiment if recipe["twirled"] else UntwirledExperiment
        experiment = kind(operation, stored["metadata"]["physical_qubits"], backend)
        experiment.set_experiment_options(**recipe["options"])
        experiment.set_run_options(**recipe["run_options"])
        experiment._templates = recipe["templates"]
        if not plain_metadata(experiment._metadata()).items() <= stored["metadata"].items():
            raise WeylError(
                f"The gates of {backend.name} are no longer those of this run. Make a new plan for "
                "the missing gates, and merge the two models."
            )
        experiments.append(experiment)
    return experiments


def _recipe(experiment: WeylRBExperiment) -> dict[str, Any] | None:
    """Return what :func:`rebuilt_experiments` needs, or None if QPY cannot hold the operation."""
    try:
        qpy.dump(experiment._layer, file := io.BytesIO())
    except (qpy.QpyError, TypeError, ValueError):
        return None
    given = vars(experiment.run_options)
    return {
        "twirled": not isinstance(experiment, UntwirledExperiment),
        "operation": b64encode(file.getvalue()).decode(),
        "options": vars(experiment.experiment_options),
        "run_options": {name: given[name] for name in _STORED_OPTIONS if name in given},
        "templates": experiment._templates,
    }
