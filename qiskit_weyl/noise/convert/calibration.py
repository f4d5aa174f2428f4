"""A model from a backend's calibration data, by the formulas of Aer's ``from_backend``."""

from functools import partial
from math import inf, isclose
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Gate, Measure
from qiskit.providers import BackendV2

from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.convert.mid_circuit import plain_name, readout_name
from qiskit_weyl.noise.parts import GateChannels, NoiseParts, Readout, readout_matrix
from qiskit_weyl.noise.placement import bit_flip
from qiskit_weyl.noise.relaxation import Relaxation


def parts_from_calibration(backend: BackendV2) -> NoiseParts:
    """Read a backend's errors and times now, and build each gate's channel on first use."""
    target = backend.target
    # IBM's backends have this beside their target.
    calibration = backend.properties() if callable(getattr(backend, "properties", None)) else None
    relaxation = {
        qubit: _relaxation(properties.t1, properties.t2)
        for qubit, properties in enumerate(target.qubit_properties or ())
        if properties is not None and (properties.t1 or properties.t2)
    }
    gates: dict = {}
    for gate, places in target.items():
        operation = target.operation_from_name(gate)
        if isinstance(operation, Measure):
            continue
        for qubits, properties in (places or {}).items():
            if properties is None:
                continue
            if plain_name(operation) == "measure":
                # As for a plain measurement, the readout error includes the decay while it lasts.
                if properties.error is not None:
                    gates[readout_name(gate), qubits] = partial(bit_flip, properties.error)
                continue
            error = properties.error if isinstance(operation, Gate) else None
            decays = properties.duration and any(qubit in relaxation for qubit in qubits or ())
            if error or decays:
                sites = qubits or [None] * operation.num_qubits
                times = [relaxation.get(qubit, Relaxation()) for qubit in sites]
                seconds = properties.duration or 0.0
                gates[gate, qubits] = partial(_gate_channel, error or 0.0, seconds, times)
    return NoiseParts(
        gates=GateChannels(gates),
        readout={
            None if qubits is None else qubits[0]: readout
            for qubits, properties in (target.get("measure") or {}).items()
            if (readout := _readout(properties, _qubit_calibration(calibration, qubits)))
            is not None
        },
        relaxation=relaxation,
        dt=target.dt or None,
        provenance={"source": "calibration", "backend": backend.name},
    )


def _relaxation(t1: float | None, t2: float | None) -> Relaxation:
    # Calibrations measure T1 and T2 at different times, so T2 can come out above its bound.
    return Relaxation(t1 or inf, min(t2 or inf, 2 * (t1 or inf)))


def _gate_channel(error: float, seconds: float, times: list[Relaxation]) -> Channel:
    """Return relaxation, after as much depolarizing as it takes to reach the reported error.

    In dimension d, relaxation with the transfer matrix T has the average gate fidelity
    F = (tr T / d + 1) / (d + 1). Depolarizing of strength λ lowers that by λ (d F − 1) / d, and is
    a channel up to λ = d² / (d² − 1).
    """
    matrix: NDArray = np.ones((1, 1))
    for qubit in times:
        matrix = np.kron(qubit.matrix(seconds), matrix)
    dim = 2 ** len(times)
    fidelity = (np.trace(matrix) / dim + 1) / (dim + 1)
    if error > 1 - fidelity:
        # A dead gate reports the error 1, which no channel has.
        missing = min(error, dim / (dim + 1)) - (1 - fidelity)
        strength = dim * missing / max(dim * fidelity - 1, 1e-300)
        matrix[:, 1:] *= 1 - min(strength, dim**2 / (dim**2 - 1))
    return Channel(matrix)


def _qubit_calibration(calibration: Any, qubits: tuple[int, ...] | None) -> dict[str, float]:
    """Return the values by name that a backend's properties list for a measured qubit."""
    listed = getattr(calibration, "qubits", ())
    if qubits is None or qubits[0] >= len(listed):
        return {}
    return {entry.name: entry.value for entry in listed[qubits[0]]}


def _readout(properties: Any, calibrated: dict[str, float]) -> Readout | None:
    """Return the errors of 0 and 1 where they are known, else the target's one error for both."""
    error = getattr(properties, "error", None) or 0.0
    names = "prob_meas1_prep0", "prob_meas0_prep1"
    # A target whose error differs from the calibration's has been edited, and the edit counts.
    current = isclose(calibrated.get("readout_error", error), error)
    if not current or not all(name in calibrated for name in names):
        calibrated = {}
    up, down = (getattr(properties, name, calibrated.get(name, error)) or 0.0 for name in names)
    return Readout(readout_matrix(up, down)) if up or down else None
