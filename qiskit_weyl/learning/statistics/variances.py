"""The variance of a sequence's signal: shot noise, and the spread between random sequences."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: A spread beyond shot noise that was estimated from n sequences is multiplied by 1 + SKEW / (n−1).
#: For a normal spread, Student's t would give (t / z)² ≈ 1 + 2.4 / (n − 1) at 95%. But a coherent
#: error spreads the signals as cos φ with a normal φ, which is as skewed as χ² with one degree of
#: freedom, and a sample that misses the tail has both a wrong mean and a small spread.
#: Of the values that ``benchmarks/learn_constants.py`` tries, this is the least with which 95%
#: intervals cover in 92% of the runs, from four sequences on.
SKEW = 8.0


def shot_variance(mean: NDArray, shots: ArrayLike, num_circuits: ArrayLike = 1) -> NDArray:
    """Return the variance (1 − |q|² + 4 / (n N)) / N of a mean q over N outcomes of modulus 1.

    The last term is what one wrong outcome among the shots of n such circuits would add to
    1 − |q|². Without it, a run that saw no error would claim to have no uncertainty.
    """
    return (np.maximum(1 - abs(mean) ** 2, 0) + 4 / np.multiply(num_circuits, shots)) / shots


def sequence_variance(shot: NDArray | float, spread: NDArray, count: NDArray) -> NDArray:
    """Return the variance to assume when ``count`` sequences show the sample variance ``spread``.

    It is never below the shot noise. The excess e over that is weighted by e / (e + shot), the
    share of the spread that it makes up: chance alone gives a small excess half of the time, and
    counting that in full would widen every error bar. ``SKEW`` then allows for the few sequences.
    """
    excess = np.maximum(spread - shot, 0)
    return shot + excess**2 / (excess + shot) * (1 + SKEW / np.maximum(count - 1, 1))


def shows_no_spread(spread: NDArray, variance: NDArray | float) -> NDArray:
    """Return whether residuals are too small to say anything about correlations.

    That happens where no shot went wrong. One wrong shot already gives a spread of half the
    :func:`shot_variance`, so that any threshold well below that will do.
    """
    return spread < 1e-3 * variance
