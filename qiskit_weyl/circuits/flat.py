"""Flat circuits for counts, as a number for each instruction.

The circuits of an experiment hold millions of instructions, of which a few thousand are distinct.
Only those go through the reader and the lowering. That is right wherever an instruction's noise
does not depend on its neighbours, which is in any model without layers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Delay, Measure, QuantumCircuit, Reset

from qiskit_weyl.circuits.lowering import ShotLowering
from qiskit_weyl.circuits.reading import ParsedInstruction, read_circuit
from qiskit_weyl.circuits.walk import MAX_GATES
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.simulation.counts.pairs import InstructionSet
from qiskit_weyl.simulation.program.operations import ShotOperation
from qiskit_weyl.simulation.runtime.collector import collector_paused

# An instruction can need two transfer matrices of 2 kB, and its number must fit in 16 bits.
_MAX_DISTINCT = 2**14
_BARRIER = ("barrier",)


class FlatCircuit(NamedTuple):
    """A circuit of standard gates, measurements, resets and delays, without its barriers.

    Attributes:
        new: A copy of the circuit with only those instructions that had no number yet, once each.
        first: The number of the first of them. It is 0 when the numbering starts afresh.
        numbers: The number of each instruction of the whole circuit.
    """

    new: QuantumCircuit
    first: int
    numbers: NDArray[np.uint16]


class Flattener:
    """Numbers the distinct instructions in the circuits of one job."""

    def __init__(self, model: WeylNoiseModel) -> None:
        self._has_layers = bool(parts_of(model).layers)
        self._bits: tuple[list, list] | None = None
        self._numbers: dict[tuple | None, int] = {}

    @collector_paused()
    def flatten(self, circuit: QuantumCircuit) -> FlatCircuit | None:
        """Return a circuit without free parameters in flat form, or None if it has none."""
        if self._has_layers or len(circuit.data) > MAX_GATES:
            return None
        # A slice is several times as quick as the circuit's own iterator.
        instructions = circuit.data[:]
        own: dict[tuple | None, int] = {}
        # For each instruction, the position of the first that equals it.
        positions = [
            own.setdefault(
                (each.name, each.label, *each.qubits, *each.params)
                if each.is_standard_gate()
                else _other_key(each),
                position,
            )
            for position, each in enumerate(instructions)
        ]
        if None in own or len(own) > _MAX_DISTINCT:
            return None
        own.pop(_BARRIER, None)
        bits = list(circuit.qubits), list(circuit.clbits)
        if bits != self._bits or len(self._numbers) > _MAX_DISTINCT:
            self._bits, self._numbers = bits, {}
        new, first = circuit.copy_empty_like(), len(self._numbers)
        number_at = np.full(len(instructions), -1)
        for key, position in own.items():
            if (number := self._numbers.get(key)) is None:
                number = self._numbers[key] = len(self._numbers)
                new._append(instructions[position])
            number_at[position] = number
        numbers = number_at[positions]
        # The copy has delays of its own, which the caller can no longer change.
        return FlatCircuit(new.copy(), first, numbers[numbers >= 0].astype(np.uint16))


def _other_key(instruction: CircuitInstruction) -> tuple | None:
    """Return what sets apart an instruction that is no standard gate, or None if it is not flat."""
    if instruction.is_directive() and instruction.name == "barrier":
        return _BARRIER
    operation = instruction.operation
    kind = getattr(operation, "base_class", None)
    if kind in (Measure, Reset):
        return kind, *instruction.qubits, *instruction.clbits
    if kind is Delay and isinstance(operation.duration, int | float):
        return kind, *instruction.qubits, operation.duration, operation.unit
    return None


class FlatLowering(ShotLowering):
    """Also lowers the flat circuits of a job, which must come in the order of their making."""

    _instructions: InstructionSet
    _preparations: int

    @collector_paused()
    def numbered(self, circuit: FlatCircuit) -> tuple[InstructionSet, NDArray[np.intp]]:
        """Return instructions with their noise, and the numbers of those that the circuit runs."""
        width = circuit.new.num_qubits
        parsed = read_circuit(circuit.new, self._model, fixed_angles=True)
        if not circuit.first:
            if len(self._gates) + len(self._noise) > _MAX_DISTINCT:
                self._gates.clear()
                self._noise.clear()
            self._instructions = InstructionSet()
            errors = self.preparation(range(width))
            self._instructions.extend([list(error.operations) for error in errors])
            self._preparations = len(errors)
        self._instructions.extend([self._noisy(each, width) for each in parsed.instructions])
        numbers = circuit.numbers.astype(np.intp) + self._preparations
        return self._instructions, np.concatenate([np.arange(self._preparations), numbers])

    def _noisy(self, instruction: ParsedInstruction, width: int) -> list[ShotOperation]:
        return [step for each in self.lower([instruction], width) for step in each.operations]
