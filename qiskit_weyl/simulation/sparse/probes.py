"""Random paths from a sample of the dropped terms, which show whether those add up coherently.

Terms are sampled at the points of a Poisson process along their running 1-norm, so every probe
stands for the same weight. The random numbers are a function of the strings, not of a seed.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import LAST, ROTATION
from qiskit_weyl.simulation.runtime.bits import MIXER, product_phase
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.rules import (
    BREADTH,
    HEIGHT,
    MEMBERS,
    MONOMIAL,
    ROLE,
    SOURCE,
    Rules,
)

# A heavier path is left out. Of 4,096 probes, one such path would alone give their mean a standard
# error of 7% of the dropped 1-norm, and so hide what the lighter paths show.
_MAX_WEIGHT = 300.0


@subroutine
def uniform(random: NDArray) -> float:
    """Return a number in (0, 1] from Steele, Lea and Flood's SplitMix64, whose state is given."""
    random[0] += MIXER
    bits = np.uint64(random[0])
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58_476D_1CE4_E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D0_49BB_1331_11EB)
    return (float((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) + 1) * 2.0**-53


@subroutine
def follow(rules: Rules, words: NDArray, first: int, random: NDArray, wide: bool | None) -> float:
    """Take one string along a random path from step ``first``, and return the path's value."""
    steps, weight = rules.steps, 1.0
    for step in range(first, len(steps.kinds)):
        at, after = np.uint64(step), np.uint64(step + 1)
        begin, end, offset = steps.starts[at], steps.starts[after], rules.firsts[at]
        if offset < rules.firsts[after]:
            row = 0
            for entry in range(begin, end):
                slot = steps.sites[np.uint64(entry)]
                row |= (words[np.uint64(slot >> 5)] >> 2 * (slot & 31) & 3) << 2 * (entry - begin)
            if rules.rows[np.uint64(offset + row), ROLE] != SOURCE:
                continue
            if steps.kinds[at] == MONOMIAL:
                column = row ^ (rules.flips[at] >> 4 * row & 15)
                weight *= rules.factors[np.uint64(offset + row)]
            else:
                entries = rules.values[steps.offsets[at] + (row << 2 * (end - begin)) :]
                column, norm = _draw(rules.rows[offset + row], rules.members, entries, random)
                weight *= norm
            flip(words, steps.sites[begin:end], row ^ column)
        elif wide is not None:
            slots, axes = steps.sites[begin:end], steps.axes[begin:end]
            numbers = rules.values[steps.offsets[at] :]
            if steps.kinds[at] == ROTATION:
                weight *= _rotate(words, slots, axes, numbers, random)
            else:
                weight *= _mix(words, slots, axes, numbers)
        if not 0 < abs(weight) < _MAX_WEIGHT:
            return 0.0
    return weight


@subroutine
def flip(words: NDArray, slots: NDArray, letters: int) -> None:
    """XOR a string's letters on some slots with the digits of ``letters``."""
    for k in range(len(slots)):
        words[slots[k] >> 5] ^= (letters >> 2 * k & 3) << 2 * (slots[k] & 31)


@subroutine
def _draw(
    fields: NDArray, members: NDArray, entries: NDArray, random: NDArray
) -> tuple[int, float]:
    """Draw a column by the moduli of a row's entries. Return also the row's 1-norm, signed."""
    first, norm, chosen = fields[MEMBERS] + fields[HEIGHT], 0.0, 0
    for place in range(first, first + fields[BREADTH]):
        column = members[np.uint64(place)]
        size = abs(entries[np.uint64(column)])
        norm += size
        if size == norm or uniform(random) * norm <= size:
            chosen = column
    return chosen, norm * np.sign(entries[chosen])


@subroutine
def _rotate(
    words: NDArray, slots: NDArray, axes: NDArray, numbers: NDArray, random: NDArray
) -> float:
    """Stay or jump to G·P, with odds |cos θ| to |sin θ|, and return the signed 1-norm."""
    phase = 0
    for k in range(len(slots)):
        phase += _phase(words, slots[k], axes[k])
    if not phase & 1:
        return 1.0
    entry, norm = numbers[0], abs(numbers[0]) + abs(numbers[1])
    if uniform(random) * norm <= abs(numbers[1]):
        entry = numbers[1] if phase & 2 else -numbers[1]
        for k in range(len(slots)):
            words[slots[k] >> 5] ^= np.int64(axes[k]) << 2 * (slots[k] & 31)
    return norm if entry > 0 else -norm


@subroutine
def _mix(words: NDArray, slots: NDArray, axes: NDArray, probabilities: NDArray) -> float:
    """Return the string's fidelity 1 − 2 Σ p, over the errors that it anticommutes with."""
    factor, phase, error = 1.0, 0, 0
    for k in range(len(slots)):
        phase += _phase(words, slots[k], axes[k]) if slots[k] >= 0 else 0
        if axes[k] & LAST:
            factor -= 2 * probabilities[error] * (phase & 1)
            phase, error = 0, error + 1
    return factor


@subroutine
def _phase(words: NDArray, slot: int, axis: int) -> int:
    return product_phase(np.int64(axis & 3), words[slot >> 5] >> 2 * (slot & 31) & 3)
