"""The gates that a circuit uses, gathered into layers that can be learned at once."""

import warnings
from math import pi

from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.jobs import is_fake, needs_sampler
from qiskit_weyl.noise.layers import Use, find_layers
from qiskit_weyl.noise.parts import PlacedGate


class Inventory:
    """What a circuit on physical qubits uses.

    Attributes:
        gates: A gate to learn for each (name or label, qubits).
        virtual: The gates that the device declares free of time and error.
        qubits: The qubits that are acted on or measured.

    Raises:
        WeylError: If the circuit has an instruction whose noise cannot be learned.
    """

    def __init__(self, circuit: QuantumCircuit, backend: BackendV2) -> None:
        if not isinstance(circuit, QuantumCircuit):
            raise WeylError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
        self.gates: dict[PlacedGate, Gate] = {}
        self.virtual: set[PlacedGate] = set()
        self._uses: list[Use] = []
        passed = set()
        for instruction in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            if instruction.name in ("barrier", "measure", "reset", "delay") or not qubits:
                passed.add(instruction.name)
                self._uses.append(Use(instruction.name, qubits))
                continue
            key = instruction.label or instruction.name, qubits
            self._uses.append(Use(*key))
            if _is_virtual(backend, key):
                self.virtual.add(key)
            elif key not in self.gates:
                self.gates[key] = _representative(instruction, backend)
        busy = (use for use in self._uses if use.name not in ("barrier", "delay"))
        self.qubits = sorted({qubit for use in busy for qubit in use.qubits})
        if not self.qubits:
            raise WeylError(
                "The circuit has no gates or measurements, so there is no noise to learn."
            )
        if unlearned := sorted(passed & {"reset", "delay"}):
            warnings.warn(
                f"The noise of {' and '.join(unlearned)} is not learned. To take it from "
                "calibration data, use WeylNoiseModel.from_backend(backend).merge(learned).",
                WeylWarning,
                stacklevel=4,
            )

    def one_qubit_layers(self) -> list[list[PlacedGate]]:
        """Return the one-qubit gates, in as few layers as the busiest qubit allows."""
        return _pack(sorted(key for key in self.gates if len(key[1]) == 1))

    def two_qubit_layers(self, *, as_run: bool) -> list[list[PlacedGate]]:
        """Return the layers as the circuit runs them, or else each gate once in few layers."""
        layers = [list(layer) for layer in find_layers(self._uses)]
        if as_run:
            return layers
        ordered = [key for layer in layers for key in layer] + list(self.gates)
        return _pack(
            [key for key in dict.fromkeys(ordered) if len(key[1]) == 2 and key in self.gates]
        )

    def circuit(self, layer: list[PlacedGate], qubits: list[int]) -> QuantumCircuit:
        """Return a layer as a circuit whose qubit i is ``qubits[i]``."""
        circuit = QuantumCircuit(len(qubits))
        for key in layer:
            circuit.append(self.gates[key], [qubits.index(qubit) for qubit in key[1]])
        return circuit


def _pack(keys: list[PlacedGate]) -> list[list[PlacedGate]]:
    layers: list[tuple[list[PlacedGate], set[int]]] = []
    for key in keys:
        layer = next((layer for layer in layers if layer[1].isdisjoint(key[1])), None)
        if layer is None:
            layers.append(layer := ([], set()))
        layer[0].append(key)
        layer[1].update(key[1])
    return [gates for gates, _ in layers]


def _is_virtual(backend: BackendV2, key: PlacedGate) -> bool:
    name, qubits = key
    properties = backend.target[name].get(qubits) if name in backend.target else None
    return (
        len(qubits) == 1 and properties is not None and properties.duration == properties.error == 0
    )


def _representative(instruction: CircuitInstruction, backend: BackendV2) -> Gate:
    """Return the gate to learn. Noise goes by name, so a rotation can take a Clifford angle."""
    gate = instruction.operation
    if not isinstance(gate, Gate) or gate.num_qubits > 2:
        raise WeylError(
            f"The noise of {instruction.name!r} cannot be learned: it is not a gate on one or two "
            "qubits. Transpile the circuit for the backend, and remove any control flow."
        )
    if instruction.is_standard_gate() and gate.params:
        # IBM's devices take RZZ only up to a quarter turn.
        limited = gate.name == "rzz" and (needs_sampler(backend) or is_fake(backend))
        angles = [pi / 2 if limited else pi] * len(gate.params)
        return gate.base_class(*angles, label=gate.label)
    alone = QuantumCircuit(gate.num_qubits)
    alone.append(gate, alone.qubits)
    return alone.assign_parameters([pi] * alone.num_parameters).data[0].operation
