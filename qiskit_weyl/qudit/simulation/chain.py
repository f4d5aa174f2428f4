"""One product observable's value as a chain: start vectors, local maps and closing vectors.

The maps stand in the order in which a path meets them, and a row of a matrix is the letters before
it. So the two pictures differ only in which end is the start, and by a transpose.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import (
    Evolution,
    Local,
    Map,
    apply_map,
    generator_norm,
    tensor,
    transposed,
)
from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

# The vectors that are alive at once in a product, or in the series of an evolution.
_DENSE_COPIES = 6


@dataclass(frozen=True, eq=False)
class Chain:
    """The number starts · maps · closings. Each end covers every site once."""

    starts: list[Local]
    maps: list[Map]
    closings: list[Local]
    letters: int

    @cached_property
    def sites(self) -> list[int]:
        """The sites, in the order of the closing vectors."""
        return [site for closing in self.closings for site in closing.sites]

    def shortened(self, *, merge: bool) -> "Chain":
        """Multiply into each end the maps that lie within one of its vectors.

        With ``merge``, so too those that cover several of its vectors whole.
        """
        starts, rest = _absorb(self.starts, map(transposed, self.maps), self.letters, merge)
        kept = [self.maps[index] for index in rest]
        closings, rest = _absorb(self.closings, reversed(kept), self.letters, merge)
        return Chain(starts, [kept[-1 - index] for index in reversed(rest)], closings, self.letters)

    @property
    def dense_memory(self) -> float:
        """The bytes that :meth:`contract` needs."""
        return 16 * _DENSE_COPIES * self._entries

    @property
    def dense_cost(self) -> float:
        """The nominal nanoseconds of :meth:`contract`."""

        def cost(step: Map) -> float:
            if isinstance(step, Evolution):
                return (10 + 3 * generator_norm(step)) * sum(map(cost, step.terms))
            per_entry = costs.QUDIT_ENTRY + costs.QUDIT_FLOP * len(step.array)
            return costs.QUDIT_PRODUCT + self._entries * per_entry

        return sum(map(cost, self.maps)) + costs.QUDIT_ENTRY * self._entries

    def contract(self, control: Control) -> complex:
        """Return the exact value, from a dense vector on all the sites."""
        sites, vector = tensor(self.starts)
        with progress("Contracting") as report:
            for done, step in enumerate(self.maps):
                vector = apply_map(transposed(step), sites, vector, self.letters, control.check)
                report((done + 1) / len(self.maps))
        # Axes run from the most significant site to the least.
        axes = [sites[::-1].index(site) for site in reversed(self.sites)]
        vector = vector.reshape((self.letters,) * len(sites)).transpose(axes).ravel()
        return complex(vector @ tensor(self.closings).array)

    @property
    def _entries(self) -> float:
        return float(self.letters) ** min(len(self.sites), 60)


def _absorb(
    ends: Sequence[Local], maps: Iterable[Map], letters: int, merge: bool
) -> tuple[list[Local], list[int]]:
    """Return the vectors times the maps that they can take, and the indices of the others."""
    owner = {site: end for end in ends for site in end.sites}
    blocked: set[int] = set()
    rest = []
    for index, step in enumerate(maps):
        parts = list({owner[site].sites: owner[site] for site in step.sites}.values())
        covered = sum(len(part.sites) for part in parts) == len(step.sites)
        fits = len(parts) == 1 or (merge and covered)
        if isinstance(step, Evolution) or not fits or not blocked.isdisjoint(step.sites):
            blocked.update(step.sites)
            rest.append(index)
            continue
        sites, vector = tensor(parts)
        vector = apply_map(step, sites, vector, letters)
        owner.update(dict.fromkeys(sites, Local(sites, _without_rounding_errors(vector))))
    return list({end.sites: end for end in owner.values()}.values()), rest


def _without_rounding_errors(vector: NDArray) -> NDArray:
    sizes = np.abs(vector)
    return np.where(sizes < ROUNDING * sizes.max(), 0, vector)
