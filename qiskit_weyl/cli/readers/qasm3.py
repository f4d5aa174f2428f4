"""Importing OpenQASM 3, with the repairs that Qiskit's importer needs."""

import re
from collections.abc import Iterator
from typing import Any

import qiskit_qasm3_import
from openqasm3 import ast
from qiskit.circuit import QuantumCircuit

from qiskit_weyl.cli.readers.qasm3_syntax import parse_program
from qiskit_weyl.exceptions import WeylError


def parse_qasm3(source: str, identity: str) -> tuple[QuantumCircuit, list[str]]:
    """Return a program's circuit, and the names of its inputs in the order of declaration.

    The standard gate ``id`` comes back as an empty gate with the name ``identity``.
    """
    program = parse_program(source)
    _check_divisions(program)
    _order_arguments(program)
    _keep_identities(program, identity)
    try:
        circuit = qiskit_qasm3_import.convert(program)
    except qiskit_qasm3_import.ConversionError as error:
        raise WeylError(re.sub(r"^(\d+),\d+", r"line \1", error.message)) from error
    inputs = [node for node in program.statements if isinstance(node, ast.IODeclaration)]
    return circuit, [node.identifier.name for node in inputs]


def _check_divisions(program: ast.Program) -> None:
    """Refuse an angle such as ``1/2*pi``, which the language rounds down to 0."""
    for call in _nodes(program.statements, ast.QuantumGate):
        if any(map(_divides_integers, call.arguments)):
            raise WeylError(
                f"line {call.span.start_line}: an angle divides whole numbers, which OpenQASM 3 "
                "rounds down. Write 1.0/2 for one half."
            )


def _divides_integers(node: Any) -> bool:
    if isinstance(node, ast.UnaryExpression):
        return _divides_integers(node.expression)
    if not isinstance(node, ast.BinaryExpression):
        return False
    whole = not any(_nodes(node, ast.FloatLiteral | ast.Identifier))
    return (whole and node.op.name == "/") or any(map(_divides_integers, (node.lhs, node.rhs)))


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


def _nodes(tree: Any, kind: Any) -> Iterator[Any]:
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, list | ast.QASMNode):
        for child in tree if isinstance(tree, list) else vars(tree).values():
            yield from _nodes(child, kind)
