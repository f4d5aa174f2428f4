"""The doubling rule, which picks sequence lengths from the data seen so far."""

from numpy.typing import NDArray


def squared_modulus(signals: NDArray) -> NDArray:
    """Return the unbiased estimate of |q|² from independent sequences, along the first axis.

    It is the mean of Re(s_k s̄_l) over all pairs k ≠ l. The squared mean would be too large by
    its own variance.
    """
    count = len(signals)
    total = abs(signals.sum(axis=0)) ** 2 - (abs(signals) ** 2).sum(axis=0)
    return total / (count * (count - 1))


def next_length(lengths: NDArray, signals: NDArray) -> int | None:
    """Return the next length to run, or None once every decay has fallen far enough.

    The distance from the shortest length doubles until |q(m)|² is at most a third of its value
    there: from 1 that gives 2, 3, 5, 9, ..., the paper's 2^i + 1. An additive error ε in q is then
    a relative error of order ε in 1 − |μ|. A decay that starts within three standard errors of
    zero is not waited for, since it could never be seen to fall.

    Args:
        lengths: The length of each circuit so far. Each length needs two circuits or more.
        signals: One row per circuit and one column per decay.
    """
    first, last = int(lengths.min()), int(lengths.max())
    if first == last:
        return first + 1
    opening = signals[lengths == first]
    start, end = squared_modulus(opening), squared_modulus(signals[lengths == last])
    alive = start > 3**2 * opening.var(axis=0, ddof=1) / len(opening)
    return first + 2 * (last - first) if (alive & (end > start / 3)).any() else None
