"""The four methods: which engine works on which share of an observable, and for how long."""

import math
from dataclasses import dataclass

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.control import Control, OutOfTimeError
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.exact import (
    cheap_values,
    dense_fits,
    exact_value,
    small_sum,
    sparse_value,
)
from qiskit_weyl.simulation.sampling import Sampler
from qiskit_weyl.simulation.shares import Observable, Share, cut
from qiskit_weyl.simulation.truncation import RATIO, RUNGS, Ladder

METHODS = ("auto", "exact", "propagate", "sample")

# With fewer paths than this for each cluster, the strings are sampled along with the paths.
_MIN_STRATUM = 256
# In nominal nanoseconds: sampling that is quick enough to prefer, for being unbiased.
_QUICK_SAMPLING = 2e8
# Another engine takes over when it costs less than this many of the ladder's next rungs.
_RUNGS_AHEAD = 3.0


@dataclass(frozen=True)
class Request:
    """What is asked for. At most the one of ``samples`` and ``cutoff`` that fits the method is set."""

    method: str
    precision: float
    samples: int | None = None
    cutoff: float | None = None


def solve(
    observable: Observable, request: Request, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Return the value of an observable that has no identity term."""
    if request.samples is not None:
        return _sample_fixed(observable, request.samples, seed, control)
    if request.method == "sample":
        if request.precision == 0:
            raise SimulationCostError(
                'Sampling cannot reach precision 0. Ask for a precision, or use method="exact".'
            )
        sampler = _sampler(list(cut(observable, "fine")), seed, control)
        return sampler.refine(request.precision, control)
    if request.method == "propagate":
        return _propagate(list(cut(observable, "fine")), request, control)
    shares = list(cut(observable, "coarse"))
    if request.method == "exact" or request.precision == 0:
        values = cheap_values(shares, control, small_sums=False)
        exact, rest = _separate(shares, values)
        return add_estimates([exact, *(Estimate(exact_value(share, control)) for share in rest)])
    exact, rest = _separate(shares, cheap_values(shares, control))
    return add_estimates([exact, _race(rest, request.precision, seed, control)]) if rest else exact


def _separate(shares: list[Share], values: list[float | None]) -> tuple[Estimate, list[Share]]:
    """Return the sum of the values that are known, and the shares that are still open."""
    rest = [share for share, value in zip(shares, values, strict=True) if value is None]
    return Estimate(math.fsum(value for value in values if value is not None)), rest


def _sampler(shares: list[Share], seed: np.random.SeedSequence, control: Control) -> Sampler:
    def prepare(share: Share, control: Control) -> object:
        control.check()
        return share.walker()

    return Sampler(control.map(prepare, shares), seed)


def _sample_fixed(
    observable: Observable, samples: int, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    shares = list(cut(observable, "fine"))
    if samples < _MIN_STRATUM * len(shares):
        shares = list(cut(observable, "whole"))
    if not shares:
        return Estimate(0.0)
    # Every stratum gets a minimum, and the rest goes by the size of the coefficients.
    least = max(min(_MIN_STRATUM // 2, samples // len(shares)), 1)
    norms = np.cumsum([0, *(share.norm for share in shares)])
    spare = max(samples - least * len(shares), 0)
    counts = least + np.diff(np.round(norms / norms[-1] * spare)).astype(int)
    return _sampler(shares, seed, control).draw(counts.tolist(), control)


def _propagate(shares: list[Share], request: Request, control: Control) -> Estimate:
    if request.cutoff == 0 or (request.cutoff is None and request.precision == 0):
        return add_estimates(Estimate(sparse_value(s.propagator(), control)) for s in shares)
    if request.cutoff is not None:
        ladder = Ladder(shares, control, request.cutoff * RATIO ** (RUNGS - 1))
        for _ in range(RUNGS):
            ladder.climb(control)
        return ladder.estimate
    exact, rest = _separate(shares, control.map(small_sum, shares))
    ladder = Ladder(rest, control)
    while ladder.estimate.std > request.precision and _climb(ladder, control):
        pass
    return add_estimates([exact, ladder.estimate])


def _climb(ladder: Ladder, control: Control) -> bool:
    """Run the next rung if it can fit in the time and the memory left, and say whether it did."""
    if sum(map(ladder.next_cost, ladder.shares)) > 1e9 * control.remaining * control.threads:
        return False
    try:
        ladder.climb(control)
    except SimulationCostError:
        return False
    return True


def _race(
    shares: list[Share], precision: float, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Climb the ladder until it is precise enough, or until another engine is the cheaper way."""
    best = Estimate(0.0, math.fsum(share.norm for share in shares), "truncated")
    try:
        sampler = _sampler(shares, seed, control)
        sampling_cost = sampler.forecast(precision, control)
        if any(share.used.evolves for share in shares):
            if all(dense_fits(s, control) for s in shares) and _dense_cost(shares) < sampling_cost:
                return Estimate(math.fsum(share.contract(control) for share in shares))
            return _sample_best(sampler, precision, control)
        if sampling_cost <= _QUICK_SAMPLING:
            return _sample_best(sampler, precision, control)
        ladder, exact = Ladder(shares, control), []
        while best.std > precision:
            ahead = _RUNGS_AHEAD * sum(map(ladder.next_cost, ladder.shares))
            if sampling_cost < min(ahead, _dense_cost(ladder.shares)) or not _climb(
                ladder, control
            ):
                break
            best = add_estimates([*exact, ladder.estimate])
            for share in ladder.shares if best.std > precision else []:
                if share.dense_cost < _RUNGS_AHEAD * ladder.next_cost(share) and dense_fits(
                    share, control
                ):
                    exact.append(Estimate(share.contract(control)))
                    ladder.remove(share)
            best = add_estimates([*exact, ladder.estimate])
    except OutOfTimeError:
        return best
    if best.std <= precision:
        return best
    return min(best, _sample_best(sampler, precision, control), key=lambda found: found.std)


def _dense_cost(shares: list[Share]) -> float:
    return sum(share.dense_cost for share in shares)


def _sample_best(sampler: Sampler, precision: float, control: Control) -> Estimate:
    """Sample to a precision, or return what there is once that proves out of reach."""
    try:
        return sampler.refine(precision, control)
    except SimulationCostError:
        return sampler.estimate
