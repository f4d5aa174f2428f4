"""Tables recast as *moves*, which thousands of qubit paths can make at once with bit operations.

A truth table is an integer whose bit r says something about the paths in row r of a table.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import MIXTURE, ROTATION, STATE, Steps
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

#: The columns of a move: which rows make it, which of them change sign, and from ``FLIPS`` on,
#: which of them flip each of the step's four bits.
ROWS, NEGATES, FLIPS = 0, 1, 2
# With more moves than this, it is faster to take the paths one at a time.
_MAX_MOVES = 24


class Moves(NamedTuple):
    """A program's tables in the form that the qubit walker needs.

    Attributes:
        starts: Step k has the moves ``starts[k]:starts[k + 1]``. A path makes the first that it
            is offered and wins. A table without moves is sampled path by path.
        truths: The truth tables of each move.
        chances: The probability of each move, for a path that is offered it.
        rows: Where each step's rows begin in ``log_norms``.
        log_norms: The logarithm of each row's absolute sum.
        sums: Beside the values of a table without moves, the running absolute sum of each row.
    """

    starts: NDArray[np.int64]
    truths: NDArray[np.int64]
    chances: NDArray[np.float64]
    rows: NDArray[np.int64]
    log_norms: NDArray[np.float64]
    sums: NDArray[np.float64]


def compile_moves(steps: Steps, values: NDArray) -> Moves:
    """Recast the tables of a cone."""
    widths = np.diff(steps.starts)
    is_table = (steps.kinds != ROTATION) & (steps.kinds != MIXTURE)
    rows = np.concatenate(([0], np.cumsum(is_table * 4 ** (widths * is_table))))
    room = _MAX_MOVES * len(widths) + 256
    moves = Moves(
        np.zeros(len(widths) + 1, dtype=np.int64),
        np.empty((room, FLIPS + 4), dtype=np.int64),
        np.empty(room),
        rows,
        np.empty(rows[-1]),
        np.empty(len(values)),
    )
    summed = _fill(steps, values, moves, np.empty(256 + 16))
    count = moves.starts[-1]
    return moves._replace(
        truths=moves.truths[:count].copy(),
        chances=moves.chances[:count].copy(),
        sums=moves.sums if summed else np.empty(0),
    )


@kernel
def _fill(steps: Steps, values: NDArray, moves: Moves, scratch: NDArray) -> bool:
    """Fill in the moves, and return whether any table needs running sums."""
    summed = False
    for step in range(len(steps.kinds)):
        first = last = moves.starts[step]
        size, offset = moves.rows[step + 1] - moves.rows[step], steps.offsets[step]
        if 0 < size <= 16:
            last = _add_moves(
                values[offset:], size, steps.kinds[step] == STATE, moves, first, scratch
            )
        by_path = size > 16 or last - first > _MAX_MOVES
        summed |= by_path
        moves.starts[step + 1] = first if by_path else last
        for row in range(size):
            total = 0.0
            for entry in range(offset + row * size, offset + (row + 1) * size):
                total += abs(values[entry])
                if by_path:
                    moves.sums[entry] = total
            moves.log_norms[moves.rows[step] + row] = np.log(total)
    return summed


@subroutine
def _add_moves(
    table: NDArray, size: int, closes: bool, moves: Moves, first: int, left: NDArray
) -> int:
    """Turn a table into moves, and return where they end.

    At each level, a row is offered its smallest remaining entry, with that entry's part of what
    remains as the chance. Rows with equal chances share a move.
    """
    for entry in range(size * size):
        left[entry] = abs(table[entry])
    last = first
    for level in range(size):
        begin = last
        for row in range(size):
            count, total, column = 0, 0.0, 0
            for candidate in range(size):
                entry = left[row * size + candidate]
                if entry > 0:
                    if count == 0 or entry < left[row * size + column]:
                        column = candidate
                    count, total = count + 1, total + entry
            # Each row's largest entry waits for the last level, where it is certain.
            if count == 0 or (count == 1 and level < size - 1):
                continue
            chance = left[row * size + column] / total
            left[row * size + column] = 0.0
            move = begin
            while move < last and abs(moves.chances[move] - chance) > 1e-14 * chance:
                move += 1
            if move == last:
                moves.chances[move] = chance
                for k in range(FLIPS + 4):
                    moves.truths[move, k] = 0
                last += 1
            moves.truths[move, ROWS] |= 1 << row
            moves.truths[move, NEGATES] |= (table[row * size + column] < 0) << row
            for bit in range(0 if closes else 4):
                moves.truths[move, FLIPS + bit] |= ((row ^ column) >> bit & 1) << row
    return last
