"""A real device's target as JSON data, which a model keeps so that circuits are laid out alike.

The transpiler chooses qubits by the day's calibration, so a fake backend would choose others.
"""

from dataclasses import replace
from math import inf
from typing import Any

from qiskit.circuit import Instruction, get_control_flow_name_mapping
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target, TranspilerError

from qiskit_weyl import WeylError, WeylNoiseModel, WeylSamplerBackend
from qiskit_weyl.circuits.walk import MAX_QUBITS
from qiskit_weyl.learning.hardware.backends import default_rep_delay
from qiskit_weyl.noise.model import model_from_parts, parts_of


def take_snapshot(backend: BackendV2) -> dict[str, Any]:
    """Return a device's instructions, with a row of qubits, duration and error for each place."""
    instructions = {
        name: [
            [list(qubits), getattr(found, "duration", None), getattr(found, "error", None)]
            for qubits, found in places.items()
            if qubits is not None
        ]
        for name, places in backend.target.items()
    }
    return {
        "name": backend.name,
        "num_qubits": backend.num_qubits,
        "dt": backend.dt,
        "rep_delay": default_rep_delay(backend),
        # A list keeps its order in any JSON writer, and the transpiler breaks ties by that order.
        "instructions": [[name, rows] for name, rows in instructions.items()],
    }


def restore(snapshot: Any, model: WeylNoiseModel | None = None) -> WeylSamplerBackend:
    """Return a simulator with the name, the target and the timing of a snapshot's device."""
    simulator = WeylSamplerBackend(model)
    try:
        simulator.name, simulator._target = str(snapshot["name"]), _target(snapshot)
        simulator._rep_delay = snapshot["rep_delay"] and float(snapshot["rep_delay"])
    except (
        AttributeError,
        LookupError,
        OverflowError,
        TranspilerError,
        TypeError,
        ValueError,
    ) as error:
        raise WeylError(
            f"The target in the model's provenance is damaged ({error}). Write the model again "
            "with 'qiskit-weyl learn --resume', or name a fake backend with --backend."
        ) from error
    return simulator


def with_snapshot(model: WeylNoiseModel, snapshot: Any) -> WeylNoiseModel:
    """Return the model with a snapshot in its provenance, if there is one."""
    if snapshot is None:
        return model
    provenance = {**model.provenance, "target": snapshot}
    return model_from_parts(replace(parts_of(model), provenance=provenance))


def _target(snapshot: Any) -> Target:
    if not 0 < (width := snapshot["num_qubits"]) <= MAX_QUBITS:
        raise ValueError(f"it has {width} qubits")
    target = Target(num_qubits=width, dt=snapshot["dt"])
    known = get_standard_gate_name_mapping()
    for name, rows in snapshot["instructions"]:
        places = {tuple(qubits): InstructionProperties(*values) for qubits, *values in rows}
        if any(not 0 <= qubit < width for qubits in places for qubit in qubits):
            raise ValueError(f"{name} is on a qubit that it lacks")
        if not all(0 <= (value or 0) < inf for _, *values in rows for value in values):
            raise ValueError(f"{name} has a duration or an error that is negative or not finite")
        if any(len(set(qubits)) < max(len(qubits), 1) for qubits in places):
            raise ValueError(f"{name} is not on distinct qubits")
        if places:
            own = Instruction(name, len(rows[0][0]), 0, [])
            target.add_instruction(known.get(name, own), places, name=name)
        elif name in get_control_flow_name_mapping():
            target.add_instruction(get_control_flow_name_mapping()[name], name=name)
    return target
