"""The circuits to validate on: what is predicted, and what is sent to the device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import BoxOp, ClassicalRegister, Gate, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.circuits.walk import BoxEnd, BoxStart, IfElse, PlacedInstruction, Walk
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.backends import native_gates, simulates_noise_of
from qiskit_weyl.noise.parts import NoiseParts
from qiskit_weyl.validation.angles import draw_angles
from qiskit_weyl.validation.randomizations import Randomizations, randomize, twirled_qubits

_Operations = list[tuple[Any, Sequence[int]]]


class Run(NamedTuple):
    """One circuit at one set of angles, in each of its randomizations.

    Attributes:
        circuit: What the model predicts, with parameters for the twirls and no measurements.
        values: The values of those in each randomization.
        sent: The same circuits, as the device runs them.
        supports: The qubits of each product of Z.
        signs: For each randomization, the sign that the twirl gives to each product.
    """

    circuit: QuantumCircuit
    values: NDArray[np.float64]
    sent: list[QuantumCircuit]
    supports: list[tuple[int, ...]]
    signs: NDArray[np.int64]


def make_runs(
    circuits: Any,
    parts: NoiseParts,
    backend: BackendV2,
    num_samples: int,
    num_randomizations: int,
    rng: np.random.Generator,
) -> list[Run]:
    """Bind random angles, draw the twirls of boxes, and write the circuits for the device."""

    def has_noise(gate: PlacedInstruction) -> bool:
        key = gate.name, gate.qubits
        return parts.has_channel(*key) or simulates_noise_of(backend, *key)

    def on_device(placed: PlacedInstruction) -> _Operations:
        """Send a custom gate with noise of its own as learning does, and all else unchanged."""
        record = placed.instruction
        custom = not record.is_standard_gate() and isinstance(record.operation, Gate)
        if custom and has_noise(placed):
            return native_gates(record.operation, placed.qubits, backend)
        return [(record.operation, placed.qubits)]

    def keep_whole(gate: PlacedInstruction) -> bool:
        return has_noise(gate) or gate.instruction.name in backend.target

    runs = []
    for circuit in _bind(circuits, Walk(keep_whole), backend, num_samples, rng):
        body, drawn = _body(circuit, Walk(keep_whole)), Randomizations.plain(circuit)
        supports, width = _supports(body), circuit.num_qubits
        if twirled := twirled_qubits(body):
            drawn = randomize(circuit, twirled, num_randomizations, rng)
            body = _body(drawn.template, Walk(keep_whole))
        measured = _measured(width, body, on_device, [s[0] for s in supports if len(s) == 1])
        sent = [measured.assign_parameters(row) for row in drawn.values]
        flips = np.column_stack([drawn.flips[:, list(sites)].sum(axis=1) for sites in supports])
        runs.append(Run(_with_boxes(width, body), drawn.values, sent, supports, (-1) ** flips))
    return runs


def _bind(
    circuits: Any, walk: Walk, backend: BackendV2, num_samples: int, rng: np.random.Generator
) -> list[QuantumCircuit]:
    given = list(circuits) if isinstance(circuits, Sequence) else [circuits]
    if not given or not all(isinstance(circuit, QuantumCircuit) for circuit in given):
        raise WeylError("circuits must be a QuantumCircuit, or a list of them that is not empty.")
    return [
        circuit.assign_parameters(values)
        for circuit in given
        for values in (
            draw_angles(circuit, walk, backend, num_samples, rng) if circuit.parameters else [[]]
        )
    ]


def _body(circuit: QuantumCircuit, walk: Walk) -> list[PlacedInstruction]:
    """Return the instructions that the device runs, without the final measurements and barriers."""
    body: list[PlacedInstruction] = []
    busy: set[int] = set()
    for placed in reversed(list(walk.over(circuit))):
        if isinstance(placed, IfElse):
            raise WeylError(
                "A circuit to validate on can measure only at its end. Remove its if_test."
            )
        final = placed.name in ("measure", "barrier") and busy.isdisjoint(placed.qubits)
        if not final or isinstance(placed, BoxStart | BoxEnd):
            body.append(placed)
            busy.update(() if placed.name == "barrier" else placed.qubits)
    if not _supports(body) or any(placed.clbits for placed in body):
        raise WeylError("A circuit to validate on needs gates, and can measure only at its end.")
    return body[::-1]


def _supports(body: list[PlacedInstruction]) -> list[tuple[int, ...]]:
    """Return each qubit that is acted on, and then each pair that shares a gate."""
    places = {tuple(sorted(p.qubits)) for p in body if p.name not in ("barrier", "delay")}
    singles = {(qubit,) for place in places for qubit in place}
    return sorted(singles) + sorted(place for place in places if len(place) == 2)


def _with_boxes(width: int, body: list[PlacedInstruction]) -> QuantumCircuit:
    """Return the circuit of a body. Its boxes are put back, since they are its layers."""
    # The circuit and each box that is open, with the place that each physical qubit has there.
    scopes = [(QuantumCircuit(width), {qubit: qubit for qubit in range(width)})]
    for placed in body:
        if isinstance(placed, BoxStart):
            places = {qubit: k for k, qubit in enumerate(placed.qubits)}
            scopes.append((QuantumCircuit(len(places)), places))
            continue
        closes = isinstance(placed, BoxEnd)
        operation = BoxOp(scopes.pop()[0]) if closes else placed.instruction.operation
        circuit, places = scopes[-1]
        circuit.append(operation, [places[qubit] for qubit in placed.qubits])
    return scopes[0][0]


def _measured(
    width: int,
    body: list[PlacedInstruction],
    write: Callable[[PlacedInstruction], _Operations],
    qubits: list[int],
) -> QuantumCircuit:
    """Return the operations that ``write`` gives for each instruction, and then measurements."""
    circuit = QuantumCircuit(width)
    for placed in body:
        for operation, own in write(placed):
            circuit.append(operation, own)
    circuit.add_register(ClassicalRegister(len(qubits), "c"))
    circuit.barrier(qubits)
    circuit.measure(qubits, circuit.clbits)
    return circuit
