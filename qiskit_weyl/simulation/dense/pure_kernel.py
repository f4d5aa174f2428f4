"""Kernels on statevectors. A Pauli is a pair of bit masks (x, z) and stands for X^x Z^z."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.bits import popcount
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine


@kernel
def transform(vector: NDArray, matrix: NDArray, offsets: NDArray, start: int, stop: int) -> None:
    """Apply a matrix to the groups ``range(start, stop)``, whose members lie at ``offsets``."""
    used = offsets[-1]
    if len(offsets) != 4:
        saved = np.empty(len(offsets), np.complex128)
        for group in range(start, stop):
            base = _spread_out(group, used)
            for row in range(len(offsets)):
                saved[row] = vector[base + offsets[row]]
            for row in range(len(offsets)):
                total = 0j
                for column in range(len(offsets)):
                    total += matrix[row, column] * saved[column]
                vector[base + offsets[row]] = total
        return
    first, second = _row(matrix, 0), _row(matrix, 1)
    third, fourth = _row(matrix, 2), _row(matrix, 3)
    # Below the lowest bit of the gate, groups follow one another in memory and so vectorise.
    run = min(used & -used, stop - start)
    for group in range(start, stop, run):
        base = _spread_out(group, used)
        a, b = vector[base:], vector[base + offsets[1] :]
        c, d = vector[base + offsets[2] :], vector[base + offsets[3] :]
        for k in range(run):
            old = a[k], b[k], c[k], d[k]
            a[k], b[k] = _dot(first, old), _dot(second, old)
            c[k], d[k] = _dot(third, old), _dot(fourth, old)


@kernel
def rotate(vector: NDArray, x: int, z: int, keep: float, turn: complex) -> None:
    """Multiply the vector by keep + turn · X^x Z^z."""
    for index in range(len(vector)):
        other = index ^ x
        if other >= index:
            here, there = vector[index], vector[other]
            vector[other] = keep * there + turn * _sign(index & z) * here
            vector[index] = keep * here + turn * _sign(other & z) * there


@kernel
def overlaps(left: NDArray, right: NDArray, xs: NDArray, zs: NDArray, out: NDArray) -> None:
    """Write ⟨left| X^x Z^z |right⟩ for each Pauli."""
    for k in range(len(out)):
        total, x, z = 0j, xs[k], zs[k]
        for index in range(len(right)):
            total += np.conj(left[np.uint64(index ^ x)]) * right[index] * _sign(index & z)
        out[k] = total


@kernel
def add_pauli(out: NDArray, vector: NDArray, x: int, z: int, factor: complex) -> None:
    """Add factor · X^x Z^z |vector⟩ to ``out``."""
    for index in range(len(vector)):
        out[np.uint64(index ^ x)] += factor * _sign(index & z) * vector[index]


@kernel
def environment(left: NDArray, right: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Add to ``out`` the derivatives of ⟨left| M |right⟩ by the entries of a local matrix M."""
    for group in range(len(right) // len(offsets)):
        base = _spread_out(group, offsets[-1])
        for row in range(len(offsets)):
            factor = np.conj(left[np.uint64(base + offsets[row])])
            for column in range(len(offsets)):
                out[row, column] += factor * right[np.uint64(base + offsets[column])]


@subroutine
def _spread_out(index: int, gaps: int) -> int:
    """Insert a zero into ``index`` at each set bit of ``gaps``."""
    while gaps:
        below = (gaps & -gaps) - 1
        index = (index & below) | (index & ~below) << 1
        gaps &= gaps - 1
    return index


@subroutine
def _sign(bits: int) -> float:
    return 1.0 - 2.0 * (popcount(bits) & 1)


@subroutine
def _row(matrix: NDArray, row: int) -> tuple:
    return matrix[row, 0], matrix[row, 1], matrix[row, 2], matrix[row, 3]


@subroutine
def _dot(row: tuple, column: tuple) -> complex:
    return row[0] * column[0] + row[1] * column[1] + row[2] * column[2] + row[3] * column[3]
