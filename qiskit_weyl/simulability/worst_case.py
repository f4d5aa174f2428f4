"""Programs whose paths weigh at least as much as those at any value of the unknown angles."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.binding import SIGNS, Products
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine


def worst_values(template: Template, slots: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a program's values, where the slots that are NaN may hold any angle.

    A table with an unknown angle gets every entry that some angle gives it, and row sums that no
    angle exceeds. Bounds on paths depend on nothing else. Such a table is no channel.
    """
    unknown = np.isnan(slots)
    generic = np.random.default_rng(0).uniform(0.4, 1.2, len(slots))
    values = template.bind(np.where(unknown, generic, slots)).values
    if unknown.any():
        _inflate(template.products, template.angles(slots), values)
    return values


@kernel
def _inflate(products: Products, angles: NDArray, values: NDArray) -> None:
    """Spread a bound on each row's sum over its entries, in the steps with an unknown angle.

    A row of n entries has ‖row‖₁ ≤ √n ‖row‖₂, and a wide rotation has |cos θ| + |sin θ| ≤ √2.
    """
    blocks, factors, constants = products
    sums = np.empty((2, 16))
    for block in range(len(blocks)):
        offset, size, unknown = blocks[block, 0], blocks[block, 1], False
        own = factors[blocks[block, 2] : blocks[block, 3]]
        for k in range(len(own)):
            unknown |= own[k, 0] >= 0 and np.isnan(angles[own[k, 1]])
        if not unknown:
            continue
        if size == 0:
            values[offset] = values[offset + 1] = np.sqrt(0.5)
            continue
        _bound_sums(own, constants, angles, sums[0, :size], sums[1, :size])
        length = _bound_length(own, constants, size)
        for row in range(size):
            entries, count = values[offset + row * size : offset + (row + 1) * size], 0
            for column in range(size):
                count += entries[column] != 0
            total = min(sums[0, row], np.sqrt(count) * (length if row else 1.0))
            for column in range(size):
                entries[column] = total / count if entries[column] != 0 else 0.0


@subroutine
def _bound_sums(
    factors: NDArray, constants: NDArray, angles: NDArray, sums: NDArray, before: NDArray
) -> None:
    """Bound a product's absolute row sums, factor by factor, by a |cos θ| + b |sin θ| ≤ √(a² + b²).

    This is tight for one rotation.
    """
    size = len(sums)
    for row in range(size):
        sums[row] = 1.0
    for k in range(len(factors)):
        pauli, index = factors[k, 0], factors[k, 1]
        for row in range(size):
            before[row] = sums[row]
        for row in range(size):
            if pauli < 0:
                sums[row] = 0.0
                for column in range(size):
                    sums[row] += abs(constants[index + row * size + column]) * before[column]
            elif SIGNS[pauli, row] != 0:
                here, there, angle = before[row], before[row ^ pauli], angles[index]
                if np.isnan(angle):
                    sums[row] = np.hypot(here, there)
                else:
                    sums[row] = abs(np.cos(angle)) * here + abs(np.sin(angle)) * there


@subroutine
def _bound_length(factors: NDArray, constants: NDArray, size: int) -> float:
    """Bound the 2-norm of a product's rows but the first, which many rotations cannot raise.

    It is at most 1 for a channel. Unital noise lowers it, and a fitted fidelity above 1 raises it.
    Each factor has ‖T‖₂ ≤ √(‖T‖₁ ‖T‖_∞).
    """
    damped, undamped, unital = 1.0, 1.0, True
    for k in range(len(factors)):
        if factors[k, 0] < 0:
            matrix = constants[factors[k, 1] :]
            largest, rows, columns = 1.0, 0.0, 0.0
            for i in range(1, size):
                unital &= matrix[i * size] == 0
                across, down = 0.0, 0.0
                for j in range(1, size):
                    largest = max(largest, abs(matrix[i * size + j]))
                    across += abs(matrix[i * size + j])
                    down += abs(matrix[j * size + i])
                rows, columns = max(rows, across), max(columns, down)
            damped *= min(np.sqrt(rows * columns), largest)
            undamped *= largest
    return damped if unital else undamped
