"""The scatter of the sampler's estimates of E[w²], which two factors in its error bar allow for.

The margin has to cover a resampled estimate that comes out too low. The tolerance has to let a
sample pass whose own mean squared weight is right. See simulation/sampler/stratum.py. The reference
is the mean of many resampled estimates, each of which is unbiased.
"""

import warnings
from unittest.mock import patch

import numpy as np
from scipy.special import logsumexp
from truncation_cases import FAMILIES, make_case
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.solver import sampling

# Beyond this E[w²], a precision of 0.01 takes more than 1e10 paths.
LARGEST_MOMENT = 1e6


def walker_of(case):
    with patch.object(sampling, "Stratum", wraps=sampling.Stratum) as made:
        WeylEstimator(WeylSamplerBackend(case.noise), samples=1).run([case[:2]]).result()
    return made.call_args.args[0]


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    repeats, ratios = 10 if smoke else 100, {True: [], False: []}
    for family in FAMILIES:
        for seed in range(1 if smoke else 10):
            walker = walker_of(make_case(family, seed, small=True))
            seeds = np.random.SeedSequence(seed).spawn(repeats)
            logs = np.array([walker.log_second_moment(own) for own in seeds])
            reference = logsumexp(logs) - np.log(repeats)
            ratios[bool(reference < np.log(LARGEST_MOMENT))].append(np.exp(logs - reference))
    for feasible, found in ratios.items():
        low, high = np.quantile(found, [0.001, 0.999]) if found else (np.nan, np.nan)
        print(
            f"{len(found)} circuits with E[w²] {'below' if feasible else 'above'} "
            f"{LARGEST_MOMENT:g}: one estimate in 1,000 is too low by a factor of {1 / low:.2f}, "
            f"and one too high by {high:.2f}"
        )
