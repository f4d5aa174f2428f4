"""A rigorous bound on the weight of any path, in any dimension."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import LAST, MIXTURE, ROTATION, Steps, Strings
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine


def possible_letters(strings: Strings, num_sites: int, letters: int) -> NDArray[np.float64]:
    """Return a table with 1 where one of the strings has that letter on that site."""
    possible = np.zeros((num_sites, letters))
    possible[strings.sites, strings.letters] = 1
    possible[:, 0] = np.bincount(strings.sites, minlength=num_sites) < strings.size
    return possible


@kernel
def log_growth(steps: Steps, values: NDArray, ceilings: NDArray) -> NDArray:
    """Return, for each step, the logarithm of the factor by which the bound on a weight grows.

    A path that holds letter l_s on each site s weighs at most Π_s ceilings[s, l_s] times the
    product of these factors so far. No factor exceeds its step's ℓ1→ℓ1 norm. A factor is smaller
    where earlier noise has already damped the letters on which the step branches: that is what
    fusing the noise into the step would give. Evolutions are the caller's to bound.

    Args:
        steps: The steps.
        values: Their values, or for complex ones the moduli.
        ceilings: Numbers in [0, 1] for each site and letter, which are updated.
    """
    growth, letters = np.zeros(len(steps.kinds)), ceilings.shape[1]
    for step in range(len(growth)):
        begin, end = steps.starts[step], steps.starts[step + 1]
        sites, axes = steps.sites[begin:end], steps.axes[begin:end]
        numbers = values[steps.offsets[step] :]
        if steps.kinds[step] == ROTATION:
            factor = _across_rotation(sites, axes, numbers, ceilings)
        elif steps.kinds[step] == MIXTURE:
            factor = _mixture_norm(axes, numbers)
        else:
            factor = _across_table(sites, numbers, ceilings, np.zeros(letters ** len(sites)))
        growth[step] = np.log(factor)
    return growth


@subroutine
def _across_rotation(sites: NDArray, axes: NDArray, numbers: NDArray, ceilings: NDArray) -> float:
    """Return |cos θ| + |sin θ|, and let each letter inherit the ceiling of its partner."""
    for k in range(len(sites)):
        for letter in range(4):
            partner = ceilings[sites[k], letter ^ axes[k]]
            ceilings[sites[k], letter] = max(ceilings[sites[k], letter], partner)
    return abs(numbers[0]) + abs(numbers[1])


@subroutine
def _mixture_norm(axes: NDArray, probabilities: NDArray) -> float:
    """Return 1, or more if a fitted mixture has negative or too large probabilities."""
    error, negative, positive = 0, 0.0, 0.0
    for k in range(len(axes)):
        if axes[k] & LAST:
            negative -= min(probabilities[error], 0.0)
            positive += max(probabilities[error], 0.0)
            error += 1
    return max(1 + 2 * negative, 2 * positive - 1)


@subroutine
def _across_table(sites: NDArray, table: NDArray, ceilings: NDArray, joint: NDArray) -> float:
    """Return max_r (ceiling of row r) Σ_c |T[r, c]|, and update the ceilings."""
    letters, size = ceilings.shape[1], len(joint)
    largest = 0.0
    for row in range(size):
        weight = 0.0
        for column in range(size):
            weight += abs(table[row * size + column])
        weight *= _product(sites, ceilings, row, len(sites))
        largest = max(largest, weight)
        for column in range(size):
            if table[row * size + column] != 0:
                joint[column] = max(joint[column], weight)
    # The joint bound has to become a product again. Equal roots of its marginals are one such
    # product, and lowering each site in turn as far as the others allow tightens it.
    for tighten in range(2 if largest > 0 and len(sites) > 1 else 1):
        for k in range(len(sites)):
            for letter in range(letters):
                ceilings[sites[k], letter] = 0.0
            for column in range(size):
                if joint[column] > 0:
                    ratio = joint[column] / largest
                    if tighten:
                        ratio = min(ratio / _product(sites, ceilings, column, k), 1.0)
                    else:
                        ratio **= 1 / len(sites)
                    letter = column // letters**k % letters
                    # The floor keeps a long decay from underflowing into "impossible".
                    ceilings[sites[k], letter] = max(ceilings[sites[k], letter], ratio, 1e-30)
    return largest


@subroutine
def _product(sites: NDArray, ceilings: NDArray, index: int, skipped: int) -> float:
    product = 1.0
    for k in range(len(sites)):
        if k != skipped:
            product *= ceilings[sites[k], index % ceilings.shape[1]]
        index //= ceilings.shape[1]
    return product
