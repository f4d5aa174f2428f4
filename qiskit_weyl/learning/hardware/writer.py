"""Sequences as Qiskit circuits, one by one or as templates with tables of angles.

The transpiler sees the layer once and the sequences never. That is faster, and no optimisation can
remove a twirl.
"""

import gc
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Barrier, CircuitInstruction, Measure, ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import template_words
from qiskit_weyl.learning.hardware.backends import has_layout
from qiskit_weyl.learning.hardware.isa import check_circuits

Instructions = list[CircuitInstruction]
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


class Sweep(NamedTuple):
    """A template, and for each of its sequences the angles and the metadata."""

    circuit: QuantumCircuit
    angles: NDArray[np.float64]
    rows: list[dict[str, Any]]


class SequenceOutline(NamedTuple):
    """What the cost of a sequence depends on. It is known before the sequence is drawn.

    Attributes:
        length: The number of repetitions.
        layer: The key of the layer that it repeats.
        periodic: Whether the Cliffords between the repetitions are all the same.
    """

    length: int
    layer: Any
    periodic: bool = False


class SequenceWriter(ABC):
    """Writes sequences: Cliffords, a layer and more Cliffords some times over, and a last row.

    Barriers keep each step of all qubits together.

    Args:
        qubits: Where the sites go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.

    Attributes:
        words: For each site, the instructions of the 24 Cliffords. A subclass fills them in.
    """

    def __init__(self, qubits: Sequence[int], backend: BackendV2 | None) -> None:
        self.qubits, self.backend = qubits, backend
        self._empty = QuantumCircuit(_circuit_width(backend, qubits), len(qubits))
        self._wires = [self._empty.qubits[qubit] for qubit in qubits]
        self._barrier = CircuitInstruction(Barrier(len(qubits)), self._wires)
        self.words = np.empty((len(qubits), 24), dtype=object)
        self.measurements = [
            CircuitInstruction(Measure(), (wire,), (clbit,))
            for wire, clbit in zip(self._wires, self._empty.clbits, strict=True)
        ]

    @abstractmethod
    def layer(self, key: Any) -> Instructions:
        """Return a layer that sequences repeat, with the barrier that ends it."""

    @abstractmethod
    def outlines(self, specs: Sequence[Any]) -> list[SequenceOutline]:
        """Return the outline of each sequence that is to be drawn."""

    @abstractmethod
    def _read(self, sequence: Any) -> tuple[str, Any, NDArray]:
        """Return a sequence's name, the key of its layer, and its L + 2 rows of Cliffords."""

    def circuit(self, instructions: Iterable[CircuitInstruction], name: str = "") -> QuantumCircuit:
        """Return some of this writer's instructions as a circuit."""
        circuit = self._empty.copy_empty_like(name)
        for instruction in instructions:
            # Qiskit's documented fast path, for instructions that are known to be valid.
            circuit._append(instruction)
        return circuit

    def write(self, sequence: Any) -> QuantumCircuit:
        """Return the circuit of one sequence."""
        name, key, cliffords = self._read(sequence)
        rows = self.words[np.arange(len(self.words)), cliffords].tolist()
        circuit = self._join(name, key, [[*chain.from_iterable(words)] for words in rows])
        circuit.metadata = sequence.to_metadata()
        return circuit

    def templates(self, sequences: Iterable[Any]) -> Iterator[Sweep]:
        """Yield a template for each length and layer. The words must be ``template_words``."""
        groups: dict[tuple[int, Any], list[tuple[NDArray, dict[str, Any]]]] = {}
        for sequence in sequences:
            _, key, cliffords = self._read(sequence)
            groups.setdefault((len(cliffords), key), []).append((cliffords, sequence.to_metadata()))
        table = np.array([[gate.params[0] for gate in word[::2]] for word in template_words()])
        most = max((count for count, _ in groups), default=0)
        # Parameters are bound in the order of their index, which is that of the table's columns.
        angles = iter(ParameterVector("a", most * len(self.words) * table.shape[1]))
        plain = [*chain.from_iterable(self.words[:, 0])]
        rows = [
            [part.replace(params=[next(angles)]) if part.params else part for part in plain]
            for _ in range(most)
        ]
        for (count, key), members in groups.items():
            stacked, metadata = zip(*members, strict=True)
            circuit = self._join(f"weyl_template_{count - 2}", key, rows[:count])
            yield Sweep(circuit, table[np.array(stacked)].reshape(len(members), -1), [*metadata])

    def _join(self, name: str, key: Any, rows: list[Instructions]) -> QuantumCircuit:
        layer, instructions = self.layer(key), []
        for step, row in enumerate(rows):
            instructions += layer if 0 < step < len(rows) - 1 else []
            instructions += [*row, self._barrier]
        return self.circuit(instructions + self.measurements, name)

    def _check(self, layers: Iterable[Instructions]) -> None:
        """Check every instruction that a circuit can hold against the device."""
        if self.backend is not None:
            words = {id(part): part for word in self.words.flat for part in word}
            parts = chain(*layers, words.values(), self.measurements)
            check_circuits([self.circuit(parts)], self.backend)


def _circuit_width(backend: BackendV2 | None, qubits: Sequence[int]) -> int:
    """Return the number of qubits that a circuit on these physical qubits must have."""
    if backend is None or not has_layout(backend.target):
        return max(qubits) + 1
    if max(qubits) >= (width := backend.target.num_qubits):
        raise WeylError(f"physical_qubits has qubit {max(qubits)}, but the backend has {width}.")
    return width
