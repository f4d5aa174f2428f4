"""What every walker shares: random numbers, the tally of finished paths, and resampling."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.jit import subroutine

#: The items of a tally. A path has a weight w before the input state and a value x after it.
#: Sums are in units of exp(LOG_UNIT), the largest weight met, so that they cannot overflow.
PATHS, LOG_UNIT, X, X2, X4, W2 = range(6)

_LN_2 = math.log(2)
_EXP_SERIES = np.array([1 / math.factorial(k) for k in reversed(range(13))])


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
def record(tally: NDArray, weights: NDArray, values: NDArray, phases: NDArray) -> None:
    """Add paths to a tally, from the logarithms of their weights and of their values' moduli.

    The logarithms are overwritten. ``phases`` holds the factors that go with the moduli.
    """
    count = len(weights)
    unit = max(tally[LOG_UNIT], _largest(weights, count), _largest(values, count))
    tally[PATHS] += count
    if unit == -np.inf:
        return
    scale = np.exp(tally[LOG_UNIT] - unit)
    x, x2, x4 = tally[X] * scale, tally[X2] * scale * scale, tally[X4] * (scale * scale) ** 2
    w2 = tally[W2] * scale * scale
    _exponentiate(weights, count, unit, 2.0)
    _exponentiate(values, count, unit, 1.0)
    for path in range(count):
        value = phases[path] * values[path]
        x += value
        x2 += value * value
        x4 += (value * value) ** 2
        w2 += weights[path]
    tally[LOG_UNIT], tally[X], tally[X2], tally[X4], tally[W2] = unit, x, x2, x4, w2


@subroutine
def _largest(logs: NDArray, count: int) -> float:
    top = -np.inf
    for path in range(count):
        top = logs[path] if logs[path] > top else top
    return top


@subroutine
def _exponentiate(logs: NDArray, count: int, top: float, power: float) -> None:
    """Replace each l ≤ ``top`` by exp(power (l − top)), in a loop that vectorises.

    That is 2^k e^r for a whole k and |r| ≤ ln 2 / 2, where the series of e^r is exact to rounding.
    """
    for path in range(count):
        exponent = power * (logs[path] - top) / _LN_2
        exponent = exponent if exponent > -1000 else -1000.0
        whole = np.rint(exponent)
        rest, series = (exponent - whole) * _LN_2, 0.0
        for coefficient in _EXP_SERIES:
            series = series * rest + coefficient
        scale = np.int64(np.int64(whole) + 1023 << 52).view(np.float64)
        logs[path] = series * scale if exponent > -1000 else 0.0


@subroutine
def resample(logs: NDArray, uniform: float, running: NDArray, parents: NDArray) -> float:
    """Choose parents in proportion to their squared weights, and return the log of their mean.

    The choice is systematic, from one uniform number. The log weights are set to 0 for the
    children. ``running`` is scratch space.
    """
    count, top, total = len(logs), _largest(logs, len(logs)), 0.0
    if top == -np.inf:
        return top
    _exponentiate(logs, count, top, 2.0)
    for path in range(count):
        total += logs[path]
        running[path], logs[path] = total, 0.0
    parent = 0
    for child in range(count):
        while parent < count - 1 and running[parent] <= (child + uniform) * total / count:
            parent += 1
        parents[child] = parent
    return 2 * top + np.log(total / count)


@subroutine
def xoshiro(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the output and the next state of Blackman and Vigna's generator xoshiro256++.

    The state is four unsigned words, or four planes for a generator in each of their words.
    """
    total = a + d
    output = (total << np.uint64(23) | total >> np.uint64(41)) + a
    c, d = c ^ a, d ^ b
    return output, a ^ d, b ^ c, c ^ b << np.uint64(17), d << np.uint64(45) | d >> np.uint64(19)


@subroutine
def random_uniform(state: NDArray, stream: int) -> float:
    """Return a number that is uniform in [0, 1), from the generator in a column of ``state``."""
    word, state[0, stream], state[1, stream], state[2, stream], state[3, stream] = xoshiro(
        state[0, stream], state[1, stream], state[2, stream], state[3, stream]
    )
    return (np.int64(word) & (1 << 53) - 1) * 2.0**-53


def random_state(seed: np.random.SeedSequence, streams: int) -> NDArray[np.uint64]:
    """Return the state of independent generators for :func:`xoshiro`, one in each column."""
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
