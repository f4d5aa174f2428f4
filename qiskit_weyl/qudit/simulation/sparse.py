"""The exact value of a chain from all of its paths at once, merged as they meet.

This suits circuits with few branches, such as wide Clifford circuits with some T gates, whose
paths are few but largely cancel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Local
from qiskit_weyl.qudit.simulation.chain import Chain
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.runtime.control import Control

#: The memory that a string takes for each of its sites, with the copies that merging makes.
BYTES_PER_LETTER = 10


class _Sparse(NamedTuple):
    """A matrix by rows, and whether it can lead two strings to one."""

    starts: NDArray[np.int64]
    counts: NDArray[np.int64]
    columns: NDArray[np.int64]
    entries: NDArray
    merges: bool

    @classmethod
    def of(cls, matrix: NDArray) -> "_Sparse":
        rows, columns = np.nonzero(matrix)
        counts = np.bincount(rows, minlength=len(matrix))
        merges = len(np.unique(columns)) < len(columns)
        return cls(counts.cumsum() - counts, counts, columns, matrix[rows, columns], merges)


def propagate(chain: Chain, control: Control, terms: float, budget: float) -> complex | None:
    """Return the value, or None past ``terms`` strings or ``budget`` nominal nanoseconds."""
    if not all(isinstance(step, Local) for step in chain.maps):
        return None
    chain, letters = chain.shortened(merge=False), chain.letters
    wires = {site: wire for wire, site in enumerate(chain.sites)}
    most = min(terms, control.memory / (BYTES_PER_LETTER * len(wires)))
    held: NDArray = np.zeros((len(wires), 1), dtype=np.uint16)
    weights: NDArray = np.ones(1, dtype=complex)
    for sites, table in _steps(chain):
        control.check()
        rows = sum(held[wires[site]] * np.int64(letters**k) for k, site in enumerate(sites))
        counts, entries = table.counts[rows], table.starts[rows]
        total = int(counts.sum())
        budget -= costs.QUDIT_STEP + total * (costs.QUDIT_STRING + costs.QUDIT_MERGE * table.merges)
        if total > most or budget < 0:
            return None
        if (counts != 1).any():
            held, weights = held.repeat(counts, axis=1), weights.repeat(counts)
            entries = (entries + counts - counts.cumsum()).repeat(counts) + np.arange(total)
        weights *= table.entries[entries]
        for k, site in enumerate(sites):
            held[wires[site]] = (table.columns // letters**k % letters)[entries]
        if table.merges and total > 1:
            held, weights = _merged(held, weights)
    return complex(weights.sum())


def _steps(chain: Chain) -> Iterator[tuple[tuple[int, ...], _Sparse]]:
    """Yield the maps, with each start as late as it can be and each closing as early."""
    starts = {site: start for start in chain.starts for site in start.sites}
    last = {site: index for index, step in enumerate(chain.maps) for site in step.sites}
    tables: dict[int, _Sparse] = {}

    def begin(sites: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], _Sparse]]:
        for site in sites:
            if (start := starts.get(site)) is not None:
                for covered in start.sites:
                    del starts[covered]
                yield start.sites, _Sparse.of(start.array[None, :])

    due: dict[int, list[Local]] = {}
    for closing in chain.closings:
        due.setdefault(max(last.get(site, -1) for site in closing.sites), []).append(closing)
    for index in range(-1, len(chain.maps)):
        if index >= 0 and isinstance(step := chain.maps[index], Local):
            yield from begin(step.sites)
            if id(step.array) not in tables:
                tables[id(step.array)] = _Sparse.of(step.array)
            yield step.sites, tables[id(step.array)]
        for closing in due.get(index, ()):
            yield from begin(closing.sites)
            yield closing.sites, _Sparse.of(closing.array[:, None])


def _merged(held: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    keys = np.ascontiguousarray(held.T).view(f"V{held.itemsize * len(held)}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    sums = np.bincount(which, weights.real) + 1j * np.bincount(which, weights.imag)
    # What has cancelled to rounding error would go on branching for nothing.
    kept = np.abs(sums) > 1e-14 * np.bincount(which, np.abs(weights))
    return held.take(first[kept], axis=1), sums[kept]
