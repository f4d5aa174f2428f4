"""The noise of twirled boxes, as the runtime's error mitigation takes it.

A twirled box runs as its content and a dressing, which merges the twirl with the one-qubit gates on
one side. The noise of both is moved to where the runtime injects errors: just after the content,
or just before it.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import BoxOp, CircuitInstruction, Gate
from qiskit.quantum_info import PauliLindbladMap

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels import AnyChannel, SparsePauliChannel, as_lindblad, sparse_pauli
from qiskit_weyl.noise.convert.lindblad import physical_index
from qiskit_weyl.noise.convert.moving import ErrorRates, Mixing, gate_mixing
from qiskit_weyl.noise.coverage import NO_NOISE, VIRTUAL_GATES, list_gates
from qiskit_weyl.noise.layers import NOT_GATES, Use
from qiskit_weyl.noise.parts import NoiseParts, PlacedGate, describe, undirected
from qiskit_weyl.noise.physical import is_clearly_negative
from qiskit_weyl.noise.placement import NoisePlacer, NoiseSource

# The gates of a dressing on each qubit, by the ``decomposition`` of its twirl.
_DRESSINGS = {"rzsx": ("rz", "sx", "rz", "sx", "rz"), "rzrx": ("rz", "rx", "rz")}
# How they mix I, X, Z and Y. One map serves all boxes with the same content, whatever their
# dressing, so a rotation is averaged over its angle.
_MIXINGS = {
    "rz": np.array([[1, 0, 0, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 0.5, 0, 0.5]]),
    "rx": np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5]]),
    "sx": np.eye(4)[[0, 1, 3, 2]],
}


class _Twirl(NamedTuple):
    """The gates of a box's dressing, whether it comes first, and whether the injection does."""

    dressing: tuple[str, ...]
    left: bool
    before: bool


def layer_noise_model(
    parts: NoiseParts, boxes: Iterable[CircuitInstruction]
) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    """Return each box with its noise, and warn of all that the maps leave out."""
    is_list = isinstance(boxes, Iterable) and not isinstance(boxes, CircuitInstruction)
    given = list(boxes) if is_list else []
    if not is_list or not all(isinstance(getattr(box, "operation", None), BoxOp) for box in given):
        raise WeylError(
            "boxes must be a list of box instructions, such as the result of the runtime "
            "estimator's find_unique_layers(pubs)."
        )
    export = _BoxExport(parts)
    pairs = [(box, export.map_of(box)) for box in given]
    for message in export.warnings():
        warnings.warn(message, WeylWarning, stacklevel=3)
    return pairs


class _BoxExport:
    """Converts boxes, and notes what the user should be told about them all."""

    def __init__(self, parts: NoiseParts) -> None:
        self._parts, self._placer = parts, NoisePlacer(parts)
        self._rates: dict[AnyChannel, SparsePauliChannel] = {}
        self._missing: set[PlacedGate] = set()
        self._negative: set[PlacedGate] = set()
        self._outside: set[int] = set()

    def map_of(self, box: CircuitInstruction) -> PauliLindbladMap:
        """Return the noise of a box, on its qubits in ascending order."""
        qubits, twirl = sorted(map(physical_index, box.qubits)), _twirl_of(box)
        content = self._content(box, twirl)
        dressing = [step for qubit in qubits for step in self._dressing(qubit, twirl)]
        steps = dressing + content if twirl.left else content + dressing
        site = len(dressing) * twirl.left + len(content) * (not twirl.before)
        errors = ErrorRates.after(steps[:site]) + ErrorRates.before(steps[site:])
        self._outside |= errors.qubits().difference(qubits)
        return errors.to_map(qubits)

    def warnings(self) -> Iterator[str]:
        """Yield the warnings about all boxes so far."""
        if self._missing:
            yield (
                f"{NO_NOISE}, so mitigation will leave their errors in: "
                f"{list_gates(sorted(self._missing))}. A twirl runs such one-qubit gates on every "
                "qubit of its box. Learn from a circuit that has them all, or fill the gaps with "
                "WeylNoiseModel.from_backend(backend).merge(model)."
            )
        yield from (text for text in self._placer.warnings() if not text.startswith(NO_NOISE))
        if self._outside:
            yield (
                f"The model's layers also disturb the qubits {sorted(self._outside)}, which lie "
                "outside their boxes, so mitigation will leave those errors in. To widen the "
                'boxes, set options.twirling.strategy = "active-circuit" or "all".'
            )
        if self._negative:
            yield (
                f"The noise of {list_gates(sorted(self._negative))} has negative rates that no "
                "error bar explains. They were clipped, keeping the sum of all."
            )

    def _content(self, box: CircuitInstruction, twirl: _Twirl) -> list[Mixing | ErrorRates]:
        """Return the gates that the dressing does not absorb, and their noise."""
        items = _undressed(box, twirl)
        uses = [_use(*item) for item in items]
        steps: list[Mixing | ErrorRates] = []
        covered: set[PlacedGate] = set()
        for entry in self._placer.whole_sources(uses, None):
            if isinstance(entry, NoiseSource):
                steps.append(self._errors(entry))
                whole = entry.layer if entry.name == "layer" else None
                covered.update(whole._covered if whole else [undirected(*entry[:2])])
            elif isinstance(operation := items[entry][0], Gate):
                steps.append(gate_mixing(operation, uses[entry].qubits))
            elif operation.name == "measure":
                steps.append(self._misreading(uses[entry].qubits[0]))
        gates = (use[:2] for use in uses if use.name not in NOT_GATES | VIRTUAL_GATES)
        self._missing.update(gate for gate in gates if undirected(*gate) not in covered)
        return steps

    def _dressing(self, qubit: int, twirl: _Twirl) -> Iterator[Mixing | ErrorRates]:
        for name in twirl.dressing:
            yield Mixing((qubit,), _MIXINGS[name])
            if (placed := self._parts.placed_channel(name, (qubit,))) is not None:
                yield self._errors(NoiseSource(name, (qubit,), *placed))
            elif name not in VIRTUAL_GATES:
                self._missing.add((name, (qubit,)))

    def _misreading(self, qubit: int) -> ErrorRates:
        """Return the bit flip that a twirled readout error amounts to."""
        if (readout := self._parts.readout_of(qubit)) is None:
            self._missing.add(("measure", (qubit,)))
            return ErrorRates()
        if (fidelity := readout.matrix.trace() - 1) <= 0:
            raise WeylError(
                f"The readout of qubit {qubit} is no better than a guess, so it has no "
                "Pauli-Lindblad form. Leave out the boxes that measure it."
            )
        return ErrorRates([(sparse_pauli("X", [qubit]), -np.log(fidelity) / 2)])

    def _errors(self, source: NoiseSource) -> ErrorRates:
        if (rates := self._rates.get(source.channel)) is None:
            try:
                rates = self._rates[source.channel] = as_lindblad(source.channel)
            except WeylError as error:
                where = describe(source.name, source.qubits)
                raise WeylError(f"The noise on {where} cannot be mitigated. {error}") from error
        if is_clearly_negative(rates):
            self._negative.add((source.name, source.qubits))
        return ErrorRates.of(rates._nonnegative, source.sites)


def _twirl_of(box: CircuitInstruction) -> _Twirl:
    """Read samplomatic's annotations. A box without a twirl has no dressing."""
    notes = {note.namespace: note for note in box.operation.annotations}
    before = getattr(notes.get("samplomatic.inject_noise"), "site", None) == "before"
    if (twirl := notes.get("samplomatic.twirl")) is None:
        return _Twirl((), True, before)
    return _Twirl(_DRESSINGS[twirl.decomposition.value], twirl.dressing == "left", before)


def _undressed(box: CircuitInstruction, twirl: _Twirl) -> list[tuple[Any, tuple[int, ...]]]:
    """Return each operation and its physical qubits, but for the gates on the dressed side."""
    body = box.operation.body
    physical = dict(zip(body.qubits, map(physical_index, box.qubits), strict=True))
    direction = 1 if twirl.left else -1
    items, reached = [], set[int]()
    for item in body.data[::direction]:
        qubits = tuple(physical[qubit] for qubit in item.qubits)
        absorbed = len(qubits) == 1 and item.is_standard_gate() and qubits[0] not in reached
        if not (absorbed and twirl.dressing):
            items.append((item.operation, qubits))
            reached.update(qubits)
    return items[::direction]


def _use(operation: Any, qubits: tuple[int, ...]) -> Use:
    if isinstance(operation, Gate):
        return Use(operation.label or operation.name, qubits)
    if operation.name == "delay":
        return Use("delay", qubits, duration=(operation.duration, operation.unit))
    if operation.name in ("barrier", "measure"):
        return Use(operation.name, qubits)
    raise WeylError(
        f"A box holds {describe(operation.name, qubits)}. Only the noise of gates, delays and "
        "measurements can be exported: move it out of the box."
    )
