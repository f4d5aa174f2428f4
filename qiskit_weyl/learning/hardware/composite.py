"""Giving a stock composite experiment, for one run, the jobs that our experiment has alone.

The framework gives a component no handle on its parent, and a composite sends its own jobs. But
its ``run`` calls each component's ``_finalize``, so the composite is on the call stack then. Two
methods of that one instance are shadowed, and each removes itself when it is called.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_experiments.framework import (
    BackendData,
    BaseExperiment,
    BatchExperiment,
    ParallelExperiment,
)

from qiskit_weyl.learning.hardware.jobs import checked_shots, split_jobs, submit
from qiskit_weyl.learning.hardware.labels import ExperimentShare, add_label, pack, unpack
from qiskit_weyl.learning.hardware.manifest import Manifest
from qiskit_weyl.learning.hardware.routes import job_runner
from qiskit_weyl.learning.hardware.waiting import Submission
from qiskit_weyl.learning.storage.data import WeylExperimentData

_REMEDY = (
    "model = LearningRun.from_jobs(jobs).result()\n"
    "Or, for the results of every component of the composite experiment:\n"
    "    data = experiment.analysis.run(LearningRun.from_jobs(jobs).data()[0])"
)
_STOCK = (BaseExperiment._run_jobs, BatchExperiment._run_jobs)
# What the runtime's sampler takes if it is given no number.
_SAMPLER_SHOTS = 4096


class _UnsizedBackendData(BackendData):
    """Describes a simulator of any width. A parallel experiment cannot compare its None."""

    num_qubits = 0


def adopt_running_composite(component: BaseExperiment, kind: type[BaseExperiment]) -> None:
    """Send the jobs of the composite that is about to run this component, if there is one.

    A subclass that sends jobs or stores data in a way of its own is left alone.

    Args:
        component: The experiment whose ``_finalize`` was called.
        kind: The class of our experiments.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    scope = {} if frame is None else frame.f_locals
    if (root := scope.get("experiment")) is None or root is component:
        return
    for each in _family(root):
        if isinstance(each, ParallelExperiment) and root.backend.num_qubits is None:
            each._backend_data = _UnsizedBackendData(root.backend)
    stock_data = (
        type(root)._initialize_experiment_data is BaseExperiment._initialize_experiment_data
    )
    if stock_data and type(root)._run_jobs in _STOCK and component in _family(root):
        # The framework's default is False, so only the argument tells that the user asked for it.
        route = root._backend_run or None if scope["backend_run"] is None else scope["backend_run"]
        # If writing the circuits fails, this stays. It can be pickled, and each run replaces it.
        root._initialize_experiment_data = partial(_initialize_data, root, kind, route)


def _initialize_data(
    root: Any, kind: type[BaseExperiment], backend_run: bool | None
) -> WeylExperimentData:
    del root._initialize_experiment_data
    data = WeylExperimentData(experiment=root)
    root._run_jobs = partial(_run_jobs, root, kind, backend_run, _plain(data.metadata))
    return data


def _run_jobs(
    root: Any,
    kind: type[BaseExperiment],
    backend_run: bool | None,
    metadata: dict[str, Any],
    circuits: list[QuantumCircuit],
    sampler: Any = None,
    **options: Any,
) -> list[Any]:
    """Send the circuits of all components as one submission, each job with the whole design."""
    del root._run_jobs
    backend, text = root.backend, pack({"metadata": metadata})
    name = f"weyl-{hashlib.sha256((backend.name + text).encode()).hexdigest()[:12]}"
    width, seed = _width(root, kind), _seed(root, kind)

    @cache
    def runner(shots: int) -> Callable[[list[QuantumCircuit]], Any]:
        route: dict[str, Any] = {
            "tag": name,
            "num_qubits": width,
            "seed": seed,
            "backend_run": backend_run,
        }
        return job_runner(backend, sampler, options | {"shots": shots}, **route)

    def send_own_way(owner: Any, batch: list[QuantumCircuit]) -> Any:
        *others, last = owner._run_jobs(batch, sampler, **options)
        for job in others:
            submission.add(job, backend)
        return last

    submission, senders = Submission(_REMEDY), []
    for owners, group in _groups([root], circuits, [circuit.metadata for circuit in circuits]):
        owner, shots = owners[-1], options.get("shots")
        if shots is None and not isinstance(owner, kind):
            # These are the framework's shots, so that other kinds keep their precision.
            shots = _default_shots(backend if backend_run else sampler)
        shots = checked_shots(shots)
        limits = [each._max_circuits(backend) for each in (*owners, *_family(owner))]
        label = Manifest(name, backend.name, shots, [text]).label()
        for batch in split_jobs(group, shots, min(filter(None, limits), default=None)):
            add_label(batch, label)
            if type(owner)._run_jobs in (*_STOCK, kind._run_jobs):
                senders.append(partial(runner(shots), batch))
            else:
                senders.append(partial(send_own_way, owner, batch))
    submit(submission, backend, senders)
    return [ExperimentShare(job) for job in submission.jobs]


def _groups(
    owners: list[Any], circuits: list[QuantumCircuit], metadata: list[dict[str, Any]]
) -> Iterator[tuple[list[Any], list[QuantumCircuit]]]:
    """Yield the circuits that may share jobs, with their experiment after those that hold it."""
    if not owners[-1].experiment_options.get("separate_jobs", False):
        yield owners, circuits
        return
    for index, component in enumerate(owners[-1].component_experiment()):
        own = [k for k, each in enumerate(metadata) if each["composite_index"] == [index]]
        inner = [metadata[k]["composite_metadata"][0] for k in own]
        yield from _groups([*owners, component], [circuits[k] for k in own], inner)


def _components(experiment: Any) -> list[Any]:
    composite = isinstance(experiment, BatchExperiment | ParallelExperiment)
    return experiment.component_experiment() if composite else []


def _family(experiment: Any) -> list[Any]:
    """Return an experiment and all that it holds."""
    return [experiment, *(each for part in _components(experiment) for each in _family(part))]


def _width(experiment: Any, kind: type[BaseExperiment]) -> int:
    """Return the most qubits that a circuit acts on. Other kinds may use the whole device."""
    if not (widths := [_width(part, kind) for part in _components(experiment)]):
        return int(experiment.num_qubits) if isinstance(experiment, kind) else sys.maxsize
    return sum(widths) if isinstance(experiment, ParallelExperiment) else max(widths)


def _seed(root: Any, kind: type[BaseExperiment]) -> int | None:
    """Return a seed for a simulator's shots, if any of our experiments has one."""
    ours: list[Any] = [each for each in _family(root) if isinstance(each, kind)]
    seeds = [seed for each in ours if (seed := each.experiment_options.seed) is not None]
    return int(np.random.default_rng(seeds).integers(2**63)) if seeds else None


def _default_shots(route: Any) -> int:
    """Return the shots that a backend or a sampler takes when the framework gives it none."""
    options = getattr(route, "options", None)
    found = [getattr(each, "default_shots", None) for each in (route, options)]
    found.append(getattr(options, "shots", None))
    return next((shots for shots in found if isinstance(shots, int)), _SAMPLER_SHOTS)


def _plain(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of the metadata that JSON can hold, at every level of the composite."""
    plain = {}
    for key, value in metadata.items():
        if key == "component_metadata":
            plain[key] = list(map(_plain, value))
        elif key != "_source":
            with suppress(AttributeError, TypeError):
                plain[key] = unpack(pack(value))
    return plain
