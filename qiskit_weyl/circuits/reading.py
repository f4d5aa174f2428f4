"""What each instruction of a circuit does, with the structure kept apart from the angles.

The structure is hashable. Circuits that differ only in their angles, bound or not, have equal
structures and so share one compilation, as long as the same angles are equal or Clifford.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info.operators.predicates import is_unitary_matrix

from qiskit_weyl.circuits.definitions import (
    MAX_MATRIX_QUBITS,
    NeedsBindingError,
    has_matrix,
    is_pauli_rotations,
    is_subcircuit,
    is_unbound,
)
from qiskit_weyl.circuits.dynamic.branches import IfElse
from qiskit_weyl.circuits.evolution import LindbladEvolution, evolution_operations
from qiskit_weyl.circuits.gates import pauli_rotations, unitary_data
from qiskit_weyl.circuits.walk import BoxEnd, BoxStart, PlacedInstruction, Walk
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.convert.instructions import instruction_channel
from qiskit_weyl.noise.convert.mid_circuit import noise_name, plain_name
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.simulation.program.operations import (
    Angle,
    Operation,
    Rotation,
    Table,
    channel_operations,
    reset,
)

_QUARTER_TURN = math.pi / 2
_GROUPS = ("pauli", "balanced_pauli", "local_pauli", "phase")
_REMEDIES = {
    "samplomatic.inject_noise": (
        "It names noise that is given only when circuits are sampled. Remove it, and put the "
        "noise in the model, for instance with WeylNoiseModel.from_pauli_lindblad_map."
    ),
    "samplomatic.change_basis": (
        "The basis is given only when circuits are sampled. Remove it, and write the change of "
        "basis as gates or in the observable."
    ),
}


class BoxTwirl(NamedTuple):
    """The group of a ``Twirl`` annotation, and whether the dressing is on the box's left."""

    group: str
    left: bool


class BoxEdge(NamedTuple):
    """The part of a parsed barrier that makes it the start or the end of a box."""

    opens: bool
    twirl: BoxTwirl | None = None


class ParsedInstruction(NamedTuple):
    """An instruction as the noise model sees it, in the first four fields, and what it does.

    Attributes:
        name: What its noise goes by. It is empty if the instruction takes no noise.
        qubits: Its qubits.
        clbits: The classical bits that it reads or writes.
        duration: The (value, unit) of a delay.
        standard: The name of a standard gate, which is expanded only when it is compiled.
        angles: The parameters of a standard gate.
        parts: What any other instruction does. The bodies of an ``IfElse`` are parsed too.
            A barrier at which a box starts or ends has a ``BoxEdge``.
        mid_circuit: Whether it is a device's mid-circuit measurement, which is never a final one.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    duration: tuple[float, str] | None = None
    standard: str = ""
    angles: tuple[Angle, ...] = ()
    parts: tuple["Operation | ParsedInstruction | IfElse | BoxEdge", ...] = ()
    mid_circuit: bool = False


def box_edge(parsed: ParsedInstruction) -> BoxEdge | None:
    """Return the start or end of a box that an instruction stands for, if any."""
    return parsed.parts[0] if parsed.parts and isinstance(parsed.parts[0], BoxEdge) else None


class ParsedCircuit(NamedTuple):
    """A circuit's structure, the content of each slot of its angles, and its approximations."""

    num_qubits: int
    instructions: tuple[ParsedInstruction, ...]
    slots: list[float | ParameterExpression]
    warnings: list[str]


def read_circuit(
    circuit: QuantumCircuit, model: WeylNoiseModel, *, fixed_angles: bool = False
) -> ParsedCircuit:
    """Read a circuit. A composite gate is opened, unless the model has noise for it as a whole.

    With ``fixed_angles``, the angles are a part of the structure, and there are no slots.
    """
    reader = _Reader(model, fixed_angles)
    instructions = reader.parse(reader.walk.over(circuit))
    warnings = reader.walk.approximations.warnings
    return ParsedCircuit(circuit.num_qubits, instructions, reader.slots, warnings)


class _Reader:
    """Parses what the walk yields, and gives each angle a slot."""

    def __init__(self, model: WeylNoiseModel, fixed_angles: bool) -> None:
        self._parts, self._fixed_angles = parts_of(model), fixed_angles
        self._has_noise = self._parts.has_channel
        self._numbers: dict[Any, Angle] = {}
        self._standard: dict[tuple | None, ParsedInstruction] = {}
        self._open_boxes: list[BoxEdge] = []
        self.slots: list[float | ParameterExpression] = []
        self.walk = Walk(keep_whole=lambda gate: self._has_noise(gate.name, gate.qubits))

    def parse(self, walked: Iterable[PlacedInstruction | IfElse]) -> tuple[ParsedInstruction, ...]:
        parsed = []
        for entry in walked:
            if isinstance(entry, IfElse):
                parsed.append(self._conditional(entry))
                continue
            name, qubits, _, gate = entry
            if gate.is_standard_gate():
                # A gate that comes again is parsed once, unless each use needs slots of its own.
                key = None if gate.is_parameterized() else (name, qubits, gate.name, *gate.params)
                if key is None or (found := self._standard.get(key)) is None:
                    angles = tuple(map(self._angle, gate.params))
                    fields = name, qubits, (), None, gate.name, angles, (), False
                    found = tuple.__new__(ParsedInstruction, fields)  # Quicker, as in the walk.
                    self._standard[key] = found
                parsed.append(found)
            elif isinstance(entry, BoxStart):
                edge = BoxEdge(True, read_annotations(entry.annotations))
                self._open_boxes.append(edge)
                parsed.append(ParsedInstruction(name, qubits, parts=(edge,)))
            elif isinstance(entry, BoxEnd):
                self._open_boxes.pop()
                parsed.append(ParsedInstruction(name, qubits, parts=(BoxEdge(False),)))
            elif name == "barrier" and gate.is_directive():
                parsed.append(ParsedInstruction(name, qubits))
            else:
                parsed.append(self._other(entry))
        return tuple(parsed)

    def _angle(self, value: Any) -> Angle:
        if isinstance(value, ParameterExpression) and value.parameters:
            if self._fixed_angles:
                raise foreign_angle(value)
            return self._slot(value)
        # Equal numbers share a slot, so that the repeated gates of a Trotter circuit are equal.
        if (angle := self._numbers.get(value)) is None:
            number = real_angle(value)
            quarters = round(number / _QUARTER_TURN) * _QUARTER_TURN
            if abs(number - quarters) < 1e-14:
                # A Clifford angle belongs to the structure, since it narrows the light cone.
                angle = Angle(quarters)
            else:
                angle = Angle(number) if self._fixed_angles else self._slot(number)
            self._numbers[value] = angle
        return angle

    def _slot(self, value: float | ParameterExpression) -> Angle:
        self.slots.append(value)
        return Angle(0.0, ((len(self.slots) - 1, 1.0),))

    def _conditional(self, entry: IfElse) -> ParsedInstruction:
        bodies = tuple(map(self.parse, entry.bodies))
        used = (inner.clbits for body in bodies for inner in body)
        clbits = set(entry.condition.bits).union(*used)
        parts = (entry._replace(bodies=bodies),)
        return ParsedInstruction("", entry.qubits, tuple(sorted(clbits)), parts=parts)

    def _other(self, placed: PlacedInstruction) -> ParsedInstruction:
        """Parse an instruction that is not a standard gate."""
        name, qubits, clbits, instruction = placed
        operation = instruction.operation
        parts: Iterable[Operation | ParsedInstruction]
        if is_subcircuit(operation):
            parts = self._composite(placed)
        elif operation.name in ("barrier", "measure"):
            return ParsedInstruction(name, qubits, clbits)
        elif (plain := plain_name(operation)) is not None:
            name = noise_name(self._parts, operation.name, plain, qubits)
            if clbits:
                return ParsedInstruction(name, qubits, clbits, mid_circuit=True)
            parts = [reset(qubits[0])]
        elif operation.name == "delay":
            return ParsedInstruction(name, qubits, duration=_duration(operation))
        elif operation.name == "reset":
            parts = [reset(qubits[0])]
        elif isinstance(operation, LindbladEvolution):
            if any(box.twirl for box in self._open_boxes):
                raise WeylError(
                    "A box with Twirl holds a LindbladEvolution, which a twirl cannot pass. Move "
                    "it out of the box."
                )
            if is_unbound(operation):
                raise NeedsBindingError("A LindbladEvolution has an unbound time. Assign it first.")
            # It brings its own noise, so a model that has none for it is no cause for a warning.
            name = name if self._has_noise(name, qubits) else ""
            parts = evolution_operations(operation, qubits)
        elif (channel := instruction_channel(operation)) is not None:
            name, parts = "", channel_operations(channel, qubits)
        elif is_pauli_rotations(operation):
            # These gates label themselves with their operator, which must not hide their name.
            name = name if self._has_noise(name, qubits) else operation.name
            rotations = pauli_rotations(operation, qubits)
            parts = [Rotation(sites, axis, self._angle(angle)) for sites, axis, angle in rotations]
        elif len(qubits) <= MAX_MATRIX_QUBITS and has_matrix(operation):
            unbound = is_unbound(operation)
            parts = self._composite(placed) if unbound else _unitary(operation, qubits)
        else:
            parts = self._composite(placed)
        return ParsedInstruction(name, qubits, parts=tuple(parts))

    def _composite(self, gate: PlacedInstruction) -> tuple[ParsedInstruction, ...]:
        inner = self.parse(self.walk.inside(gate))
        if gate.clbits:
            raise WeylError(
                f"The model has noise for {gate.name!r}, which uses classical bits. Decompose it, "
                "and put the noise on its parts."
            )
        return inner


def real_angle(value: Any) -> float:
    """Return a gate's parameter as a finite real number."""
    number = complex(value)
    if abs(number.imag) > 1e-12 or not math.isfinite(number.real):
        raise WeylError(f"A gate has the angle {value}. Angles must be finite real numbers.")
    return number.real


def foreign_angle(angle: ParameterExpression) -> WeylError:
    """Return the error for an angle whose parameters the circuit does not know."""
    return WeylError(
        f"A custom gate's definition has the angle {angle}, whose parameters are not the gate's "
        "own. Add them to the gate's `params`."
    )


def read_annotations(annotations: Iterable[Any]) -> BoxTwirl | None:
    """Return a box's twirl, if it has one. Annotations of other packages have no effect.

    Annotations are recognised by their namespace, so samplomatic is never imported.

    Raises:
        WeylError: If an annotation of samplomatic asks for something that is not simulated.
    """
    twirl = None
    for annotation in annotations:
        namespace = annotation.namespace
        if namespace == "samplomatic.twirl":
            if twirl is not None:
                raise WeylError("A box has two Twirl annotations. Remove one.")
            twirl = BoxTwirl(annotation.group.value, annotation.dressing.value == "left")
            if twirl.group not in _GROUPS:
                raise WeylError(
                    f"A box's Twirl has the group {twirl.group!r}, which is not simulated. "
                    f"Use one of {', '.join(map(repr, _GROUPS))}."
                )
        elif namespace.startswith("samplomatic") and namespace != "samplomatic.tag":
            remedy = "Remove it, or simulate circuits that samplomatic has sampled."
            raise WeylError(
                f"A box has the annotation {type(annotation).__name__}, which is not simulated. "
                + _REMEDIES.get(namespace, remedy)
            )
    return twirl


def _unitary(gate: Any, qubits: tuple[int, ...]) -> list[Table]:
    matrix = np.asarray(gate.__array__(dtype=complex), dtype=complex)
    if matrix.shape != (2 ** len(qubits),) * 2 or not is_unitary_matrix(matrix, atol=1e-7):
        raise WeylError(
            f"The matrix of the gate {gate.name!r} is not a unitary on {len(qubits)} qubits. "
            "Correct it, or append a channel as qiskit.quantum_info.Kraus."
        )
    return [Table(qubits, unitary_data(matrix.tobytes(), len(qubits)))] if qubits else []


def _duration(delay: Any) -> tuple[float, str]:
    duration = delay.params[0]
    if is_unbound(delay):
        raise NeedsBindingError("A delay has an unbound duration. Assign it first.")
    if isinstance(duration, expr.Expr):
        raise WeylError("A delay has a stretch or an expression as its duration. Give a number.")
    return float(duration), delay.unit
