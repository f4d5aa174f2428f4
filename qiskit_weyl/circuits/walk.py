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
from functools import partial
from typing import Any, NamedTuple

from qiskit.circuit import Barrier, CircuitInstruction, ControlledGate, QuantumCircuit, Reset, Store
from qiskit.circuit.classical import expr

from qiskit_weyl.circuits.approximations import Approximations
from qiskit_weyl.circuits.definitions import (
    NeedsBindingError,
    definition_of,
    has_matrix,
    is_pauli_rotations,
    is_subcircuit,
)
from qiskit_weyl.circuits.dynamic.branches import UNSUPPORTED, IfElse, conditionals, why_unsupported
from qiskit_weyl.circuits.dynamic.expressions import ConditionLogic
from qiskit_weyl.circuits.dynamic.variables import Variables
from qiskit_weyl.circuits.evolution import LindbladEvolution
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.convert.mid_circuit import plain_name
from qiskit_weyl.noise.layers import NOT_GATES

MAX_QUBITS = 100_000
MAX_GATES = 5_000_000
_MAX_NESTING = 100

_CHANNELS = ("kraus", "superop", "quantum_channel")


class PlacedInstruction(NamedTuple):
    """An instruction that stays whole, on the bits of the outermost circuit.

    Attributes:
        name: What its noise goes by: its label, or else its name. A barrier, a measurement, a reset
            and a delay always go by their names, and a device's variant of one, such as
            ``measure_2``, by the plain name.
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


class Walk:
    """A walk over one circuit. It counts the gates that it passes, to enforce the size limits.

    Standard gates, controlled gates, gates with a matrix, Pauli rotations and channels always stay
    whole. So does a gate that has no definition until its parameters have values.

    Args:
        keep_whole: Says whether any other composite gate stays whole. If not, the walk yields the
            instructions of its definition.

    Attributes:
        approximations: The gates so far whose decomposition is not exact.
    """

    def __init__(self, keep_whole: Callable[[PlacedInstruction], bool]) -> None:
        self._keep_whole = keep_whole
        self._count = self._depth = 0
        self._variables = Variables()
        self.approximations = Approximations()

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
        return self._block(definition_of(gate.instruction.operation), gate.qubits, gate.clbits)

    def _block(
        self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
    ) -> Iterator[PlacedInstruction | IfElse]:
        self._count += len(circuit.data)
        if self._count > MAX_GATES or self._depth > _MAX_NESTING:
            raise _too_large()
        place = dict(zip(circuit.qubits, qubits, strict=True))
        place.update(zip(circuit.clbits, clbits, strict=True))
        self._depth += 1
        placed_qubits: dict[tuple, tuple[int, ...]] = {}
        for instruction in circuit.data:
            if (sites := placed_qubits.get(own := instruction.qubits)) is None:
                sites = placed_qubits[own] = tuple([place[qubit] for qubit in own])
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
            elif instruction.name == "store" and isinstance(store := instruction.operation, Store):
                ConditionLogic(place, self._variables).store(store.lvalue, store.rvalue)
            else:
                if bits:
                    self._variables.overwrite(bits)
                yield from self._whole_or_opened(placed)
        self._depth -= 1

    def _whole_or_opened(self, placed: PlacedInstruction) -> Iterable[PlacedInstruction | IfElse]:
        operation, name = placed.instruction.operation, placed.instruction.name
        # A subcircuit can have any name, also that of one of the instructions below.
        if not is_subcircuit(operation):
            if name in NOT_GATES:
                return [PlacedInstruction(name, *placed[1:])]
            if (plain := plain_name(operation)) is not None:
                return _variant(placed, plain)
            if name in UNSUPPORTED:
                raise WeylError(why_unsupported(name))
            if name.startswith("save_") and type(operation).__module__.startswith("qiskit_aer"):
                return []
            self.approximations.note(operation)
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
        elif flow.name in ("if_else", "switch_case"):
            logic = ConditionLogic(place, self._variables)
            yield from conditionals(flow, qubits, logic, partial(self._bodies, placed))
        else:
            raise WeylError(why_unsupported(flow.name))

    def _bodies(self, flow: PlacedInstruction, blocks: Sequence[QuantumCircuit]) -> list[list]:
        return self._variables.branches(
            blocks, lambda block: list(self._block(block, flow.qubits, flow.clbits))
        )

    def _unrolled(self, loop: PlacedInstruction) -> Iterator[PlacedInstruction | IfElse]:
        indices, variable, body = loop.instruction.operation.params
        if not isinstance(indices, Sequence):
            raise WeylError(why_unsupported("for_loop"))
        classical = isinstance(variable, expr.Var)
        varies = variable is not None and not classical and variable in body.parameters
        for turn, index in enumerate(indices):
            before = self._count
            self._count += not body.data  # An empty turn takes time too.
            if classical:
                value = expr.Value(int(index), variable.type)
                ConditionLogic({}, self._variables).store(variable, value)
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


def _variant(placed: PlacedInstruction, plain: str) -> Iterator[PlacedInstruction]:
    """Yield a device's own measurement or reset. ``measure_reset`` is one after the other."""
    yield placed._replace(name=plain)
    if placed.instruction.name.startswith("measure_reset"):
        record = CircuitInstruction(Reset(), placed.instruction.qubits)
        yield PlacedInstruction("reset", placed.qubits, (), record)


def _too_large() -> WeylError:
    return WeylError(
        f"The circuit is past the limits of {MAX_QUBITS:,} qubits, {MAX_GATES:,} gates and "
        f"{_MAX_NESTING} levels of nested gates. Split it, or leave out what is not measured."
    )
