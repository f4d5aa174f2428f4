"""What an experiment measures: all that its analysis must know, in a form that can be stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import local_transfer, paulis_in
from qiskit_weyl.noise.values import plain_data

VERSION = 1

#: Qubits, counted within the layer.
Sites = tuple[int, ...]


def subsets(sites: Sequence[int]) -> list[Sites]:
    """Return the nonempty subsets of ``sites``, each sorted, in the order of their bit masks."""
    return [
        tuple(sorted(site for bit, site in enumerate(sites) if mask >> bit & 1))
        for mask in range(1, 2 ** len(sites))
    ]


@dataclass(frozen=True)
class Setting:
    """The part of a sequence that is not random. Each tuple has an entry for each qubit.

    A sequence prepares an eigenstate of ``basis``, repeats the layer, the insertion and a random
    Pauli, and measures in ``basis``; at length 1, in ``first_basis``.

    Attributes:
        kind: ``"decay"``; ``"reference"``, which leaves the layer out; or ``"element"``.
        basis: The Pauli that is prepared and measured, as a letter: 1, 2 and 3 are X, Z and Y.
        insertion: The one-qubit Clifford after the layer, as a coset of :mod:`.cliffords`.
        first_basis: The Pauli that is measured at length 1.
    """

    kind: str
    basis: tuple[int, ...]
    insertion: tuple[int, ...]
    first_basis: tuple[int, ...]

    def on(self, sites: Sequence[int]) -> "Setting":
        """Return the setting as these qubits see it."""
        parts = self.basis, self.insertion, self.first_basis
        return Setting(self.kind, *(tuple(part[site] for site in sites) for part in parts))

    def paulis(self, block: GateBlock) -> list[int]:
        """Return the Paulis that are prepared on a block, in the order of its :func:`subsets`."""
        return paulis_in([self.basis[site] for site in block.sites])


@dataclass(frozen=True)
class Design:
    """An experiment's layer and settings.

    Attributes:
        blocks: The gates and idle qubits.
        settings: Circuits refer to them by position.
        hyperedges: Where the noise may reach across blocks.
        elements: The transfer elements that were asked for, as (output, input) indices.
        undo: Whether the inverse of the layer, taken as noiseless, follows each application.
    """

    blocks: tuple[GateBlock, ...]
    settings: tuple[Setting, ...]
    hyperedges: tuple[tuple[int, ...], ...]
    elements: tuple[tuple[int, int], ...]
    undo: bool

    @cached_property
    def num_qubits(self) -> int:
        """The width of the layer."""
        return sum(len(block.sites) for block in self.blocks)

    @property
    def edges(self) -> list[Sites]:
        """All the sets of qubits on which one error can act: the blocks and the hyperedges."""
        return [*(block.sites for block in self.blocks), *self.hyperedges]

    def of_kind(self, kind: str) -> Iterator[tuple[int, Setting]]:
        """Yield the settings of one kind, with their positions."""
        return ((k, setting) for k, setting in enumerate(self.settings) if setting.kind == kind)

    def step(self, block: GateBlock, setting: Setting) -> NDArray:
        """Return the ideal transfer matrix of one repetition, without its random Pauli."""
        insertion = local_transfer([setting.insertion[site] for site in block.sites])
        return insertion if self.undo else insertion @ block.transfer

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data."""
        distinct = {block.transfer.tobytes(): block.transfer for block in self.blocks}
        number = {key: position for position, key in enumerate(distinct)}
        data = {
            "version": VERSION,
            "transfers": list(distinct.values()),
            "blocks": [(b.name, b.sites, number[b.transfer.tobytes()]) for b in self.blocks],
            "settings": [vars(setting) for setting in self.settings],
            "hyperedges": self.hyperedges,
            "elements": self.elements,
            "undo": self.undo,
        }
        return plain_data(data)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Design":
        """Invert :meth:`to_dict`.

        Raises:
            WeylError: If a later release wrote the data.
        """
        if data["version"] > VERSION:
            raise WeylError(
                f"The experiment data have version {data['version']}, but this release reads up "
                f"to {VERSION}. Upgrade qiskit-weyl."
            )
        transfers = [np.array(transfer, dtype=float) for transfer in data["transfers"]]
        per_qubit = "basis", "insertion", "first_basis"
        return cls(
            tuple(GateBlock(name, tuple(sites), transfers[k]) for name, sites, k in data["blocks"]),
            tuple(
                Setting(setting["kind"], *(tuple(setting[name]) for name in per_qubit))
                for setting in data["settings"]
            ),
            tuple(map(tuple, data["hyperedges"])),
            tuple((output, input) for output, input in data["elements"]),
            data["undo"],
        )
