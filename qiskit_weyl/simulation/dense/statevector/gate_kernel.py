"""Gates on a tile, which is an array of lines. No gate mixes the lanes of a line.

A matrix is stored row by row. Its basis state k lies ``offsets[k]`` lines after the state 0.
``spare`` is scratch space of one line for each row.
"""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.statevector.simd import (
    LANE_BITS,
    LANES,
    add_product,
    broadcast,
    conjugate,
    load,
    store,
)
from qiskit_weyl.simulation.runtime.bits import popcount
from qiskit_weyl.simulation.runtime.jit import subroutine

_inlined = partial(subroutine, forceinline=True)


@subroutine
def multiply(tile: NDArray, matrix: NDArray, offsets: NDArray, spare: NDArray) -> None:
    """Apply a matrix. Most named gates mix states in pairs only, and leave some pairs alone."""
    size = len(offsets)
    flip = _pairing(matrix, size)
    for low in range(size if flip else 0):
        high = low ^ flip
        first, second = matrix[low * size :], matrix[high * size :]
        block = first[low], first[high], second[low], second[high]
        idle = block[0] == 1 and block[1] == 0 and block[2] == 0 and block[3] == 1
        if low < high and not idle:
            _mix_two(tile, block, offsets[low], offsets[high], offsets[-1])
    if not flip and size == 4:
        _mix_four(tile, matrix, offsets)
    elif not flip:
        _mix_many(tile, matrix, offsets, spare)


@subroutine
def rotate(tile: NDArray, x: int, z: int, keep: complex, turn: complex, spare: NDArray) -> None:
    """Multiply by keep + turn · X^x Z^z. The masks are over amplitudes, and x has no lane bit."""
    _signed_lines(turn, z, spare)
    x, z, kept, zero = x >> LANE_BITS, z >> LANE_BITS, broadcast(keep), broadcast(0j)
    line = 0
    while line < _lines(tile):
        here, there = load(tile, line), load(tile, line ^ x)
        out, back = load(spare, popcount(line & z) & 1), load(spare, popcount((line ^ x) & z) & 1)
        store(tile, line, add_product(add_product(zero, kept, here), back, there))
        store(tile, line ^ x, add_product(add_product(zero, kept, there), out, here))
        line = _following(line, x & -x)


@subroutine
def pauli_overlap(left: NDArray, right: NDArray, x: int, z: int, spare: NDArray) -> complex:
    """Return ⟨left| X^x Z^z |right⟩, for masks as in :func:`rotate`."""
    _signed_lines(1 + 0j, z, spare)
    total = zero = broadcast(0j)
    for line in range(_lines(right)):
        signs = load(spare, popcount(line & z >> LANE_BITS) & 1)
        signed = add_product(zero, signs, load(right, line))
        total = add_product(total, conjugate(load(left, line ^ x >> LANE_BITS)), signed)
    return _lane_sum(total, spare)


@subroutine
def add_environment(
    left: NDArray, right: NDArray, offsets: NDArray, out: NDArray, spare: NDArray
) -> None:
    """Add to ``out`` the derivatives of ⟨left| M |right⟩ by the entries of a matrix M."""
    size, used = len(offsets), offsets[-1]
    for row in range(0, size, 2):
        for column in range(0, size, 2):
            a = b = c = d = broadcast(0j)
            line, above, before, beside = 0, offsets[row], offsets[column], offsets[1]
            while line < _lines(right):
                upper = conjugate(load(left, line + above))
                lower = conjugate(load(left, line + above + beside))
                first, second = load(right, line + before), load(right, line + before + beside)
                a, b = add_product(a, upper, first), add_product(b, upper, second)
                c, d = add_product(c, lower, first), add_product(d, lower, second)
                line = _following(line, used)
            corner = out[row * size + column :]
            corner[0] += _lane_sum(a, spare)
            corner[1] += _lane_sum(b, spare)
            corner[size] += _lane_sum(c, spare)
            corner[size + 1] += _lane_sum(d, spare)


@subroutine
def _pairing(matrix: NDArray, size: int) -> int:
    """Return an f for which the matrix mixes each state k with k XOR f only, or else 0."""
    flip = 0
    for row in range(size):
        for column in range(size):
            if row != column and matrix[row * size + column] != 0:
                if flip and flip != row ^ column:
                    return 0
                flip = row ^ column
    return flip if flip else size - 1


@subroutine
def _mix_two(tile: NDArray, block: tuple, low: int, high: int, used: int) -> None:
    a, b, c, d = broadcast(block[0]), broadcast(block[1]), broadcast(block[2]), broadcast(block[3])
    line, zero = 0, broadcast(0j)
    while line < _lines(tile):
        first, second = load(tile, line + low), load(tile, line + high)
        store(tile, line + low, add_product(add_product(zero, a, first), b, second))
        store(tile, line + high, add_product(add_product(zero, c, first), d, second))
        line = _following(line, used)


@subroutine
def _mix_four(tile: NDArray, matrix: NDArray, offsets: NDArray) -> None:
    line, low, high, used = 0, offsets[1], offsets[2], offsets[3]
    while line < _lines(tile):
        a, b = load(tile, line), load(tile, line + low)
        c, d = load(tile, line + high), load(tile, line + used)
        store(tile, line, _row_times(matrix, 0, a, b, c, d))
        store(tile, line + low, _row_times(matrix, 4, a, b, c, d))
        store(tile, line + high, _row_times(matrix, 8, a, b, c, d))
        store(tile, line + used, _row_times(matrix, 12, a, b, c, d))
        line = _following(line, used)


@subroutine
def _mix_many(tile: NDArray, matrix: NDArray, offsets: NDArray, spare: NDArray) -> None:
    line, size = 0, len(offsets)
    while line < _lines(tile):
        for row in range(size):
            store(spare, row, load(tile, line + offsets[row]))
        for row in range(size):
            total = broadcast(0j)
            for k in range(0, size, 4):
                a, b = load(spare, k), load(spare, k + 1)
                c, d = load(spare, k + 2), load(spare, k + 3)
                part = _row_times(matrix[row * size + k :], 0, a, b, c, d)
                total = add_product(total, broadcast(1 + 0j), part)
            store(tile, line + offsets[row], total)
        line = _following(line, offsets[-1])


@_inlined
def _row_times(matrix: NDArray, start: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    total = add_product(broadcast(0j), broadcast(matrix[start]), a)
    total = add_product(total, broadcast(matrix[start + 1]), b)
    total = add_product(total, broadcast(matrix[start + 2]), c)
    return add_product(total, broadcast(matrix[start + 3]), d)


@subroutine
def _signed_lines(factor: complex, z: int, spare: NDArray) -> None:
    """Write two lines: the factor times the sign that Z^z gives each lane, and minus that."""
    for lane in range(LANES):
        signed = -factor if popcount(lane & z) & 1 else factor
        spare[lane], spare[LANES + lane] = signed.real, signed.imag
        spare[2 * LANES + lane], spare[3 * LANES + lane] = -signed.real, -signed.imag


@_inlined
def _lane_sum(value: Any, spare: NDArray) -> complex:
    store(spare, 0, value)
    total = 0j
    for lane in range(LANES):
        total += complex(spare[lane], spare[LANES + lane])
    return total


@_inlined
def _following(line: int, used: int) -> int:
    """Return the next line that has none of the bits ``used``."""
    return ((line | used) + 1) & ~used


@_inlined
def _lines(tile: NDArray) -> int:
    return len(tile) >> LANE_BITS + 1
