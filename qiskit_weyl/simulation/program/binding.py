"""The kernels that multiply rotations and fixed channels into tables, and differentiate that."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation.program.steps import PHASES
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

_PAIR_PHASES = (PHASES[:, None, :, None] + PHASES[None, :, None, :]).reshape(16, 16) % 4
#: For Paulis g and p on up to two sites that anticommute, −i g·p = SIGNS[g, p] (g XOR p). Else 0.
SIGNS = np.array([0.0, 1.0, 0.0, -1.0])[_PAIR_PHASES]


class Products(NamedTuple):
    """The tables that depend on an angle, or hold a factor that is varied.

    Attributes:
        blocks: Rows (offset in the values, size, first factor, end of the factors). The size is
            a power of 4, or 0 for a wide rotation, which is stored as its cosine and sine.
        factors: Rows (Pauli, index of the angle) for a rotation, or (−1, offset in ``constants``)
            for a fixed matrix. They are in the circuit's order.
        constants: The fixed matrices.
    """

    blocks: NDArray[np.int64]
    factors: NDArray[np.int64]
    constants: NDArray[np.float64]


@kernel
def fill_tables(products: Products, angles: NDArray, values: NDArray) -> None:
    """Write the tables for these angles into ``values``."""
    blocks, factors, constants = products
    small, large = np.empty((2, 4, 4)), np.empty((2, 16, 16))
    for block in range(len(blocks)):
        offset, size, first = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        if size == 0:
            values[offset] = _rounded(np.cos(angles[factors[first, 1]]))
            values[offset + 1] = _rounded(np.sin(angles[factors[first, 1]]))
            continue
        work = small if size == 4 else large if size == 16 else np.empty((2, size, size))
        matrix, spare = work[0], work[1]
        for row in range(size):
            for column in range(size):
                matrix[row, column] = row == column
        for factor in range(first, blocks[block, 3]):
            if factors[factor, 0] >= 0:
                rotate(matrix, factors[factor, 0], angles[factors[factor, 1]])
            else:
                multiply(constants[factors[factor, 1] :], matrix, spare, (size, 1))
                matrix, spare = spare, matrix
        for row in range(size):
            for column in range(size):
                values[offset + row * size + column] = _rounded(matrix[row, column])


def angle_gradient(products: Products, angles: NDArray, gradient: NDArray) -> NDArray:
    """Turn derivatives by the values that :func:`fill_tables` writes into those by the angles."""
    return factor_gradient(products, angles, gradient, np.zeros(0, dtype=np.int64), np.zeros(0))


@kernel
def factor_gradient(
    products: Products, angles: NDArray, gradient: NDArray, owners: NDArray, by_owner: NDArray
) -> NDArray:
    """Return the derivatives by the angles, and add those by the constants to ``by_owner``.

    ``owners`` is empty, or has for each constant its place in ``by_owner``, or −1 for none.
    """
    blocks, factors, constants = products
    found, longest = np.zeros(len(angles)), 0
    for block in range(len(blocks)):
        longest = max(longest, blocks[block, 3] - blocks[block, 2])
    small, large = np.empty((longest + 3, 4, 4)), np.empty((longest + 3, 16, 16))
    for block in range(len(blocks)):
        offset, size, first = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        if size == 0:
            angle = angles[factors[first, 1]]
            by_cosine, by_sine = gradient[offset], gradient[offset + 1]
            found[factors[first, 1]] = by_sine * np.cos(angle) - by_cosine * np.sin(angle)
            continue
        count = blocks[block, 3] - first
        if not _any(gradient[offset : offset + size * size]):
            continue
        work = small if size == 4 else large if size == 16 else np.empty((count + 3, size, size))
        adjoint, spare = work[count + 1], work[count + 2]
        for row in range(size):
            for column in range(size):
                work[0, row, column] = row == column
                adjoint[row, column] = gradient[offset + row * size + column]
        for k in range(count):
            pauli, index = factors[first + k, 0], factors[first + k, 1]
            if pauli >= 0:
                for row in range(size):
                    for column in range(size):
                        work[k + 1, row, column] = work[k, row, column]
                rotate(work[k + 1], pauli, angles[index])
            else:
                multiply(constants[index:], work[k], work[k + 1], (size, 1))
        for k in range(count - 1, -1, -1):
            pauli, index = factors[first + k, 0], factors[first + k, 1]
            if pauli >= 0:
                found[index] = _turned_overlap(adjoint, work[k + 1], pauli)
                rotate(adjoint, pauli, -angles[index])
            else:
                if len(owners):
                    _add_overlaps(adjoint, work[k], owners[index:], by_owner)
                multiply(constants[index:], adjoint, spare, (1, size))
                adjoint, spare = spare, adjoint
    return found


@subroutine
def _any(numbers: NDArray) -> bool:
    found = False
    for k in range(len(numbers)):
        found |= numbers[k] != 0
    return found


# A sum is vectorised only if its terms may be reordered.
@partial(subroutine, fastmath={"reassoc", "contract"})
def _add_overlaps(adjoint: NDArray, matrix: NDArray, owners: NDArray, by_owner: NDArray) -> None:
    """Add the derivative by each entry of a factor that multiplies ``matrix`` to its owner's."""
    size = len(matrix)
    for row in range(size):
        for inner in range(size):
            if owners[row * size + inner] >= 0:
                total = 0.0
                for column in range(size):
                    total += adjoint[row, column] * matrix[inner, column]
                by_owner[owners[row * size + inner]] += total


@subroutine
def _turned_overlap(adjoint: NDArray, matrix: NDArray, pauli: int) -> float:
    """Return the overlap of ``adjoint`` with the derivative of a rotated ``matrix``."""
    total = 0.0
    for row in range(len(matrix)):
        for column in range(len(matrix) if SIGNS[pauli, row] else 0):
            total -= SIGNS[pauli, row] * adjoint[row, column] * matrix[row ^ pauli, column]
    return total


@kernel
def rotate(matrix: NDArray, pauli: int, angle: float) -> None:
    """Multiply ``matrix`` from the left by the transfer matrix of exp(−i angle pauli / 2)."""
    cosine, sine = np.cos(angle), np.sin(angle)
    for row in range(len(matrix)):
        if SIGNS[pauli, row] > 0:
            for column in range(len(matrix)):
                here, there = matrix[row, column], matrix[row ^ pauli, column]
                matrix[row, column] = cosine * here - sine * there
                matrix[row ^ pauli, column] = cosine * there + sine * here


@subroutine
def multiply(flat: NDArray, matrix: NDArray, out: NDArray, strides: tuple[int, int]) -> None:
    """Write into ``out`` the matrix that lies in ``flat`` with these strides times ``matrix``."""
    size = len(matrix)
    for row in range(size):
        for column in range(size):
            out[row, column] = 0.0
        for inner in range(size):
            entry = flat[row * strides[0] + inner * strides[1]]
            if entry != 0:
                for column in range(size):
                    out[row, column] += entry * matrix[inner, column]


@subroutine
def _rounded(number: float) -> float:
    return number if abs(number) >= ROUNDING else 0.0
