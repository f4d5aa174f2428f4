"""Fit the weights of the propagation's error bar for values, on the cases set aside for that.

An error bar is √Σ (w_k e_k)², over the indicators e_k of simulation/solver/truncation_error.py.

1. The weights minimise the mean of log(bar) + (error / bar)⁴ / 4, over the cases and their cutoffs.
   That is the likelihood of a distribution with light tails, so it punishes a large error under a
   small bar far more than a wide bar. The indicator for echoes is left out, so it only widens.
2. They are scaled until the median bar, where the solver stops, is 3.4 times the error. The aim is
   the most coverage at a median of at most 4, with some room for the scatter between sets of cases.

The weight of the small branches is held to 0.3. The fit would take more, but that indicator sets
the cutoff for molecules and for circuits with a device's noise, where it far exceeds the error.

The fit is repeated for several ratios that make a branch small, and on bootstrap samples of cases.
"""

import numpy as np
from calibration import PRECISIONS, outcomes, ratios, table
from scipy.optimize import bisect, minimize
from truncation_runs import indicators, ladder, recordings

from qiskit_weyl.simulation.solver.truncation_error import BRANCH_RATIO, VALUE_WEIGHTS

MEDIAN, RESAMPLES, RATIOS = 3.4, 20, (0.0, 5.0, 10.0, 20.0)
LARGEST = np.array([100, 100, 100, 100, 0.3])
# An error of a tenth of the finest precision is of no concern.
FLOOR = min(PRECISIONS) / 10


def likeliest(pairs):
    """Return the least loss and its weights, for pairs of a case and its rows of indicators."""
    rows = np.vstack([own for _, own in pairs])
    references = [(case.value, case.uncertainty, 1 / len(own)) for case, own in pairs for _ in own]
    values, uncertainties, shares = np.transpose(references)
    errors, squares = (rows[:, 0] - values) ** 2, rows[:, 2:-2] ** 2
    fixed, shares = rows[:, -1] ** 2 + uncertainties**2 + FLOOR**2, shares / shares.sum()

    def loss(logs):
        variances = squares @ np.exp(2 * logs) + fixed
        return shares @ (np.log(variances) / 2 + (errors / variances) ** 2 / 4)

    found = minimize(loss, np.log(LARGEST.clip(max=0.3)), bounds=[(-9, x) for x in np.log(LARGEST)])
    return found.fun, np.exp(found.x)


def judged(pairs, weights):
    return outcomes([case for case, _ in pairs], [ladder(own, weights) for _, own in pairs])


def fitted(pairs):
    loss, weights = likeliest(pairs)

    def scaled(factor):
        return np.append(np.minimum(factor * weights, LARGEST), [1, 1])

    def excess(factor):
        return MEDIAN * np.median(ratios(judged(pairs, scaled(factor)))["all"]) - 1

    return loss, scaled(bisect(excess, 1e-2, 1e2, xtol=1e-2))


def truncated(cases, runs, ratio):
    rows = [indicators(own, ratio) for own in runs]
    pairs = [(case, own[own[:, 1] > 0]) for case, own in zip(cases, rows, strict=True)]
    return [pair for pair in pairs if len(pair[1])]


if __name__ == "__main__":
    cases, runs = recordings("fit", __doc__)
    for ratio in RATIOS:
        loss, weights = fitted(truncated(cases, runs, ratio))
        print(f"ratio {ratio:g}: loss {loss:.3f} with the weights {weights.round(3)}")
    pairs = truncated(cases, runs, BRANCH_RATIO)
    picks = np.random.default_rng(0).integers(len(pairs), size=(RESAMPLES, len(pairs)))
    scatter = np.std([fitted([pairs[k] for k in pick])[1] for pick in picks], axis=0)
    print(f"in use: ratio {BRANCH_RATIO:g} and {VALUE_WEIGHTS}, with scatter {scatter.round(3)}")
    print(f"on these {len(pairs)} cases:\n{table(judged(pairs, VALUE_WEIGHTS))}")
