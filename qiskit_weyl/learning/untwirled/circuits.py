"""An untwirled experiment's gates on a device, and its sequences as circuits."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Gate, Measure, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator

from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import decompose
from qiskit_weyl.learning.hardware.backends import has_layout, native_gates
from qiskit_weyl.learning.hardware.circuits import circuit_width, clifford_words
from qiskit_weyl.learning.untwirled.design import GateSetDesign, IdealGate, TestedBlock
from qiskit_weyl.learning.untwirled.sequences import GateSequence
from qiskit_weyl.learning.used_gates import is_virtual

# A rotation runs at these fractions of its angle. At one angle alone, its noise would be fixed only
# up to a change of gauge that depends on that angle, and so would be wrong for the others.
_FRACTIONS = (1, 1 / 2, 1 / 4)


class GateSetWriter:
    """Chooses the gates of an experiment, and writes its circuits.

    Args:
        operation: The gates to test. Those on the same qubits form a block, and take turns.
        qubits: Where the operation's qubits go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.
        preferred: The one-qubit gates to build the Cliffords from, if they suffice.
        edges: As for :class:`GateSetDesign`.

    Attributes:
        design: What the fit must know of these gates.
    """

    def __init__(
        self,
        operation: QuantumCircuit,
        qubits: Sequence[int],
        backend: BackendV2 | None,
        preferred: Collection[str],
        edges: list[tuple[int, int]] | None,
    ) -> None:
        self._qubits, self._backend = qubits, backend
        self._empty = QuantumCircuit(circuit_width(backend, qubits), len(qubits))
        self._gates: list[IdealGate] = []
        self._indices: dict[tuple[str | None, bytes], int] = {}
        self._tested: list[list[list[CircuitInstruction]]] = []
        blocks = []
        for sites, gates in _tested_gates(operation).items():
            # An idle qubit has no gate to repeat.
            indices = [self._index(gate, sites) for gate in gates or [None]]
            blocks.append(TestedBlock(sites, tuple(indices)))
            self._tested.append([self._instructions(gate, sites) for gate in gates] or [[]])
        self._words = np.empty((len(qubits), 24), dtype=object)
        cliffords = []
        for site, qubit in enumerate(qubits):
            words = _clifford_words(backend, qubit, preferred)
            distinct = {id(gate): gate for word in words for gate in word}
            index = {key: self._index(gate, (site,)) for key, gate in distinct.items()}
            placed = {key: self._instructions(gate, (site,)) for key, gate in distinct.items()}
            cliffords.append([[index[id(gate)] for gate in word] for word in words])
            for number, word in enumerate(words):
                self._words[site, number] = [part for gate in word for part in placed[id(gate)]]
        self.design = GateSetDesign(self._gates, cliffords, blocks, edges)

    def write(self, sequence: GateSequence) -> QuantumCircuit:
        """Return the circuit of one sequence. Barriers keep each step of all blocks together."""
        circuit = self._empty.copy_empty_like(f"weyl_gate_set_{len(sequence.cliffords) - 2}")
        circuit.metadata = sequence.to_metadata()
        wires = [circuit.qubits[qubit] for qubit in self._qubits]
        barrier = CircuitInstruction(Barrier(len(wires)), wires)
        layer = [*chain.from_iterable(map(list.__getitem__, self._tested, sequence.gates)), barrier]
        steps = self._words[np.arange(len(wires)), sequence.cliffords].tolist()
        instructions = []
        for step, words in enumerate(steps):
            instructions += layer if 0 < step < len(steps) - 1 else []
            instructions += [*chain.from_iterable(words), barrier]
        for wire, clbit in zip(wires, circuit.clbits, strict=True):
            instructions.append(CircuitInstruction(Measure(), (wire,), (clbit,)))
        for instruction in instructions:
            circuit._append(instruction)
        return circuit

    def _index(self, gate: Gate | None, sites: tuple[int, ...]) -> int:
        """Return the place of a gate in the design, adding it if it is new."""
        name, unitary = None, np.eye(2, dtype=complex)
        if gate is not None:
            name, unitary = gate.label or gate.name, Operator(gate).data
            if self._backend and is_virtual(self._backend, (name, self._physical(sites))):
                name = None
        if (key := (name, unitary.tobytes())) not in self._indices:
            self._indices[key] = len(self._gates)
            self._gates.append(IdealGate(name, transfer_matrix([unitary])))
        return self._indices[key]

    def _instructions(self, gate: Gate, sites: tuple[int, ...]) -> list[CircuitInstruction]:
        qubits, wires = self._physical(sites), self._empty.qubits
        parts = native_gates(gate, qubits, self._backend) if self._backend else [(gate, qubits)]
        return [CircuitInstruction(part, [wires[q] for q in own]) for part, own in parts]

    def _physical(self, sites: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self._qubits[site] for site in sites)


def _tested_gates(operation: QuantumCircuit) -> dict[tuple[int, ...], list[Gate]]:
    """Return the gates on each block's sites, with every rotation at several angles."""
    tested: dict[tuple[int, ...], list[Gate]] = {}
    for placed in instructions_as_written(operation):
        gate, gates = placed.instruction.operation, tested.setdefault(placed.qubits, [])
        if placed.instruction.is_standard_gate() and gate.params:
            for first in range(len(_FRACTIONS)):
                angles = gate.params * np.resize(np.roll(_FRACTIONS, -first), len(gate.params))
                gates.append(gate.base_class(*angles, label=gate.label))
        else:
            gates.append(gate)
    busy = {site for sites in tested for site in sites}
    return tested | {(site,): [] for site in range(operation.num_qubits) if site not in busy}


def _clifford_words(
    backend: BackendV2 | None, qubit: int, preferred: Collection[str]
) -> list[tuple[Gate, ...]]:
    """Decompose the Cliffords with few kinds of gate, since the noise of each has to be fitted."""
    if backend is not None:
        target, place = backend.target, (qubit,) if has_layout(backend.target) else None
        for names in (preferred, {*preferred, "rz", "sx"}):
            with suppress(WeylError):
                return decompose([n for n in names if target.instruction_supported(n, place)])
    return clifford_words(backend, qubit, set())
