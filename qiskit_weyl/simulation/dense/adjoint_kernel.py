"""Reverse mode for the dense engine: the state runs forward, and the observable runs back.

The derivative by the entry [row, column] of a table is the overlap of the observable after the
step, with the letters ``row`` on its wires, and the state before it, with the letters ``column``.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.kernel import (
    OPEN,
    TILE,
    apply_step,
    close_wire,
    gather_tile,
    locate_tile,
    open_wires,
    packed_axes,
    tile_buffers,
)
from qiskit_weyl.simulation.program.steps import ROTATION, Steps
from qiskit_weyl.simulation.runtime.bits import product_phase
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine


class ForwardRecord(NamedTuple):
    """A scheduled cone, and what the way forward notes for the way back.

    Attributes:
        steps: The steps.
        values: The program's values.
        moving: Which of them need a derivative.
        closings: As for :func:`.evolve`.
        places: The state before step k is kept at ``places[k]:places[k + 1]``, if at all.
        widths: The width of the state before each step's wires are opened.
        closed: For each entry at which a wire is closed, the digit that it had.
    """

    steps: Steps
    values: NDArray[np.float64]
    moving: NDArray[np.bool_]
    closings: NDArray[np.int64]
    places: NDArray[np.int64]
    widths: NDArray[np.int64]
    closed: NDArray[np.int64]


@kernel
def sweep(
    record: ForwardRecord,
    vector: NDArray,
    digits: NDArray,
    span: tuple[int, int],
    kept: NDArray,
    entries: NDArray,
    numbers: NDArray,
    back: bool,
) -> int:
    """Take the state forward through ``range(*span)``, or the observable ``back``.

    Both ways share this function so that the steps are compiled only once.

    Args:
        record: The cone.
        vector: The state or the observable.
        digits: Its digits, as for :func:`.evolve`.
        span: The steps.
        kept: The states before the steps, from the place of the span's first step on.
        entries: Filled on the way back with the moving values met.
        numbers: Filled with the derivatives by those.
        back: The way to go.

    Returns:
        The number of entries filled.
    """
    steps, closings, places = record.steps, record.closings, record.places
    tile, bases = tile_buffers(steps, span)
    other, count = np.empty(len(tile)), 0
    for turn in range(span[1] - span[0]):
        step = span[0] + turn if back else span[1] - 1 - turn
        begin, end = steps.starts[step], steps.starts[step + 1]
        state = kept[places[step] - places[span[0]] : places[step + 1] - places[span[0]]]
        if back:
            for entry in range(end - 1, begin - 1, -1):
                if closings[entry] != OPEN:
                    _reopen(
                        steps.sites[entry], closings[entry], record.closed[entry], vector, digits
                    )
            if len(state):
                count += _overlaps(
                    record,
                    step,
                    vector,
                    state,
                    digits,
                    (tile, other),
                    bases,
                    entries[count:],
                    numbers[count:],
                )
        else:
            record.widths[step] = digits[-1]
            open_wires(steps, step, vector, digits)
            for index in range(len(state)):
                state[index] = vector[index]
        apply_step(steps, step, record.values, vector, digits, tile, bases, back)
        for entry in range(begin, end):
            wire = steps.sites[entry]
            if back and wire >= 0 and digits[wire] >= record.widths[step]:
                digits[wire] = -1
                digits[-1] -= 1
            elif not back and closings[entry] != OPEN:
                record.closed[entry] = digits[wire]
                close_wire(wire, closings[entry], vector, digits)
    return count


@subroutine
def _reopen(wire: int, letter: int, digit: int, vector: NDArray, digits: NDArray) -> None:
    """Put a wire back at its digit, holding ``letter``: the transpose of closing it."""
    size, below, fixed = 1 << 2 * digits[-1], (1 << 2 * digit) - 1, letter << 2 * digit
    added = vector[size : 4 * size]
    for index in range(len(added)):
        added[index] = 0.0
    for index in range(size - 1, -1, -1):
        number, vector[np.uint64(index)] = vector[np.uint64(index)], 0.0
        vector[np.uint64((index & below) | fixed | (index & ~below) << 2)] = number
    for other in range(len(digits)):
        digits[other] += digits[other] >= digit
    digits[wire] = digit


@subroutine
def _overlaps(
    record: ForwardRecord,
    step: int,
    observable: NDArray,
    state: NDArray,
    digits: NDArray,
    tiles: tuple[NDArray, NDArray],
    bases: NDArray,
    entries: NDArray,
    numbers: NDArray,
) -> int:
    """List a step's moving values with their derivatives, and return how many there are."""
    steps = record.steps
    begin, end, offset = steps.starts[step], steps.starts[step + 1], steps.offsets[step]
    sites = steps.sites[begin:end]
    if steps.kinds[step] == ROTATION:
        pauli, by_cosine, by_sine = packed_axes(sites, steps.axes[begin:end], digits), 0.0, 0.0
        for here in range(len(state)):
            if product_phase(pauli, here) & 3 == 1:
                there = here ^ pauli
                by_cosine += observable[here] * state[here] + observable[there] * state[there]
                by_sine += observable[there] * state[here] - observable[here] * state[there]
        entries[0], entries[1], numbers[0], numbers[1] = offset, offset + 1, by_cosine, by_sine
        return 2
    bits, found = 2 * len(sites), 0
    size, others = 1 << bits, len(state) >> bits
    for entry in range(offset, offset + size * size):
        if record.moving[entry]:
            entries[found], numbers[found] = entry, 0.0
            found += 1
    count = min(others, TILE)
    for start in range(0, others, count):
        locate_tile(sites, digits, start, count, bases)
        gather_tile(observable, size, count, bases, tiles[0])
        gather_tile(state, size, count, bases, tiles[1])
        for k in range(found):
            row, column = (entries[k] - offset) >> bits, (entries[k] - offset) & size - 1
            numbers[k] += _dot(tiles[0][row * TILE :], tiles[1][column * TILE :], count)
    return found


# A sum is vectorised only if its terms may be reordered.
@partial(subroutine, fastmath={"reassoc", "contract"})
def _dot(left: NDArray, right: NDArray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total
