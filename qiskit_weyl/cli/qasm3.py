"""Parsing OpenQASM 3, with the repairs that Qiskit's importer needs."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

import openqasm3
import qiskit_qasm3_import
from openqasm3 import ast
from qiskit.circuit import QuantumCircuit

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.exceptions import WeylError


def parse_qasm3(source: str, identity: str) -> tuple[QuantumCircuit, list[str]]:
    """Return a program's circuit, and the names of its inputs in the order of declaration.

    The standard gate ``id`` comes back as an empty gate with the name ``identity``.
    """
    try:
        # The lexer prints its errors as well as raising them.
        with contextlib.redirect_stderr(io.StringIO()):
            program = openqasm3.parse(source)
    except openqasm3.parser.QASM3ParsingError as error:
        raise WeylError(_syntax_message(error)) from error
    _order_arguments(program)
    _keep_identities(program, identity)
    try:
        circuit = qiskit_qasm3_import.convert(program)
    except qiskit_qasm3_import.ConversionError as error:
        raise WeylError(re.sub(r"^(\d+),\d+", r"line \1", error.message)) from error
    inputs = [node for node in program.statements if isinstance(node, ast.IODeclaration)]
    return circuit, [node.identifier.name for node in inputs]


def _syntax_message(error: Exception) -> str:
    causes = getattr(error.__cause__, "args", ())
    token = getattr(causes[0], "offendingToken", None) if causes else None
    if token is None:
        return f"it is not valid OpenQASM 3: {error}"
    return f"line {token.line}: unexpected {shorten(token.text)!r}."


def _keep_identities(program: ast.Program, name: str) -> None:
    """Stop the importer from turning ``id`` into ``U``, which would get other noise."""
    if any(isinstance(statement, ast.Include) for statement in program.statements):
        for call in _nodes(program, ast.QuantumGate):
            if call.name.name == "id":
                call.name.name = name
        empty = ast.QuantumGateDefinition(ast.Identifier(name), [], [ast.Identifier("a")], [])
        program.statements.insert(0, empty)


def _order_arguments(program: ast.Program) -> None:
    """Make each defined gate take its arguments in the order of its definition.

    The importer binds them in alphabetical order, so that ``gate g(theta, phi)`` silently gets
    its angles swapped, and it fails on an argument that the body does not use.
    """
    unused: dict[str, list[bool]] = {}
    for statement in program.statements:
        for call in _nodes(statement, ast.QuantumGate):
            drop = unused.get(call.name.name, [])
            if len(drop) == len(call.arguments):
                call.arguments = [a for a, d in zip(call.arguments, drop, strict=True) if not d]
            elif call.name.name in unused:
                raise WeylError(f"the gate {call.name.name!r} takes {len(drop)} parameters.")
        if isinstance(statement, ast.QuantumGateDefinition):
            unused[statement.name.name] = _rename_arguments(statement)


def _rename_arguments(gate: ast.QuantumGateDefinition) -> list[bool]:
    """Number the arguments and remove those not used. Return which were removed."""
    names = {argument.name: f"#{k:06}" for k, argument in enumerate(gate.arguments)}
    called = {id(call.name) for call in _nodes(gate.body, ast.QuantumGate)}
    used = set()
    for identifier in _nodes(gate.body, ast.Identifier):
        if identifier.name in names and id(identifier) not in called:
            identifier.name = names[identifier.name]
            used.add(identifier.name)
    gate.arguments = [ast.Identifier(name) for name in sorted(used)]
    return [name not in used for name in names.values()]


def _nodes(tree: Any, kind: type) -> Iterator[Any]:
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, list | ast.QASMNode):
        for child in tree if isinstance(tree, list) else vars(tree).values():
            yield from _nodes(child, kind)
