"""Sequences as Qiskit circuits, written directly in a device's gates.

The transpiler sees the layer once and the sequences never. That is faster, and no optimisation can
remove a twirl.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Gate, Measure, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import NAMED_GATES, decompose
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import TwirledSequence
from qiskit_weyl.learning.hardware.backends import has_layout, is_aer, native_gates

INSERTION_LABEL = "weyl_insertion"
# So many instructions take about 100 MB, and far longer to write than a collection takes.
_BETWEEN_COLLECTIONS = 1_000_000


class LazyCircuits(Sequence[QuantumCircuit]):
    """Circuits that are written whenever they are read, and are not kept.

    All those of a wide layer take a gigabyte together, so they are best submitted job by job.
    """

    def __init__(self, write: Callable[[Any], QuantumCircuit], sequences: Sequence[Any]) -> None:
        self._write, self._sequences = write, sequences

    def __len__(self) -> int:
        return len(self._sequences)

    def __iter__(self) -> Iterator[QuantumCircuit]:
        size = 0
        for circuit in map(self._write, self._sequences):
            yield circuit
            size += len(circuit.data)
            if size > _BETWEEN_COLLECTIONS:
                # A circuit refers to itself, so only the cycle collector frees it. That does not
                # see the instructions, which are in Rust, and would come far too seldom.
                gc.collect()
                size = 0

    def __getitem__(self, index: Any) -> Any:
        chosen = self._sequences[index]
        return list(map(self._write, chosen)) if isinstance(index, slice) else self._write(chosen)


class CircuitWriter:
    """Writes the circuits of one design, on abstract qubits or on a device.

    Args:
        layer: The operation.
        design: Its design.
        qubits: Where the layer's qubits go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.
    """

    def __init__(
        self,
        layer: QuantumCircuit,
        design: Design,
        qubits: Sequence[int],
        backend: BackendV2 | None = None,
    ) -> None:
        self._design = design
        self._empty = QuantumCircuit(circuit_width(backend, qubits), len(qubits))
        wires = [self._empty.qubits[qubit] for qubit in qubits]
        self._barrier = CircuitInstruction(Barrier(len(wires)), wires)
        self._step = [*self._place(layer, qubits, backend), self._barrier]
        own = {instruction.name for instruction in self._step}
        if design.undo:
            self._step += [*self._place(_labelled_inverse(layer), qubits, backend), self._barrier]
        self._words = np.empty((len(wires), 24), dtype=object)
        for site, wire in enumerate(wires):
            for number, word in enumerate(clifford_words(backend, qubits[site], own)):
                self._words[site, number] = [CircuitInstruction(gate, (wire,)) for gate in word]
        self._measure = [
            CircuitInstruction(Measure(), (wire,), (clbit,))
            for wire, clbit in zip(wires, self._empty.clbits, strict=True)
        ]

    def write(self, sequence: TwirledSequence) -> QuantumCircuit:
        """Return the circuit of one sequence."""
        reference = self._design.settings[sequence.setting].kind == "reference"
        cliffords = sequence.cliffords(self._design)
        prepare, *twirls, rotate = self._words[np.arange(len(self._words)), cliffords].tolist()
        instructions = [*chain.from_iterable(prepare), self._barrier]
        for words in twirls:
            instructions += [] if reference else self._step
            instructions += chain.from_iterable(words)
            instructions.append(self._barrier)
        instructions += [*chain.from_iterable(rotate), self._barrier, *self._measure]
        circuit = self._empty.copy_empty_like(f"weyl_rb_{sequence.setting}_{sequence.length}")
        circuit.metadata = sequence.to_metadata()
        for instruction in instructions:
            # Qiskit's documented fast path, for instructions that are known to be valid.
            circuit._append(instruction)
        return circuit

    def _place(
        self, layer: QuantumCircuit, qubits: Sequence[int], backend: BackendV2 | None
    ) -> list[CircuitInstruction]:
        """Return the layer's instructions on the device's qubits and in its gates."""
        instructions, wires = [], self._empty.qubits
        for placed in instructions_as_written(layer):
            gate, sites = placed.instruction.operation, tuple(qubits[q] for q in placed.qubits)
            parts = [(gate, sites)] if backend is None else native_gates(gate, sites, backend)
            instructions += [CircuitInstruction(g, [wires[q] for q in own]) for g, own in parts]
        return instructions


def circuit_width(backend: BackendV2 | None, qubits: Sequence[int]) -> int:
    """Return the number of qubits that a circuit on these physical qubits must have."""
    if backend is None or not has_layout(backend.target):
        return max(qubits) + 1
    if max(qubits) >= (width := backend.target.num_qubits):
        raise WeylError(f"physical_qubits has qubit {max(qubits)}, but the backend has {width}.")
    return width


def clifford_words(backend: BackendV2 | None, qubit: int, own: set[str]) -> list[tuple[Gate, ...]]:
    """Decompose the Cliffords, if possible without the gates under test, named in ``own``."""
    if backend is None:
        return decompose(NAMED_GATES, own)
    target = backend.target
    if has_layout(target):
        names = set(target.operation_names_for_qargs((qubit,)))
    elif is_aer(backend) and own & {"sx", "rz"}:
        # Aer runs any named gate. Its target keeps to sx and rz only to steer the transpiler.
        names = set(NAMED_GATES)
    else:
        names = set(target)
    return decompose(NAMED_GATES if names >= NAMED_GATES else names, own)


def _labelled_inverse(layer: QuantumCircuit) -> QuantumCircuit:
    """Return the inverse under a label of its own, so that a simulator gives it no noise."""
    inverse = layer.copy_empty_like()
    for placed in reversed(list(instructions_as_written(layer))):
        if placed.instruction.name != "delay":
            gate = placed.instruction.operation.inverse().to_mutable()
            gate.label = INSERTION_LABEL
            inverse.append(gate, placed.qubits)
    return inverse
