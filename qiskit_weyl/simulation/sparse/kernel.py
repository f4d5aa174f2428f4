"""The sparse engine's kernel: it takes one block of strings through a range of steps.

A step reads one or two rows of the block to find the strings that it acts on, and hashes only
those.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.steps import LAST, MIXTURE, ROTATION
from qiskit_weyl.simulation.runtime.bits import MIXER, popcount, product_phase, swap_xz
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sparse.grouping import find_rows
from qiskit_weyl.simulation.sparse.lanes import LANES, permute_rows
from qiskit_weyl.simulation.sparse.merging import branch, settle
from qiskit_weyl.simulation.sparse.probes import flip, follow
from qiskit_weyl.simulation.sparse.rules import MONOMIAL, ROLE, SOURCE, Rules
from qiskit_weyl.simulation.sparse.workspace import (
    ACTIVE,
    BOUNDS,
    PROBED,
    PROBED_SQUARES,
    ROWS,
    WORK,
    Workspace,
)


@kernel
def advance(
    rules: Rules,
    space: Workspace,
    count: int,
    span: tuple[int, int],
    thresholds: tuple[float, float],
    totals: NDArray,
    budget: float,
    wide: bool | None,
) -> tuple[int, int, int]:
    """Apply the steps in ``range(*span)`` to the first ``count`` strings.

    Stops early when the total work passes ``budget``, or before a step that might not fit.
    ``thresholds`` are the cutoff, and the dropped 1-norm that one probe stands for.
    ``wide`` is None if there is no rotation or mixture, whose code is then not compiled.

    Returns:
        The new count, the next step, and the columns that this step needs (0 if it fits).
    """
    steps, occupied = rules.steps, space.masks[0]
    for word in range(len(occupied)):
        bits, row = 0, space.block[word]
        for string in range(count):
            bits |= row[string]
        occupied[word] = bits
    space.random[0] = occupied[0] * MIXER + (span[0] << 32) + count
    for step in range(span[0], span[1]):
        if totals[WORK] > budget:
            return count, step, 0
        begin, end = steps.starts[step], steps.starts[step + 1]
        slots, kind = steps.sites[begin:end], steps.kinds[step]
        first, last = rules.firsts[step], rules.firsts[step + 1]
        rows, numbers = rules.rows[first:last], rules.values[steps.offsets[step] :]
        totals[WORK] += costs.SPARSE_STEP
        if _passes_by(occupied, slots, rows):
            continue
        totals[WORK] += costs.SPARSE_STRING * count * len(slots)
        if kind == MONOMIAL:
            _permute(space, count, slots, rules.flips[step], rules.factors[first:last])
            continue
        sources = active = np.int64(0)
        if 2 * len(rows) + 2 > len(space.coefficients):
            return count, step, 2 * (count + len(rows)) + 2
        if len(rows):
            sources, active = find_rows(space, count, slots, rows)
        elif wide is not None:
            if kind == MIXTURE:
                _mix(space, count, slots, steps.axes[begin:end], numbers)
            else:
                sources = active = _find_anticommuting(space, count, slots, steps.axes[begin:end])
        if sources:
            height, breadth = rules.shapes[step, 0], rules.shapes[step, 1]
            needed = max(count + sources * (breadth - 1), sources * height // 4) + LANES + 1
            if needed > len(space.coefficients):
                return count, step, needed
            totals[WORK] += costs.SPARSE_BRANCHING * (
                active + sources * (height * breadth - 4) / 16
            )
            holes, born, probes = branch(space, rows, rules.members, numbers, thresholds, totals)
            for probe in range(probes):
                parent, letters = space.probes[probe, 0], space.probes[probe, 1]
                words = space.masks[2]
                for word in range(len(words)):
                    words[word] = space.block[word, parent] ^ (space.masks[1, word] & -letters)
                flip(words, slots, 0 if kind == ROTATION else letters)
                value = thresholds[1] * follow(rules, words, step + 1, space.random, wide)
                totals[PROBED] += value * space.probes[probe, 2]
                totals[PROBED_SQUARES] += value * value
            count = settle(space, count, holes, born, slots, kind == ROTATION)
    return count, span[1], 0


@subroutine
def _passes_by(occupied: NDArray, slots: NDArray, rows: NDArray) -> bool:
    """Return whether every string has the identity on the slots, and the step keeps it."""
    touched = 0
    for k in range(len(slots)):
        if slots[k] >= 0:
            touched |= occupied[slots[k] >> 5] >> 2 * (slots[k] & 31) & 3
    return not touched and (len(rows) == 0 or rows[0, ROLE] != SOURCE)


@subroutine
def _permute(space: Workspace, count: int, slots: NDArray, flips: int, factors: NDArray) -> None:
    """Apply a monomial step to every string."""
    low, high = space.block[slots[0] >> 5], space.block[slots[-1] >> 5]
    for string in range(count, count + -count % LANES):
        low[string] = high[string] = space.coefficients[string] = 0
    for row in range(len(factors)):
        space.scratch[row] = factors[row]
    place = (low, high), 2 * (slots[0] & 31), 2 * (slots[-1] & 31), len(factors) - 1
    used = permute_rows(place, count, flips, space.coefficients, space.scratch)
    space.masks[0, slots[0] >> 5] = used[0]
    space.masks[0, slots[-1] >> 5] = used[1]


@subroutine
def _parities(space: Workspace, count: int, slots: NDArray, axes: NDArray) -> bool:
    """Pack a Pauli into ``masks[1]``, and mark in ``words`` the strings it anticommutes with.

    Returns False, and marks nothing, if it is plain that there are none.
    """
    pauli, parities, found = space.masks[1], space.words, False
    for word in range(len(pauli)):
        pauli[word] = 0
    for k in range(len(slots)):
        if slots[k] >= 0:
            pauli[slots[k] >> 5] |= (axes[k] & 3) << 2 * (slots[k] & 31)
    for word in range(len(pauli)):
        mask, row, earlier = swap_xz(pauli[word]), space.block[word], np.int64(found)
        if mask & space.masks[0, word]:
            for string in range(count):
                parities[string] = (parities[string] & earlier) ^ (popcount(row[string] & mask) & 1)
            found = True
    return found


@subroutine
def _mix(space: Workspace, count: int, slots: NDArray, axes: NDArray, weights: NDArray) -> None:
    """Multiply each string by its fidelity 1 − 2 Σ p, over the errors it anticommutes with."""
    factors, parities = space.numbers, space.words
    for string in range(count):
        factors[string] = 1.0
    begin, error = 0, 0
    for end in range(1, len(slots) + 1):
        if axes[end - 1] & LAST:
            loss = 2 * weights[error]
            for string in range(count * _parities(space, count, slots[begin:end], axes[begin:end])):
                factors[string] -= loss if parities[string] else 0.0
            begin, error = end, error + 1
    for string in range(count):
        space.coefficients[string] *= factors[string]


@subroutine
def _find_anticommuting(space: Workspace, count: int, slots: NDArray, axes: NDArray) -> int:
    """List the strings that a rotation moves. Of P and G·P, row 0 is the one with G·P = +iP′."""
    active, rows, found = space.lists[ACTIVE], space.lists[ROWS], 0
    for string in range(count * _parities(space, count, slots, axes)):
        active[np.uint64(found)] = string
        found += space.words[string]
    for k in range(found):
        rows[k] = 0
    for word in range(space.masks.shape[1]):
        pauli, words = space.masks[1, word], space.block[word]
        for k in range(found if pauli else 0):
            rows[k] += product_phase(pauli, words[np.uint64(active[k])])
        space.masks[2, word] = -1
    for k in range(found):
        rows[k] = rows[k] >> 1 & 1
    space.lists[BOUNDS, 0], space.lists[BOUNDS, 1], space.lists[BOUNDS, 2] = 0, found, found
    return found
