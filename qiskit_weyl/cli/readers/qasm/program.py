"""Running the statements of a program, to build its circuit."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.circuit import (
    Barrier,
    ClassicalRegister,
    Clbit,
    Delay,
    Parameter,
    QuantumCircuit,
    QuantumRegister,
    Qubit,
)

from qiskit_weyl.circuits.walk import MAX_QUBITS
from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm.arithmetic import NeedsNumberError, UnknownAngle, known
from qiskit_weyl.cli.readers.qasm.braket import braket_operation
from qiskit_weyl.cli.readers.qasm.flow import FlowBuilder
from qiskit_weyl.cli.readers.qasm.gates import GateTable, check_operands
from qiskit_weyl.cli.readers.qasm.library import STANDARD
from qiskit_weyl.cli.readers.qasm.limits import MAX_CLBITS, SizeTally, past_limit
from qiskit_weyl.cli.readers.qasm.scope import (
    ClassicalVariable,
    NameScope,
    as_duration,
    as_sequence,
)
from qiskit_weyl.cli.readers.qasm.syntax import PlainOperands, QasmStatement, StatementParser
from qiskit_weyl.cli.readers.qasm.tokens import LineError
from qiskit_weyl.exceptions import WeylError, WeylWarning


class ProgramBuilder:
    """Builds the circuit of a program that has no comments.

    Attributes:
        inputs: The names of its inputs, in the order of declaration.
    """

    def __init__(self, source: str, version: int) -> None:
        self._source, self._version = source, version
        self._tally = SizeTally(source, version)
        self._scope = NameScope(self._tally, version)
        self._gates = GateTable(version, self._scope, self._tally)
        self._flow = FlowBuilder(self._scope, self._tally, self._run)
        self._feedback: dict[int, Clbit] = {}
        self._physical = self._verbatim = False
        self._position = 0
        self.inputs: list[str] = []
        self._actions: dict[str, Callable[..., None]] = {
            "define": self._gates.define,
            "declare": self._declare,
            "alias": self._alias,
            "assign": self._assign,
            "call": self._call,
            "measure": self._measure,
            "reset": lambda nodes: self._on_each(STANDARD["reset"], nodes),
            "delay": self._delay,
            "barrier": self._barrier,
            "channel": self._channel,
            "pragma": self._pragma,
            "annotation": lambda text: _ignore(f"The annotation {shorten(text)!r} has no effect."),
            "box": self._box,
            "block": self._flow.inline,
            "if": self._flow.branch,
            "switch": self._flow.switch,
            "for": self._flow.loop,
        }

    def build(self) -> QuantumCircuit:
        """Return the circuit."""
        self._add_physical_qubits()
        parser = StatementParser(self._source, self._version)
        defined = set()
        for statement in parser.definitions():
            self._run(statement)
            defined.add(statement.position)
        for statement in parser.statements():
            if statement.position not in defined:
                self._run(statement)
        scope = self._scope
        return self._flow.block.fill(QuantumCircuit(scope.qubits + scope.clbits, *scope.registers))

    def _run(self, statement: QasmStatement) -> None:
        kind, position, parts = statement
        self._position = position
        try:
            if kind == "define" and not self._scope.is_global:
                raise WeylError("a gate cannot be defined inside a block.")
            self._actions[kind](*parts)
        except LineError:
            raise
        except WeylError as error:
            if isinstance(error, NeedsNumberError) and self._scope.loops:
                raise
            raise LineError.at(self._source, position, error) from error

    def _add_physical_qubits(self) -> None:
        indices = set(re.findall(r"\$([0-9]+)", self._source))
        if any(len(index) > 18 or int(index) >= MAX_QUBITS for index in indices):
            raise past_limit(MAX_QUBITS, "qubits")
        self._physical = bool(indices)
        self._scope.qubits += [Qubit() for _ in range(max(map(int, indices), default=-1) + 1)]

    def _declare(
        self, role: str, kind: str, size: Any, name: str, value: Any, measured: Any
    ) -> None:
        scope = self._scope
        width = None if size is None else scope.integer(size)
        if role == "input":
            if kind not in ("float", "angle") or not scope.is_global:
                raise WeylError("an input must be a float or an angle, outside every block.")
            scope.bind(name, UnknownAngle(Parameter(name)))
            self.inputs.append(name)
        elif kind in ("qubit", "bit"):
            if value is not None and known(scope.value(value)):
                raise WeylError("bits cannot start as anything but 0. Measure a qubit into them.")
            scope.check_free(name)
            scope.bind(name, self._new_bits(kind, width, name))
        elif role == "const":
            scope.bind(name, constant := scope.converted(kind, width, value))
            if scope.is_global and isinstance(constant, int | float):
                scope.constants[name] = constant
            elif not isinstance(constant, int | float) and kind != "duration":
                raise NeedsNumberError("a constant cannot depend on inputs or measurements.")
        else:
            variable = ClassicalVariable(kind, width)
            if value is not None:
                self._flow.assign(variable, value)
            scope.bind(name, variable)
        if measured is not None:
            self._measure(measured, name)

    def _new_bits(self, kind: str, width: int | None, name: str) -> Any:
        scope, count = self._scope, 1 if width is None else width
        if count < 0:
            raise WeylError("a register cannot have a negative size.")
        if kind == "qubit":
            if self._physical or not scope.is_global:
                raise WeylError("qubits cannot be declared in a block, or beside physical qubits.")
            if len(scope.qubits) + count > MAX_QUBITS:
                raise past_limit(MAX_QUBITS, "qubits")
        elif scope.loops:
            raise NeedsNumberError("each turn has bits of its own.")
        elif len(scope.clbits) + count > MAX_CLBITS:
            raise past_limit(MAX_CLBITS, "classical bits")
        if width is None or not scope.is_global:
            bits = [Qubit() if kind == "qubit" else Clbit() for _ in range(count)]
        else:
            bits = (QuantumRegister if kind == "qubit" else ClassicalRegister)(width, name)
            scope.registers.append(bits)
        (scope.qubits if kind == "qubit" else scope.clbits).extend(bits)
        return bits[0] if width is None else bits

    def _alias(self, name: str, node: Any) -> None:
        bits = self._scope.value(node)
        if isinstance(bits, tuple):  # Qiskit writes overlapping registers as sets of bits.
            checked = bits = list(bits)
        else:
            checked = as_sequence(bits)[:1]
        if not any(all(isinstance(bit, kind) for bit in checked) for kind in (Qubit, Clbit)):
            raise WeylError("let can name only qubits or bits.")
        self._scope.bind(name, bits)

    def _assign(self, target: Any, node: Any) -> None:
        variable = self._scope.names.get(target) if isinstance(target, str) else None
        if not isinstance(variable, ClassicalVariable):
            raise WeylError(
                "this assignment is not supported: bits are set only by measure, and constants "
                "never. Put the expression into the condition that uses it."
            )
        self._flow.assign(variable, node)

    def _qubits(self, nodes: Sequence[Any]) -> tuple[list[Any], int | None]:
        """Return the operands, and the size of the registers among them if there are any."""
        shared = nodes if isinstance(nodes, PlainOperands) and self._scope.is_global else None
        if shared and shared.found:
            return shared.found
        operands = [self._scope.bits(node, Qubit) for node in nodes]
        sizes = {len(each) for each in operands if not isinstance(each, Qubit)}
        if len(sizes) > 1:
            raise WeylError("the registers of one instruction must have the same size.")
        found = operands, sizes.pop() if sizes else None
        if shared:
            shared.found = found
        return found

    def _call(self, name: str, modifiers: Any, angles: Any, nodes: Sequence[Any]) -> None:
        if name in ("measure_ff", "cc_prx") and not (modifiers or self._gates.has(name)):
            return self._feed_forward(name, angles, nodes)
        operands, count = self._qubits(nodes)
        self._tally.add_gates(self._gates.size(name) * (count or 1))
        gate = self._gates.call(name, modifiers, angles)
        check_operands(name, gate, len(operands))
        if len(operands) > 4:
            self._tally.expand(len(operands) * (count or 1))
        if count is None or not gate.num_qubits:
            self._flow.block.add(gate, operands)
        else:
            self._flow.block.add_each(gate, operands)

    def _feed_forward(self, name: str, arguments: Any, nodes: Sequence[Any]) -> None:
        """Run Braket's measurement under a key, or its rotation if that measurement gave 1."""
        if len(arguments) != (3 if name == "cc_prx" else 1) or len(nodes) != 1:
            raise WeylError("write measure_ff(key) q and cc_prx(theta, phi, key) q.")
        if (key := self._scope.integer(arguments[-1])) not in self._feedback:
            if name == "cc_prx":
                raise WeylError("cc_prx needs an earlier measure_ff with the same key.")
            self._feedback[key] = self._new_bits("bit", None, "")
        if name == "measure_ff":
            self._measure(nodes[0], self._feedback[key])
        else:
            rotation = QasmStatement("call", self._position, ("prx", (), arguments[:2], nodes))
            self._flow.branch(self._feedback[key], [[rotation]])

    def _measure(self, source: Any, target: Any) -> None:
        scope = self._scope
        qubits = as_sequence(scope.bits(source, Qubit))
        self._tally.add_gates(len(qubits))
        if target is None:
            bits = [self._new_bits("bit", None, "") for _ in qubits]
        elif len(bits := as_sequence(scope.bits(target, Clbit))) != len(qubits):
            raise WeylError(f"{len(qubits)} qubits cannot be measured into {len(bits)} bits.")
        scope.note_measurement(bits)
        if len(qubits) == 1:
            self._flow.block.add(STANDARD["measure"], [qubits[0]], [bits[0]])
        else:
            self._flow.block.add_each(STANDARD["measure"], [qubits], bits)

    def _listed(self, nodes: Sequence[Any]) -> list[Any]:
        """Return the registers and qubits that are named, or all qubits if none is."""
        parts = [as_sequence(self._scope.bits(node, Qubit)) for node in nodes]
        return parts or [self._scope.qubits[:]]

    def _on_each(self, operation: Any, nodes: Sequence[Any]) -> None:
        if not nodes and operation.name == "reset":
            raise WeylError("reset needs its qubits.")
        for qubits in self._listed(nodes):
            self._tally.add_gates(len(qubits))
            self._flow.block.add_each(operation, [qubits])

    def _delay(self, duration: Any, nodes: Sequence[Any]) -> None:
        time = as_duration(self._scope.value(duration))
        self._on_each(Delay(time.amount, time.unit), nodes)

    def _barrier(self, nodes: Sequence[Any]) -> None:
        parts = self._listed(nodes)
        self._tally.add_gates(1)
        self._tally.expand(sum(map(len, parts)))
        if qubits := list(dict.fromkeys(qubit for part in parts for qubit in part)):
            self._flow.block.add(Barrier(len(qubits)), qubits)

    def _channel(self, name: str, arguments: Any, nodes: Sequence[Any]) -> None:
        qubits, count = self._qubits(nodes)
        if count not in (None, 1):
            raise WeylError("a pragma needs single qubits, and not a register.")
        self._tally.add_gates(1)
        values = [self._scope.value(node) for node in arguments]
        operation = braket_operation(name, values, len(qubits))
        self._flow.block.add(operation, [as_sequence(each)[0] for each in reversed(qubits)])

    def _pragma(self, words: str) -> None:
        if words == "braket verbatim":
            self._verbatim = True
        elif words == "braket result":
            _ignore("'#pragma braket result' has no effect: the command says what is computed.")
        else:
            raise WeylError(f"the pragma {shorten(words)!r} is not known. Remove it.")

    def _box(self, duration: Any, body: list[QasmStatement]) -> None:
        """Run a box. Braket's verbatim box only keeps its compiler out, and is no layer."""
        verbatim, self._verbatim = self._verbatim, False
        if verbatim and duration is None:
            self._flow.inline(body)
        else:
            self._flow.box(duration, body)


def _ignore(message: str) -> None:
    warnings.warn(message, WeylWarning, stacklevel=2)
