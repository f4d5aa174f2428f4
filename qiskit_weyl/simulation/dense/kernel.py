"""Kernels of the dense engine, which holds the state's coefficients on the wires that are alive.

The state runs through a cone's steps from the last to the first, which is the circuit's order.
A wire becomes the vector's top digit at the first step that the state meets on it, and is cut out
of the vector after the last.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import LAST, MIXTURE, ROTATION, Steps
from qiskit_weyl.simulation.runtime.bits import popcount, product_phase, swap_xz
from qiskit_weyl.simulation.runtime.jit import allocator, kernel, subroutine

#: In place of a wire's letter: the wire stays in the vector to the end.
OPEN = -1
#: Table steps work on this many strings of the other wires at a time.
TILE = 128


@kernel
def evolve(
    steps: Steps,
    values: NDArray,
    closings: NDArray,
    vector: NDArray,
    digits: NDArray,
    span: tuple[int, int],
) -> None:
    """Apply the steps in ``range(*span)``, the last one first.

    Args:
        steps: The scheduled cone.
        values: The program's values.
        closings: For each entry, the letter to keep when its wire ends there; else :data:`OPEN`.
        vector: The coefficients, with room for the widest step.
        digits: Each wire's digit in the vector, or −1; then, as the last item, the width.
        span: The steps to apply.
    """
    tile, bases = tile_buffers(steps, span)
    for step in range(span[1] - 1, span[0] - 1, -1):
        open_wires(steps, step, vector, digits)
        apply_step(steps, step, values, vector, digits, tile, bases, False)
        for entry in range(steps.starts[step], steps.starts[step + 1]):
            if closings[entry] != OPEN:
                close_wire(steps.sites[entry], closings[entry], vector, digits)


@allocator
def tile_buffers(steps: Steps, span: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """Return scratch space for the largest table among some steps."""
    size = 16
    for step in range(span[0], span[1]):
        if steps.kinds[step] != ROTATION and steps.kinds[step] != MIXTURE:
            size = max(size, 1 << 2 * (steps.starts[step + 1] - steps.starts[step]))
    return np.empty((size + 1) * TILE), np.empty(TILE + size, np.int64)


@subroutine
def open_wires(steps: Steps, step: int, vector: NDArray, digits: NDArray) -> None:
    """Add the step's new wires to the vector, holding the identity."""
    for entry in range(steps.starts[step], steps.starts[step + 1]):
        wire = steps.sites[entry]
        if wire >= 0 and digits[wire] < 0:
            size = 1 << 2 * digits[-1]
            added = vector[size : 4 * size]
            for index in range(len(added)):
                added[index] = 0.0
            digits[wire] = digits[-1]
            digits[-1] += 1


@subroutine
def close_wire(wire: int, letter: int, vector: NDArray, digits: NDArray) -> None:
    """Keep the coefficients with ``letter`` on a wire, and take the wire out."""
    digit = digits[wire]
    below, fixed = (1 << 2 * digit) - 1, letter << 2 * digit
    for index in range(1 << 2 * (digits[-1] - 1)):
        vector[index] = vector[np.uint64((index & below) | fixed | (index & ~below) << 2)]
    digits[wire] = -1
    for other in range(len(digits)):  # The width, at the end, goes down with the higher digits.
        digits[other] -= digits[other] > digit


@subroutine
def apply_step(
    steps: Steps,
    step: int,
    values: NDArray,
    vector: NDArray,
    digits: NDArray,
    tile: NDArray,
    bases: NDArray,
    transpose: bool,
) -> None:
    """Multiply the vector by a step's transfer matrix, or by its transpose."""
    begin, end = steps.starts[step], steps.starts[step + 1]
    sites, axes = steps.sites[begin:end], steps.axes[begin:end]
    numbers, alive = values[steps.offsets[step] :], vector[: 1 << 2 * digits[-1]]
    if steps.kinds[step] == ROTATION:
        sine = -numbers[1] if transpose else numbers[1]
        _rotate(alive, packed_axes(sites, axes, digits), numbers[0], sine)
    elif steps.kinds[step] == MIXTURE:
        _mix(alive, sites, axes, digits, numbers, tile)
    else:
        _multiply(alive, sites, digits, numbers, tile, bases, transpose)


@subroutine
def packed_axes(sites: NDArray, axes: NDArray, digits: NDArray) -> int:
    """Return a Pauli as an index into the vector."""
    pauli = 0
    for k in range(len(sites)):
        if sites[k] >= 0:
            pauli |= (axes[k] & 3) << 2 * digits[sites[k]]
    return pauli


@subroutine
def _rotate(vector: NDArray, pauli: int, cosine: float, sine: float) -> None:
    """Turn each pair P, P′ with G·P = iP′ by the angle θ: P → cos θ P + sin θ P′."""
    for index in range(len(vector)):
        if product_phase(pauli, index) & 3 == 1:
            here, there = vector[index], vector[index ^ pauli]
            vector[index] = cosine * here - sine * there
            vector[index ^ pauli] = cosine * there + sine * here


@subroutine
def _mix(
    vector: NDArray, sites: NDArray, axes: NDArray, digits: NDArray, weights: NDArray, tile: NDArray
) -> None:
    """Multiply each string by its fidelity 1 − 2 Σ p, over the errors it anticommutes with."""
    count = min(len(vector), len(tile) // TILE * TILE)
    for start in range(0, len(vector), count):
        part = vector[start : start + count]
        for index in range(len(part)):
            tile[index] = 1.0
        begin, error = 0, 0
        for end in range(1, len(sites) + 1):
            if axes[end - 1] & LAST:
                mask = swap_xz(packed_axes(sites[begin:end], axes[begin:end], digits))
                for index in range(len(part) if mask else 0):
                    tile[index] -= 2 * weights[error] * (popcount((start + index) & mask) & 1)
                begin, error = end, error + 1
        for index in range(len(part)):
            part[index] *= tile[index]


@subroutine
def _multiply(
    vector: NDArray,
    sites: NDArray,
    digits: NDArray,
    table: NDArray,
    tile: NDArray,
    bases: NDArray,
    transpose: bool,
) -> None:
    """Multiply the vector by a table on ``sites``, one tile at a time."""
    size = 1 << 2 * len(sites)
    row_stride, column_stride = (1, size) if transpose else (size, 1)
    others = len(vector) // size
    count = min(others, TILE)
    total = tile[size * TILE : size * TILE + count]
    for start in range(0, others, count):
        locate_tile(sites, digits, start, count, bases)
        gather_tile(vector, size, count, bases, tile)
        for row in range(size):
            for k in range(count):
                total[k] = 0.0
            for column in range(size):
                entry = table[row * row_stride + column * column_stride]
                if entry != 0:
                    source = tile[column * TILE :]
                    for k in range(count):
                        total[k] += entry * source[k]
            target = vector[bases[TILE + row] :]
            for k in range(count):
                target[np.uint64(bases[k])] = total[k]


@subroutine
def locate_tile(sites: NDArray, digits: NDArray, start: int, count: int, bases: NDArray) -> None:
    """Locate a tile: string k, with letters j on ``sites``, is at bases[k] + bases[TILE + j]."""
    used = 0
    for k in range(len(sites)):
        used |= 1 << digits[sites[k]]
    for letters in range(1 << 2 * len(sites)):
        index = 0
        for k in range(len(sites)):
            index |= (letters >> 2 * k & 3) << 2 * digits[sites[k]]
        bases[TILE + letters] = index
    for k in range(count):
        bases[k] = start + k
    for digit in range(digits[-1]):
        below = (1 << 2 * digit) - 1
        for k in range(count if used >> digit & 1 else 0):
            bases[k] = (bases[k] & below) | (bases[k] & ~below) << 2


@subroutine
def gather_tile(vector: NDArray, size: int, count: int, bases: NDArray, tile: NDArray) -> None:
    """Copy the coefficients that :func:`locate_tile` found into rows of ``tile``."""
    for letters in range(size):
        source, target = vector[bases[TILE + letters] :], tile[letters * TILE :]
        for k in range(count):
            target[k] = source[np.uint64(bases[k])]
