"""The sequences of a twirled experiment, in a device's gates."""

from collections.abc import Sequence

from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.learning.design.cliffords import NAMED_GATES, decompose, template_words
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import SequenceSpec, TwirledSequence
from qiskit_weyl.learning.hardware.backends import has_layout, is_aer, native_gates
from qiskit_weyl.learning.hardware.writer import Instructions, SequenceOutline, SequenceWriter

INSERTION_LABEL = "weyl_insertion"


class CircuitWriter(SequenceWriter):
    """Writes the circuits of one design, on abstract qubits or on a device.

    Args:
        layer: The operation.
        design: Its design.
        qubits: Where the layer's qubits go.
        backend: The device whose gates to use. None for Qiskit's named Clifford gates.
        templates: Whether to write all Cliffords with the same pulses, as templates need.
    """

    def __init__(
        self,
        layer: QuantumCircuit,
        design: Design,
        qubits: Sequence[int],
        backend: BackendV2 | None = None,
        templates: bool = False,
    ) -> None:
        super().__init__(qubits, backend)
        self._design = design
        self._step = [*self._place(layer), self._barrier]
        own = {instruction.name for instruction in self._step}
        if design.undo:
            self._step += [*self._place(_labelled_inverse(layer)), self._barrier]
        for site, wire in enumerate(self._wires):
            words = template_words() if templates else clifford_words(backend, qubits[site], own)
            for number, word in enumerate(words):
                self.words[site, number] = [CircuitInstruction(gate, (wire,)) for gate in word]
        self._check([self._step])

    def layer(self, key: bool) -> Instructions:
        """Return the operation, or for the key of a reference sequence nothing."""
        return self._step if key else []

    def outlines(self, specs: Sequence[SequenceSpec]) -> list[SequenceOutline]:
        """Return the outline of each sequence that is to be drawn."""
        return [SequenceOutline(spec.length, self._repeats(spec.setting)) for spec in specs]

    def _read(self, sequence: TwirledSequence) -> tuple[str, bool, NDArray]:
        name = f"weyl_rb_{sequence.setting}_{sequence.length}"
        return name, self._repeats(sequence.setting), sequence.cliffords(self._design)

    def _repeats(self, setting: int) -> bool:
        return self._design.settings[setting].kind != "reference"

    def _place(self, layer: QuantumCircuit) -> Instructions:
        """Return the layer's instructions on the device's qubits and in its gates."""
        instructions, wires, backend = [], self._empty.qubits, self.backend
        for placed in instructions_as_written(layer):
            gate, sites = placed.instruction.operation, tuple(self.qubits[q] for q in placed.qubits)
            parts = [(gate, sites)] if backend is None else native_gates(gate, sites, backend)
            instructions += [CircuitInstruction(g, [wires[q] for q in own]) for g, own in parts]
        return instructions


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
