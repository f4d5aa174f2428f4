"""The one walk over a ``QuantumCircuit``: it separates the structure from the angles.

The structure is hashable. Circuits that differ only in their angles, bound or not, have equal
structures and so share one compilation, as long as the same angles are equal or Clifford.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import (
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlledGate,
    Gate,
    Instruction,
    ParameterExpression,
    QuantumCircuit,
)
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info.operators.predicates import is_unitary_matrix

from qiskit_weyl.circuits.evolution import LindbladEvolution, evolution_operations
from qiskit_weyl.circuits.gates import unitary_data
from qiskit_weyl.circuits.rotations import pauli_rotations
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.convert.instructions import instruction_channel
from qiskit_weyl.noise.layers import NOT_GATES
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.simulation.program.operations import (
    Angle,
    Operation,
    Rotation,
    Table,
    channel_operations,
    reset,
)

MAX_QUBITS = 100_000
MAX_GATES = 5_000_000
_MAX_MATRIX_QUBITS = 4
_MAX_NESTING = 100
_QUARTER_TURN = math.pi / 2


class Standard(NamedTuple):
    """One of Qiskit's standard gates, which :mod:`.gates` expands only when it is compiled."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[Angle, ...]


class Branches(NamedTuple):
    """The two bodies of an ``if`` on one classical bit."""

    clbit: int
    if_zero: tuple["Item", ...]
    if_one: tuple["Item", ...]


Part = Standard | Branches | Operation


class Item(NamedTuple):
    """An instruction as the noise model sees it (a ``Use``), and what it does."""

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    duration: tuple[float, str] | None = None
    parts: tuple[Part, ...] = ()


class NeedsBindingError(WeylError):
    """A custom gate can be decomposed only once its parameters have values."""


@dataclass
class Reading:
    """A circuit's structure, and the number or expression in each of its slots."""

    num_qubits: int
    items: tuple[Item, ...] = ()
    slots: list[float | ParameterExpression] = field(default_factory=list)


def read_circuit(circuit: QuantumCircuit, model: WeylNoiseModel) -> Reading:
    """Read a circuit. A composite gate is opened, unless the model has noise for it as a whole."""
    if circuit.num_qubits > MAX_QUBITS or len(circuit.data) > MAX_GATES:
        raise _too_large()
    reader = _Reader(model)
    items = reader.items(circuit, range(circuit.num_qubits), range(circuit.num_clbits), 0)
    return Reading(circuit.num_qubits, tuple(items), reader.slots)


class _Reader:
    def __init__(self, model: WeylNoiseModel) -> None:
        self.slots: list[float | ParameterExpression] = []
        self._model = model
        self._count = 0
        self._numbers: dict[Any, Angle] = {}

    def items(
        self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], depth: int
    ) -> list[Item]:
        self._count += len(circuit.data)
        if self._count > MAX_GATES or depth > _MAX_NESTING:
            raise _too_large()
        place = dict(zip(circuit.qubits, qubits, strict=True))
        place.update(zip(circuit.clbits, clbits, strict=True))
        items = []
        for instruction in circuit.data:
            sites = tuple([place[qubit] for qubit in instruction.qubits])
            if instruction.is_standard_gate():
                name, params = instruction.name, instruction.params
                gate = Standard(name, sites, tuple(map(self._angle, params)) if params else ())
                items.append(Item(instruction.label or name, sites, (), None, (gate,)))
            else:
                items += self._other(instruction, sites, place, depth + 1)
        return items

    def _angle(self, value: Any) -> Angle:
        if isinstance(value, ParameterExpression) and value.parameters:
            return self._slot(value)
        # Equal numbers share a slot, so that the repeated gates of a Trotter circuit are equal.
        if (angle := self._numbers.get(value)) is None:
            number = real_angle(value)
            quarters = round(number / _QUARTER_TURN) * _QUARTER_TURN
            # A Clifford angle belongs to the structure, since it narrows the light cone.
            angle = Angle(quarters) if abs(number - quarters) < 1e-14 else self._slot(number)
            self._numbers[value] = angle
        return angle

    def _slot(self, value: float | ParameterExpression) -> Angle:
        self.slots.append(value)
        return Angle(0.0, ((len(self.slots) - 1, 1.0),))

    def _other(
        self, instruction: CircuitInstruction, qubits: tuple[int, ...], place: dict, depth: int
    ) -> list[Item]:
        operation, name = instruction.operation, instruction.name
        clbits = tuple(place[clbit] for clbit in instruction.clbits)
        if instruction.is_control_flow():
            return self._control_flow(operation, qubits, clbits, place, depth)
        # A subcircuit can have any name, also that of one of the instructions below.
        if type(operation) in (Gate, Instruction) and operation.definition is not None:
            return self._custom(operation, instruction.label or name, qubits, clbits, depth)
        if name in ("barrier", "measure"):
            return [Item(name, qubits, clbits)]
        if name == "reset":
            return [Item(name, qubits, parts=(reset(qubits[0]),))]
        if name == "delay":
            return [Item(name, qubits, duration=_duration(operation))]
        if name.startswith("save_") and type(operation).__module__.startswith("qiskit_aer"):
            return []
        if isinstance(operation, LindbladEvolution):
            return [self._evolution(operation, qubits)]
        if (channel := instruction_channel(operation)) is not None:
            return [Item("", qubits, parts=tuple(channel_operations(channel, qubits)))]
        if (rotations := pauli_rotations(operation, qubits)) is not None:
            # These gates label themselves with their operator, which must not hide their name.
            noisy = instruction.label and parts_of(self._model).has_channel(
                instruction.label, qubits
            )
            parts = tuple(Rotation(s, axes, self._angle(angle)) for s, axes, angle in rotations)
            return [Item(instruction.label if noisy else name, qubits, parts=parts)]
        return self._custom(operation, instruction.label or name, qubits, clbits, depth)

    def _evolution(self, evolution: LindbladEvolution, qubits: tuple[int, ...]) -> Item:
        if evolution.is_parameterized():
            raise NeedsBindingError("A LindbladEvolution has an unbound time. Assign it first.")
        # It brings its own noise, so a model that has none for it is no cause for a warning.
        name = evolution.label or evolution.name
        name = name if parts_of(self._model).has_channel(name, qubits) else ""
        return Item(name, qubits, parts=tuple(evolution_operations(evolution, qubits)))

    def _custom(
        self, gate: Any, name: str, qubits: tuple[int, ...], clbits: tuple[int, ...], depth: int
    ) -> list[Item]:
        # A gate from an OpenQASM 2 file offers a matrix, but it is a composite like any other.
        from_file = type(gate).__module__.startswith("qiskit.qasm2")
        has_matrix = hasattr(gate, "__array__") and not from_file
        unbound = any(
            isinstance(value, ParameterExpression) and value.parameters
            for value in getattr(gate, "params", ())
        )
        if has_matrix and not unbound and len(qubits) <= _MAX_MATRIX_QUBITS:
            return [Item(name, qubits, parts=_matrix_parts(gate, qubits))]
        inner = self.items(_definition(gate, unbound), qubits, clbits, depth)
        whole = has_matrix or isinstance(gate, ControlledGate)
        if not whole and (name in NOT_GATES or not parts_of(self._model).has_channel(name, qubits)):
            return inner
        if clbits:
            raise WeylError(
                f"The model has noise for {name!r}, which uses classical bits. Decompose it, and "
                "put the noise on its parts."
            )
        return [Item(name, qubits, parts=tuple(part for item in inner for part in item.parts))]

    def _control_flow(
        self, flow: Any, qubits: tuple[int, ...], clbits: tuple[int, ...], place: dict, depth: int
    ) -> list[Item]:
        if flow.name not in ("box", "if_else"):
            raise WeylError(
                f"The instruction {flow.name!r} is not supported. Unroll it, or write it with "
                "if_test on one classical bit."
            )
        bodies = [tuple(self.items(block, qubits, clbits, depth)) for block in flow.blocks]
        if flow.name == "box":
            return [Item("barrier", qubits), *bodies[0], Item("barrier", qubits)]
        clbit, value = _condition(flow.condition)
        met, unmet = bodies[0], bodies[1] if len(bodies) > 1 else ()
        branches = Branches(place[clbit], *((unmet, met) if value else (met, unmet)))
        return [Item("", qubits, (branches.clbit,), parts=(branches,))]


def real_angle(value: Any) -> float:
    """Return a gate's parameter as a finite real number."""
    number = complex(value)
    if abs(number.imag) > 1e-12 or not math.isfinite(number.real):
        raise WeylError(f"A gate has the angle {value}. Angles must be finite real numbers.")
    return number.real


def _matrix_parts(gate: Any, qubits: tuple[int, ...]) -> tuple[Table, ...]:
    matrix = np.asarray(gate.__array__(dtype=complex), dtype=complex)
    if matrix.shape != (2 ** len(qubits),) * 2 or not is_unitary_matrix(matrix, atol=1e-7):
        raise WeylError(
            f"The matrix of the gate {gate.name!r} is not a unitary on {len(qubits)} qubits. "
            "Correct it, or append a channel as qiskit.quantum_info.Kraus."
        )
    return (Table(qubits, unitary_data(matrix.tobytes(), len(qubits))),) if qubits else ()


def _definition(gate: Any, unbound: bool) -> QuantumCircuit:
    try:
        # A failed attempt could leave half a definition behind, which must not be the user's gate.
        definition = getattr(copy(gate) if unbound else gate, "definition", None)
        if definition is None:
            definition = None if unbound else _synthesised(gate)
        elif unbound:
            gate.definition = definition  # As Qiskit does, so that a random synthesis stays put.
    except (TypeError, ValueError, RuntimeError, AttributeError, QiskitError) as error:
        if not unbound:
            raise WeylError(f"The gate {gate.name!r} cannot be decomposed: {error}") from error
        definition = None
    if definition is None and unbound:
        raise NeedsBindingError(
            f"The gate {gate.name!r} has no definition in terms of its parameters. Give it one, "
            "or assign the parameters first."
        )
    if definition is None:
        raise WeylError(
            f"The instruction {gate.name!r} has no definition, and no matrix on at most "
            f"{_MAX_MATRIX_QUBITS} qubits. Give it one, or remove it from the circuit."
        )
    return definition


def _synthesised(operation: Any) -> QuantumCircuit | None:
    """Decompose an abstract operation, such as a Clifford, if the transpiler knows how."""
    from qiskit.transpiler.passes import HighLevelSynthesis

    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    circuit = HighLevelSynthesis(qubits_initially_zero=False)(circuit)
    return None if any(inner.operation == operation for inner in circuit.data) else circuit


def _duration(delay: Any) -> tuple[float, str]:
    duration = delay.params[0]
    if isinstance(duration, ParameterExpression) and duration.parameters:
        raise NeedsBindingError("A delay has an unbound duration. Assign it first.")
    if isinstance(duration, expr.Expr):
        raise WeylError("A delay has a stretch or an expression as its duration. Give a number.")
    return float(duration), delay.unit


def _condition(condition: Any) -> tuple[Clbit, bool]:
    """Return the one bit that a condition reads, and the value that meets it."""
    if isinstance(condition, expr.Unary) and condition.op.name in ("LOGIC_NOT", "BIT_NOT"):
        clbit, inverse = _condition(condition.operand)
        return clbit, not inverse
    target, value = (condition.var, 1) if isinstance(condition, expr.Var) else (None, 1)
    if isinstance(condition, tuple):
        target, value = condition
    if isinstance(target, ClassicalRegister) and len(target) == 1 and value in (0, 1):
        target = target[0]
    if not isinstance(target, Clbit):
        raise WeylError(
            "The instruction 'if_else' is supported only with a condition on one classical bit. "
            "Write the condition as if_test((clbit, value))."
        )
    return target, bool(value)


def _too_large() -> WeylError:
    return WeylError(
        f"The circuit is past the limits of {MAX_QUBITS:,} qubits, {MAX_GATES:,} gates and "
        f"{_MAX_NESTING} levels of nested gates. Split it, or leave out what is not measured."
    )
