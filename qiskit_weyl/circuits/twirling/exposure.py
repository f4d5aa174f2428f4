"""The frame that each channel and each measurement in a twirled box meets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_weyl.circuits.reading import BoxTwirl
from qiskit_weyl.circuits.twirling.entries import LoweredInstruction
from qiskit_weyl.circuits.twirling.frames import Frames, Parity
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import Channel, as_dense
from qiskit_weyl.noise.parts import NoiseParts, describe
from qiskit_weyl.simulation.program import operations as ops

_SHARED_TWIRL = (
    "Each box was twirled on its own, and the gates outside the boxes not at all. samplomatic "
    "carries a twirl on to the next dressing, and here that passes other noise, which it would "
    "twirl too. Put all gates into boxes with one group and with dressing='left'."
)
_DRESSING_NOISE = (
    "The one-qubit gates of twirled boxes got their noise as they are written, and the twirling "
    "Paulis none. On a device, each dressing runs two sx gates or one rx on every qubit of its "
    "box. To include their noise, simulate circuits that samplomatic has sampled."
)


class TwirledBox(NamedTuple):
    """A twirled box in a lowered circuit.

    Attributes:
        twirl: Its annotation.
        qubits: Its qubits.
        pairs: The qubits of each fractional ``rzz``, whose twirl must commute with ZZ.
        entries: The indices of all its entries.
        dressing: Those of the one-qubit gates that merge with the twirl, and of their noise.
    """

    twirl: BoxTwirl
    qubits: tuple[int, ...]
    pairs: list[tuple[int, ...]]
    entries: range
    dressing: set[int]


class Exposure(NamedTuple):
    """A channel or a measurement, by its index among the entries, and the frame that it meets."""

    position: int
    frame: list[Parity]


class Exposures:
    """Follows the frames through the twirled boxes of one circuit.

    Attributes:
        varying: What depends on the frame: noise that is no Pauli channel, and lopsided readout.
        invariant: The dense Pauli channels of the model.
        measured: The qubits whose final measurement is left out, and is twirled.
        warnings: What the user should be told.

    Raises:
        WeylError: If a box holds something whose twirl is not simulated.
    """

    def __init__(
        self, entries: Sequence[LoweredInstruction], boxes: Sequence[TwirledBox], parts: NoiseParts
    ) -> None:
        self._parts, self._frames = parts, Frames()
        self.varying: list[Exposure] = []
        self.invariant: list[Exposure] = []
        self.measured: set[int] = set()
        self.warnings: set[str] = set()
        # The last twirl of each qubit.
        self._twirls: dict[int, BoxTwirl] = {}
        # The qubits whose frame was a uniform Pauli in that box, and that are untouched since.
        self._uniform: set[int] = set()
        # Those that have met noise which a frame would change, outside all boxes.
        self._exposed: set[int] = set()
        done = 0
        for box in boxes:
            for entry in entries[done : box.entries.start]:
                if entry.operations and not (entry.noise and entry.noise.name == "layer"):
                    self._uniform.difference_update(entry.qubits)
                if _varies(entry):
                    self._exposed.update(entry.qubits)
            shared = self._enter(box)
            for position in box.entries:
                if position not in box.dressing:
                    self._pass(position, entries[position])
                    if _varies(entries[position]) and shared.intersection(entries[position].qubits):
                        self.warnings.add(_SHARED_TWIRL)
            done = box.entries.stop

    def _enter(self, box: TwirledBox) -> set[int]:
        """Draw a box's frame. Return the qubits on which it should depend on the one before."""
        (group, left), frames = box.twirl, self._frames
        uniform = set() if group == "phase" else set(box.qubits).difference(*box.pairs)
        shared = set()
        for qubit in box.qubits:
            before, self._twirls[qubit] = self._twirls.get(qubit), box.twirl
            if before is not None and (before.left or not left) and qubit in self._exposed:
                self.warnings.add(_SHARED_TWIRL)
            if any(self._parts.has_channel(name, (qubit,)) for name in ("sx", "rx")):
                self.warnings.add(_DRESSING_NOISE)
            # No dressing lies between these two boxes, so the second goes on in the same frame.
            if before is not None and before.left and not left:
                if before.group == "phase" != group:
                    self.warnings.add(_SHARED_TWIRL)
                if qubit in uniform and qubit in self._uniform and qubit not in frames.lost:
                    continue
                shared.add(qubit)
            frames.draw([qubit], flips=group != "phase")
        for pair in box.pairs:
            frames.draw(pair)
        self._exposed.difference_update(box.qubits)
        self._uniform.difference_update(box.qubits)
        self._uniform |= uniform
        return shared

    def _pass(self, position: int, entry: LoweredInstruction) -> None:
        """Note the frame that an entry meets, and carry it past the entry."""
        frames, (name, qubits, operations) = self._frames, entry
        if entry.noise is not None or _is_channel(entry):
            self._pass_noise(position, entry)
        elif name == "measure" and all(type(step) is ops.Measure for step in operations):
            self._pass_measurement(position, entry)
        elif name == "reset":
            frames.draw(qubits, flips=False)
            self._uniform.difference_update(qubits)
        else:
            for step in operations:
                if not isinstance(step, ops.Table | ops.Rotation):
                    raise WeylError(
                        "A box with Twirl holds a conditional, or a composite gate with a channel "
                        "inside, which a twirl cannot pass. Move it out of the box."
                    )
                if len(step.sites) > 1:
                    self._require_pauli(name, step.sites)
                if not frames.carry(step) and len(step.sites) > 1:
                    raise WeylError(
                        f"A box with Twirl holds {describe(name, qubits)}, which is not a Clifford "
                        "gate. Move it out of the box, or for an rzz that is alone on its qubits "
                        "use Twirl(group='local_pauli')."
                    )

    def _pass_noise(self, position: int, entry: LoweredInstruction) -> None:
        source = entry.noise
        # The noise of a layer is, by its definition, what is left after twirling.
        if source is not None and source.name == "layer":
            return
        if not _is_depolarizing(entry):
            self._require_pauli(f"the noise of {source.name}" if source else "noise", entry.qubits)
        exposure = Exposure(position, self._frames.on(entry.qubits))
        if _varies(entry):
            self.varying.append(exposure)
        elif source is not None and isinstance(source.channel, Channel) and not source.twirled:
            self.invariant.append(exposure)

    def _pass_measurement(self, position: int, entry: LoweredInstruction) -> None:
        (qubit,) = entry.qubits
        self._require_pauli("measure", entry.qubits)
        flip, phase = self._frames.on([qubit])
        readout = self._parts.readout_of(qubit)
        misread = (0, 0) if readout is None else (readout.matrix[0, 1], readout.matrix[1, 0])
        misread = entry.operations[0].misread if entry.operations else misread
        # A measurement that is left out has no entry for its noise, and so stands for that too.
        noise = None if entry.operations else self._parts.measurement_noise(qubit)
        if noise is not None and not noise.is_pauli:
            self.varying.append(Exposure(position, [flip, phase]))
        elif misread[0] != misread[1]:
            self.varying.append(Exposure(position, [flip]))
        if flip and not entry.operations:
            self.measured.add(qubit)
        self._frames.measure(qubit)

    def _require_pauli(self, name: str, qubits: tuple[int, ...]) -> None:
        if lost := self._frames.lost.intersection(qubits):
            raise WeylError(
                f"In a box with Twirl, a gate on qubit {min(lost)} that is not a Clifford gate "
                f"comes before {describe(name, qubits)}, so the twirl is no Pauli there. Move that "
                "gate to the dressed side of a box."
            )


def _is_channel(entry: LoweredInstruction) -> bool:
    """Return whether an entry is a channel that the circuit itself holds."""
    kinds = ops.Table, ops.Mixture, ops.SparseNoise
    return not entry.name and all(type(step) in kinds for step in entry.operations)


def _varies(entry: LoweredInstruction) -> bool:
    """Return whether an entry is noise that conjugation by a Pauli can change."""
    if (source := entry.noise) is not None:
        return isinstance(source.channel, Channel) and not (
            source.twirled or source.channel.is_pauli
        )
    tables = (step.matrix for step in entry.operations if type(step) is ops.Table)
    return _is_channel(entry) and any((np.diag(m.diagonal()) != m).any() for m in tables)


def _is_depolarizing(entry: LoweredInstruction) -> bool:
    """Return whether an entry is noise of the model that no one-qubit unitary changes."""
    if entry.noise is None or len(entry.qubits) > 1:
        return False
    channel = as_dense(entry.noise.channel)
    return channel.is_pauli and bool(np.ptp(channel.matrix.diagonal()[1:]) < 1e-12)
