"""What the names of a program stand for, and the values of expressions in them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit, QuantumRegister, Qubit

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm import arithmetic
from qiskit_weyl.cli.readers.qasm.arithmetic import NeedsNumberError, UnknownAngle, known
from qiskit_weyl.cli.readers.qasm.conditions import (
    MeasuredValue,
    cast_measured,
    combine_measured,
    negate_measured,
)
from qiskit_weyl.cli.readers.qasm.expression_syntax import TYPES, WrittenDuration
from qiskit_weyl.cli.readers.qasm.limits import SizeTally
from qiskit_weyl.exceptions import WeylError

_CONSTANTS = {
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("tau", "τ"), math.tau),
    **dict.fromkeys(("euler", "ℇ"), math.e),
    "true": True,
    "false": False,
}
_SEQUENCES = (list, QuantumRegister, ClassicalRegister)


@dataclass
class ClassicalVariable:
    """A variable, which the reader follows so that the circuit does not have to store it.

    Attributes:
        value: Its value, or None if it has none or that depends on a branch.
        assigned: The number of measurements before it got that value.
    """

    kind: str
    width: int | None
    value: Any = None
    assigned: int = 0


class NameScope:
    """The names in sight.

    A name stands for a bit, a register, a list of bits, a number, an unknown angle or a variable.

    Attributes:
        qubits: The circuit's qubits so far. Likewise ``clbits`` and ``registers``.
        constants: The names that the body of a gate can see.
        measurements: The number of measurements so far.
        follows_bits: Whether any variable has been computed from measured bits.
        loops: The number of loops around this point that are not unrolled.
    """

    def __init__(self, tally: SizeTally, version: int) -> None:
        self._tally = tally
        self._division = "refused" if version == 3 else "true"
        self._slices: dict[tuple[Clbit, ...], ClassicalRegister] = {}
        self._hidden: list[dict[str, Any]] = [{}]
        self.constants: dict[str, Any] = dict(_CONSTANTS)
        self.names: dict[str, Any] = {}
        self._written: dict[Clbit, int] = {}
        self.measurements = self.loops = 0
        self.qubits: list[Qubit] = []
        self.clbits: list[Clbit] = []
        self.registers: list[Any] = []
        self.follows_bits = False

    @property
    def is_global(self) -> bool:
        """Whether this point is outside every block."""
        return len(self._hidden) == 1

    def check_free(self, name: str) -> None:
        """Raise if the innermost block has declared a name."""
        if name in self._hidden[-1]:
            raise WeylError(f"{shorten(name)!r} is declared twice. Rename one of them.")

    def note_measurement(self, bits: Any) -> None:
        """Note that bits change, which outdates the variables that were computed from them."""
        self.measurements += 1
        if self.follows_bits:
            self._tally.expand(len(bits))
            self._written.update(dict.fromkeys(bits, self.measurements))

    def bind(self, name: str, value: Any) -> None:
        """Declare a name in the innermost block."""
        self.check_free(name)
        self._hidden[-1][name] = self.names.get(name)
        self.names[name] = value

    @contextmanager
    def block(self) -> Iterator[None]:
        """Forget at the end the names that are declared inside."""
        self._hidden.append({})
        try:
            yield
        finally:
            self.names.update(self._hidden.pop())

    def value(self, node: Any, names: dict[str, Any] | None = None, division: str = "") -> Any:
        """Return an expression's value, in the names of a gate's body or else those in sight."""
        try:
            return self._value(node, self.names if names is None else names, division)
        except WeylError:
            raise
        except (ArithmeticError, ValueError, TypeError, RuntimeError) as error:
            reason = "it is too large" if isinstance(error, OverflowError) else error
            raise WeylError(f"an expression has no value: {shorten(str(reason), 80)}.") from error

    def angle(self, node: Any, names: dict[str, Any] | None = None) -> Any:
        """Return a finite float or an unknown angle."""
        if type(node) is float and abs(node) < 1e308:
            return node
        angle = arithmetic.as_angle(self.value(node, names))
        self._tally.expand(getattr(angle, "terms", 0) // 4)  # Each gate may keep a copy.
        return angle

    def integer(self, node: Any, names: dict[str, Any] | None = None) -> int:
        """Return a value that must be a whole number."""
        return _whole(self.value(node, names, "rounded"))

    def bits(self, node: Any, kind: type) -> Any:
        """Return a qubit or a sequence of them, or the same of classical bits."""
        found = self.value(node)
        first = found[0] if isinstance(found, _SEQUENCES) and len(found) else found
        empty = QuantumRegister if kind is Qubit else ClassicalRegister
        if not isinstance(first, kind | empty):
            raise WeylError(f"{'qubits' if kind is Qubit else 'classical bits'} are needed here.")
        return found

    def test(self, node: Any) -> Any:
        """Return a number, or a value that depends on measurements."""
        value = self._measured(self.value(node, None, "rounded"))
        return value if isinstance(value, MeasuredValue) else known(value)

    def converted(self, kind: str, width: int | None, node: Any) -> Any:
        """Return an expression's value as a type of the language."""
        division = "rounded" if kind in ("int", "uint") else ""
        return self.value(("call", kind, width, (node,)), None, division)

    def _value(self, node: Any, names: dict[str, Any], division: str) -> Any:
        if type(node) is str:
            return self._named(node, names)
        if type(node) is not tuple:
            return node
        self._tally.expand(len(node[-1]) if node[0] in ("chain", "call", "set") else 1)
        if node[0] == "chain":
            value = self._value(node[1], names, division)
            self._tally.expand(getattr(value, "terms", 0))
            for sign, operand in node[2]:
                if sign == "[":
                    value = self._select(value, operand, names)
                else:
                    right = self._value(operand, names, division)
                    value = self._combine(sign, value, right, division)
            return value
        if node[0] == "unary":
            value = self._measured(self._value(node[2], names, division))
            if isinstance(value, MeasuredValue):
                return negate_measured(node[1], value)
            return arithmetic.apply_unary(node[1], _numeric(value))
        if node[0] == "call":
            return self._call(node, names, division)
        if node[0] == "set":
            return tuple([self._value(item, names, division) for item in node[1]])
        raise WeylError("a range stands where one value is needed.")

    def _named(self, name: str, names: dict[str, Any]) -> Any:
        if name[0] == "$" and names is self.names:
            return self.qubits[int(name[1:])]
        if (value := names.get(name)) is None and (value := self.constants.get(name)) is None:
            raise WeylError(f"{shorten(name)!r} is not declared here. Check its spelling.")
        if not isinstance(value, ClassicalVariable):
            return value
        if isinstance(value.value, MeasuredValue):
            if self.loops:
                raise NeedsNumberError("a later turn could see other bits.")
            self._tally.expand(len(bits := value.value.bits))
            if all(self._written.get(bit, 0) <= value.assigned for bit in bits):
                return value.value
        elif value.value is not None:
            return value.value
        raise WeylError(
            f"the variable {shorten(name)!r} has no value, or one that depends on a branch or on "
            "bits that were measured again. Test the bits themselves."
        )

    def _call(self, node: Any, names: dict[str, Any], division: str) -> Any:
        _, name, width, operands = node
        arguments = [self._value(each, names, division) for each in operands]
        if name not in TYPES or len(arguments) != 1:
            return arithmetic.apply_function(name, [_numeric(each) for each in arguments])
        value = self._measured(arguments[0])
        if width is not None and (width := self.integer(width, names)) < 1:
            raise WeylError("a type needs a width of at least 1.")
        if name == "duration":
            return as_duration(value)
        if isinstance(value, MeasuredValue):
            return cast_measured(name, width, value)
        return arithmetic.cast_number(name, width, value)

    def _combine(self, sign: str, left: Any, right: Any, division: str) -> Any:
        if sign == "++":
            joined = [bit for part in (left, right) for bit in as_sequence(part)]
            self._tally.expand(len(joined))
            if not any(all(isinstance(bit, kind) for bit in joined) for kind in (Qubit, Clbit)):
                raise WeylError("'++' joins qubits to qubits, or bits to bits.")
            return joined
        if not (isinstance(left, arithmetic.NUMBERS) and isinstance(right, arithmetic.NUMBERS)):
            left, right = self._measured(left), self._measured(right)
            # The left side is a partial result, which is copied quickly and is not kept.
            self._tally.expand(getattr(left, "terms", 0) // 16 + getattr(right, "terms", 0))
            if isinstance(left, MeasuredValue) or isinstance(right, MeasuredValue):
                return combine_measured(sign, left, right)
            left, right = _numeric(left), _numeric(right)
        return arithmetic.combine(sign, left, right, division or self._division)

    def _select(self, whole: Any, node: Any, names: dict[str, Any]) -> Any:
        if isinstance(whole, MeasuredValue):
            return combine_measured("[", whole, self.integer(node, names))
        if not isinstance(whole, _SEQUENCES):
            raise WeylError("only a register can have an index.")
        size = len(whole)
        if type(node) is tuple and node[0] == "range":
            first, step, last = (None if n is None else self.integer(n, names) for n in node[1:])
            ends = (0, size - 1) if step is None or step > 0 else (size - 1, 0)
            first = ends[0] if first is None else _inside(first, size)
            # Qiskit's loader lets a range run past the end of its register.
            last = ends[1] if last is None else _inside(min(last, size - 1), size)
            chosen: Any = inclusive_range(first, step, last)
        elif not isinstance(chosen := self._value(node, names, "rounded"), tuple):
            return whole[_inside(_whole(chosen), size)]
        self._tally.expand(len(chosen))
        return [whole[_inside(_whole(index), size)] for index in chosen]

    def _measured(self, value: Any) -> Any:
        """Return classical bits as their value, and anything else as it is."""
        if isinstance(value, list) and value and isinstance(value[0], Clbit):
            self._tally.expand(len(bits := tuple(value)))
            if len(set(bits)) < len(bits):
                raise WeylError("a bit occurs twice in one register.")
            if bits not in self._slices:
                self._slices[bits] = ClassicalRegister(None, f"#{len(self._slices)}", value)
                self.registers.append(self._slices[bits])
            value = self._slices[bits]
        if isinstance(value, ClassicalRegister):
            self._tally.expand(len(value) // 100)
            return MeasuredValue.of(value) if len(value) else 0
        return MeasuredValue.of(value) if isinstance(value, Clbit) else value


def as_sequence(bits: Any) -> Any:
    """Return one bit as a list, and a sequence of bits as it is."""
    return bits if isinstance(bits, _SEQUENCES) else [bits]


def as_duration(value: Any) -> WrittenDuration:
    """Return a value that must be a time."""
    if not isinstance(value, WrittenDuration) or not value.value < 2**63:
        raise WeylError("a time is needed here, such as 100ns or 160dt.")
    if value.amount != value.value:
        raise WeylError("a time in dt must be a whole number.")
    return value


def inclusive_range(first: int, step: int | None, last: int) -> range:
    """Return a range of the language, which includes its end."""
    if step == 0:
        raise WeylError("a range cannot have a step of 0.")
    return range(first, last + (1 if (step or 1) > 0 else -1), step or 1)


def _numeric(value: Any) -> Any:
    return value if isinstance(value, UnknownAngle) else known(value)


def _whole(value: Any) -> int:
    if not isinstance(known(value), int):
        raise WeylError("a whole number is needed here.")
    return int(value)


def _inside(index: int, size: int) -> int:
    if not -size <= index < size:
        raise WeylError(f"an index is outside its register, which has {size} bits.")
    return index % size
