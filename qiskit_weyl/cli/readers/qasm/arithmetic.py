"""The operators, functions and casts of expressions, on numbers and on unknown angles."""

import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from qiskit_weyl.cli.readers.qasm.limits import (
    MAX_ANGLE_OPERANDS,
    MAX_INTEGER_BITS,
    MAX_TERMS,
    past_limit,
)
from qiskit_weyl.exceptions import WeylError, WeylWarning

NUMBERS = (int, float, complex)

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
_OPERATORS = _ARITHMETIC | {
    "%": lambda a, b: abs(a) % abs(b) * (-1 if a < 0 else 1),
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": lambda a, b: a << min(b, MAX_INTEGER_BITS + 1),
    ">>": operator.rshift,
    "&&": lambda a, b: bool(a and b),
    "||": lambda a, b: bool(a or b),
}
# Each function for numbers, and the method of ParameterExpression that does the same.
_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], str | None]] = {
    **{name: (getattr(math, name), name) for name in ("sin", "cos", "tan", "exp", "log")},
    **{
        prefix + name: (getattr(math, "a" + name), "arc" + name)
        for name in ("sin", "cos", "tan")
        for prefix in ("a", "arc")
    },
    "ln": (math.log, "log"),
    "abs": (abs, "abs"),
    "sqrt": (math.sqrt, None),
    "floor": (lambda x: float(math.floor(x)), None),
    "ceiling": (lambda x: float(math.ceil(x)), None),
}


class NeedsNumberError(WeylError):
    """An input or a loop's variable stands where a number must be known. A loop can be unrolled."""


@dataclass(frozen=True, slots=True)
class UnknownAngle:
    """An expression in the inputs and the loops' variables.

    Attributes:
        value: Qiskit's ``ParameterExpression``.
        terms: The number of its terms, which doubles when an argument is used twice.
        depth: The length of its longest chain of operations.
        whole: Whether the language takes it for an integer.
    """

    value: Any
    terms: int = 1
    depth: int = 0
    whole: bool = False

    def __post_init__(self) -> None:
        if self.depth > MAX_TERMS:
            raise past_limit(MAX_TERMS, "terms in an angle that depends on inputs")
        if self.terms > MAX_ANGLE_OPERANDS:
            raise past_limit(MAX_ANGLE_OPERANDS, "numbers and names in the terms of an angle")


def plain(angle: Any) -> Any:
    """Return a number or an unknown angle as Qiskit takes it."""
    return angle.value if isinstance(angle, UnknownAngle) else angle


def combine(sign: str, left: Any, right: Any, division: str) -> Any:
    """Apply a binary operator.

    Args:
        sign: The operator.
        left: A number or an unknown angle.
        right: The same.
        division: What a division of integers with a remainder gives: the ``"true"`` quotient, the
            ``"rounded"`` one, or it is ``"refused"``, as in an angle of OpenQASM 3.
    """
    if sign == "^" and division == "refused":
        raise WeylError("an angle has '^', which is XOR in OpenQASM 3. Write ** for a power.")
    if isinstance(left, UnknownAngle) or isinstance(right, UnknownAngle):
        return _combine_unknown(sign, left, right)
    if isinstance(left, int) and isinstance(right, int):
        if sign == "/" and division != "true":
            if left % right and division == "refused":
                raise WeylError(
                    "an angle divides whole numbers, which OpenQASM 3 rounds down. Write 1.0/2 for "
                    "one half."
                )
            return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
        if sign == "**" and (abs(left).bit_length() - 1) * right > MAX_INTEGER_BITS:
            raise OverflowError
    result = _OPERATORS[sign](left, right)
    if isinstance(result, int) and result.bit_length() > MAX_INTEGER_BITS:
        raise OverflowError
    return result


def _combine_unknown(sign: str, *operands: Any) -> UnknownAngle:
    if sign not in _ARITHMETIC:
        raise NeedsNumberError(f"{sign!r} cannot be applied to an input. Write its value in.")
    left, right = (
        each
        if isinstance(each, UnknownAngle)
        else UnknownAngle(real(each), whole=type(each) is int)
        for each in operands
    )
    whole = left.whole and right.whole
    if whole and sign == "/":
        warnings.warn(
            "The file divides a loop's variable by a whole number. It is read as Qiskit means it, "
            "without the rounding that OpenQASM 3 prescribes. Divide by 2.0 rather than 2.",
            WeylWarning,
            stacklevel=2,
        )
    value = _ARITHMETIC[sign](left.value, right.value)
    depth = max(left.depth, right.depth) + 1
    return UnknownAngle(value, left.terms + right.terms, depth, whole and sign != "/")


def apply_unary(sign: str, value: Any) -> Any:
    """Apply ``-``, ``+``, ``!`` or ``~`` to a number or an unknown angle."""
    if sign in "+-":
        return combine("*", -1 if sign == "-" else 1, value, "true")
    if sign == "~" and not isinstance(value, bool):
        raise WeylError("'~' needs bits, since a number has no width. Write the result in.")
    return not known(value)


def apply_function(name: str, arguments: list[Any]) -> Any:
    """Apply a built-in function."""
    if name in ("pow", "mod") and len(arguments) == 2:
        return combine("**" if name == "pow" else "%", arguments[0], arguments[1], "true")
    if name not in _FUNCTIONS or len(arguments) != 1:
        raise WeylError(
            f"there is no function {name[:40]!r} of {len(arguments)} arguments. The functions of "
            f"one are {', '.join(_FUNCTIONS)}."
        )
    (value,), (function, method) = arguments, _FUNCTIONS[name]
    if isinstance(value, UnknownAngle) and name == "sqrt":
        return combine("**", value, 0.5, "true")
    if isinstance(value, UnknownAngle) and method:
        return UnknownAngle(getattr(value.value, method)(), value.terms + 1, value.depth + 1)
    return function(known(value))


def cast_number(kind: str, width: int | None, value: Any) -> Any:
    """Convert a number or an unknown angle to a type of the language."""
    if kind == "float":
        return as_angle(value)
    if kind == "bool":
        return bool(known(value))
    if kind == "angle":
        # An angle of n bits is a multiple of 2π/2ⁿ, and a float resolves 52.
        steps = 2 ** min(width or 52, 52)
        return round(real(known(value)) / math.tau * steps) % steps * math.tau / steps
    whole = int(known(value))
    magnitude = (~whole if whole < 0 else whole).bit_length() + (kind == "int")
    if (kind == "uint" and whole < 0) or (width is not None and magnitude > width):
        raise WeylError(f"a value does not fit its type {kind!r}. Give it a wider type.")
    return whole


def as_angle(value: Any) -> Any:
    """Return a finite float, or an unknown angle that is not taken for an integer."""
    if isinstance(value, UnknownAngle):
        return replace(value, whole=False) if value.whole else value
    return real(value)


def known(value: Any) -> Any:
    """Return a value that must be a number."""
    if isinstance(value, UnknownAngle):
        raise NeedsNumberError(
            "an input stands where a fixed number is needed. Write its value in."
        )
    if not isinstance(value, NUMBERS):
        raise WeylError("a number is needed here, and not bits, qubits, a list or a time.")
    return value


def real(value: Any) -> float:
    """Return a value that must be a finite real number."""
    if isinstance(known(value), complex) or not abs(value) < 1e308:
        raise WeylError("a number is not real and finite. Check its expression.")
    return float(value)
