"""The gates that an untwirled experiment is made of, as they are stored with its data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError

# Version 1 of the experiment data is the design of the twirled experiment.
VERSION = 2
METADATA_KEY = "weyl_gate_set"


class IdealGate(NamedTuple):
    """A gate's transfer matrix, and the name of its noise, which is None if it has none."""

    name: str | None
    transfer: NDArray


class TestedBlock(NamedTuple):
    """One or two sites, and the indices of the gates of which each sequence repeats one."""

    sites: tuple[int, ...]
    gates: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class GateSetDesign:
    """What the fit must know to predict an experiment's sequences.

    Attributes:
        gates: The distinct gates.
        cliffords: For each site, the 24 Cliffords as indices of gates, in the order of time.
        blocks: The sets of sites that run side by side.
        edges: If the blocks are a layer that is learned as a whole, the pairs of sites in different
            blocks that may have crosstalk. Otherwise None.
    """

    gates: list[IdealGate]
    cliffords: list[list[list[int]]]
    blocks: list[TestedBlock]
    edges: list[tuple[int, int]] | None = None

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        """The two blocks of each edge."""
        owner = {site: index for index, block in enumerate(self.blocks) for site in block.sites}
        return [(owner[first], owner[second]) for first, second in self.edges or ()]

    def to_dict(self) -> dict[str, Any]:
        """Return the design as plain JSON data."""
        return {
            "version": VERSION,
            "gates": [[gate.name, gate.transfer.tolist()] for gate in self.gates],
            "cliffords": self.cliffords,
            "blocks": [[list(block.sites), list(block.gates)] for block in self.blocks],
            "edges": self.edges and [list(edge) for edge in self.edges],
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "GateSetDesign":
        """Invert :meth:`to_dict`."""
        if data.get("version") != VERSION:
            raise WeylError(
                f"The experiment data have the version {data.get('version')!r}, which this "
                "release does not know. Upgrade qiskit-weyl."
            )
        return cls(
            [IdealGate(name, np.array(transfer)) for name, transfer in data["gates"]],
            data["cliffords"],
            [TestedBlock(tuple(sites), tuple(gates)) for sites, gates in data["blocks"]],
            data["edges"] and [(first, second) for first, second in data["edges"]],
        )
