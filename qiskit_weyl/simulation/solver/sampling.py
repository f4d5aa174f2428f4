"""The sampling engine: the paper's negativity sampler, stratified by groups of terms.

Paths are drawn in chunks whose sizes and random streams follow from the seed and from earlier paths
alone, so the result does not depend on where or when the chunks run.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.sampler.paths import Walker, merge_tallies
from qiskit_weyl.simulation.sampler.stratum import Stratum, child_seed
from qiskit_weyl.simulation.solver.refinement import Engine, Groups

#: With a fixed number of paths, each stratum gets at least this many if there are enough.
LEAST_PATHS = 128
_PILOT_PATHS = 4096
# Real variances lie far below Hoeffding's bound, so a pilot run is worth its while if that bound
# makes sampling at most this many times too slow.
_PILOT_MARGIN = 30
# A round multiplies a stratum's paths by at most this much, since early variances are rough.
_MAX_GROWTH = 8
# Chunks run this many at a time. An executor gets twice that a worker, and at least the second.
_CHUNKS_AT_ONCE, _REMOTE_CHUNKS = 128, 4096
# A resampled population takes about as long as this many paths.
_POPULATION_PATHS = 30_000
# The least error bar. Where all paths are zero so is their bound, but only up to rounding.
_ROUNDING_ERROR = 1e-13


@dataclass(eq=False)
class SamplingEngine(Engine):
    """Estimates the sum of the means of the groups' walkers. Each walker is a stratum."""

    guarantee, method = "unbiased", "sample"

    def __post_init__(self) -> None:
        self._strata: dict[Any, list[Stratum]] = {}
        # What an executor needs of each stratum. It is sent to each worker once.
        self._sources: list[tuple[Walker, np.random.SeedSequence]] = []
        self._finished = False

    @property
    def effort(self) -> float | None:
        """The number of paths drawn."""
        return sum(stratum.paths for own in self._strata.values() for stratum in own) or None

    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Forecast from a pilot run, unless another engine is quick and sampling cannot be."""
        unneeded = not self._strata and to_beat.sum() <= costs.QUICK_SAMPLING
        if self._finished or (unneeded and not self._may_be_quick(groups)):
            return np.full(len(groups), math.inf)
        strata = self._strata_of(groups)
        self._draw_all(strata, [max(_PILOT_PATHS - stratum.paths, 0) for stratum in strata])
        return _cost(strata, self._wanted(strata)).reshape(len(groups), -1).sum(axis=1)

    def run(self, groups: Groups) -> None:
        """Draw paths until the precision is met, or until it is plain that this takes too long."""
        strata, control = self._strata_of(groups), self.control
        began, spent = control.remaining, 0.0
        with progress("Sampling") as report:
            while _total(strata).std > self.request.precision:
                wanted, elapsed = self._wanted(strata), began - control.remaining
                needed = _cost(strata, wanted).sum()
                rate = elapsed / spent if elapsed > 0.2 and spent else 1e-9 / control.workers
                # Early forecasts are cautious, so a moderate excess gets some time to shrink.
                if needed * rate > control.remaining * (1 if elapsed > began / 20 else 100):
                    raise self._too_costly(wanted.sum(), needed * rate)
                have = np.array([stratum.paths for stratum in strata])
                # Each round aims 5% high and adds at least a sixteenth, so that rounds stay few.
                counts = np.minimum(1.05 * wanted, _MAX_GROWTH * have) - have
                counts = np.ceil(np.where(wanted > have, np.maximum(counts, have / 16), 0))
                cost = _cost(strata, have + counts).sum()
                for done in self._draw(strata, counts.astype(int).tolist()):
                    report((spent + done * cost) / (spent + needed))
                spent += cost
        self._finished = True

    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the sum of the means of the paths drawn so far."""
        strata = [stratum for group in groups for stratum in self._strata.get(group, ())]
        if not strata or not all(stratum.paths for stratum in strata):
            return None
        total = _total(strata)
        return replace(total, std=max(total.std, _ROUNDING_ERROR))

    def draw(self, groups: Groups, samples: int) -> Estimate:
        """Draw a fixed number of paths, most of them in proportion to the groups' norms."""
        strata = self._strata_of(groups)
        least = max(min(LEAST_PATHS, samples // len(strata)), 1)
        norms = np.cumsum([0, *(group.norm for group in groups for _ in self._strata[group])])
        spare = np.diff(np.round(norms / norms[-1] * max(samples - least * len(strata), 0)))
        self._draw_all(strata, (least + spare.astype(int)).tolist())
        found = self.estimate(groups)
        assert found is not None
        return found

    def _may_be_quick(self, groups: Groups) -> bool:
        """Judge by Hoeffding's bound, since a pilot run would need the kernel compiled.

        Groups that cost c_k at precision 1 cost (Σ √c_k / ε)² together at precision ε.
        """
        allowed = self.request.precision * math.sqrt(_PILOT_MARGIN * costs.QUICK_SAMPLING)
        for group in groups:
            self.control.check()
            allowed -= math.sqrt(group.hoeffding_cost)
            if allowed < 0:
                return False
        return True

    def _strata_of(self, groups: Groups) -> list[Stratum]:
        """Return the groups' strata, which the first call makes."""
        fresh = [group for group in groups if group not in self._strata]
        if fresh:  # Workers keep their copy of a list, so one that has been sent must not change.
            self._sources = self._sources.copy()
        for group in fresh:
            self.control.check()
            for walker in group.walkers():
                self._sources.append((walker, child_seed(self.seed, len(self._sources))))
                self._strata.setdefault(group, []).append(Stratum(*self._sources[-1]))
        return [stratum for group in groups for stratum in self._strata[group]]

    def _wanted(self, strata: list[Stratum]) -> NDArray[np.float64]:
        """Return the paths that each stratum needs in all, by Neyman's allocation.

        The total cost is least if a stratum whose paths have the standard deviation σ and the cost
        c gets a part of the squared precision in proportion to σ √c.
        """
        parts = np.array([s.estimate().std * math.sqrt(s.paths * s.walker.cost) for s in strata])
        parts = np.maximum(parts / (parts.sum() or 1), 1e-3 / len(parts))
        stds = self.request.precision * np.sqrt(parts / parts.sum())
        return np.array([s.paths_for(std) for s, std in zip(strata, stds.tolist(), strict=True)])

    def _draw_all(self, strata: list[Stratum], counts: list[int]) -> None:
        with progress("Sampling") as report:
            for done in self._draw(strata, counts):
                report(done)

    def _draw(self, strata: list[Stratum], counts: list[int]) -> Iterator[float]:
        """Add paths, yielding the fraction done. Then estimate E[w²] wherever it is needed."""
        control, done, pairs = self.control, 0, zip(strata, counts, strict=True)
        chunks = ((stratum, *chunk) for stratum, count in pairs for chunk in stratum.chunks(count))
        at_once = _CHUNKS_AT_ONCE
        if control.remote is not None:
            at_once = max(2 * at_once * control.workers, _REMOTE_CHUNKS)
        while some := list(islice(chunks, at_once)):
            tasks = [(_source(stratum), *chunk) for stratum, *chunk in some]
            cost = sum(paths * stratum.walker.cost for stratum, _, paths in some)
            tallies = control.spread(_walk, self._sources, tasks, cost=cost, label="Sampling")
            for (stratum, _, paths), tally in zip(some, tallies, strict=True):
                stratum.tally, done = merge_tallies([stratum.tally, tally]), done + paths
            yield done / sum(counts)
        # An error of this size in every stratum adds up to a quarter of the precision.
        negligible = self.request.precision / (4 * math.sqrt(len(strata)))
        negligible = 0.0 if self.request.samples else negligible
        lacking = [stratum for stratum in strata if stratum.needs_moment(negligible)]
        cost = _POPULATION_PATHS * sum(stratum.walker.cost for stratum in lacking)
        indices = list(map(_source, lacking))
        moments = control.spread(_moment, self._sources, indices, cost=cost, label="Sampling")
        for stratum, moment in zip(lacking, moments, strict=True):
            stratum.log_moment = moment

    def _too_costly(self, paths: float, seconds: float) -> SimulationCostError:
        return SimulationCostError(
            f"Sampling to precision {self.request.precision:g} needs about {paths:.1e} paths and "
            f"{seconds:.1e} s, past max_seconds={self.control.seconds:g}: the circuit's "
            "negativity is too large. Ask for a coarser precision, raise max_seconds, or for "
            'qubits use method="auto".'
        )


def _total(strata: Iterable[Stratum]) -> Estimate:
    return add_estimates(stratum.estimate() for stratum in strata)


def _cost(strata: list[Stratum], totals: NDArray) -> NDArray:
    """Return the nominal nanoseconds that take each stratum to a total number of paths."""
    missing = np.maximum(totals - [stratum.paths for stratum in strata], 0)
    with np.errstate(over="ignore"):
        return np.minimum(missing * [stratum.walker.cost for stratum in strata], 1e300)


def _source(stratum: Stratum) -> int:
    """Return a stratum's index in the sources, which is the last item of its spawn key."""
    return stratum.seed.spawn_key[-1]


def _moment(sources: list, index: int, control: Control) -> float:
    control.check()
    walker, seed = sources[index]
    return walker.log_second_moment(child_seed(seed, 0))


def _walk(sources: list, chunk: tuple[int, ...], control: Control) -> NDArray[np.float64]:
    control.check()
    index, number, paths = chunk
    walker, seed = sources[index]
    return walker.tally(child_seed(seed, number), paths)
