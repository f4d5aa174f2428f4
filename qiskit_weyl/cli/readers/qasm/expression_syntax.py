"""From tokens to the tree of an expression.

A node is a literal value, a name as a string, or one of these tuples::

    ("unary", sign, operand)
    ("chain", first, ((sign, operand), ...))    applied from the left; the sign "[" is an index
    ("call", name, width, arguments)            a function, or a cast with its width or None
    ("range", start, step, stop)                each may be None
    ("set", items)                              also a row of a matrix
"""

from dataclasses import dataclass
from typing import Any

from qiskit_weyl.cli.readers.qasm.tokens import TokenCursor

TYPES = frozenset({"bool", "int", "uint", "float", "angle", "duration"})

_BY_PRECEDENCE = ("++", "||", "&&", "|", "^", "&", "== !=", "< <= > >=", "<< >>", "+ -", "* / %")
_PRECEDENCE = {sign: k for k, signs in enumerate(_BY_PRECEDENCE, 1) for sign in signs.split()}
_UNARY = _PRECEDENCE["**"] = len(_BY_PRECEDENCE) + 1
_UNITS = {"dt": "dt", "ns": "ns", "us": "us", "µs": "us", "μs": "us", "ms": "ms", "s": "s"}


@dataclass(frozen=True)
class WrittenDuration:
    """A time, such as ``100ns``."""

    value: float
    unit: str

    @property
    def amount(self) -> float:
        """The value as Qiskit takes it, which wants an integer for ``dt``."""
        return int(self.value) if self.unit == "dt" else self.value


def parse_expression(cursor: TokenCursor, weakest: int = 1) -> Any:
    """Read an expression, as far as its operators have at least the precedence ``weakest``."""
    cursor.descend(1)
    first, rest = _primary(cursor), []
    while True:
        sign = "**" if cursor.text == "^" and cursor.version == 2 else cursor.text
        if cursor.accept("["):
            rest.append((sign, parse_selection(cursor)))
        elif (precedence := _PRECEDENCE.get(sign, 0)) >= weakest:
            cursor.take()
            rest.append((sign, parse_expression(cursor, precedence + (sign != "**"))))
        else:
            cursor.descend(-1)
            return ("chain", first, tuple(rest)) if rest else first


def parse_list(cursor: TokenCursor, closing: str) -> tuple[Any, ...]:
    """Read expressions with commas between them, and the token that closes them."""
    return cursor.listed(lambda: parse_expression(cursor), closing)


def parse_selection(cursor: TokenCursor) -> Any:
    """Read an index, a range or a set, and the square bracket that closes it."""
    parts = [None if cursor.text == ":" else parse_expression(cursor)]
    while len(parts) < 3 and cursor.accept(":"):
        parts.append(None if cursor.text in (":", "]") else parse_expression(cursor))
    cursor.expect("]")
    if len(parts) == 1:
        return parts[0]
    return "range", parts[0], parts[1] if len(parts) == 3 else None, parts[-1]


def parse_width(cursor: TokenCursor) -> Any:
    """Read an expression in square brackets, or return None if there is none."""
    if not cursor.accept("["):
        return None
    width = parse_expression(cursor)
    cursor.expect("]")
    return width


def _primary(cursor: TokenCursor) -> Any:
    if cursor.kind == "name":
        name = cursor.take()
        width = parse_width(cursor) if name in TYPES and cursor.version == 3 else None
        if width is None and cursor.text != "(":
            return name
        cursor.expect("(")
        return "call", name, width, parse_list(cursor, ")")
    if cursor.kind == "number":
        return _number(cursor)
    if cursor.kind == "string" and set(cursor.text[1:-1]) <= set("01_"):
        return _integer(cursor, cursor.text[1:-1], 2)
    if cursor.text in ("-", "+", "!", "~"):
        return "unary", cursor.take(), parse_expression(cursor, _UNARY)
    if cursor.text in ("{", "["):
        return "set", parse_list(cursor, "}" if cursor.take() == "{" else "]")
    if not cursor.accept("("):
        raise cursor.unexpected("a name or a number")
    inner = parse_expression(cursor)
    cursor.expect(")")
    return inner


def _number(cursor: TokenCursor) -> Any:
    text = cursor.text.replace("_", "")
    if text[1:2] in tuple("xXbBo"):
        return _integer(cursor, text, 0)
    value = (
        _integer(cursor, text, 10) if text.isdecimal() else float(cursor.take().replace("_", ""))
    )
    if cursor.text == "im":
        cursor.take()
        return complex(0, float(text))
    if cursor.text in _UNITS:
        return WrittenDuration(float(text), _UNITS[cursor.take()])
    return value


def _integer(cursor: TokenCursor, digits: str, base: int) -> int:
    try:
        value = int(digits, base)
    except ValueError:
        raise cursor.unexpected("a whole number of a usual size") from None
    cursor.take()
    return value
