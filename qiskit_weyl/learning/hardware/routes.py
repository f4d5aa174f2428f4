"""The two ways to send a job, ``backend.run`` and a sampler, and the options that go with it."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.backends import (
    is_aer,
    is_fake,
    is_ibm,
    is_runtime_sampler,
    needs_sampler,
)
from qiskit_weyl.noise.coverage import NO_NOISE

TAG = "qiskit-weyl"
_MAX_DENSITY_QUBITS = 7
# The group of the runtime's options that each run option belongs to.
_GROUPS = {
    "max_execution_time": None,
    "job_tags": "environment",
    "rep_delay": "execution",
    "init_qubits": "execution",
    "seed_simulator": "simulator",
    "noise_model": "simulator",
}


def goes_direct(
    backend: BackendV2, sampler: BaseSamplerV2 | None, backend_run: bool | None = None
) -> bool:
    """Return whether jobs go through ``backend.run``. By default, all but IBM hardware's do."""
    return sampler is None and not needs_sampler(backend) if backend_run is None else backend_run


def job_runner(
    backend: BackendV2,
    sampler: BaseSamplerV2 | None,
    options: dict[str, Any],
    *,
    tag: str,
    num_qubits: int,
    seed: int | None,
    backend_run: bool | None = None,
) -> Callable[[list[Any]], Any]:
    """Return a function that submits a job, by the way that :func:`goes_direct` chooses.

    ``tag`` is for a sampler's jobs, and ``num_qubits`` and ``seed`` are for a simulator's.
    """
    if options.get("meas_level", 2) not in (2, None):
        raise WeylError("The analysis needs counts. Leave the run option meas_level at 2.")
    if goes_direct(backend, sampler, backend_run):
        return backend_runner(backend, options, num_qubits, seed)
    return sampler_runner(backend, sampler, options, tag)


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


def sampler_runner(
    backend: BackendV2, sampler: BaseSamplerV2 | None, options: dict[str, Any], tag: str
) -> Callable[[list[Any]], Any]:
    """Return a function that submits pubs through a sampler, by default the runtime's.

    The run options are set on a copy of the sampler, and ``tag`` is added to its tags.

    Raises:
        WeylError: If the sampler cannot take an option's value.
    """
    given = {name: value for name, value in options.items() if value is not None}
    shots = given.pop("shots")
    given.pop("meas_level", None)
    if sampler is None:
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(backend)
    if is_runtime_sampler(sampler):
        sampler = _with_options(sampler, backend, given, tag)
    if given:
        warnings.warn(
            f"The sampler does not take the run options {sorted(given)}, so they have no effect.",
            WeylWarning,
            stacklevel=2,
        )
    return lambda pubs: sampler.run(pubs, shots=shots)


def checked_rep_delay(backend: BackendV2, rep_delay: Any) -> float:
    """Return the seconds between two shots, if the device allows them."""
    rep_delay = _checks.real("rep_delay", rep_delay, 0)
    low, high = (is_ibm(backend) and getattr(backend, "rep_delay_range", None)) or (0, np.inf)
    if not low <= rep_delay <= high:
        raise WeylError(
            f"rep_delay is in seconds, and {backend.name} takes {low:g} to {high:g}, "
            f"not {rep_delay:g}."
        )
    return rep_delay


def _with_options(original: Any, backend: BackendV2, given: dict[str, Any], tag: str) -> Any:
    """Return a copy of a runtime sampler with the options that it knows, which leave ``given``."""
    sampler = copy.copy(original)
    # Older releases of the runtime keep their options behind a property without a setter.
    sampler.__dict__.update(
        {k: copy.deepcopy(v) for k, v in vars(original).items() if k in ("options", "_options")}
    )
    options = sampler.options
    if "rep_delay" in given:
        given["rep_delay"] = checked_rep_delay(backend, given["rep_delay"])
    if "max_execution_time" in given:
        _checks.positive("max_execution_time", given["max_execution_time"])
    for name in [name for name in given if name in _GROUPS]:
        group = getattr(options, _GROUPS[name] or "", options)
        if hasattr(group, name):
            try:
                setattr(group, name, given.pop(name))
            except ValueError as error:
                raise WeylError(f"The run option {name} cannot be used: {error}") from error
    tags = options.environment.job_tags or []
    options.environment.job_tags = list(dict.fromkeys([*tags, TAG, tag]))
    changes = options.twirling.enable_gates, options.twirling.enable_measure
    if any(value is True for value in (*changes, options.dynamical_decoupling.enable)):
        warnings.warn(
            "The sampler's twirling or dynamical decoupling changes the circuits, so the results "
            "will not describe the device's own gates and readout. Turn them off.",
            WeylWarning,
            stacklevel=2,
        )
    return sampler
