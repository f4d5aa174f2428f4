"""One estimate from two truncating engines, whose errors have different causes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_weyl.simulation.estimate import Estimate

#: How many comparisons' worth of trust the engines' own error bars get.
FREEDOM = 2.0


def combined(estimates: Sequence[Estimate]) -> Estimate:
    """Return the mean with the weights 1/σ², and its error bar.

    The bars σ are taken to be right up to a common factor, whose square has an inverse-gamma prior
    with ν degrees of freedom. The scatter χ² of n estimates then scales the usual error of the mean
    by √((ν + χ²) / (ν + n − 1)): agreement narrows the bar, and disagreement widens it.
    """
    best = min(estimates, key=lambda estimate: estimate.largest_std)
    if len(estimates) == 1:
        return best
    values = np.array([estimate.value for estimate in estimates])
    weights = np.maximum([estimate.std for estimate in estimates], 1e-100) ** -2.0
    mean = np.average(values, axis=0, weights=weights)
    scatter = (weights * (values - mean) ** 2).sum(axis=0)
    std = np.sqrt((FREEDOM + scatter) / (FREEDOM + len(values) - 1) / weights.sum(axis=0))
    return replace(best, value=mean, std=std)
