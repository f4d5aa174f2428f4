"""An untwirled experiment's gates on a device, and its sequences as circuits."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator

from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import decompose, template_words
from qiskit_weyl.learning.hardware.backends import has_layout, native_gates
from qiskit_weyl.learning.hardware.circuits import clifford_words
from qiskit_weyl.learning.hardware.writer import Instructions, SequenceOutline, SequenceWriter
from qiskit_weyl.learning.untwirled.design import GateSetDesign, IdealGate, TestedBlock
from qiskit_weyl.learning.untwirled.sequences import GateSequence, SequenceKind, shared_turns
from qiskit_weyl.learning.used_gates import is_virtual

# A rotation runs at these fractions of its angle. At one angle alone, its noise would be fixed only
# up to a change of gauge that depends on that angle, and so would be wrong for the others.
_FRACTIONS = (1, 1 / 2, 1 / 4)


class GateSetWriter(SequenceWriter):
    """Chooses the gates of an experiment, and writes its circuits.

    Args:
        operation: The gates to test. Those on the same qubits form a block, and take turns.
        qubits: Where the operation's qubits go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.
        preferred: The one-qubit gates to build the Cliffords from, if they suffice.
        edges: As for :class:`GateSetDesign`.
        templates: Whether to write all Cliffords with the same pulses, as templates need.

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
        templates: bool = False,
    ) -> None:
        super().__init__(qubits, backend)
        self._gates: list[IdealGate] = []
        self._indices: dict[tuple[str | None, bytes], int] = {}
        self._tested: list[list[Instructions]] = []
        blocks = []
        for sites, gates in _tested_gates(operation).items():
            # An idle qubit has no gate to repeat.
            indices = [self._index(gate, sites) for gate in gates or [None]]
            blocks.append(TestedBlock(sites, tuple(indices)))
            self._tested.append([self._instructions(gate, sites) for gate in gates] or [[]])
        cliffords = []
        for site, qubit in enumerate(qubits):
            words = template_words() if templates else _clifford_words(backend, qubit, preferred)
            distinct = {id(gate): gate for word in words for gate in word}
            index = {key: self._index(gate, (site,)) for key, gate in distinct.items()}
            placed = {key: self._instructions(gate, (site,)) for key, gate in distinct.items()}
            cliffords.append([[index[id(gate)] for gate in word] for word in words])
            for number, word in enumerate(words):
                self.words[site, number] = [part for gate in word for part in placed[id(gate)]]
        self.design = GateSetDesign(self._gates, cliffords, blocks, edges)
        self._check(chain.from_iterable(self._tested))

    def layer(self, key: bytes) -> Instructions:
        """Return the gates that ``key`` chooses, with a byte for each block."""
        return [*chain.from_iterable(map(list.__getitem__, self._tested, key)), self._barrier]

    def outlines(self, specs: Sequence[SequenceKind]) -> list[SequenceOutline]:
        """Return the outline of each sequence that is to be drawn for templates."""
        turns = shared_turns(self.design, len(specs))
        # With crosstalk, most blocks of a periodic sequence are twirled.
        plain = not self.design.neighbours
        return [
            SequenceOutline(kind.length, gates.tobytes(), periodic=plain and not kind.twirled)
            for kind, gates in zip(specs, turns, strict=True)
        ]

    def _read(self, sequence: GateSequence) -> tuple[str, bytes, NDArray]:
        name = f"weyl_gate_set_{len(sequence.cliffords) - 2}"
        return name, sequence.gates.tobytes(), sequence.cliffords

    def _index(self, gate: Gate | None, sites: tuple[int, ...]) -> int:
        """Return the place of a gate in the design, adding it if it is new."""
        name, unitary = None, np.eye(2, dtype=complex)
        if gate is not None:
            name, unitary = gate.label or gate.name, Operator(gate).data
            if self.backend and is_virtual(self.backend, (name, self._physical(sites))):
                name = None
        if (key := (name, unitary.tobytes())) not in self._indices:
            self._indices[key] = len(self._gates)
            self._gates.append(IdealGate(name, transfer_matrix([unitary])))
        return self._indices[key]

    def _instructions(self, gate: Gate, sites: tuple[int, ...]) -> Instructions:
        qubits, wires = self._physical(sites), self._empty.qubits
        parts = native_gates(gate, qubits, self.backend) if self.backend else [(gate, qubits)]
        return [CircuitInstruction(part, [wires[q] for q in own]) for part, own in parts]

    def _physical(self, sites: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.qubits[site] for site in sites)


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
