"""What ``method="auto"`` does where no exact value is cheap: the engines race on nominal costs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control, OutOfMemoryError, OutOfTimeError
from qiskit_weyl.simulation.sampler.qubit_walker import hoeffding_cost
from qiskit_weyl.simulation.sampler.sampling import Sampler
from qiskit_weyl.simulation.solver.exact import dense_fits
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.solver.truncation import Ladder
from qiskit_weyl.simulation.sparse.propagator import TooManyTermsError

# In nominal nanoseconds: sampling that is quick enough to prefer, for being unbiased.
_QUICK_SAMPLING = 3e8
# Real variances lie far below their rigorous bound, so a pilot is worth it at this many times that.
_PILOT_MARGIN = 30
# Another engine takes over when it costs less than this many of the ladder's next rungs.
_RUNGS_AHEAD = 3.0
# A rung that has a term for each so many nanoseconds foreseen is far past its forecast.
_NANOSECONDS_A_TERM = 100.0


def race(
    shares: Sequence[TermGroup], precision: float, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Return the sum of some shares to a precision, or the best that the limits allow."""
    evolving = [share for share in shares if share.cluster.evolves]
    others = [share for share in shares if not share.cluster.evolves]
    groups = [(g, way) for g, way in ((evolving, _Race.sample), (others, _Race.climb)) if g]
    results = []
    for (group, way), own_seed in zip(groups, seed.spawn(len(groups)), strict=True):
        contest = _Race(group, precision / math.sqrt(len(groups)), own_seed, control)
        with suppress(OutOfTimeError):
            way(contest)
        results.append(contest.best)
    return add_estimates(results)


def sampler_for(
    shares: Sequence[TermGroup], seed: np.random.SeedSequence, control: Control
) -> Sampler:
    """Return a sampler with one stratum for each share."""
    walkers = []
    for share in shares:
        control.check()
        walkers.append(share.walker())
    return Sampler(walkers, seed)


def try_climb(ladder: Ladder, control: Control, terms: float = math.inf) -> bool:
    """Run the next rung if it can fit in the time and the memory left, and say whether it did.

    Raises:
        TooManyTermsError: If a share passes ``terms``.
    """
    cost = sum(map(ladder.next_cost, ladder.shares))
    if control.remote is None and cost > 1e9 * control.remaining * control.threads:
        return False
    try:
        ladder.climb(control, terms)
    except (OutOfTimeError, OutOfMemoryError):
        return False
    return True


class _Race:
    def __init__(
        self,
        shares: list[TermGroup],
        precision: float,
        seed: np.random.SeedSequence,
        control: Control,
    ) -> None:
        self.best = Estimate(0.0, math.fsum(share.norm for share in shares), "truncated")
        self._shares, self._precision, self._seed, self._control = shares, precision, seed, control

    def climb(self) -> None:
        """Climb the ladder until it is precise enough, or another engine is the cheaper way."""
        if self._sampling_is_quick():
            self._refine()
            if self.best.std <= self._precision:
                return
        ladder = Ladder(self._shares, self._control)
        exact: list[Estimate] = []
        least = 0.0
        while self.best.std > self._precision or not (exact or ladder.climbed):
            ahead = max(_RUNGS_AHEAD * sum(map(ladder.next_cost, ladder.shares)), least)
            if ahead > _QUICK_SAMPLING and self._sampling_cost < ahead:
                self._refine()
                self._sampling_cost = math.inf  # If it fell short, the ladder goes on.
                continue
            foreseen = max(ahead, _QUICK_SAMPLING)
            try:
                climbed = try_climb(ladder, self._control, foreseen / _NANOSECONDS_A_TERM)
            except TooManyTermsError:  # Many terms of one size came in at once: compare again.
                least = 10 * foreseen
                continue
            self._offer(add_estimates([*exact, ladder.estimate]))
            for share in list(ladder.shares) if self.best.std > self._precision else ():
                cheaper = share.dense_cost < _RUNGS_AHEAD * ladder.next_cost(share)
                if (cheaper or not climbed) and dense_fits(share, self._control):
                    exact.append(Estimate(share.contract(self._control)))
                    ladder.shares.remove(share)
                    self._offer(add_estimates([*exact, ladder.estimate]))
            if not climbed:
                break
        if self.best.std > self._precision:
            self._refine()

    def sample(self) -> None:
        """Sample, unless the dense engine is cheaper. Evolutions cannot be propagated."""
        cost = sum(share.dense_cost for share in self._shares)
        fits = all(dense_fits(share, self._control) for share in self._shares)
        if not fits or self._sampling_cost < cost:
            self._refine()
        if fits and (self.best.std > self._precision or self.best.guarantee == "truncated"):
            self.best = Estimate(math.fsum(s.contract(self._control) for s in self._shares))

    def _offer(self, estimate: Estimate) -> None:
        """Take the ladder's latest word over its earlier ones, and over a worse sample."""
        if self.best.guarantee != "unbiased" or estimate.std < self.best.std:
            self.best = estimate

    def _sampling_is_quick(self) -> bool:
        # The bound is checked first because a pilot would have the sampler's kernel compiled.
        allowed = self._precision * math.sqrt(_PILOT_MARGIN * _QUICK_SAMPLING)
        for share in self._shares:
            self._control.check()
            values = share.bound.fine_values
            allowed -= math.sqrt(hoeffding_cost(share.used.cone, share.weights, values))
            if allowed < 0:
                return False
        return self._sampling_cost <= _QUICK_SAMPLING

    @cached_property
    def _sampler(self) -> Sampler:
        return sampler_for(self._shares, self._seed, self._control)

    @cached_property
    def _sampling_cost(self) -> float:
        return self._sampler.forecast(self._precision, self._control)

    def _refine(self) -> None:
        """Sample to the precision, or until that proves out of reach. Keep the better result."""
        sampler = self._sampler
        sampler.forecast(self._precision, self._control)
        with suppress(SimulationCostError):
            sampler.refine(self._precision, self._control)
        if sampler.estimate.std <= max(self.best.std, self._precision):
            self.best = sampler.estimate
