"""Arrays for vector instructions."""

import math

import numpy as np
from numpy.typing import NDArray

_CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: type) -> NDArray:
    """Return unset 64-bit numbers that begin at a cache line, so that no vector lies in two."""
    size = math.prod(shape)
    room: NDArray = np.empty(size + _CACHE_LINE // 8, dtype=dtype)
    skipped = -room.__array_interface__["data"][0] % _CACHE_LINE // 8
    return room[skipped : skipped + size].reshape(shape)
