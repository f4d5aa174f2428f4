"""Sequences as Qiskit circuits, written directly in a device's gates.

The transpiler sees the layer once and the sequences never. That is faster, and no optimisation can
remove a twirl.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import transpile
from qiskit.circuit import Barrier, CircuitInstruction, Gate, Measure, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import NAMED_GATES, spell
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import Twirl
from qiskit_weyl.learning.hardware.jobs import is_aer

INSERTION_LABEL = "weyl_insertion"


class CircuitWriter:
    """Writes the circuits of one design, on abstract qubits or on a device.

    Args:
        layer: The operation.
        design: Its design.
        qubits: Where the layer's qubits go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.
    """

    def __init__(
        self,
        layer: QuantumCircuit,
        design: Design,
        qubits: Sequence[int],
        backend: BackendV2 | None = None,
    ) -> None:
        target = None if backend is None else backend.target
        self._design = design
        self._empty = QuantumCircuit(_width(target, qubits), len(qubits))
        wires = [self._empty.qubits[qubit] for qubit in qubits]
        self._barrier = CircuitInstruction(Barrier(len(wires)), wires)
        self._step = [*self._place(layer, qubits, backend), self._barrier]
        own = {instruction.name for instruction in self._step}
        if design.undo:
            self._step += [*self._place(_labelled_inverse(layer), qubits, backend), self._barrier]
        self._words = np.empty((len(wires), 24), dtype=object)
        for site, wire in enumerate(wires):
            for number, word in enumerate(_spelling(backend, target, qubits[site], own)):
                self._words[site, number] = [CircuitInstruction(gate, (wire,)) for gate in word]
        self._measure = [
            CircuitInstruction(Measure(), (wire,), (clbit,))
            for wire, clbit in zip(wires, self._empty.clbits, strict=True)
        ]

    def write(self, twirl: Twirl) -> QuantumCircuit:
        """Return the circuit of one sequence."""
        reference = self._design.settings[twirl.setting].kind == "reference"
        prepare, *twirls, rotate = self._layers(twirl.cliffords(self._design))
        instructions = [*chain.from_iterable(prepare), self._barrier]
        for words in twirls:
            instructions += [] if reference else self._step
            instructions += chain.from_iterable(words)
            instructions.append(self._barrier)
        instructions += [*chain.from_iterable(rotate), self._barrier, *self._measure]
        circuit = self._empty.copy_empty_like(f"weyl_rb_{twirl.setting}_{twirl.length}")
        circuit.metadata = twirl.to_metadata()
        for instruction in instructions:
            # Qiskit's documented fast path, for instructions that are known to be valid.
            circuit._append(instruction)
        return circuit

    def _layers(self, cliffords: NDArray) -> list[Any]:
        return self._words[np.arange(len(self._words)), cliffords].tolist()

    def _place(
        self, layer: QuantumCircuit, qubits: Sequence[int], backend: BackendV2 | None
    ) -> list[CircuitInstruction]:
        placed = self._empty.compose(layer, qubits)
        if backend is None:
            return list(placed.data)
        target, instructions = backend.target, []
        noise = backend.options.noise_model if is_aer(backend) else None
        for instruction in placed.data:
            sites = tuple(placed.find_bit(qubit).index for qubit in instruction.qubits)
            name = instruction.label or instruction.name
            if target.instruction_supported(
                instruction.name, sites if _has_layout(target) else None
            ):
                instructions.append(instruction)
            elif noise and name in noise.noise_instructions and not _has_layout(target):
                # Translation would lose the noise that Aer has under this name.
                gate = UnitaryGate(Operator(instruction.operation), label=name)
                instructions.append(instruction.replace(operation=gate))
            else:
                instructions += [
                    CircuitInstruction(gate, [placed.qubits[site] for site in where])
                    for gate, where in _translate(instruction.operation, sites, target)
                ]
        return instructions


def _has_layout(target: Target) -> bool:
    """Return whether the target ties its gates to pairs of qubits, as a device does."""
    return any(len(qubits or ()) > 1 for qubits in target.qargs or ())


def _width(target: Target | None, qubits: Sequence[int]) -> int:
    if target is None or not _has_layout(target):
        return max(qubits) + 1
    if max(qubits) >= target.num_qubits:
        raise WeylError(
            f"physical_qubits has qubit {max(qubits)}, but the backend has {target.num_qubits}."
        )
    return target.num_qubits


def _translate(gate: Gate, sites: tuple[int, ...], target: Target) -> list[tuple[Gate, list[int]]]:
    """Return a gate that the device lacks in those that it has, on the same qubits."""
    circuit = QuantumCircuit(len(sites))
    circuit.append(gate, circuit.qubits)
    layout = list(sites) if _has_layout(target) else None
    try:
        native = transpile(
            circuit,
            target=target,
            initial_layout=layout,
            routing_method="none",
            optimization_level=0,
        )
    except QiskitError as error:
        raise WeylError(
            f"The backend cannot run {gate.name!r} on the qubits {list(sites)}. Choose "
            "physical_qubits that are coupled, and a gate that has a definition."
        ) from error
    physical = range(native.num_qubits) if layout else sites
    return [
        (part.operation, [physical[native.find_bit(qubit).index] for qubit in part.qubits])
        for part in native.data
    ]


def _spelling(
    backend: BackendV2 | None, target: Target | None, qubit: int, own: set[str]
) -> list[tuple[Gate, ...]]:
    """Spell the twirls without the gate under test if possible: its noise would be in both."""
    if target is None:
        return spell(NAMED_GATES, own)
    names = set(target.operation_names_for_qargs((qubit,)) if _has_layout(target) else target)
    if is_aer(backend) and not _has_layout(target) and own & {"sx", "rz"}:
        # Aer runs any named gate. Its target keeps to sx and rz only to steer the transpiler.
        names |= NAMED_GATES
    return spell(NAMED_GATES if names >= NAMED_GATES else names, own)


def _labelled_inverse(layer: QuantumCircuit) -> QuantumCircuit:
    """Return the inverse under a label of its own, so that a simulator gives it no noise."""
    inverse = layer.copy_empty_like()
    for instruction in reversed(layer.data):
        if instruction.name != "delay":
            gate = instruction.operation.inverse().to_mutable()
            gate.label = INSERTION_LABEL
            inverse.append(gate, instruction.qubits)
    return inverse
