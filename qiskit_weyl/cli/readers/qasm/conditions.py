"""Expressions on measured bits, as Qiskit's classical expressions."""

from dataclasses import dataclass
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

from qiskit_weyl.cli.readers.qasm.arithmetic import known
from qiskit_weyl.cli.readers.qasm.limits import MAX_CONDITION_BITS, MAX_TERMS, past_limit
from qiskit_weyl.exceptions import WeylError

_LOGICAL = {"&&": expr.logic_and, "||": expr.logic_or}
_ON_BITS_TOO = {
    "==": expr.equal,
    "!=": expr.not_equal,
    "&": expr.bit_and,
    "|": expr.bit_or,
    "^": expr.bit_xor,
}
_ON_INTEGERS = _ON_BITS_TOO | {
    "<": expr.less,
    "<=": expr.less_equal,
    ">": expr.greater,
    ">=": expr.greater_equal,
    "+": expr.add,
    "*": expr.mul,
}
_SHIFTS = {"<<": expr.shift_left, ">>": expr.shift_right, "[": expr.index}


@dataclass(frozen=True, slots=True)
class MeasuredValue:
    """A value that depends on measurements.

    Attributes:
        node: Qiskit's expression.
        reads: The bits and registers in it.
        terms: The number of its terms.
        simple: The same as a pair of a bit or a register and its value, if it is that simple.
    """

    node: Any
    reads: tuple[Any, ...]
    terms: int = 1
    simple: tuple[Any, int] | None = None

    @classmethod
    def of(cls, target: Clbit | ClassicalRegister) -> "MeasuredValue":
        """Return the value of a bit or a register."""
        return cls(expr.lift(target), (target,))

    @property
    def bits(self) -> list[Clbit]:
        """The bits that it reads."""
        return [bit for each in self.reads for bit in ([each] if isinstance(each, Clbit) else each)]

    @property
    def target(self) -> Any:
        """The bit or register that it is, or else its expression."""
        return self.node.var if isinstance(self.node, expr.Var) else self.node

    @property
    def width(self) -> int:
        """The number of its bits."""
        return 1 if self.node.type.kind is types.Bool else self.node.type.width

    @property
    def condition(self) -> Any:
        """The condition that it is not zero, as ``IfElseOp`` takes it."""
        if isinstance(self.target, Clbit):
            return self.target, True
        return self.simple or _truth(self)


def combine_measured(sign: str, left: Any, right: Any) -> MeasuredValue:
    """Apply a binary operator to two values, of which one or both depend on measurements."""
    node, simple = _binary(sign, left, right), None
    if sign == "==" and isinstance(right, int) and isinstance(left.node, expr.Var):
        if not isinstance(left.target, Clbit):
            simple = left.target, int(right)
        elif right <= 1:
            simple = left.target, bool(right)
    return _derived(node, [left, right], simple)


def _derived(node: Any, operands: list[Any], simple: Any = None) -> MeasuredValue:
    measured = [each for each in operands if isinstance(each, MeasuredValue)]
    terms = sum(each.terms for each in measured) + (len(measured) == 1)
    if terms > MAX_TERMS:
        raise past_limit(MAX_TERMS, "terms in a condition")
    reads = tuple(dict.fromkeys(target for each in measured for target in each.reads))
    return MeasuredValue(node, reads, terms, simple)


def _binary(sign: str, left: Any, right: Any) -> Any:
    if sign in _LOGICAL:
        return _LOGICAL[sign](_truth(left), _truth(right))
    widths = _width(left), _width(right)
    if sign in _SHIFTS and isinstance(left, MeasuredValue):
        if sign == "[" and (not isinstance(right, int) or right >= widths[0]):
            raise WeylError(f"an index must be a fixed number below {widths[0]}.")
        return _SHIFTS[sign](_unsigned(left, widths[0]), _unsigned(right, widths[1]))
    if sign in _ON_BITS_TOO and widths == (1, 1):
        measured = [each for each in (left, right) if isinstance(each, MeasuredValue)]
        if all(each.node.type.kind is types.Bool for each in measured):
            return _ON_BITS_TOO[sign](_truth(left), _truth(right))
    if sign not in _ON_INTEGERS:
        raise WeylError(f"{sign!r} is not supported on measured bits. Write the test without it.")
    # A sum or a product gets the room that it needs, so that it does not wrap around.
    width = sum(widths) if sign == "*" else max(widths) + (sign == "+")
    if width > MAX_CONDITION_BITS:
        raise past_limit(MAX_CONDITION_BITS, "bits in a value that a condition computes")
    return _ON_INTEGERS[sign](_unsigned(left, width), _unsigned(right, width))


def negate_measured(sign: str, value: MeasuredValue) -> MeasuredValue:
    """Apply ``!`` or ``~``."""
    if sign not in "!~":
        raise WeylError(f"{sign!r} is not supported on measured bits. Write the test without it.")
    simple = (value.target, False) if isinstance(value.target, Clbit) else None
    node = expr.logic_not(_truth(value)) if sign == "!" else expr.bit_not(value.node)
    return _derived(node, [value], simple)


def cast_measured(kind: str, width: int | None, value: MeasuredValue) -> MeasuredValue:
    """Convert measured bits to a type of the language."""
    if kind == "bool":
        return _derived(_truth(value), [value])
    if kind == "uint" and width is not None and width <= MAX_CONDITION_BITS:
        return _derived(_unsigned(value, width), [value])
    if kind in ("int", "uint") and (width is None or width > value.width):
        return value
    raise WeylError(
        f"measured bits cannot be read as this {kind!r}, which can be negative or fractional. "
        "Use uint or bool."
    )


def _truth(value: Any) -> Any:
    if not isinstance(value, MeasuredValue):
        return expr.lift(bool(known(value)))
    is_bool = value.node.type.kind is types.Bool
    return value.node if is_bool else expr.not_equal(value.node, 0)


def _width(value: Any) -> int:
    if isinstance(value, MeasuredValue):
        return value.width
    if not isinstance(known(value), int) or value < 0:
        raise WeylError("measured bits can be combined only with whole numbers from 0 up.")
    return max(value.bit_length(), 1)


def _unsigned(value: Any, width: int) -> Any:
    kind = types.Uint(width)
    if not isinstance(value, MeasuredValue):
        return expr.lift(int(value), kind)
    return value.node if value.node.type == kind else expr.cast(value.node, kind)
