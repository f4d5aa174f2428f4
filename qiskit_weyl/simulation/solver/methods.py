"""The four methods: which engine works on which share of an observable, and for how long."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control, OutOfTimeError
from qiskit_weyl.simulation.solver.exact import (
    cheap_values,
    exact_value,
    small_sums,
    sparse_value,
)
from qiskit_weyl.simulation.solver.groups import Observable, TermGroup, cut
from qiskit_weyl.simulation.solver.race import race, sampler_for, try_climb
from qiskit_weyl.simulation.solver.truncation import RATIO, RUNGS, Ladder

METHODS = ("auto", "exact", "propagate", "sample")

# With fewer paths than this for each cluster, the strings are sampled along with the paths.
_MIN_STRATUM = 256


@dataclass(frozen=True)
class Request:
    """What is asked for. ``samples`` or ``cutoff`` is set only for the method that it fits."""

    method: str
    precision: float
    samples: int | None = None
    cutoff: float | None = None


def solve(
    observable: Observable, request: Request, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Return the value of an observable that has no identity term."""
    if not any(coefficients.any() for _, coefficients in observable):
        return Estimate(0.0)
    if request.samples is not None:
        return _sample_fixed(observable, request.samples, seed, control)
    if request.method == "sample":
        if request.precision == 0:
            raise SimulationCostError(
                'Sampling cannot reach precision 0. Ask for a precision, or use method="exact".'
            )
        sampler = sampler_for(list(cut(observable, "fine")), seed, control)
        return sampler.refine(request.precision, control)
    if request.method == "propagate":
        return _propagate(list(cut(observable, "fine")), request, control)
    shares = list(cut(observable, "coarse"))
    if request.method == "exact" or request.precision == 0:
        values = cheap_values(shares, control, try_sparse=False)
        exact, rest = _separate(shares, values)
        return add_estimates([exact, *(Estimate(exact_value(share, control)) for share in rest)])
    exact, rest = _separate(shares, cheap_values(shares, control))
    return add_estimates([exact, race(rest, request.precision, seed, control)]) if rest else exact


def _separate(
    shares: list[TermGroup], values: list[float | None]
) -> tuple[Estimate, list[TermGroup]]:
    """Return the sum of the values that are known, and the shares that are still open."""
    rest = [share for share, value in zip(shares, values, strict=True) if value is None]
    return Estimate(math.fsum(value for value in values if value is not None)), rest


def _sample_fixed(
    observable: Observable, samples: int, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    shares = list(cut(observable, "fine"))
    if samples < _MIN_STRATUM * len(shares):
        shares = list(cut(observable, "whole"))
    # Every stratum gets a minimum, and the rest goes by the size of the coefficients.
    least = max(min(_MIN_STRATUM // 2, samples // len(shares)), 1)
    norms = np.cumsum([0, *(share.norm for share in shares)])
    spare = max(samples - least * len(shares), 0)
    counts = least + np.diff(np.round(norms / norms[-1] * spare)).astype(int)
    return sampler_for(shares, seed, control).draw(counts.tolist(), control)


def _propagate(shares: list[TermGroup], request: Request, control: Control) -> Estimate:
    if request.cutoff == 0 or (request.cutoff is None and request.precision == 0):
        return add_estimates(Estimate(sparse_value(s.propagator(), control)) for s in shares)
    if request.cutoff is not None:
        ladder = Ladder(shares, control, request.cutoff * RATIO ** (RUNGS - 1))
        for _ in range(RUNGS):
            ladder.climb(control)
        return ladder.estimate
    exact, rest = _separate(shares, small_sums(shares, control))
    found = Estimate(0.0, math.fsum(share.norm for share in rest), "truncated" if rest else "exact")
    with suppress(OutOfTimeError):
        ladder = Ladder(rest, control)
        while rest and try_climb(ladder, control):
            if (found := ladder.estimate).std <= request.precision:
                break
    return add_estimates([exact, found])
