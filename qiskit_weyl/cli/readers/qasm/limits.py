"""The limits on a program's size.

A few lines can declare billions of qubits, or nest gates that expand to billions of others, so
everything is counted before it is built.
"""

from qiskit_weyl.circuits.walk import MAX_GATES
from qiskit_weyl.exceptions import WeylError

MAX_QASM3_GATES = 200_000
MAX_QASM3_CHARACTERS = 8 * 2**20
MAX_DEFINITIONS = 5000
MAX_CLBITS = 1_000_000
# The power of a gate is a dense matrix, and so is the gate of a pragma.
MAX_MODIFIED_QUBITS = 8
MAX_LEVELS = 100
# Qiskit follows an expression by recursion, in Rust too, where an overflow ends the process.
MAX_TERMS = 400
MAX_ANGLE_OPERANDS = 2000
MAX_CONDITION_BITS = 2**16
MAX_INTEGER_BITS = 10_000
MAX_EXPANSION = 5_000_000


class SizeTally:
    """The running totals of one program.

    Attributes:
        gates: The gates so far, with nested gates and whole registers expanded.
    """

    def __init__(self, source: str, version: int) -> None:
        if version == 3 and len(source) > MAX_QASM3_CHARACTERS:
            raise past_limit(MAX_QASM3_CHARACTERS, "characters of OpenQASM 3. Save it as QPY")
        self._limit = MAX_QASM3_GATES if version == 3 else MAX_GATES
        self._advice = " in OpenQASM 3. Save it as QPY" if version == 3 else ""
        # What is written out is paid for by its own text.
        self._allowance = MAX_EXPANSION + len(source)
        self.gates = 0
        # Counting statements refuses a long file far sooner than reading them would.
        self.add_gates(source.count(";") - MAX_DEFINITIONS)
        self.gates = 0

    def add_gates(self, count: int) -> None:
        """Count gates that are about to be built."""
        self.gates += count
        if self.gates > self._limit:
            raise past_limit(self._limit, f"gates, nested ones too{self._advice}")

    def expand(self, count: int) -> None:
        """Count other things that short text can stand for: terms, bits and matrix entries."""
        self._allowance -= count
        if self._allowance < 0:
            raise past_limit(
                MAX_EXPANSION,
                "terms, bits and matrix entries that its loops, definitions, registers and powers "
                "expand to. Save it as QPY",
            )


def past_limit(limit: int, what: str) -> WeylError:
    """Return the error for a circuit that has too many of something."""
    return WeylError(f"the circuit is past the limit of {limit:,} {what}.")
