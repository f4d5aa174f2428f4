"""Checking circuits against a device's instruction set, before any of them is sent."""

from collections.abc import Iterable
from math import pi

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.backends import is_ibm

# The runtime allows this much beyond a quarter turn, for rounding.
MAX_RZZ_ANGLE = pi / 2 + 1e-10


def takes_angles(backend: BackendV2, name: str, angles: list[float]) -> bool:
    """Return whether a device takes one of its gates at these angles."""
    if name == "rzz" and is_ibm(backend) and not 0 < angles[0] <= MAX_RZZ_ANGLE:
        return False
    target = backend.target
    return not target.gate_has_angle_bounds(name) or target.supported_angle_bound(name, angles)


def check_circuits(circuits: Iterable[QuantumCircuit], backend: BackendV2) -> None:
    """Refuse circuits that would fail on an IBM device, or on its snapshot, after the queue.

    Other backends are held only to the bounds on angles that their targets declare, since a
    simulator runs more gates than its target names.
    """
    target, strict = backend.target, is_ibm(backend)
    if not strict and not target.has_angle_bounds():
        return
    for circuit in circuits:
        if strict and circuit.num_qubits > target.num_qubits:
            raise WeylError(
                f"A circuit has {circuit.num_qubits} qubits, but {backend.name} has only "
                f"{target.num_qubits}. Nothing was submitted. Transpile it for this backend."
            )
        for placed in instructions_as_written(circuit):
            name, qubits, angles = placed.instruction.name, placed.qubits, placed.instruction.params
            if strict and name != "barrier" and not target.instruction_supported(name, qubits):
                raise WeylError(
                    f"{backend.name} has no {name!r} on the qubits {list(qubits)}. Nothing was "
                    "submitted. Transpile the circuit for this backend."
                )
            if angles and name in target and not takes_angles(backend, name, angles):
                limit = " It takes only angles in (0, π/2]." if name == "rzz" and strict else ""
                raise WeylError(
                    f"{backend.name} cannot run {name!r} on the qubits {list(qubits)} at the "
                    f"angle {', '.join(f'{angle:.6g}' for angle in angles)}.{limit} Nothing was "
                    "submitted. Bind the angles first, and then transpile for this backend."
                )
