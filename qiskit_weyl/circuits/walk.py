"""The one walk over a ``QuantumCircuit``, shared by the estimator, counts, negativity and learning.

The walk opens composite gates and boxes, unrolls ``for`` loops, numbers the bits, and refuses what
nothing here supports. What is left are instructions as a noise model sees them, and conditionals::

    walk = Walk(keep_whole=lambda gate: gate.name in backend.target)
    for placed in both_branches(walk.over(circuit)):
        placed.name, placed.qubits, placed.instruction.operation

Simulation keeps a composite gate whole if the model has noise for it. Learning keeps whole the
gates that it is going to learn, and needs :func:`both_branches`, since either may run.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

from qiskit.circuit import (
    Barrier,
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
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparseObservable
from qiskit.synthesis import SuzukiTrotter

from qiskit_weyl.circuits.evolution import LindbladEvolution
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.layers import NOT_GATES

MAX_QUBITS = 100_000
MAX_GATES = 5_000_000
MAX_MATRIX_QUBITS = 4
_MAX_NESTING = 100

_CHANNELS = ("kraus", "superop", "quantum_channel")
_UNSUPPORTED = ("while_loop", "switch_case", "break_loop", "continue_loop", "store")


class PlacedInstruction(NamedTuple):
    """An instruction that stays whole, on the bits of the outermost circuit.

    Attributes:
        name: What its noise goes by: its label, or else its name. A barrier, a measurement, a reset
            and a delay always go by their names.
        qubits: The indices of its qubits.
        clbits: The indices of its classical bits.
        instruction: Qiskit's own record, whose ``operation`` is the gate.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    instruction: CircuitInstruction


class BoxStart(PlacedInstruction):
    """The barrier that stands for the start of a box.

    Attributes:
        annotations: The box's annotations.
    """

    annotations: Sequence[Any] = ()


class BoxEnd(PlacedInstruction):
    """The barrier that stands for the end of a box."""


class IfElse(NamedTuple):
    """Two bodies, of which the first runs if ``tested[k]`` holds bit k of ``value``, for all k.

    Each body holds what :meth:`Walk.over` yields.
    """

    qubits: tuple[int, ...]
    tested: tuple[int, ...]
    value: int
    bodies: tuple[Sequence[Any], ...]


class NeedsBindingError(WeylError):
    """A custom gate can be decomposed only once its parameters have values."""


class Walk:
    """A walk over one circuit. It counts the gates that it passes, to enforce the size limits.

    Standard gates, controlled gates, gates with a matrix, Pauli rotations and channels always stay
    whole. So does a gate that has no definition until its parameters have values.

    Args:
        keep_whole: Says whether any other composite gate stays whole. If not, the walk yields the
            instructions of its definition.
    """

    def __init__(self, keep_whole: Callable[[PlacedInstruction], bool]) -> None:
        self._keep_whole = keep_whole
        self._count = self._depth = 0

    def over(self, circuit: QuantumCircuit) -> Iterator[PlacedInstruction | IfElse]:
        """Yield a circuit's instructions in order.

        A box becomes its body between two barriers, a :class:`BoxStart` and a :class:`BoxEnd`.

        Raises:
            WeylError: If the circuit is too large, or holds something that is not supported.
        """
        if circuit.num_qubits > MAX_QUBITS:
            raise _too_large()
        return self._block(circuit, range(circuit.num_qubits), range(circuit.num_clbits))

    def inside(self, gate: PlacedInstruction) -> Iterator[PlacedInstruction | IfElse]:
        """Yield the instructions in the definition of a gate that stayed whole."""
        return self._block(_definition(gate.instruction.operation), gate.qubits, gate.clbits)

    def _block(
        self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
    ) -> Iterator[PlacedInstruction | IfElse]:
        self._count += len(circuit.data)
        if self._count > MAX_GATES or self._depth > _MAX_NESTING:
            raise _too_large()
        place = dict(zip(circuit.qubits, qubits, strict=True))
        place.update(zip(circuit.clbits, clbits, strict=True))
        self._depth += 1
        for instruction in circuit.data:
            sites = tuple([place[qubit] for qubit in instruction.qubits])
            name = instruction.label or instruction.name
            if instruction.is_standard_gate():
                # This runs for every gate, and is much quicker than the class's own constructor.
                yield tuple.__new__(PlacedInstruction, (name, sites, (), instruction))
                continue
            if instruction.is_directive() and instruction.name == "barrier":
                yield PlacedInstruction("barrier", sites, (), instruction)
                continue
            bits = tuple([place[clbit] for clbit in instruction.clbits])
            placed = PlacedInstruction(name, sites, bits, instruction)
            if instruction.is_control_flow():
                yield from self._control_flow(placed, place)
            else:
                yield from self._whole_or_opened(placed)
        self._depth -= 1

    def _whole_or_opened(self, placed: PlacedInstruction) -> Iterable[PlacedInstruction | IfElse]:
        operation, name = placed.instruction.operation, placed.instruction.name
        # A subcircuit can have any name, also that of one of the instructions below.
        if not is_subcircuit(operation):
            if name in NOT_GATES:
                return [PlacedInstruction(name, *placed[1:])]
            if name in _UNSUPPORTED:
                raise _unsupported(name)
            if name.startswith("save_") and type(operation).__module__.startswith("qiskit_aer"):
                return []
            if name in _CHANNELS or isinstance(operation, ControlledGate | LindbladEvolution):
                return [placed]
            if has_matrix(operation) or is_pauli_rotations(operation):
                return [placed]
        if placed.name not in NOT_GATES and self._keep_whole(placed):
            return [placed]
        try:
            return self.inside(placed)
        except NeedsBindingError:
            return [placed]

    def _control_flow(
        self, placed: PlacedInstruction, place: dict
    ) -> Iterator[PlacedInstruction | IfElse]:
        flow, qubits = placed.instruction.operation, placed.qubits
        if flow.name == "box":
            barrier = CircuitInstruction(Barrier(len(qubits)), placed.instruction.qubits)
            start = BoxStart("barrier", qubits, (), barrier)
            start.annotations = flow.annotations
            yield start
            yield from self._block(flow.body, qubits, placed.clbits)
            yield BoxEnd("barrier", qubits, (), barrier)
        elif flow.name == "for_loop":
            yield from self._unrolled(placed)
        elif flow.name == "if_else":
            tested, value, negated = _condition(flow.condition)
            bodies = [list(self._block(block, qubits, placed.clbits)) for block in flow.blocks]
            met, unmet = bodies[0], bodies[1] if len(bodies) > 1 else []
            if negated:
                met, unmet = unmet, met
            if value >> len(tested):  # The register is too short ever to hold this value.
                yield from unmet
            else:
                yield IfElse(qubits, tuple([place[bit] for bit in tested]), value, (met, unmet))
        else:
            raise _unsupported(flow.name)

    def _unrolled(self, loop: PlacedInstruction) -> Iterator[PlacedInstruction | IfElse]:
        indices, variable, body = loop.instruction.operation.params
        if not isinstance(indices, Sequence) or isinstance(variable, expr.Expr):
            raise _unsupported("for_loop")
        varies = variable is not None and variable in body.parameters
        for turn, index in enumerate(indices):
            before = self._count
            self._count += not body.data  # An empty turn takes time too.
            bound = body.assign_parameters({variable: index}) if varies else body
            yield from self._block(bound, loop.qubits, loop.clbits)
            # All turns have one size, so the first shows whether the loop is too long.
            if self._count + (self._count - before) * (len(indices) - turn - 1) > MAX_GATES:
                raise _too_large()


def both_branches(walked: Iterable[PlacedInstruction | IfElse]) -> Iterator[PlacedInstruction]:
    """Yield every instruction that may run, with each conditional replaced by both its bodies.

    Barriers set each body apart, since noise is placed in it as in a circuit of its own.
    """
    for entry in walked:
        if isinstance(entry, PlacedInstruction):
            yield entry
            continue
        record = CircuitInstruction(Barrier(len(entry.qubits)))
        yield (barrier := PlacedInstruction("barrier", entry.qubits, (), record))
        for body in entry.bodies:
            yield from both_branches(body)
            yield barrier


def instructions_as_written(circuit: QuantumCircuit) -> Iterator[PlacedInstruction]:
    """Yield every instruction that may run, with all composite gates kept whole."""
    return both_branches(Walk(keep_whole=lambda gate: True).over(circuit))


def is_subcircuit(operation: Any) -> bool:
    """Return whether an operation is just a named circuit, as ``to_instruction`` makes them."""
    return type(operation) in (Gate, Instruction) and operation.definition is not None


def has_matrix(gate: Any) -> bool:
    """Return whether a gate is defined by its matrix."""
    # A gate from an OpenQASM 2 file offers a matrix, but it is a composite like any other.
    return hasattr(gate, "__array__") and not type(gate).__module__.startswith("qiskit.qasm2")


def is_unbound(gate: Any) -> bool:
    """Return whether any of a gate's parameters has no value yet."""
    values = getattr(gate, "params", ())
    return any(isinstance(value, ParameterExpression) and value.parameters for value in values)


def is_pauli_rotations(gate: Any) -> bool:
    """Return whether a gate is, as a device would run it, a product of Pauli rotations."""
    if not isinstance(gate, PauliEvolutionGate):
        return gate.name == "pauli_product_rotation"
    # For projectors, Qiskit's own decomposition is far shorter than their sum of Paulis.
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = (t for p in parts if isinstance(p, SparseObservable) for t in p.to_sparse_list())
    paulis_only = all(set(letters) <= set("XYZ") for letters, _, _ in terms)
    return paulis_only and isinstance(gate.synthesis, SuzukiTrotter)


def _definition(gate: Any) -> QuantumCircuit:
    unbound = is_unbound(gate)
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
            f"{MAX_MATRIX_QUBITS} qubits. Give it one, or remove it from the circuit."
        )
    return definition


def _synthesised(operation: Any) -> QuantumCircuit | None:
    """Decompose an abstract operation, such as a Clifford, if the transpiler knows how."""
    from qiskit.transpiler.passes import HighLevelSynthesis

    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    circuit = HighLevelSynthesis(qubits_initially_zero=False)(circuit)
    return None if any(inner.operation == operation for inner in circuit.data) else circuit


def _condition(condition: Any) -> tuple[Sequence[Clbit], int, bool]:
    """Return the bits that a condition reads, the value it compares with, and whether it is ≠."""
    if isinstance(condition, expr.Unary) and condition.op.name in ("LOGIC_NOT", "BIT_NOT"):
        bits, value, negated = _condition(condition.operand)
        return bits, value, not negated
    target, value = condition if isinstance(condition, tuple) else (None, 1)
    if isinstance(condition, expr.Var):
        target = condition.var
    if isinstance(target, Clbit):
        return [target], int(bool(value)), False
    if isinstance(target, ClassicalRegister) and len(target):
        return target, int(value), False
    raise WeylError(
        "The instruction 'if_else' is supported only with a condition on one classical bit or on "
        "the value of a register. Write it as if_test((clbit, value)) or "
        "if_test((register, value))."
    )


def _unsupported(name: str) -> WeylError:
    return WeylError(
        f"The instruction {name!r} is not supported. Write it with if_test, or with a for_loop "
        "over fixed numbers that runs to its end."
    )


def _too_large() -> WeylError:
    return WeylError(
        f"The circuit is past the limits of {MAX_QUBITS:,} qubits, {MAX_GATES:,} gates and "
        f"{_MAX_NESTING} levels of nested gates. Split it, or leave out what is not measured."
    )
