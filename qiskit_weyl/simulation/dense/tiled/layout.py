"""Where a cone's wires lie in a vector of lines, and the updates that take it through the steps.

Each wire that is alive has a base-4 *digit* of the line's number. A free digit stands at 0, so
opening and closing a wire moves nothing: the table only loses some columns or rows. A step does
the same to all lanes. These hold either sixteen sets of angles, or the letters of two wires that
the step does not touch. Such a wire is exchanged for another when a step needs it.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.kernel import OPEN
from qiskit_weyl.simulation.dense.tiled.lanes import LANE_WIRES, LANES
from qiskit_weyl.simulation.dense.tiled.order import Wires, local_order
from qiskit_weyl.simulation.program.steps import STATE, Steps, Strings

#: The most sites of a table.
MAX_SITES = 3
#: The digits of a tile, whose 512 kB fit in a second-level cache.
TILE_DIGITS = 6

#: A table, or if ``lane`` is not −1, the exchange of that digit of the lanes with one of the lines.
#: ``digits`` has those of its ``sites``, at a byte each; ``own`` has a bit for each of those, and
#: ``others`` for each other digit in use. ``opened`` and ``closed`` mask the letters of such wires
#: in a table's column and row, and ``kept`` has the letters at which they are closed.
UPDATE = np.dtype(
    [(name, np.int64) for name in "lane offset sites digits own others opened closed kept".split()]  # noqa: SIM905
)

# The distance in lines between the letters of each digit. Powers of 4 would put all lines of a
# step into one set of the cache.
STRIDES = np.array([1, 4, 16, *((65 * 3 + 1) * 4**k // 3 for k in range(27))])


def only_small_tables(steps: Steps) -> bool:
    """Return whether some steps can be laid out."""
    return bool(steps.kinds.max() <= STATE and np.diff(steps.starts).max() <= MAX_SITES)


def lines_for(digits: int) -> float:
    """Return the length of a vector with this many digits."""
    return float(STRIDES[digits]) if digits < len(STRIDES) else 4.0 ** min(digits, 400)


class LineLayout:
    """A cone's steps as updates of lines. With ``shared``, the lanes hold wires of one state.

    Attributes:
        updates: The updates, in the circuit's order.
        lines: The length of the vector.
        positions: Where each string's value ends up among the vector's numbers. If the lanes are
            not shared, this is the first of sixteen.
    """

    def __init__(self, steps: Steps, closings: NDArray, strings: Strings, *, shared: bool) -> None:
        starts, sites, letters = steps.starts.tolist(), steps.sites.tolist(), closings.tolist()
        entries = [slice(starts[k - 1], starts[k]) for k in range(len(starts) - 1, 0, -1)]
        wires, ends = [sites[own] for own in entries], [letters[own] for own in entries]
        order = list(local_order(wires, [max(own) != OPEN for own in ends], TILE_DIGITS))
        places = _Places([wires[step] for step in order], LANE_WIRES if shared else 0)
        offsets = steps.offsets[::-1].tolist()
        for step in order:
            places.add_table(wires[step], ends[step], offsets[step])
        self.updates = np.array(places.updates, dtype=UPDATE)
        self.lines = int(STRIDES[int(self.updates["own"].max()).bit_length()])
        self.positions = np.zeros(1, dtype=np.int64)
        if strings.size > 1:
            strides = np.array([places.stride(wire) for wire in strings.sites.tolist()])
            self.positions = np.add.reduceat(strings.letters * strides, strings.starts[:-1])


class _Places:
    """Gives wires their digits, step by step, and lists the updates."""

    def __init__(self, wires: list[Wires], lanes: int) -> None:
        self.updates: list[tuple[int, ...]] = []
        self._digits: dict[int, int] = {}
        self._lanes: list[int | None] = [None] * lanes
        self._used = 0
        self._turns: dict[int, list[int]] = defaultdict(lambda: [len(wires)])
        for turn in reversed(range(len(wires))):
            for wire in wires[turn]:
                self._turns[wire].append(turn)

    def stride(self, wire: int) -> int:
        """Return the distance in numbers between the letters of a wire."""
        if wire in self._lanes:
            return 4 ** self._lanes.index(wire)
        return LANES * int(STRIDES[self._digits[wire]])

    def add_table(self, wires: Wires, closings: list[int], offset: int) -> None:
        for lane, wire in enumerate(self._lanes):
            if wire is None or wire in wires:
                self._refill(lane, wires)
        digits = own = opened = closed = kept = freed = 0
        for k, (wire, letter) in enumerate(zip(wires, closings, strict=True)):
            self._turns[wire].pop()
            if wire not in self._digits:
                self._digits[wire] = self._take_digit()
                opened |= 3 << 2 * k
            digits |= self._digits[wire] << 8 * k
            own |= 1 << self._digits[wire]
            if letter != OPEN:
                closed, kept = closed | 3 << 2 * k, kept | letter << 2 * k
                freed |= 1 << self._digits.pop(wire)
        others = self._used & ~own
        self.updates.append((-1, offset, len(wires), digits, own, others, opened, closed, kept))
        self._used &= ~freed

    def _refill(self, lane: int, needed: Wires) -> None:
        """Put into a digit of the lanes the wire that is needed last, if there is one to spare."""
        leaving = self._lanes[lane]
        spare = [wire for wire in self._digits if wire not in needed]
        entering = max(spare, key=lambda wire: self._turns[wire][-1], default=None)
        if entering is None and leaving is None:
            return
        digit = self._take_digit() if entering is None else self._digits.pop(entering)
        self.updates.append((lane, 0, 1, digit, 1 << digit, self._used & ~(1 << digit), 0, 0, 0))
        self._lanes[lane] = entering
        if leaving is None:
            self._used &= ~(1 << digit)
        else:
            self._digits[leaving] = digit

    def _take_digit(self) -> int:
        lowest = ~self._used & self._used + 1
        self._used |= lowest
        return lowest.bit_length() - 1
