"""Measuring an OpenQASM program from its text, before a parser spends memory on it.

A few lines can declare billions of qubits, or nest gates that expand to billions of others.
"""

import re
from dataclasses import dataclass, field

from qiskit_weyl.circuits.walk import MAX_GATES, MAX_QUBITS
from qiskit_weyl.exceptions import WeylError

# The parser of OpenQASM 3 is pure Python, and takes kilobytes for each gate.
MAX_QASM3_GATES = 200_000
MAX_QASM3_CHARACTERS = 8 * 2**20
MAX_DEFINITIONS = 5000
MAX_CLBITS = 1_000_000
# Qiskit builds a gate with modifiers at once, and a power as a dense matrix.
MAX_MODIFIED_QUBITS = 8

_STATEMENT = re.compile(r"([^;{}]*)([;{}]|\Z)")
_NAME = re.compile(r"[^\W\d]\w*")
_WHOLE_REGISTER = re.compile(r"\b([^\W\d]\w*)\b(?!\s*\[\s*\d+\s*\])")
_SIZE = re.compile(r"\[([^\]]*)\]?")
_DECLARATIONS = {2: ("qreg", "creg"), 3: ("qreg", "creg", "qubit", "bit")}


def check_size(source: str, version: int) -> None:
    """Raise if a program, given without its comments, is past a limit."""
    if version == 3 and len(source) > MAX_QASM3_CHARACTERS:
        raise past_limit(MAX_QASM3_CHARACTERS, "characters of OpenQASM 3. Save it as QPY")
    for index in re.findall(r"\$(\d+)", source):
        if _integer(index) >= MAX_QUBITS:
            raise past_limit(MAX_QUBITS, "qubits")
    tally = _Tally(version)
    # Counting statements refuses a long file far sooner than reading them would.
    tally.check(source.count(";") - MAX_DEFINITIONS)
    for statement in _STATEMENT.finditer(source):
        tally.add(*statement.groups())


@dataclass
class _Tally:
    """The running totals of a program.

    Attributes:
        sizes: The number of gates that each defined gate expands to.
        registers: The width of each quantum register.
        opened: The gate whose definition is being read.
    """

    version: int
    gates: int = 0
    qubits: int = 0
    clbits: int = 0
    sizes: dict[str, int] = field(default_factory=dict)
    registers: dict[str, int] = field(default_factory=dict)
    opened: str | None = None

    def add(self, statement: str, end: str) -> None:
        """Count a statement, given the semicolon or brace that ends it."""
        names = _NAME.findall(statement)
        if "gate" in names[:-1] or "opaque" in names[:-1]:
            name = names[names.index("gate" if "gate" in names[:-1] else "opaque") + 1]
            self.sizes[name], self.opened = 1, name if end == "{" else None
            if len(self.sizes) > MAX_DEFINITIONS:
                raise past_limit(MAX_DEFINITIONS, "gate definitions. Save it as QPY")
        elif keywords := [name for name in names[:-1] if name in _DECLARATIONS[self.version]]:
            self._declare(statement, keywords[0], names[names.index(keywords[0]) + 1])
        elif self.version == 3 and names[:1] == ["let"] and names[1:]:
            self.registers[names[1]] = self.qubits
        elif names:
            self._call(statement, names)
        if end == "}":
            self.opened = None

    def check(self, gates: int) -> None:
        if self.version == 3 and gates > MAX_QASM3_GATES:
            raise past_limit(
                MAX_QASM3_GATES, "gates in OpenQASM 3, nested ones too. Save it as QPY"
            )
        if gates > MAX_GATES:
            raise past_limit(MAX_GATES, "gates, nested ones too")

    def _declare(self, statement: str, keyword: str, name: str) -> None:
        size = _SIZE.search(statement.partition("=")[0])
        width = _integer(size[1]) if size else 1
        if keyword in ("qreg", "qubit"):
            self.registers[name] = width
            self.qubits += width
        else:
            self.clbits += width
        if self.qubits > MAX_QUBITS:
            raise past_limit(MAX_QUBITS, "qubits")
        if self.clbits > MAX_CLBITS:
            raise past_limit(MAX_CLBITS, "classical bits")

    def _call(self, statement: str, names: list[str]) -> None:
        """Count the gates that a call expands to, once for each qubit of a whole register."""
        size = max(self.sizes.get(name, 1) for name in names) if self.sizes else 1
        if "@" in statement:
            _check_modifiers(statement, names)
        if self.opened is not None:
            # The importer of OpenQASM 3 expands a definition even if it is never used.
            self.sizes[self.opened] += size
        else:
            whole = _WHOLE_REGISTER.findall(statement)
            size *= max([1, *(self.registers.get(name, 1) for name in whole)])
        self.gates += size
        self.check(self.gates)


def _check_modifiers(statement: str, names: list[str]) -> None:
    counts = [_integer(count or "1") for count in re.findall(r"ctrl\s*(?:\(([^@]*)\))?", statement)]
    operands = statement.rpartition("@")[2].rpartition(")")[2].count(",") + 1
    if (counts or "pow" in names) and max(sum(counts) + 1, operands) > MAX_MODIFIED_QUBITS:
        raise past_limit(
            MAX_MODIFIED_QUBITS, "qubits for a gate with ctrl or pow. Decompose that gate"
        )


def _integer(text: str) -> int:
    digits = text.strip().replace("_", "")
    if not digits.isdecimal():
        raise WeylError(f"the size {text.strip()[:20]!r} must be written as a plain whole number.")
    return int(digits.lstrip("0")[:18] or "0")


def past_limit(limit: int, what: str) -> WeylError:
    """Return the error for a circuit that has too many of something."""
    return WeylError(f"the circuit is past the limit of {limit:,} {what}.")
