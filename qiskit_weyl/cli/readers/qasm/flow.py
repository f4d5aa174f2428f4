"""Branches, loops and boxes, as Qiskit's control flow."""

from collections.abc import Callable, Sequence
from typing import Any

from qiskit.circuit import (
    CASE_DEFAULT,
    BoxOp,
    ClassicalRegister,
    ForLoopOp,
    IfElseOp,
    Parameter,
    QuantumCircuit,
    SwitchCaseOp,
)

from qiskit_weyl.circuits.walk import MAX_GATES
from qiskit_weyl.cli.readers.qasm.arithmetic import NeedsNumberError, UnknownAngle
from qiskit_weyl.cli.readers.qasm.blocks import InstructionBlock
from qiskit_weyl.cli.readers.qasm.conditions import MeasuredValue
from qiskit_weyl.cli.readers.qasm.limits import SizeTally, past_limit
from qiskit_weyl.cli.readers.qasm.scope import (
    ClassicalVariable,
    NameScope,
    as_duration,
    as_sequence,
    inclusive_range,
)
from qiskit_weyl.cli.readers.qasm.syntax import QasmStatement
from qiskit_weyl.exceptions import WeylError


class FlowBuilder:
    """Runs the statements that hold other statements.

    Args:
        scope: The program's names.
        tally: Its size.
        run: Runs one statement, which adds to :attr:`block`.

    Attributes:
        block: The block that is being written.
    """

    def __init__(
        self, scope: NameScope, tally: SizeTally, run: Callable[[QasmStatement], None]
    ) -> None:
        self._scope, self._tally, self._run = scope, tally, run
        self._assigned: list[ClassicalVariable] = []
        self._unrolled: dict[int, Any] = {}
        self._loop_count = 0
        self.block = InstructionBlock()

    def assign(self, variable: ClassicalVariable, node: Any) -> None:
        """Give a variable a value, which holds until the end of the branch."""
        scope = self._scope
        if scope.loops:
            raise NeedsNumberError("a later turn would see another value.")
        variable.value = scope.converted(variable.kind, variable.width, node)
        variable.assigned = scope.measurements
        scope.follows_bits |= isinstance(variable.value, MeasuredValue)
        self._assigned.append(variable)

    def inline(self, body: Sequence[QasmStatement], variable: Any = None) -> None:
        """Run statements that always run, perhaps with the name and value of a loop's variable."""
        with self._scope.block():
            if variable:
                self._scope.bind(*variable)
            for statement in body:
                self._run(statement)

    def branch(self, node: Any, bodies: list[Any]) -> None:
        """Run ``if`` and ``else``."""
        value = self._scope.test(node)
        if isinstance(value, MeasuredValue):
            blocks = [self._apart(body) for body in bodies]
            self._add(lambda *parts: IfElseOp(value.condition, *parts), blocks, value)
        elif value or len(bodies) > 1:
            self.inline(bodies[not value])

    def switch(self, node: Any, cases: list[Any]) -> None:
        """Run ``switch``."""
        value = self._scope.test(node)
        labels = [[self._scope.integer(label) for label in each] for each, _ in cases]
        listed = [label for each in labels for label in each]
        self._tally.expand(len(listed))
        if len(set(listed)) < len(listed) or not all(labels[:-1]):
            raise WeylError("the cases of a switch must differ, and its default must come last.")
        if not isinstance(value, MeasuredValue):
            chosen = [k for k, each in enumerate(labels) if value in each or not each]
            self.inline(cases[chosen[0]][1] if chosen else [])
            return
        # Qiskit refuses a case that the bits cannot hold.
        fitting = [[k for k in each if k >= 0 and k.bit_length() <= value.width] for each in labels]
        kept = [k for k, each in enumerate(labels) if fitting[k] or not each]
        values = [fitting[k] or [CASE_DEFAULT] for k in kept]
        if blocks := [self._apart(cases[k][1]) for k in kept]:
            self._add(
                lambda *parts: SwitchCaseOp(value.target, zip(values, parts, strict=True)),
                blocks,
                value,
            )

    def loop(self, kind: str, name: str, node: Any, body: list[QasmStatement]) -> None:
        """Run ``for``. It is unrolled if its variable is more than an angle, as in ``q[i]``."""
        turns = self._turns(kind, node)
        # Qiskit's loops run over machine integers.
        ends = (turns.start, turns.stop, turns.step) if isinstance(turns, range) else turns
        fits = all(type(each) is int and abs(each) < 2**61 for each in ends)
        if turns and fits and id(body) not in self._unrolled:
            gates = self._tally.gates
            try:
                return self._keep_loop(kind, name, turns, body)
            except NeedsNumberError:
                self._tally.gates = gates
                # An outer loop may come back to it. Holding the body keeps its id unique.
                self._unrolled[id(body)] = body
        # A statement takes the time of about ten terms, even if it adds no gate.
        self._tally.expand(10 * len(turns) * (1 + _count(body)))
        for turn in turns:
            value = self._scope.converted(kind, None, turn)
            self.inline(body, (name, value))

    def _turns(self, kind: str, node: Any) -> Sequence[Any]:
        scope = self._scope
        if not isinstance(node, tuple) or node[0] not in ("set", "range"):
            raise WeylError("a loop needs a range such as [0:3], or a set such as {1, 5}.")
        if node[0] == "set":
            self._tally.expand(len(node[1]))
            return [scope.converted(kind, None, item) for item in node[1]]
        if node[1] is None or node[3] is None:
            raise WeylError("the range of a loop needs both its ends.")
        step = None if node[2] is None else scope.integer(node[2])
        turns = inclusive_range(scope.integer(node[1]), step, scope.integer(node[3]))
        if turns[MAX_GATES:]:
            raise past_limit(MAX_GATES, "turns of a loop")
        return turns

    def _keep_loop(self, kind: str, name: str, turns: Sequence[int], body: Any) -> None:
        if kind not in ("int", "uint", "float"):
            raise NeedsNumberError("each value must be converted.")
        self._loop_count += 1
        # No input or other loop can have this name.
        variable = Parameter(f"{name}#{self._loop_count}")
        value = variable
        if isinstance(turns, list) and (lowest := min(turns)) < 0:
            # Qiskit takes a list only from 0 up.
            turns, value = [turn - lowest for turn in turns], variable + lowest
        self._scope.loops += 1
        try:
            block = self._apart(body, (name, UnknownAngle(value, whole=kind != "float")))
        finally:
            self._scope.loops -= 1
        self._add(
            lambda part: ForLoopOp(turns, variable if variable in part.parameters else None, part),
            [block],
        )

    def box(self, node: Any, body: list[QasmStatement]) -> None:
        """Run ``box``."""
        time = None if node is None else as_duration(self._scope.value(node))
        timing = {} if time is None else {"duration": time.amount, "unit": time.unit}
        self._add(lambda part: BoxOp(part, **timing), [self._apart(body)])

    def _apart(self, body: Sequence[QasmStatement], variable: Any = None) -> InstructionBlock:
        """Run statements into a block of their own."""
        outer = self.block, self._assigned
        inner = self.block = InstructionBlock()
        self._assigned = []
        try:
            self.inline(body, variable)
        finally:
            for changed in self._assigned:
                changed.value = None
            self.block, self._assigned = outer
        return inner

    def _add(self, build: Callable[..., Any], blocks: list[Any], tested: Any = None) -> None:
        """Add the operation that ``build`` makes from the blocks, as circuits on the same bits."""
        bodies = [list(block.instructions()) for block in blocks]
        every = [instruction for body in bodies for instruction in body]
        qubits = list(dict.fromkeys([qubit for each in every for qubit in each.qubits]))
        # A block needs the bits that the conditions inside it read, but not those of its own.
        reads = {target: None for block in blocks for target in block.reads}
        registers = [target for target in reads if isinstance(target, ClassicalRegister)]
        self._tally.expand(sum(map(len, registers)))
        clbits = [bit for each in every for bit in each.clbits]
        clbits += [bit for target in reads for bit in as_sequence(target)]
        clbits = list(dict.fromkeys(clbits))
        self._tally.expand(len(blocks) * (len(qubits) + 4 * len(clbits)))
        self._tally.add_gates(len(blocks) - bool(every))
        circuits = [
            block.fill(QuantumCircuit(qubits + clbits, *registers, name="body"), body)
            for block, body in zip(blocks, bodies, strict=True)
        ]
        self.block.add(build(*circuits), qubits, clbits)
        self.block.reads |= reads | dict.fromkeys(tested.reads if tested else ())


def _count(tree: Any) -> int:
    """Return the number of statements in a body, nested ones too."""
    if isinstance(tree, QasmStatement):
        return 1 + sum(_count(part) for part in tree.parts if isinstance(part, list))
    return sum(map(_count, tree)) if isinstance(tree, list | tuple) else 0
