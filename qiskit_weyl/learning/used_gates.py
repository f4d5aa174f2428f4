"""The gates that a circuit uses, gathered into layers that can be learned at once."""

import warnings
from collections.abc import Iterable
from math import pi

from qiskit.circuit import Gate, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl import _checks
from qiskit_weyl.circuits.definitions import is_subcircuit
from qiskit_weyl.circuits.walk import BoxEnd, BoxStart, PlacedInstruction, Walk, both_branches
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.backends import is_ibm, simulates_noise_of
from qiskit_weyl.noise.convert.mid_circuit import plain_name
from qiskit_weyl.noise.layers import NOT_GATES, Use, find_layers
from qiskit_weyl.noise.parts import PlacedGate, undirected


class UsedGates:
    """What a circuit on physical qubits uses.

    Attributes:
        gates: A gate to learn for each (name or label, qubits).
        virtual: The gates that the device declares free of time and error.
        qubits: The qubits that are acted on or measured.

    Raises:
        WeylError: If the circuit has an instruction whose noise cannot be learned.
    """

    def __init__(self, circuit: QuantumCircuit, backend: BackendV2) -> None:
        _checks.instance("circuit", circuit, QuantumCircuit)
        self.gates: dict[PlacedGate, Gate] = {}
        self.virtual: set[PlacedGate] = set()
        # The uses outside all boxes, and then those of each box. A box is a barrier to the rest.
        self._scopes: list[list[Use]] = [[]]
        inside, variants = self._scopes[:], set()
        walk = Walk(keep_whole=lambda gate: _is_learned_whole(backend, gate))
        for placed in both_branches(walk.over(circuit)):
            key = placed.name, placed.qubits
            if isinstance(placed, BoxEnd):
                inside.pop()
            inside[-1].append(Use(*key))
            if isinstance(placed, BoxStart):
                inside.append([])
                self._scopes.append(inside[-1])
            record = placed.instruction
            if record.name in NOT_GATES or not placed.qubits or key in self.gates:
                continue
            if placed.name in NOT_GATES and plain_name(record.operation):
                variants.add(record.name)
                continue
            if not record.is_standard_gate():
                walk.approximations.note(record.operation, within=True)
            if is_virtual(backend, key):
                self.virtual.add(key)
            else:
                self.gates[key] = _representative(placed, backend)
        self._uses = [use for scope in self._scopes for use in scope]
        busy = (use for use in self._uses if use.name not in ("barrier", "delay"))
        self.qubits = sorted({qubit for use in busy for qubit in use.qubits})
        if not self.qubits:
            raise WeylError(
                "The circuit has no gates or measurements, so there is no noise to learn."
            )
        for message in walk.approximations.warnings:
            warnings.warn(message, WeylWarning, stacklevel=4)
        skipped = {use.name for use in self._uses if use[:2] not in self.gates}
        if unlearned := sorted(skipped & {"reset", "delay"} | variants):
            warnings.warn(
                f"The noise of {' and '.join(unlearned)} is not learned. To take it from "
                "calibration data, use WeylNoiseModel.from_backend(backend).merge(learned).",
                WeylWarning,
                stacklevel=4,
            )

    def layers(self, *, as_run: bool) -> list[list[PlacedGate]]:
        """Return layers of two-qubit gates, and then of one-qubit gates, with each gate in one.

        With ``as_run``, the layers of two-qubit gates are those of the circuit instead. Either
        way, each box gives layers of its own, and they come first.
        """
        loose, *boxes = (find_layers(scope) for scope in self._scopes)
        boxed = [layer for box in boxes for layer in box]
        if as_run:
            distinct: dict[frozenset[PlacedGate], list[PlacedGate]] = {}
            for layer in [*boxed, *loose]:
                distinct.setdefault(frozenset(undirected(*key) for key in layer), list(layer))
            pairs = list(distinct.values())
        else:
            ordered = dict.fromkeys([*(key for layer in loose for key in layer), *self.gates])
            left = {key: key for key in ordered if len(key[1]) == 2 and key in self.gates}
            pairs = [[left.pop(key) for key in layer if key in left] for layer in boxed]
            pairs = [layer for layer in pairs if layer] + _pack(left)
        return pairs + _pack(sorted(key for key in self.gates if len(key[1]) == 1))

    def circuit(self, layer: list[PlacedGate], qubits: list[int]) -> QuantumCircuit:
        """Return a layer as a circuit whose qubit i is ``qubits[i]``."""
        circuit = QuantumCircuit(len(qubits))
        for key in layer:
            circuit.append(self.gates[key], [qubits.index(qubit) for qubit in key[1]])
        return circuit


def _is_learned_whole(backend: BackendV2, composite: PlacedInstruction) -> bool:
    """Return whether a composite instruction is learned as one gate, and not by its parts.

    That is so if it is a ``Gate`` on one or two qubits, or if the device knows it by its name. The
    learned model then has noise for it, so that the estimator keeps it whole too.
    """
    name, qubits, _, record = composite
    gate = record.operation
    # A gate without a definition is left to the walk, which refuses it as the estimator does.
    undefined = type(gate) is Gate and not is_subcircuit(gate)
    small = isinstance(gate, Gate) and len(qubits) <= 2 and not undefined
    return small or gate.name in backend.target or simulates_noise_of(backend, name, qubits)


def _pack(keys: Iterable[PlacedGate]) -> list[list[PlacedGate]]:
    """Put each gate into the first layer in which its qubits are free."""
    layers: list[tuple[list[PlacedGate], set[int]]] = []
    for key in keys:
        layer = next((layer for layer in layers if layer[1].isdisjoint(key[1])), None)
        if layer is None:
            layers.append(layer := ([], set()))
        layer[0].append(key)
        layer[1].update(key[1])
    return [gates for gates, _ in layers]


def is_virtual(backend: BackendV2, key: PlacedGate) -> bool:
    """Return whether the device declares a gate free of time and error."""
    name, qubits = key
    properties = backend.target[name].get(qubits) if name in backend.target else None
    return (
        len(qubits) == 1 and properties is not None and properties.duration == properties.error == 0
    )


def _representative(placed: PlacedInstruction, backend: BackendV2) -> Gate:
    """Return the gate to learn. Noise goes by name, so a rotation can take a Clifford angle."""
    gate = placed.instruction.operation
    if not isinstance(gate, Gate) or gate.num_qubits > 2:
        raise WeylError(
            f"The noise of {gate.name!r} cannot be learned: it is not a gate on one or two "
            "qubits. Transpile the circuit for the backend."
        )
    if placed.instruction.is_standard_gate() and gate.params:
        # IBM's devices take RZZ only up to a quarter turn.
        limited = gate.name == "rzz" and is_ibm(backend)
        angles = [pi / 2 if limited else pi] * len(gate.params)
        return gate.base_class(*angles, label=gate.label)
    alone = QuantumCircuit(gate.num_qubits)
    alone.append(gate, alone.qubits)
    return alone.assign_parameters([pi] * alone.num_parameters).data[0].operation
