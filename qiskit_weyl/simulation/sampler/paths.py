"""What every walker shares: random numbers, the tally of finished paths, and resampling."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.jit import subroutine

#: The items of a tally. A path has a weight w before the input state and a value x after it.
#: Sums are in units of exp(LOG_UNIT), the largest weight met, so that they cannot overflow.
PATHS, LOG_UNIT, X, X2, X4, W2 = range(6)


class Walker(Protocol):
    """Draws paths whose values have a wanted number as their mean.

    Attributes:
        log_bound: The logarithm of a rigorous bound on the modulus of a path's value.
        cost: The nominal time of a path, in nanoseconds.
        batch: The number of paths that run side by side.
        unit: 1, or 1j if the mean is the imaginary part of the wanted number.
    """

    log_bound: float
    cost: float
    batch: int
    unit: complex

    def tally(self, seed: np.random.SeedSequence, paths: int) -> NDArray[np.float64]:
        """Draw paths and return their tally."""

    def log_second_moment(self, seed: np.random.SeedSequence) -> float:
        """Estimate log E[w²] with a population that is resampled in favour of heavy paths.

        Independent paths miss a heavy path that is rare; a resampled population follows it. The
        result is +∞ if the whole population died.
        """


def empty_tally() -> NDArray[np.float64]:
    """Return the tally of no paths."""
    return np.array([0, -np.inf, 0, 0, 0, 0])


def merge_tallies(tallies: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Return the tally of all the paths in several."""
    table = np.array(tallies)
    unit = table[:, LOG_UNIT].max()
    if unit > -np.inf:
        table[:, X:] *= np.exp(np.outer(table[:, LOG_UNIT] - unit, [1, 2, 4, 2]))
    merged = table.sum(axis=0)
    merged[LOG_UNIT] = unit
    return merged


@subroutine
def record(tally: NDArray, log_weights: NDArray, log_values: NDArray, phases: NDArray) -> None:
    """Add paths to a tally. The value of a path is ``phases * exp(log_values)``."""
    unit = tally[LOG_UNIT]
    for path in range(len(log_weights)):
        unit = max(unit, log_weights[path], log_values[path])
    tally[PATHS] += len(log_weights)
    if unit == -np.inf:
        return
    scale = np.exp(tally[LOG_UNIT] - unit)
    x, x2, x4 = tally[X] * scale, tally[X2] * scale**2, tally[X4] * scale**4
    w2 = tally[W2] * scale**2
    for path in range(len(log_weights)):
        w2 += np.exp(2 * (log_weights[path] - unit))
        if log_values[path] > -np.inf:
            value = phases[path] * np.exp(log_values[path] - unit)
            x += value
            x2 += value * value
            x4 += (value * value) ** 2
    tally[LOG_UNIT], tally[X], tally[X2], tally[X4], tally[W2] = unit, x, x2, x4, w2


@subroutine
def resample(log_scores: NDArray, uniform: float, running: NDArray, parents: NDArray) -> float:
    """Choose parents in proportion to exp(log_scores), and return the log of the mean score.

    The choice is systematic, from one uniform number. ``running`` is scratch space.
    """
    count, top, total = len(log_scores), -np.inf, 0.0
    for path in range(count):
        top = max(top, log_scores[path])
    if top == -np.inf:
        return top
    for path in range(count):
        total += np.exp(log_scores[path] - top)
        running[path] = total
    parent = 0
    for child in range(count):
        while parent < count - 1 and running[parent] <= (child + uniform) * total / count:
            parent += 1
        parents[child] = parent
    return top + np.log(total / count)


@subroutine
def random_word(state: NDArray, stream: int) -> np.int64:
    """Return 64 bits from one of the xoshiro256++ generators in the columns of ``state``.

    The generator is Blackman and Vigna's. ``state`` has four rows of unsigned words.
    """
    a, b, c, d = state[0, stream], state[1, stream], state[2, stream], state[3, stream]
    total = a + d
    result = (total << np.uint64(23) | total >> np.uint64(41)) + a
    c, d = c ^ a, d ^ b
    state[0, stream], state[1, stream] = a ^ d, b ^ c
    state[2, stream] = c ^ b << np.uint64(17)
    state[3, stream] = d << np.uint64(45) | d >> np.uint64(19)
    return np.int64(result)


@subroutine
def random_uniform(state: NDArray, stream: int) -> float:
    """Return a number that is uniform in [0, 1)."""
    return (random_word(state, stream) & (1 << 53) - 1) * 2.0**-53


def random_state(seed: np.random.SeedSequence, streams: int) -> NDArray[np.uint64]:
    """Return the state of independent generators for :func:`random_word`."""
    return np.random.PCG64(seed).random_raw((4, streams))


@subroutine
def search(cumulative: NDArray, target: float) -> int:
    """Return the first index at which an increasing array exceeds ``target``."""
    low, count = 0, len(cumulative)
    while count > 1:
        half = count >> 1
        low += half * (cumulative[low + half - 1] <= target)
        count -= half
    return low
