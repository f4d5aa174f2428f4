"""The kernel that applies updates to tiles of a vector of lines."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.tiled.lanes import (
    add_product,
    broadcast,
    empty_lines,
    has_wide_registers,
    is_zero,
    load,
    store,
    transpose,
)
from qiskit_weyl.simulation.dense.tiled.layout import MAX_SITES, STRIDES
from qiskit_weyl.simulation.runtime.bits import lowest_bit
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

_LARGEST = 4**MAX_SITES
# The entries that are listed at a time, and the most updates that they belong to.
_ENTRIES, _UPDATES = _LARGEST**2 + 1024, 64


class Scratch(NamedTuple):
    """One thread's working space, with the entries of some tables that are not zero.

    Attributes:
        weights: A line for each entry.
        columns: Each entry's column.
        targets: For the last entry of a row, the distance to that row's line. Else −1.
        bounds: The entries of the k-th table are ``bounds[k]:bounds[k + 1]``.
        distances: For one update, the distance to the line of each of its strings.
        bases: For one update, the lines at which it has the identity.
        copies: The lines that a table is about to overwrite.
    """

    weights: NDArray[np.float64]
    columns: NDArray[np.int64]
    targets: NDArray[np.int64]
    bounds: NDArray[np.int64]
    distances: NDArray[np.int64]
    bases: NDArray[np.int64]
    copies: NDArray[np.float64]


def scratch_for(digits: int) -> Scratch:
    """Return working space for tiles of this many digits."""
    sizes = _ENTRIES, _ENTRIES, _UPDATES + 1, _LARGEST, 4**digits
    columns, targets, bounds, distances, bases = (np.empty(size, np.int64) for size in sizes)
    weights, copies = empty_lines(_ENTRIES), empty_lines(2 * _LARGEST)
    return Scratch(weights, columns, targets, bounds, distances, bases, copies)


@kernel
def update_tiles(
    updates: NDArray, values: NDArray, vector: NDArray, outer: int, tiles: NDArray, scratch: Scratch
) -> None:
    """Apply updates that leave the digits ``outer`` alone, to the tiles that begin at ``tiles``."""
    bounds, first = scratch.bounds, 0
    while first < len(updates):
        count = bounds[0] = 0
        while first + count < len(updates) and count < (_UPDATES if len(tiles) > 1 else 1):
            update = updates[first + count]
            if bounds[count] + (1 << 4 * update.sites) > _ENTRIES:
                break
            bounds[count + 1] = bounds[count]
            if update.lane < 0:
                table = values[update.offset :]
                bounds[count + 1] = list_entries(update, table, False, bounds[count], scratch)
            count += 1
        for tile in tiles:
            for k in range(count):
                update = updates[first + k]
                bases = list_bases(tile, update.others & ~outer, scratch.bases)
                entries, size = bounds[k + 1] - bounds[k], 1 << 2 * update.sites
                full = 2 * entries > size * size and not (update.opened or update.closed)
                if full and has_wide_registers():
                    _multiply_fully(update, vector, bases, values[update.offset :], scratch)
                elif update.lane < 0:
                    multiply_lines(update, vector, bases, bounds[k], bounds[k + 1], scratch)
                else:
                    stride, lane = STRIDES[update.digits], update.lane
                    for base in scratch.bases[:bases]:
                        transpose(vector, base, stride, lane)
        first += count


@subroutine
def list_bases(start: int, digits: int, bases: NDArray) -> int:
    """List the lines that differ from ``start`` in some digits, and return how many there are."""
    bases[0], count = start, 1
    while digits:
        stride = STRIDES[lowest_bit(digits)]
        for letter in range(1, 4):
            for k in range(count):
                bases[np.uint64(letter * count + k)] = bases[np.uint64(k)] + letter * stride
        count, digits = 4 * count, digits & digits - 1
    return count


@subroutine
def list_entries(update: Any, table: NDArray, by_lane: bool, end: int, scratch: Scratch) -> int:
    """List from ``end`` on the entries of a table of numbers, or of lines. Return the new end."""
    size = 1 << 2 * update.sites
    for row in range(size):
        if row & update.closed != update.kept:
            continue
        begin = end
        for column in range(size):
            entry = row * size + column
            weight = load(table, entry) if by_lane else broadcast(table[np.uint64(entry)])
            if not (column & update.opened or is_zero(weight)):
                store(scratch.weights, end, weight)
                scratch.columns[end], scratch.targets[end] = column, -1
                end += 1
        if end == begin:
            store(scratch.weights, end, broadcast(0.0))
            scratch.columns[end] = 0
            end += 1
        scratch.targets[end - 1] = _distance(update, row & ~update.closed)
    return end


@subroutine
def multiply_lines(
    update: Any, vector: NDArray, count: int, begin: int, end: int, scratch: Scratch
) -> None:
    """Apply the entries ``begin:end`` at the first ``count`` bases.

    Two bases share the work on the indices. A single one is simply done twice.
    """
    weights, columns, targets, _, distances, bases, copies = scratch
    size, zero = 1 << 2 * update.sites, broadcast(0.0)
    for column in range(size):
        distances[column] = _distance(update, column & ~update.opened)
    for pair in range((count + 1) // 2):
        here, there = bases[2 * pair], bases[min(2 * pair + 1, count - 1)]
        for column in range(size):
            distance = distances[np.uint64(column)]
            store(copies, 2 * column, load(vector, here + distance))
            store(copies, 2 * column + 1, load(vector, there + distance))
        first = second = zero
        for entry in range(begin, end):
            weight, column = load(weights, entry), columns[np.uint64(entry)]
            first = add_product(first, weight, load(copies, 2 * column))
            second = add_product(second, weight, load(copies, 2 * column + 1))
            target = targets[np.uint64(entry)]
            if target >= 0:
                store(vector, here + target, first)
                store(vector, there + target, second)
                first = second = zero


@subroutine
def _multiply_fully(
    update: Any, vector: NDArray, count: int, table: NDArray, scratch: Scratch
) -> None:
    """Apply a table with few zeros, with the same rounding as :func:`multiply_lines`.

    Four rows share each line that is read. That halves the time, if their sums fit in registers.
    """
    distances, copies = scratch.distances, scratch.copies
    size = 1 << 2 * update.sites
    for column in range(size):
        distances[column] = _distance(update, column)
    for base in scratch.bases[:count]:
        for column in range(size):
            store(copies, column, load(vector, base + distances[np.uint64(column)]))
        for row in range(0, size, 4):
            first = second = third = fourth = broadcast(0.0)
            for column in range(size):
                line, entry = load(copies, column), row * size + column
                first = add_product(first, broadcast(table[np.uint64(entry)]), line)
                second = add_product(second, broadcast(table[np.uint64(entry + size)]), line)
                third = add_product(third, broadcast(table[np.uint64(entry + 2 * size)]), line)
                fourth = add_product(fourth, broadcast(table[np.uint64(entry + 3 * size)]), line)
            store(vector, base + distances[row], first)
            store(vector, base + distances[row + 1], second)
            store(vector, base + distances[row + 2], third)
            store(vector, base + distances[row + 3], fourth)


@subroutine
def _distance(update: Any, letters: int) -> int:
    """Return how many lines lie between the identity on a table's sites and these letters."""
    distance = 0
    for k in range(MAX_SITES):
        distance += (letters >> 2 * k & 3) * STRIDES[update.digits >> 8 * k & 255]
    return distance
