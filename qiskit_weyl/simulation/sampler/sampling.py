"""The negativity sampler: how many paths to draw, and an error bar that can be trusted.

The sample variance alone is no error bar. If the paths that carry the value are rare, none is
drawn, and the sample says 0 ± 0. So the variance of a mean of N paths is taken as the least of:

* ``V/N + (B/N)²``, for the sample variance V and the rigorous bound B on a path. The second term is
  one more path of the largest possible value, which covers whatever has not been drawn yet.
* ``V/N + (W/N)²``, for the largest weight W drawn, provided that the sample has seen the tail:
  enough paths share the variance, and its mean squared weight is about what a scout finds.
* ``2 E[w²]/N + (W/N)²`` otherwise, as if every path, even one that ended at zero, had counted.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.sampler.paths import (
    LOG_UNIT,
    PATHS,
    W2,
    X2,
    X4,
    Walker,
    X,
    empty_tally,
    merge_tallies,
)

_PILOT_PATHS = 4096
_MIN_EFFECTIVE_PATHS = 20
_SCOUT_TOLERANCE = 3.0
_MAX_GROWTH = 8
_CHUNK_NANOSECONDS = 1e7
_CHUNKS_AT_ONCE = 128
# Logarithms are capped so that even a useless error bar, squared, is a finite number.
_MAX_LOG = 300.0
# The bound is zero where no path can count, but that is known only up to rounding.
_ROUNDING_ERROR = 1e-13

Chunk = tuple[int, int, int]


class Sampler:
    """Estimates the sum of the walkers' means. Each walker is a stratum of its own.

    Paths are drawn in chunks whose sizes and random streams follow from the seed and from earlier
    paths alone, so the result does not depend on where or when the chunks run.
    """

    def __init__(self, walkers: Sequence[Walker], seed: np.random.SeedSequence) -> None:
        self._strata = [
            _Stratum(walker, _child(seed, index)) for index, walker in enumerate(walkers)
        ]
        self._sources = [(stratum.walker, stratum.seed) for stratum in self._strata]

    @property
    def estimate(self) -> Estimate:
        """The estimate from the paths drawn so far."""
        total = self._total()
        return replace(total, std=max(total.std, _ROUNDING_ERROR)) if self._strata else total

    def draw(self, counts: Sequence[int], control: Control) -> Estimate:
        """Draw a fixed number of paths from each walker."""
        with progress("Sampling") as report:
            self._extend(counts, control, report)
        self._scout(0.0, control)
        return self.estimate

    def forecast(self, precision: float, control: Control) -> float:
        """Return the nominal nanoseconds still needed for a precision, after a short pilot run."""
        self._extend([max(_PILOT_PATHS - s.paths, 0) for s in self._strata], control, _ignore)
        self._scout(precision, control)
        return self._cost(self._wanted(precision))

    def refine(self, precision: float, control: Control) -> Estimate:
        """Draw paths until the standard error is at most ``precision``.

        Raises:
            SimulationCostError: As soon as it is plain that this takes too long.
        """
        self.forecast(precision, control)
        began, first_cost = control.remaining, self._spent
        with progress("Sampling") as report:
            while self._total().std > precision:
                wanted = self._wanted(precision)
                needed, spent = self._cost(wanted), self._spent
                elapsed = began - control.remaining
                rate = elapsed / (spent - first_cost) if elapsed > 0.2 else 1e-9 / control.threads
                # Early forecasts are cautious, so a moderate excess gets some time to shrink.
                if needed * rate > control.remaining * (1 if elapsed > began / 20 else 100):
                    raise _too_costly(precision, wanted.sum(), needed * rate, control)
                have = np.array([stratum.paths for stratum in self._strata])
                counts = np.minimum(1.05 * wanted, _MAX_GROWTH * have) - have
                counts = np.where(wanted > have, np.maximum(counts, have / 16), 0)
                part = self._cost(have + counts)
                self._extend(
                    np.ceil(counts).astype(int).tolist(),
                    control,
                    lambda done, a=spent, b=part, c=needed: report((a + done * b) / (a + c)),
                )
                self._scout(precision, control)
        return self.estimate

    def _total(self) -> Estimate:
        return add_estimates(stratum.estimate() for stratum in self._strata)

    @property
    def _spent(self) -> float:
        return sum(stratum.paths * stratum.walker.cost for stratum in self._strata)

    def _cost(self, totals: NDArray) -> float:
        return sum(
            max(total - stratum.paths, 0) * stratum.walker.cost
            for total, stratum in zip(totals.tolist(), self._strata, strict=True)
        )

    def _wanted(self, precision: float) -> NDArray[np.float64]:
        """Return the paths that each stratum needs in all, shared out to cost the least."""
        shares = np.array(
            [s.estimate().std * math.sqrt(s.paths * s.walker.cost) for s in self._strata]
        )
        shares = np.maximum(shares / (shares.sum() or 1), 1e-3 / len(shares))
        stds = precision * np.sqrt(shares / shares.sum())
        return np.array(
            [s.paths_for(std) for s, std in zip(self._strata, stds.tolist(), strict=True)]
        )

    def _extend(self, counts: Sequence[int], control: Control, report: Callable[..., None]) -> None:
        chunks = (
            (index, *chunk)
            for index, (stratum, count) in enumerate(zip(self._strata, counts, strict=True))
            for chunk in stratum.chunks(count)
        )
        done, at_once = 0, _CHUNKS_AT_ONCE * (1 if control.remote is None else 32)
        while some := list(islice(chunks, at_once)):
            cost = sum(paths * self._strata[index].walker.cost for index, _, paths in some)
            tallies = control.spread(_walk, self._sources, some, cost=cost, label="Sampling")
            for (index, _, paths), tally in zip(some, tallies, strict=True):
                self._strata[index].tally = merge_tallies([self._strata[index].tally, tally])
                done += paths
            report(done / sum(counts))

    def _scout(self, precision: float, control: Control) -> None:
        """Send scouts where the rigorous bound would widen the error bar noticeably."""
        negligible = precision / (4 * math.sqrt(len(self._strata) or 1))
        control.map(_Stratum.scout, [s for s in self._strata if s.needs_scout(negligible)])


class _Stratum:
    def __init__(self, walker: Walker, seed: np.random.SeedSequence) -> None:
        self.walker = walker
        self.seed = seed
        self.tally = empty_tally()
        self._chunks = 0
        self._log_scouted: float | None = None

    @property
    def paths(self) -> int:
        return int(self.tally[PATHS])

    def chunks(self, paths: int) -> Iterator[tuple[int, int]]:
        """Yield the number and the size of each chunk of so many new paths."""
        batch = self.walker.batch
        size = batch * max(1, round(_CHUNK_NANOSECONDS / (batch * self.walker.cost)))
        for start in range(0, paths, size):
            self._chunks += 1
            yield self._chunks, min(size, paths - start)

    def needs_scout(self, negligible: float) -> bool:
        variance, ceiling = self._models()[0]
        wide = ceiling / self.paths > max(negligible, 0.3 * math.sqrt(variance / self.paths))
        return wide and self._log_scouted is None

    def scout(self, control: Control) -> None:
        control.check()
        self._log_scouted = self.walker.log_second_moment(_child(self.seed, 0))

    def estimate(self) -> Estimate:
        count = self.paths
        std = min(math.hypot(math.sqrt(v / count), top / count) for v, top in self._models())
        return Estimate(self.tally[X] / count * _exp(self.tally[LOG_UNIT]), std, "unbiased", count)

    def paths_for(self, std: float) -> float:
        """Return the N at which variance / N + (ceiling / N)² = std², in the best model."""
        return min(
            (variance + math.hypot(variance, 2 * std * ceiling)) / (2 * std**2)
            for variance, ceiling in self._models()
        )

    def _models(self) -> list[tuple[float, float]]:
        """Return the valid pairs of a path's variance and the ceiling on unseen values."""
        count, log_unit, x, x2, x4, w2 = self.tally[[PATHS, LOG_UNIT, X, X2, X4, W2]].tolist()
        unit = _exp(log_unit)
        variance = max(x2 - x * x / count, 0) / max(count - 1, 1) * unit**2
        models = [(variance, _exp(self.walker.log_bound))]
        if self._log_scouted is not None:
            drawn, scouted = w2 / count * unit**2, _exp(self._log_scouted / 2) ** 2
            seen = x2**2 > _MIN_EFFECTIVE_PATHS * x4 and drawn * _SCOUT_TOLERANCE >= scouted
            models.append((variance if seen else max(variance, 2 * drawn, 2 * scouted), unit))
        return models


def _walk(
    sources: list[tuple[Walker, np.random.SeedSequence]], chunk: Chunk, control: Control
) -> NDArray[np.float64]:
    control.check()
    index, number, paths = chunk
    walker, seed = sources[index]
    return walker.tally(_child(seed, number), paths)


def _too_costly(
    precision: float, paths: float, seconds: float, control: Control
) -> SimulationCostError:
    return SimulationCostError(
        f"Sampling to precision {precision:g} needs about {paths:.1e} paths and {seconds:.1e} s, "
        f"past max_seconds={control.seconds:g}: the circuit's negativity is too large. Ask for a "
        'coarser precision, raise max_seconds, or for qubits use method="auto".'
    )


def _child(seed: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))


def _exp(logarithm: float) -> float:
    return math.exp(min(logarithm, _MAX_LOG))


def _ignore(fraction: float) -> None:
    pass
