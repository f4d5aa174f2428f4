"""Random sequences, as arrays and as the metadata that travels with their circuits."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import MEASURE, PREPARE
from qiskit_weyl.learning.design.design import Design

# Long enough to resolve an error of 1e-4, with a step short enough for one of 0.1.
DEFAULT_LENGTHS = (0, 1, 8, 48, 192, 384)
# The diagonal of a non-Clifford gate is far from 1, so its mean signal is gone within a few steps.
DEFAULT_SHORT_LENGTHS = (2, 4)
# Qubits times repetitions, over all circuits. Each takes about 200 bytes.
MAX_SIZE = 30_000_000


class SequenceSpec(NamedTuple):
    """A circuit before its Paulis are drawn: its number among its like, its setting and length."""

    sample: int
    setting: int
    length: int


@dataclass(frozen=True, eq=False)
class TwirledSequence:
    """One circuit, with its random Paulis.

    Attributes:
        setting: The position of its setting in the design.
        paulis: The letter on each qubit after the preparation (row 0) and after each repetition.
    """

    setting: int
    paulis: NDArray

    @property
    def length(self) -> int:
        """The number of repetitions."""
        return len(self.paulis) - 1

    def cliffords(self, design: Design) -> NDArray:
        """Return the one-qubit layers: the preparation, the twirls and the change of basis."""
        setting = design.settings[self.setting]
        final = setting.first_basis if self.length == 1 else setting.basis
        prepare = PREPARE[list(setting.basis)] ^ self.paulis[0]
        twirls = 4 * np.array(setting.insertion) + self.paulis[1:]
        return np.vstack([prepare, twirls, MEASURE[list(final)]])

    def to_metadata(self) -> dict[str, Any]:
        """Return JSON data. The Paulis are stored, as a seed's stream may change with NumPy."""
        bits = np.packbits(np.stack([self.paulis & 1, self.paulis >> 1]))
        return {
            "xval": self.length,
            "setting": self.setting,
            "paulis": b64encode(bits.tobytes()).decode(),
        }

    @classmethod
    def from_metadata(cls, metadata: dict[str, Any], num_qubits: int) -> "TwirledSequence":
        """Invert :meth:`to_metadata`."""
        shape = 2, metadata["xval"] + 1, num_qubits
        packed = np.frombuffer(b64decode(metadata["paulis"]), dtype=np.uint8)
        low, high = np.unpackbits(packed, count=int(np.prod(shape))).reshape(shape)
        return cls(metadata["setting"], low + 2 * high)


def full_lengths(design: Design, lengths: Sequence[int] | None) -> list[int]:
    """Return the lengths to run: with 0 and 1, and even if a Clifford needs two steps to return."""
    if lengths is None:
        clifford = all(block.is_clifford for block in design.blocks)
        lengths = DEFAULT_LENGTHS + (() if clifford else DEFAULT_SHORT_LENGTHS)
    even = any(block.is_clifford for block in design.blocks)
    longer = {m + (even and m % 2) for m in lengths if m > 1}
    return sorted({0, 1, *(longer or [2])})


def default_samples(design: Design) -> int:
    """Return the sequences for each setting: about 90 a length in all, or 6 for a wide layer."""
    settings = len(list(design.of_kind("decay")))
    return 6 if design.num_qubits > 20 else max(6, 90 // settings)


def list_sequences(design: Design, lengths: Sequence[int], num_samples: int) -> list[SequenceSpec]:
    """Return the circuits to run, in order.

    Each sample runs through all settings and lengths before the next begins. So a drift of the
    device does not pass for a decay, and a lost job takes a share of every point, not all of one.

    Raises:
        WeylError: If the circuits would not fit in memory.
    """
    size = num_samples * len(design.settings) * (sum(lengths) + 50) * design.num_qubits
    if size > MAX_SIZE:
        raise WeylError(
            f"The circuits would hold about {size:.1e} twirl gates, and the limit is "
            f"{MAX_SIZE:.0e}. Use shorter lengths, fewer num_samples or a narrower locality."
        )
    decays = [position for position, _ in design.of_kind("decay")]
    plan = [(k, s, m) for k in range(num_samples) for s in decays for m in lengths]
    # The reference lengths are the longest length and a sixth of it. They are rounded up to
    # multiples of 6, since every insertion has the order 1, 2 or 3.
    references = sorted({6 * ceil(max(lengths) / 36), 6 * ceil(max(lengths) / 6)})
    # Twirls err much less than two-qubit gates, and so need fewer sequences beside them. A layer
    # with only three bases has only one-qubit gates.
    count = num_samples if len(decays) == 3 else max(2, num_samples // 2)
    for position, _ in design.of_kind("reference"):
        plan += [(k, position, m) for k in range(count) for m in references]
    elements = list(design.of_kind("element"))
    for position, setting in elements:
        # The elements together get four times the circuits of one length of the decays. Each
        # setting's share is rounded up, so that every pattern of flips occurs equally often.
        patterns = 4**design.num_qubits
        share = num_samples * len(decays) * 4 / max(len(elements), 4)
        count = patterns * ceil(share / patterns)
        depths = (0, 1) if setting.basis == setting.first_basis else (1,)
        plan += [(k, position, m) for k in range(count) for m in depths]
    totals = {position: sample + 1 for sample, position, _ in plan}
    return sorted(
        map(SequenceSpec._make, plan), key=lambda spec: spec.sample / totals[spec.setting]
    )


def draw(
    design: Design, specs: list[SequenceSpec], rng: np.random.Generator
) -> list[TwirledSequence]:
    """Return the random Paulis of each circuit in a list of sequences."""
    sequences = []
    previous: dict[int, NDArray] = {}
    for sample, position, length in specs:
        setting = design.settings[position]
        paulis = rng.integers(4, size=(length + 1, design.num_qubits), dtype=np.uint8)
        bases = np.array([setting.basis, setting.first_basis][: length + 1], dtype=np.uint8)
        # A letter that anticommutes with the basis flips the state or the result.
        flips = bases % 3 + 1
        if setting.kind == "element":
            # All patterns of flips in turn: the other elements then cancel exactly.
            chosen = (sample >> np.arange(paulis.size) & 1).reshape(paulis.shape)
            paulis = (flips * chosen ^ bases * (paulis & 1)).astype(np.uint8)
        elif length == 0:
            # Each state and its opposite, which measures the readout's bias.
            paulis = previous[position] ^ flips if sample % 2 else paulis
            previous[position] = paulis
        sequences.append(TwirledSequence(position, paulis))
    return sequences
