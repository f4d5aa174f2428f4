"""From the text of OpenQASM 3 to its syntax tree.

The reference parser takes milliseconds for each statement. Nearly every line of a large file is
one plain gate, so those lines are read here, and the reference parser gets the rest.
"""

import contextlib
import copy
import heapq
import io
import re
from functools import lru_cache
from operator import attrgetter
from typing import Any

import openqasm3
from openqasm3 import ast

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.exceptions import WeylError

_QUBIT = r"(\$[0-9]+|[A-Za-z_]\w*)(?:\[([0-9]+)\])?"
_CALL = re.compile(rf"(\w+)(?:\(([^;{{}}]*)\) *| +)({_QUBIT}(?:, *{_QUBIT})*);")
_FLOAT = re.compile(r"[0-9]+\.[0-9]+(?:e[-+]?[0-9]+)?")
_COMMON_GATES = frozenset({"U", "cx", "cz", "h", "id", "p", "rx", "ry", "rz", "s", "sx", "t", "x"})


def parse_program(source: str) -> ast.Program:
    """Parse a program that has no comments."""
    gates = _COMMON_GATES.union(re.findall(r"\bgate\s+(\w+)", source))
    lines, calls = source.split("\n"), []
    depth, between_statements = 0, False
    for number, line in enumerate(map(str.strip, lines), 1):
        match = _CALL.fullmatch(line) if between_statements and not depth else None
        if match and match[1] in gates and (call := _call(match, number)):
            calls.append(call)
            lines[number - 1] = ""
        elif line:
            depth += line.count("{") - line.count("}")
            between_statements = line[-1] in ";}"
    program = _parse("\n".join(lines))
    by_line = attrgetter("span.start_line")
    program.statements = list(heapq.merge(program.statements, calls, key=by_line))
    return program


def _call(match: re.Match[str], line: int) -> ast.QuantumGate | None:
    """Return a gate's node, or None if the reference parser has to judge the line."""
    try:
        angles = [] if match[2] is None else [_angle(text.strip()) for text in match[2].split(",")]
    except WeylError:
        return None
    qubits = [
        ast.IndexedIdentifier(ast.Identifier(name), [[ast.IntegerLiteral(int(index))]])
        if index
        else ast.Identifier(name)
        for name, index in re.findall(_QUBIT, match[3])
    ]
    call = ast.QuantumGate([], ast.Identifier(match[1]), angles, qubits)
    for node in (call, *angles, *qubits):
        node.span = ast.Span(line, 0, line, 0)
    return call


def _angle(text: str) -> ast.Expression:
    if _FLOAT.fullmatch(text):
        return ast.FloatLiteral(float(text))
    if text.isidentifier():
        return ast.Identifier(text)
    if text.startswith("-") and _FLOAT.fullmatch(text, 1):
        return ast.UnaryExpression(ast.UnaryOperator["-"], _angle(text[1:]))
    return copy.copy(_expression(text))


@lru_cache(maxsize=1024)
def _expression(text: str) -> ast.Expression:
    statement: Any = _parse(f"({text});").statements[0]
    return statement.expression


def _parse(source: str) -> ast.Program:
    try:
        # The lexer prints its errors as well as raising them.
        with contextlib.redirect_stderr(io.StringIO()):
            return openqasm3.parse(source)
    except openqasm3.parser.QASM3ParsingError as error:
        causes = getattr(error.__cause__, "args", ())
        if token := getattr(causes[0], "offendingToken", None) if causes else None:
            raise WeylError(f"line {token.line}: unexpected {shorten(token.text)!r}.") from error
        raise WeylError(f"it is not valid OpenQASM 3: {error}") from error
