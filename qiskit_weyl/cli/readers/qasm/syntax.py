"""From the text of a program to its statements."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm.expression_syntax import (
    TYPES,
    parse_expression,
    parse_list,
    parse_selection,
    parse_width,
)
from qiskit_weyl.cli.readers.qasm.tokens import TokenCursor

_LIBRARIES = ("qelib1.inc", "stdgates.inc", "hqslib1.inc")
_MODIFIERS = ("ctrl", "negctrl", "inv", "pow")
_UNSUPPORTED = "while break continue end return def extern cal defcal defcalgrammar array stretch"
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "&=", "|=", "^=")
# Pragmas and annotations are free text, in which the word defines nothing.
_DEFINITION = re.compile(r"\bpragma\b.*|^[ \t]*+@\w.*|\b(gate|opaque)\s", re.M)
# Nearly every statement of a large file is a gate whose angles, if any, are plain numbers.
_FLOAT = r"-?[0-9]++\.[0-9]++(?:e[-+]?[0-9]++)?"
_QUBIT = r"(?:\$[0-9]++|[a-zA-Z_]\w*+(?:\[[0-9]++\])?)"
_PLAIN_CALL = re.compile(
    rf"[a-zA-Z]\w*+(?:\(({_FLOAT}(?:, ?{_FLOAT})*+)\) ?| )({_QUBIT}(?:, ?{_QUBIT})*+);"
)


class QasmStatement(NamedTuple):
    """A statement. Its ``parts`` are the arguments of the method that runs its ``kind``."""

    kind: str
    position: int
    parts: tuple[Any, ...]


class PlainOperands(tuple):
    """Operands without variables, which all calls with the same text share.

    Attributes:
        found: What they stand for outside every block, once that has been looked up.
    """

    found: Any = None


class StatementParser:
    """Reads the statements of a program that has no comments."""

    def __init__(self, source: str, version: int) -> None:
        self._cursor = TokenCursor(source, version)
        self._operands: dict[str, tuple[Any, ...]] = {}
        self._keywords = {
            **dict.fromkeys(("gate", "opaque"), self._definition),
            **dict.fromkeys(("qreg", "creg"), self._register),
            **dict.fromkeys(("barrier", "reset"), self._on_qubits),
            "include": self._include,
            "measure": self._measure,
            "if": self._if,
        }
        if version == 3:
            declarations = ("qubit", "bit", "const", "input", "output", *TYPES)
            self._keywords |= {
                **dict.fromkeys(declarations, self._declaration),
                **dict.fromkeys(("pragma", "#pragma"), self._pragma),
                **dict.fromkeys((*_UNSUPPORTED.split(), "complex"), self._unsupported),
                **dict.fromkeys(_MODIFIERS, self._call),
                **dict.fromkeys(("delay", "box"), self._timed),
                "let": self._alias,
                "for": self._for,
                "switch": self._switch,
                "@": self._annotation,
                "{": lambda: ("block", self._body()),
            }

    def definitions(self) -> Iterator[QasmStatement]:
        """Yield the definitions of gates, wherever they stand."""
        source, position = self._cursor.source, 0
        while match := _DEFINITION.search(source, position):
            position = match.end()
            if match[1]:
                self._cursor.seek(match.start())
                yield self._statement()
                position = self._cursor.start

    def statements(self) -> Iterator[QasmStatement]:
        """Yield all the statements in order."""
        cursor = self._cursor
        cursor.seek(0)
        if cursor.accept("OPENQASM"):
            cursor.take()
            cursor.expect(";")
        while cursor.text:
            if not cursor.accept(";"):
                yield self._statement()

    def _statement(self) -> QasmStatement:
        cursor = self._cursor
        name, start = cursor.text, cursor.start
        if name not in self._keywords and (plain := _PLAIN_CALL.match(cursor.source, start)):
            numbers, qubits = plain.groups()
            if qubits not in self._operands:
                cursor.seek(plain.start(2))
                self._operands[qubits] = PlainOperands(parse_list(cursor, ";"))
            cursor.seek(plain.end())
            angles = tuple(map(float, numbers.split(","))) if numbers else ()
            return QasmStatement("call", start, (name, (), angles, self._operands[qubits]))
        kind, *parts = self._keywords.get(name, self._call)()
        return QasmStatement(kind, start, tuple(parts))

    def _body(self) -> list[QasmStatement]:
        cursor, body = self._cursor, []
        cursor.descend(1)
        if cursor.accept("{"):
            while not cursor.accept("}"):
                if not cursor.accept(";"):
                    body.append(self._statement())
        else:
            body.append(self._statement())
        cursor.descend(-1)
        return body

    def _until(self, closing: str) -> Any:
        node = parse_expression(self._cursor)
        self._cursor.expect(closing)
        return node

    def _call(self) -> tuple[Any, ...]:
        cursor, modifiers = self._cursor, []
        while cursor.version == 3 and cursor.text in _MODIFIERS:
            modifiers.append((cursor.take(), self._until(")") if cursor.accept("(") else None))
            cursor.expect("@")
        start, name = cursor.start, cursor.name()
        if not modifiers and (cursor.text == "[" or cursor.text in _ASSIGNMENTS):
            cursor.seek(start)
            return self._assignment()
        angles = parse_list(cursor, ")") if cursor.accept("(") else ()
        return "call", name, tuple(modifiers), angles, parse_list(cursor, ";")

    def _assignment(self) -> tuple[Any, ...]:
        cursor = self._cursor
        target = parse_expression(cursor)
        if cursor.text not in _ASSIGNMENTS:
            raise cursor.unexpected("'='")
        if sign := cursor.take()[:-1]:
            return "assign", target, ("chain", target, ((sign, self._until(";")),))
        if cursor.accept("measure"):
            return "measure", self._until(";"), target
        return "assign", target, self._until(";")

    def _measure(self) -> tuple[Any, ...]:
        cursor = self._cursor
        cursor.take()
        qubits = parse_expression(cursor)
        bits = parse_expression(cursor) if cursor.accept("->") else None
        cursor.expect(";")
        return "measure", qubits, bits

    def _on_qubits(self) -> tuple[Any, ...]:
        return self._cursor.take(), parse_list(self._cursor, ";")

    def _timed(self) -> tuple[Any, ...]:
        cursor = self._cursor
        kind, duration = cursor.take(), parse_width(cursor)
        return kind, duration, self._body() if kind == "box" else parse_list(cursor, ";")

    def _include(self) -> tuple[Any, ...]:
        cursor = self._cursor
        cursor.take()
        if cursor.kind != "string":
            raise cursor.unexpected("a file's name in quotes")
        if (name := cursor.text[1:-1]) not in _LIBRARIES:
            raise cursor.error(
                f"it includes {shorten(name)!r}, but no other file is read. Only "
                f"{', '.join(_LIBRARIES)} are built in: paste in the definitions."
            )
        cursor.take()
        cursor.expect(";")
        return "block", []

    def _definition(self) -> tuple[Any, ...]:
        cursor = self._cursor
        opaque, name = cursor.take() == "opaque", cursor.name()
        angles = cursor.listed(cursor.name, ")") if cursor.accept("(") else ()
        # Qiskit defines its global phase as a gate on no qubits.
        qubits = [] if (name, cursor.text) == ("global_phase", "{") else [cursor.name()]
        while qubits and cursor.accept(",") and cursor.text != "{":
            qubits.append(cursor.name())
        if cursor.text != (wanted := ";" if opaque else "{"):
            raise cursor.unexpected(repr(wanted))
        body = None if cursor.accept(";") else self._body()
        return "define", name, angles, tuple(qubits), body

    def _register(self) -> tuple[Any, ...]:
        cursor = self._cursor
        kind, name, width = cursor.take(), cursor.name(), parse_width(cursor)
        cursor.expect(";")
        return "declare", "", "qubit" if kind == "qreg" else "bit", width, name, None, None

    def _declaration(self) -> tuple[Any, ...]:
        cursor, value, measured = self._cursor, None, None
        role = cursor.take() if cursor.text in ("const", "input", "output") else ""
        if cursor.text not in ("qubit", "bit", *TYPES):
            self._unsupported()
        kind, width, name = cursor.take(), parse_width(cursor), cursor.name()
        if kind != "qubit" and role != "input" and cursor.accept("="):
            if cursor.accept("measure"):
                measured = parse_expression(cursor)
            else:
                value = parse_expression(cursor)
        cursor.expect(";")
        return "declare", role, kind, width, name, value, measured

    def _alias(self) -> tuple[Any, ...]:
        self._cursor.take()
        name = self._cursor.name()
        self._cursor.expect("=")
        return "alias", name, self._until(";")

    def _subject(self) -> Any:
        """Pass a keyword, and read the expression in brackets after it."""
        self._cursor.take()
        self._cursor.expect("(")
        return self._until(")")

    def _if(self) -> tuple[Any, ...]:
        condition, bodies = self._subject(), [self._body()]
        if self._cursor.accept("else"):
            bodies.append(self._body())
        return "if", condition, bodies

    def _switch(self) -> tuple[Any, ...]:
        cursor, cases = self._cursor, []
        target = self._subject()
        cursor.expect("{")
        while not cursor.accept("}"):
            labels = []
            if not cursor.accept("default"):
                cursor.expect("case")
                labels.append(parse_expression(cursor))
                while cursor.accept(","):
                    labels.append(parse_expression(cursor))
            cases.append((labels, self._body()))
        return "switch", target, cases

    def _for(self) -> tuple[Any, ...]:
        cursor, kind = self._cursor, "int"
        cursor.take()
        if cursor.text in TYPES:
            kind = cursor.take()
            parse_width(cursor)
        name = cursor.name()
        cursor.expect("in")
        if cursor.accept("{"):
            return "for", kind, name, ("set", parse_list(cursor, "}")), self._body()
        cursor.expect("[")
        return "for", kind, name, parse_selection(cursor), self._body()

    def _pragma(self) -> tuple[Any, ...]:
        cursor = self._cursor
        start, end = cursor.start, cursor.line_end()
        words = cursor.source[start:end].replace("(", " ").split(maxsplit=3)[1:3]
        if words[:1] != ["braket"] or words[1:] not in (["noise"], ["unitary"]):
            cursor.seek(end)
            return "pragma", " ".join(words)
        cursor.take()
        cursor.expect("braket")
        cursor.accept("noise")
        name = cursor.name()
        cursor.expect("(")
        arguments, qubits = parse_list(cursor, ")"), []
        while cursor.start < end and not cursor.accept(";"):
            qubits.append(parse_expression(cursor))
            cursor.accept(",")
        return "channel", name, arguments, qubits

    def _annotation(self) -> tuple[Any, ...]:
        cursor = self._cursor
        text = cursor.source[cursor.start : (end := cursor.line_end())]
        if ";" in text or not text[1:2].isalpha():
            raise cursor.unexpected("a statement")
        cursor.seek(end)
        if cursor.text == "box":
            raise cursor.error(
                f"the box's annotation {shorten(text)!r} cannot be read. Remove it, or pass the "
                "circuit to WeylEstimator in Python."
            )
        return "annotation", text

    def _unsupported(self) -> tuple[Any, ...]:
        raise self._cursor.error(
            f"{shorten(self._cursor.text)!r} is not supported. Write the circuit with gates, "
            "measurements, if, switch, and for loops that run to their end."
        )
