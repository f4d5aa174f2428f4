"""Cache blocking: one wide contraction in passes, each of which works tile by tile."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.tiled.kernel import scratch_for, update_tiles
from qiskit_weyl.simulation.dense.tiled.lanes import LANES, empty_lines
from qiskit_weyl.simulation.dense.tiled.layout import STRIDES, TILE_DIGITS, LineLayout
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

# The most updates in a pass, and the entries that a task may pass over.
_LONGEST, _TASK_ENTRIES = 1024, 1e8


class _TilePass(NamedTuple):
    """Updates, the digits in use that number their tiles, and the entries that they pass over."""

    updates: NDArray
    outer: int
    entries: float


class TiledPasses:
    """A layout whose lanes hold wires, cut into passes."""

    def __init__(self, layout: LineLayout) -> None:
        self._layout, self._passes = layout, []
        begin = inner = 0
        for end, own in enumerate(layout.updates["own"].tolist()):
            if (inner | own).bit_count() > TILE_DIGITS or end - begin == _LONGEST:
                self._passes.append(_tile_pass(layout.updates[begin:end], inner))
                begin, inner = end, 0
            inner |= own
        self._passes.append(_tile_pass(layout.updates[begin:], inner))

    def contract(self, values: NDArray, control: Control) -> NDArray[np.float64]:
        """Return the value of each string. Tiles share no sum, so threads change no result."""
        vector = empty_lines(self._layout.lines)
        vector[:LANES] = 1.0
        with progress("Contracting") as report:
            for done, own in enumerate(self._passes, 1):
                tiles, cost = _first_lines(own.outer), costs.TILED_ENTRY * own.entries
                threads = min(control.threads, 1 + cost // costs.THREAD_TASK // 2)
                count = int(min(max(threads, own.entries // _TASK_ENTRIES), len(tiles)))
                task = partial(_run, own, values, vector)
                control.map(task, np.array_split(tiles, count) if count > 1 else [tiles], cost=cost)
                report(done / len(self._passes))
        return vector[self._layout.positions]


def _tile_pass(updates: NDArray, inner: int) -> _TilePass:
    """Make a pass. Its tiles also get the lowest other digits, so that they lie in long runs."""
    others = updates["others"].tolist()
    outer = others[0] & ~inner
    for _ in range(TILE_DIGITS - inner.bit_count()):
        outer &= outer - 1
    widths = np.array([digits.bit_count() for digits in others]) + updates["sites"]
    return _TilePass(updates, outer, LANES * float((4.0**widths).sum()))


def _first_lines(outer: int) -> NDArray[np.int64]:
    lines = np.zeros(1, dtype=np.int64)
    for digit in range(outer.bit_length()):
        if outer >> digit & 1:
            lines = np.add.outer(STRIDES[digit] * np.arange(4), lines).ravel()
    return lines


def _run(
    own: _TilePass, values: NDArray, vector: NDArray, tiles: NDArray, control: Control
) -> None:
    control.check()
    update_tiles(own.updates, values, vector, own.outer, tiles, scratch_for(TILE_DIGITS))
