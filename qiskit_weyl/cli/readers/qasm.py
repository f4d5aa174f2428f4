"""Reading OpenQASM 2 and 3, so that a file means what the circuit exported to it meant."""

import re
import warnings
from dataclasses import replace
from typing import Any

from qiskit import qasm2
from qiskit.circuit import Gate, Operation, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm_limits import check_size
from qiskit_weyl.exceptions import WeylError, WeylWarning

_LIBRARIES = {2: "qelib1.inc", 3: "stdgates.inc"}
_STRING_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|//[^\n]*|(/\*)(?:.*?(\*/)|.*)""", re.S)
# What word processors and web pages make of spaces, quotes and the minus sign.
_PLAIN = str.maketrans("\u00a0\u202f\u2009\u201c\u201d\u2212", '   ""-')
_STANDARD = get_standard_gate_name_mapping()
# A name that no file can use.
_IDENTITY = "#id"


def parse_qasm(text: str) -> tuple[QuantumCircuit, list[str]]:
    """Return a program's circuit, and the names of its inputs in the order of declaration."""
    source = _STRING_OR_COMMENT.sub(_without_comment, text.translate(_PLAIN))
    version = _version(source)
    for name in re.findall(r"""\binclude\s*["']([^"'\n]*)""", source):
        if name != _LIBRARIES[version]:
            raise WeylError(
                f"it includes {shorten(name)!r}, but no other file is read. Only "
                f"{_LIBRARIES[version]} is built into OpenQASM {version}: paste in the definitions."
            )
    check_size(source, version)
    defined = set(re.findall(r"\bgate\s+(\w+)", source))
    inputs: list[str] = []
    if version == 2:
        circuit = _parse_qasm2(source, defined)
    else:
        from qiskit_weyl.cli.readers.qasm3 import parse_qasm3

        circuit, inputs = parse_qasm3(source, _IDENTITY)
        defined.add(_IDENTITY)
    return _Restorer(defined).circuit(circuit) if defined else circuit, inputs


def _without_comment(match: re.Match[str]) -> str:
    string, opening, closing = match.groups()
    if opening and not closing:
        raise WeylError("a comment that starts with /* is never closed.")
    # Line numbers must stay as they are, for the parsers' messages.
    return string or " " + "\n" * match[0].count("\n")


def _version(source: str) -> int:
    if header := re.match(r"\s*OPENQASM\s+(\d+)", source):
        if header[1] not in ("2", "3"):
            raise WeylError(f"it is OpenQASM {header[1]}. Only versions 2 and 3 can be read.")
        return int(header[1])
    if re.search(r"\bstdgates\.inc\b|\bqubit\s*[\[\w]|\$\d", source) and ";" in source:
        return 3
    if re.search(r"\bqreg\s", source):
        return 2
    problem = "it is neither OpenQASM nor QPY" if source.strip() else "it is empty"
    raise WeylError(f"{problem}. Save the circuit with qiskit.qpy.dump or qiskit.qasm3.dump.")


def _parse_qasm2(source: str, defined: set[str]) -> QuantumCircuit:
    # Qiskit exports gates such as rzz and sx without defining them. Its loader would let these
    # override a file's own definitions, and clash with a register called "p" or "u".
    taken = defined | set(re.findall(r"\b[qc]reg\s+(\w+)", source))
    extras = [
        # The parameter of u0 counts idle steps, which Qiskit would expand however many they are.
        replace(extra, constructor=lambda steps: _STANDARD["id"]) if extra.name == "u0" else extra
        for extra in qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        if extra.name not in taken and (extra.name != "delay" or "opaque delay" in source)
    ]
    try:
        return qasm2.loads(
            source,
            include_path=(),
            custom_instructions=extras,
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except qasm2.QASM2Error as error:
        raise WeylError(re.sub(r"^<input>:(\d+),\d+", r"line \1", error.message)) from error


class _Restorer:
    """Turns the gates that a file defines back into standard gates, or into plain composite ones.

    Qiskit's transpiler trusts a gate's name. And its loader gives the gates of OpenQASM 2 a
    matrix, which would make them single gates whose parts get no noise.
    """

    def __init__(self, defined: set[str]) -> None:
        self._defined = defined
        self._known: dict[tuple[Any, ...], Operation] = {}

    def circuit(self, circuit: QuantumCircuit) -> QuantumCircuit:
        restored = circuit.copy_empty_like()
        for item in circuit.data:
            if item.is_control_flow():
                blocks = [self.circuit(block) for block in item.operation.blocks]
                item = item.replace(operation=item.operation.replace_blocks(blocks))
            elif item.name in self._defined and not item.is_standard_gate():
                key = item.name, *item.params
                if key not in self._known:
                    self._known[key] = self._gate(item.operation)
                item = item.replace(operation=self._known[key])
            restored.append(item)
        return restored

    def _gate(self, gate: Gate) -> Gate:
        name = gate.name
        if name == _IDENTITY:
            return _STANDARD["id"]
        if name in _STANDARD:
            if (standard := _as_standard(gate)) is not None:
                return standard
            name += "_custom"
            message = f"The file's gate {gate.name!r} is not Qiskit's, and is called {name!r} here."
            warnings.warn(message, WeylWarning, stacklevel=2)
        plain = Gate(name, gate.num_qubits, gate.params)
        plain.definition = self.circuit(gate.definition)
        return plain


def _as_standard(gate: Gate) -> Gate | None:
    """Return the standard gate of the same name, if it does the same up to a phase."""
    model = _STANDARD[gate.name]
    shape = gate.num_qubits, len(gate.params)
    if not isinstance(model, Gate) or shape != (model.num_qubits, len(model.params)):
        return None
    standard = model.base_class(*gate.params)
    free = {p for a in gate.params if isinstance(a, ParameterExpression) for p in a.parameters}
    # Two different gates do not agree at angles as arbitrary as these.
    angles = {p: 0.37 * (k + 2) ** 0.5 for k, p in enumerate(sorted(free, key=str))}
    operators = []
    for candidate in (gate, standard):
        alone = QuantumCircuit(gate.num_qubits)
        alone.append(candidate, alone.qubits)
        operators.append(Operator(alone.assign_parameters(angles)))
    return standard if operators[0].equiv(operators[1], rtol=0, atol=1e-12) else None
