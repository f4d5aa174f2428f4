"""The paths of one walker, and an error bar for their mean that can be trusted.

The sample variance alone is no error bar. If the paths that carry the value are rare, none is
drawn, and the sample says 0 ± 0. So the variance of a mean of N paths is taken as the least of:

* ``V/N + (B/N)²``, for the sample variance V and the rigorous bound B on a path. The second term is
  one more path of the largest possible value, which covers whatever has not been drawn yet.
* ``V/N + (W/N)²``, for the largest weight W drawn, provided that the sample has seen the tail:
  enough paths contribute to V, and their mean squared weight is near an independent estimate of
  E[w²] from a resampled population (sequential Monte Carlo).
* ``2 E[w²]/N + (W/N)²`` otherwise, as if every path, even one that ended at zero, had counted.
"""

import math
from collections.abc import Iterator

import numpy as np

from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.sampler.paths import LOG_UNIT, PATHS, W2, X2, X4, Walker, X, empty_tally

# V has the relative error 1/√n for n = (Σx²)² / Σx⁴. At n = 20 the error bar is known to 11%.
_MIN_EFFECTIVE_PATHS = 20
# Both factors allow for the scatter of the estimates of E[w²], which benchmarks/sampling_error.py
# measures: the first for that of their ratio, and the second for an estimate that is too low.
_MOMENT_TOLERANCE, _MOMENT_MARGIN = 3.0, 2.0
# Added in quadrature, a term of this relative size widens the error bar by 4%.
_NOTICEABLE = 0.3
_CHUNK_NANOSECONDS = 1e7
# Logarithms are capped so that even a useless error bar, squared, is a finite number.
_MAX_LOG = 300.0


class Stratum:
    """The tally of one walker's paths. They come in chunks, each with its own random stream.

    Attributes:
        log_moment: The estimate of log E[w²] from a resampled population, once one has run.
    """

    def __init__(self, walker: Walker, seed: np.random.SeedSequence) -> None:
        self.walker, self.seed, self.tally = walker, seed, empty_tally()
        self._chunks = 0
        self.log_moment: float | None = None

    @property
    def paths(self) -> int:
        """The number of paths drawn."""
        return int(self.tally[PATHS])

    def chunks(self, count: int) -> Iterator[tuple[int, int]]:
        """Yield the number and the size of each chunk of ``count`` new paths."""
        batch = self.walker.batch
        size = batch * max(1, round(_CHUNK_NANOSECONDS / (batch * self.walker.cost)))
        for start in range(0, count, size):
            self._chunks += 1
            yield self._chunks, min(size, count - start)

    def needs_moment(self, negligible: float) -> bool:
        """Return whether E[w²] is unknown, and the term B/N is too large to be ignored."""
        variance, bound = self._models()[0]
        wide = bound / self.paths > max(negligible, _NOTICEABLE * math.sqrt(variance / self.paths))
        return wide and self.log_moment is None

    def estimate(self) -> Estimate:
        """Return the mean of the paths."""
        count = self.paths
        std = min(math.hypot(math.sqrt(v / count), top / count) for v, top in self._models())
        mean = float(self.tally[X]) / count * _exp(self.tally[LOG_UNIT])
        return Estimate(self.walker.unit * mean, std, "unbiased", count)

    def paths_for(self, std: float) -> float:
        """Return the N at which variance / N + (ceiling / N)² = std², in the best model."""
        return min(
            (variance + math.hypot(variance, 2 * std * ceiling)) / (2 * std**2)
            for variance, ceiling in self._models()
        )

    def _models(self) -> list[tuple[float, float]]:
        """Return the valid pairs of a path's variance and the ceiling on values not yet drawn."""
        count, log_unit, x, x2, x4, w2 = self.tally[[PATHS, LOG_UNIT, X, X2, X4, W2]].tolist()
        unit = _exp(log_unit)
        variance = max(x2 - x * x / count, 0) / max(count - 1, 1) * unit**2
        models = [(variance, _exp(self.walker.log_bound))]
        if self.log_moment is not None:
            drawn, moment = w2 / count * unit**2, _exp(self.log_moment / 2) ** 2
            seen = x2**2 > _MIN_EFFECTIVE_PATHS * x4 and drawn * _MOMENT_TOLERANCE >= moment
            cautious = max(variance, _MOMENT_MARGIN * drawn, _MOMENT_MARGIN * moment)
            models.append((variance if seen else cautious, unit))
        return models


def child_seed(seed: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    """Return a seed's child by its number, whichever children were asked for before."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))


def _exp(logarithm: float) -> float:
    return math.exp(min(logarithm, _MAX_LOG))
