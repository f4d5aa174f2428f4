"""The refinement loop's choices, with engines whose costs and results are scripted."""

import math

import numpy as np
import pytest

from qiskit_weyl import SimulationCostError
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.solver.refinement import Engine, WorkLimit, refine

VALUES = {"a": 1.0, "b": 10.0}
SECOND = 1e9


class Scripted(Engine):
    """Each run halves the error bar and doubles the costs, which are given in seconds."""

    def __init__(self, guarantee, seconds, most_runs=math.inf):
        self.guarantee, self.seconds, self.most_runs, self.runs = guarantee, seconds, most_runs, []

    def costs(self, groups, rivals):
        return np.array([SECOND * self.seconds[group] for group in groups]) * 2 ** len(self.runs)

    def run(self, groups):
        if len(self.runs) == self.most_runs:
            raise SimulationCostError(f"{self.guarantee} is out of memory.")
        self.runs.append("".join(groups))

    def estimate(self, groups):
        if not self.runs or (self.guarantee == "exact" and "".join(groups) not in self.runs):
            return None
        std = 0.0 if self.guarantee == "exact" else 0.5 ** len(self.runs)
        return Estimate(sum(map(VALUES.get, groups)), std, self.guarantee)


def test_an_exact_engine_takes_a_group_once_it_is_the_cheaper_for_that_group():
    truncation = Scripted("truncated", {"a": 1, "b": 1})
    exact = Scripted("exact", {"a": math.inf, "b": 3})
    assert refine("ab", [truncation, exact], 1 / 16) == Estimate(11.0, 1 / 16, "truncated")
    assert (truncation.runs, exact.runs) == (["ab", "ab", "a", "a"], ["b"])


@pytest.mark.parametrize(("seconds", "guarantee"), [(0.1, "unbiased"), (1, "truncated")])
def test_quick_sampling_is_preferred_to_quicker_truncation(seconds, guarantee):
    engines = [Scripted("truncated", {"a": 0.01}), Scripted("unbiased", {"a": seconds})]
    assert refine("a", engines, 0.5).guarantee == guarantee


def test_when_all_engines_fail_the_best_estimate_is_returned_or_the_causes_raised():
    def engines():
        return [Scripted("truncated", {"a": 1}, 3), Scripted("unbiased", {"a": 100}, 1)]

    assert refine("a", engines(), 1e-3) == Estimate(1.0, 1 / 8, "truncated")
    with pytest.raises(SimulationCostError, match=r"truncated is out .* unbiased is out"):
        refine("a", engines(), 1e-3, required=True)


class Metered(Scripted):
    """Its first run takes ``first`` seconds, and its error bar starts from ``std``."""

    def __init__(self, method, first, std=1.0, most_runs=math.inf):
        super().__init__("truncated", {"a": first}, most_runs)
        self.method, self.std = method, std

    @property
    def work(self):
        return SECOND * self.seconds["a"] * (2 ** len(self.runs) - 1)

    def next_work(self, groups):
        return self.costs(groups, None).sum() if self.runs else 0.0

    def estimate(self, groups):
        if not self.runs:
            return None
        return Estimate(1.0, self.std * 0.5 ** len(self.runs), "truncated", method=self.method)


def limited(engines, value, precision, least=0.0):
    limit = WorkLimit("a", [value], precision, times=4, least=least * SECOND)
    return refine("a", engines, precision, limit=limit)


@pytest.mark.parametrize(
    ("precision", "least", "runs"), [(1 / 8, 0, 4), (1 / 32, 0, 6), (1 / 8, 300, 8)]
)
def test_a_limit_is_a_multiple_of_the_values_work_or_the_least(precision, least, runs):
    slow, exact = Metered("propagate", 1, std=1e3), Scripted("exact", {"a": 1e6})
    found = limited([slow, exact], Metered("propagate", 1), precision, least)
    assert found.capped and (len(slow.runs), exact.runs) == (runs, [])


def test_the_value_is_refined_only_as_far_as_needed_and_gives_no_limit_if_it_fails():
    value = Metered("propagate", 1, std=1e9)
    assert not limited([Metered("propagate", 1)], value, 1 / 32).capped
    assert len(value.runs) == 4
    failing = Metered("propagate", 1, std=1e9, most_runs=1)
    assert limited([Metered("propagate", 1)], failing, 1 / 1024).std == 1 / 1024


def test_the_engine_that_gave_the_value_gets_the_work():
    cheap, network = Metered("propagate", 1, std=1e3), Metered("network", 10)
    found = limited([cheap, network], Metered("network", 20, std=0.25), 1 / 8)
    assert not found.capped and (len(cheap.runs), len(network.runs)) == (1, 3)
