"""The options of ``backend.run``. Each is honoured, or named in an error or a warning."""

import secrets
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning

MAX_SHOTS = 50_000_000

#: The options that ``backend.options`` holds, with their defaults.
DEFAULTS = {"shots": 1024, "seed_simulator": None, "memory": False}
# The options that only a call of run takes.
_PER_RUN = ("parameter_binds", "job_tags", "meas_level", "meas_return", "init_qubits", "rep_delay")
_REMEDIES = {
    "noise_model": "The noise is fixed. Make another WeylSamplerBackend(noise_model).",
    "method": "The backend chooses its method for each circuit.",
    "seed": "Use seed_simulator.",
}


class OptionError(WeylError, AttributeError):
    """A backend has no such option. Qiskit's own backends raise ``AttributeError`` for that."""


class RunSettings(NamedTuple):
    """What a run's options come to."""

    shots: int
    seed: int
    memory: bool
    binds: Any
    tags: list[str]


def unknown_option(name: str, known: Any) -> OptionError:
    """Return the error for an option that is not among those that are known."""
    remedy = _REMEDIES.get(name, f"The options are {', '.join(known)}.")
    return OptionError(f"Unknown option {name!r}. {remedy}")


def run_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> RunSettings:
    """Return the settings of a run, from its options or else those that the backend stores."""
    known = (*DEFAULTS, *_PER_RUN)
    if unknown := [name for name in (*stored, *given) if name not in known]:
        raise unknown_option(unknown[0], known)
    options = {**stored, **{name: value for name, value in given.items() if value is not None}}
    if options.get("meas_level", 2) != 2:
        raise WeylError("The backend returns classified bits only. Use meas_level=2.")
    if not options.get("init_qubits", True):
        raise WeylError("Every shot starts from a fresh state. Leave init_qubits at True.")
    if "rep_delay" in options:
        _warn("rep_delay has no effect: every simulated shot starts from a fresh state.")
    if options.get("meas_return", "single") != "single":
        _warn("meas_return has no effect: the backend returns classified bits, as meas_level=2.")
    seed, tags = options["seed_simulator"], options.get("job_tags", [])
    return RunSettings(
        shots=_checks.whole("shots", options["shots"], 1, MAX_SHOTS),
        seed=secrets.randbits(63) if seed is None else _checks.whole("seed_simulator", seed, 0),
        memory=_checks.switch("memory", options["memory"]),
        binds=options.get("parameter_binds"),
        tags=list(tags) if isinstance(tags, list | tuple) else [tags],
    )


def _warn(message: str) -> None:
    warnings.warn(message, WeylWarning, stacklevel=4)


def bound_circuits(circuits: Any, binds: Any) -> Iterator[QuantumCircuit]:
    """Yield each circuit at each of its sets of values, as Aer reads ``parameter_binds``."""
    if binds is None:
        yield from circuits
        return
    form = "parameter_binds must be a list with one dictionary {parameter: values} for each circuit"
    circuits = list(circuits)
    if not isinstance(binds, list | tuple) or len(binds) != len(circuits):
        raise WeylError(f"{form}.")
    for circuit, columns in zip(circuits, binds, strict=True):
        if not isinstance(columns, Mapping) or columns.keys() != set(circuit.parameters):
            raise WeylError(f"{form}, which holds all the parameters of {circuit.name}.")
        if not columns:
            yield circuit
            continue
        malformed = WeylError(f"{form}, with equally many finite real values for each parameter.")
        try:
            rows = np.array([columns[name] for name in circuit.parameters], dtype=complex).T
        except (TypeError, ValueError) as error:
            raise malformed from error
        if rows.ndim > 2 or not rows.size or rows.imag.any() or not np.isfinite(rows).all():
            raise malformed
        for row in rows.real.reshape(-1, len(columns)):
            bound = circuit.assign_parameters(row)
            bound.name = circuit.name
            yield bound
