"""The instructions of one block, which become a circuit at its end."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

from qiskit.circuit import CircuitInstruction, Operation, QuantumCircuit, Qubit
from qiskit.circuit.library import GlobalPhaseGate

from qiskit_weyl.circuits.definitions import is_unbound
from qiskit_weyl.exceptions import WeylError


class InstructionBlock:
    """The body of a program, a gate or a branch.

    A gate on whole registers is expanded only at the end, once the block is known to fit.

    Attributes:
        reads: The bits and registers that the conditions inside read.
    """

    def __init__(self) -> None:
        self._entries: list[Any] = []
        self._phase = 0.0
        self.reads: dict[Any, None] = {}

    def add(self, operation: Operation, qubits: Sequence[Any], clbits: Sequence[Any] = ()) -> None:
        """Add one instruction."""
        if operation.num_qubits or not isinstance(operation, GlobalPhaseGate):
            self._entries.append(CircuitInstruction(operation, distinct(qubits), clbits))
        elif is_unbound(operation):  # A sum of these could grow without limit.
            self._entries.append(CircuitInstruction(operation))
        else:
            self._phase = (self._phase + float(operation.params[0])) % math.tau

    def add_each(self, operation: Operation, operands: Sequence[Any], clbits: Any = None) -> None:
        """Add an instruction for each qubit of the registers among the operands."""
        columns = [repeat(each) if isinstance(each, Qubit) else each for each in operands]
        bits = repeat(()) if clbits is None else zip(clbits)
        self._entries.append(
            CircuitInstruction(operation, distinct(row), bit)
            for row, bit in zip(zip(*columns, strict=False), bits, strict=False)
        )

    def instructions(self) -> Iterator[CircuitInstruction]:
        """Yield the instructions, which can be done once."""
        for entry in self._entries:
            if isinstance(entry, CircuitInstruction):
                yield entry
            else:
                yield from entry

    def fill(self, circuit: QuantumCircuit, instructions: Iterable[Any] | None = None) -> Any:
        """Put the instructions into a circuit that has their bits, and return it."""
        for instruction in self.instructions() if instructions is None else instructions:
            # Qiskit documents this method for callers that have checked the instruction.
            circuit._append(instruction)
        if self._phase:
            circuit.global_phase = self._phase
        return circuit


def distinct(qubits: Sequence[Any]) -> Sequence[Any]:
    """Return the qubits of one instruction, which must all differ."""
    if len(qubits) > 1 and len(set(qubits)) < len(qubits):
        raise WeylError("an instruction names the same qubit twice. Check its operands.")
    return qubits
