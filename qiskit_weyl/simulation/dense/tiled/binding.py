"""The tables that depend on an angle, multiplied out for sixteen sets of angles at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation.dense.tiled.lanes import (
    LANES,
    add_product,
    broadcast,
    empty_lines,
    load,
    rounded,
    store,
    times,
)
from qiskit_weyl.simulation.program.binding import SIGNS, Products
from qiskit_weyl.simulation.runtime.bits import lowest_bit
from qiskit_weyl.simulation.runtime.jit import subroutine

# A table that depends on an angle has at most two sites.
_SIZE = 16


class LineTable(NamedTuple):
    """A table with a line for each entry. Each row has a bit in ``filled`` for each of its columns.

    Most entries are zero. While the table is multiplied out, those have no bit and are not written.
    """

    lines: NDArray[np.float64]
    filled: NDArray[np.int64]


def empty_table() -> LineTable:
    """Return room for one table."""
    return LineTable(empty_lines(_SIZE**2), np.empty(_SIZE, dtype=np.int64))


def lane_angles(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn rows of angles into [group of rows, angle, cosine or sine, lane]."""
    rows, count = angles.shape
    padded = np.zeros((-(-rows // LANES), LANES, count))
    padded.reshape(len(padded) * LANES, count)[:rows] = angles
    found = np.empty((len(padded), count, 2, LANES))
    np.cos(padded.transpose(0, 2, 1), out=found[:, :, 0])
    np.sin(padded.transpose(0, 2, 1), out=found[:, :, 1])
    return found


@subroutine
def bind_table(
    products: Products, block: int, angles: NDArray, table: LineTable, spare: LineTable
) -> None:
    """Write all lines of a product into ``table``, as :func:`.fill_tables` does for one set."""
    blocks, factors, constants = products
    size, matrix = blocks[block, 1], table
    for row in range(size):
        store(matrix.lines, row * size + row, broadcast(1.0))
        matrix.filled[row] = 1 << row
    for factor in range(blocks[block, 2], blocks[block, 3]):
        pauli, index = factors[factor, 0], factors[factor, 1]
        if pauli >= 0:
            _rotate(matrix, size, pauli, angles[index])
        else:
            _multiply(constants[index:], matrix, size, spare)
            matrix, spare = spare, matrix
    for row in range(size):
        filled = matrix.filled[row]
        for column in range(size):
            entry = row * size + column
            if filled >> column & 1:
                store(table.lines, entry, rounded(load(matrix.lines, entry), ROUNDING))
            else:
                store(table.lines, entry, broadcast(0.0))


@subroutine
def _rotate(matrix: LineTable, size: int, pauli: int, angle: NDArray) -> None:
    (lines, filled), cosine, sine = matrix, load(angle, 0), load(angle, 1)
    minus_sine, zero = times(sine, broadcast(-1.0)), broadcast(0.0)
    for row in range(size):
        if SIGNS[pauli, row] <= 0:
            continue
        own, other = filled[row], filled[row ^ pauli]
        filled[row] = filled[row ^ pauli] = columns = own | other
        while columns:
            column, columns = lowest_bit(columns), columns & columns - 1
            first, second = row * size + column, (row ^ pauli) * size + column
            here = load(lines, first) if own >> column & 1 else zero
            there = load(lines, second) if other >> column & 1 else zero
            store(lines, first, add_product(times(cosine, here), minus_sine, there))
            store(lines, second, add_product(times(cosine, there), sine, here))


@subroutine
def _multiply(factor: NDArray, matrix: LineTable, size: int, out: LineTable) -> None:
    for row in range(size):
        inners = filled = 0
        for inner in range(size):
            inners |= (factor[np.uint64(row * size + inner)] != 0) << inner
        while inners:
            inner, inners = lowest_bit(inners), inners & inners - 1
            weight, columns = broadcast(factor[row * size + inner]), matrix.filled[inner]
            while columns:
                column, columns = lowest_bit(columns), columns & columns - 1
                entry, term = row * size + column, load(matrix.lines, inner * size + column)
                total = load(out.lines, entry) if filled >> column & 1 else broadcast(0.0)
                store(out.lines, entry, add_product(total, weight, term))
            filled |= matrix.filled[inner]
        out.filled[row] = filled
