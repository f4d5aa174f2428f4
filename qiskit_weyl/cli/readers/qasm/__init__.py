"""Reading OpenQASM 2 and 3, as Qiskit, Cirq, PennyLane, pytket, BQSKit and Braket write them.

One reader serves both versions. The reference parser of OpenQASM 3 takes milliseconds for each
statement, and Qiskit's loaders refuse much of what the other tools export.

``tokens``, ``expression_syntax`` and ``syntax`` turn the text into statements. ``program`` runs
them, with ``scope`` for names and expressions, ``gates`` for gates and ``flow`` for control flow.
"""

import re

from qiskit.circuit import QuantumCircuit

from qiskit_weyl.cli.readers.qasm.limits import MAX_LEVELS, past_limit
from qiskit_weyl.cli.readers.qasm.program import ProgramBuilder
from qiskit_weyl.exceptions import WeylError

_STRING_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|//[^\n]*|(/\*)(?:.*?(\*/)|.*)""", re.S)
# What word processors and web pages make of spaces, quotes and the minus sign.
_PLAIN = str.maketrans("\u00a0\u202f\u2009\u201c\u201d\u2212", '   ""-')


def parse_qasm(text: str) -> tuple[QuantumCircuit, list[str]]:
    """Return a program's circuit, and the names of its inputs in the order of declaration."""
    source = _STRING_OR_COMMENT.sub(_without_comment, text.translate(_PLAIN))
    builder = ProgramBuilder(source, _version(source))
    try:
        return builder.build(), builder.inputs
    except RecursionError as error:
        raise past_limit(MAX_LEVELS, "levels of blocks, gates and brackets together") from error


def _without_comment(match: re.Match[str]) -> str:
    string, opening, closing = match.groups()
    if opening and not closing:
        raise WeylError("a comment that starts with /* is never closed.")
    # Line numbers must stay as they are, for the messages.
    return string or " " + "\n" * match[0].count("\n")


def _version(source: str) -> int:
    if header := re.match(r"\s*OPENQASM\s+(\d+)", source):
        if header[1] not in ("2", "3"):
            raise WeylError(f"it is OpenQASM {header[1][:9]}. Only versions 2 and 3 can be read.")
        return int(header[1])
    if re.search(r"\bstdgates\.inc\b|\bqubit\s*[\[\w]|\$\d", source) and ";" in source:
        return 3
    if re.search(r"\bqreg\s", source):
        return 2
    problem = "it is neither OpenQASM nor QPY" if source.strip() else "it is empty"
    raise WeylError(f"{problem}. Save the circuit with qiskit.qpy.dump or qiskit.qasm3.dump.")
