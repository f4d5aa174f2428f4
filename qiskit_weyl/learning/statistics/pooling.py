"""Estimates that borrow from their like, where each alone has too few data (empirical Bayes)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.statistics.estimates import RESOLVED

# A spread is ruled out below this likelihood ratio, which is that of ``RESOLVED`` standard errors.
_PLAUSIBLE = np.exp(-(RESOLVED**2) / 2)
# Losses with the variance v have the mean √(v / 2). Four sequences that miss all of it are within
# ``RESOLVED`` standard errors if they are given this share of v. More rarely miss all of it.
_MISSED_SHARE = 4 / (2 * RESOLVED**2)


class Spread(NamedTuple):
    """How the sequences of some decays scatter, with a row for each length and a column a decay.

    Attributes:
        observed: The sample variance of their signals.
        shot: The variance that shot noise alone would give.
        counts: The number of sequences.
    """

    observed: NDArray
    shot: NDArray
    counts: NDArray


def shrunk_to_mean(values: NDArray, variances: NDArray) -> NDArray:
    """Draw estimates towards their mean, by the share of their scatter that is only noise.

    Unlike a threshold or a bound at zero, this lowers the noise without biasing the mean.
    """
    mean = np.average(values, weights=1 / variances)
    scatter = max(np.average((values - mean) ** 2 - variances, weights=variances**-2), 0)
    mean = np.average(values, weights=1 / (variances + scatter))
    return mean + (values - mean) * scatter / (scatter + variances)


def expected_excess(spread: Spread) -> NDArray:
    """Return the variance beyond shot noise to expect of each of the decays of one gate.

    A coherent error costs a sequence a loss that is distributed as χ² with one degree of freedom.
    A few sequences may all miss its tail, and then show neither the loss nor the spread. But any
    rotation turns at least half of the Paulis, so the other decays show it. Each decay's true
    excess is therefore taken to be that which another shows, and these candidates are averaged
    by their likelihood. The standard deviation d of n such losses goes as their mean, so that for
    a true σ, d / σ is about χ²_n / n, and log L = Σ_m n (log(d / σ) − d / σ) / 2.
    The average is raised to a share of the largest candidate that is not ruled out.

    The result is zero unless the decays together show more than shot noise, for which
    Σ (n − 1) observed / shot is χ² with Σ (n − 1) degrees of freedom.
    """
    observed, shot, counts = spread
    dof = np.maximum(counts - 1, 0)
    if (dof * (observed / shot - 1)).sum() <= RESOLVED * np.sqrt(2 * dof.sum()):
        return np.zeros(observed.shape)
    candidates = np.maximum(observed - shot, 0)
    ratio = np.sqrt(np.maximum(observed, shot)[..., None] / (shot[..., None] + candidates[:, None]))
    logs = (counts[..., None] * (np.log(ratio) - ratio)).sum(axis=0) / 2
    # A decay is no evidence for its own spread, which the fit uses in any case.
    np.fill_diagonal(logs, -1e300)
    likelihood = np.exp(logs - logs.max(axis=1, keepdims=True))
    mean = candidates @ (likelihood / likelihood.sum(axis=1, keepdims=True)).T
    largest = (candidates[:, None] * (likelihood > _PLAUSIBLE)).max(axis=-1)
    return np.maximum(mean, _MISSED_SHARE * largest)
