"""Fit the weights of the truncation error of gradients to circuits with exact results.

An error bar is √Σ (w_k e_k)², over the indicators e_k of simulation/solver/truncation_error.py. The
weights are found in three steps:

1. They minimise the mean of log(bar) + (error / bar)⁸ / 8. That is the likelihood of a distribution
   with very light tails, so it punishes a large error under a small bar far more than a wide bar.
2. They are averaged over bootstrap samples of the circuits. Some indicators matter for a few
   circuits only, and a single fit can set their weights to zero.
3. They are scaled until in 95% of the gradients every derivative lies within one.

Few of these circuits have a group of terms that never overlaps the input state, so the weight of
that indicator has a floor. A string on k qubits overlaps |0…0⟩ with probability 3⁻ᵏ, so strings
with random signs and the discarded weight D add about 3^(−k/2) √D. The floor takes k = 4, and is
doubled since a derivative can be twice as large as a value.

The indicators overlap, so the fit fixes single weights only roughly. Each is printed with its
scatter between the bootstrap samples, beside the round number that is in use.

The circuits have other seeds than those on which gradient.py checks the result.
"""

import warnings
from unittest.mock import patch

import numpy as np
from scipy.optimize import brentq, minimize
from truncation_cases import FAMILIES, make_case, with_parameters
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.solver import truncation_error

FIRST_SEED, RESAMPLES = 1000, 40
# Cutoffs are relative to the observable's largest coefficient.
CUTOFFS = (1e-2, 3e-3, 1e-3, 3e-4)
EXPONENTS = (0.0, 0.25, 0.5, 1.0)


def estimator_for(case, cutoff=None):
    backend = WeylSamplerBackend(case.noise)
    if cutoff is None:
        return WeylEstimator(backend, method="exact", threads=1)
    return WeylEstimator(backend, cutoff=cutoff * np.abs(case.observable.coeffs).max(), threads=1)


def spy(name):
    return patch.object(truncation_error, name, wraps=getattr(truncation_error, name))


def gradient_rows(case, shared):
    """Yield, for each exponent, the errors and the indicators of a truncated gradient."""
    circuit, values = with_parameters(case.circuit, shared)

    def gradient(cutoff):
        tool = WeylEstimatorGradient(estimator_for(case, cutoff))
        return tool.run([circuit], [case.observable], [values]).result().gradients[0]

    exact = gradient(None)
    for cutoff in CUTOFFS:
        with spy("gradient_indicators") as called:
            errors = np.abs(gradient(cutoff) - exact)
        if called.called:
            indicators = truncation_error.gradient_indicators
            arguments = called.call_args.args[:-1]
            yield [np.vstack([errors, indicators(*arguments, power)]).T for power in EXPONENTS]


def judge(circuits):
    """Return a function from weights to each result's mean log error bar and worst error / bar.

    A circuit has several results, and a result has a row for each of its numbers.
    """
    results = [result for circuit in circuits for result in circuit]
    rows, sizes = np.vstack(results), np.array([len(result) for result in results])
    starts, errors, squares = np.cumsum(sizes) - sizes, rows[:, 0], rows[:, 1:] ** 2

    def scores(weights):
        bars = np.sqrt(squares @ np.append(weights**2, 1)) + 1e-12
        logs = np.add.reduceat(np.log(bars), starts) / sizes
        return logs, np.maximum.reduceat(errors / bars, starts)

    return scores


def likeliest(circuits, size):
    scores = judge(circuits)

    def loss(exponents):
        logs, ratios = scores(np.exp(exponents))
        return np.mean(logs + ratios**8 / 8)

    return np.exp(minimize(loss, np.zeros(size), method="Nelder-Mead").x)


def show(name, circuits, in_use, floors, coverage, bars):
    picks = np.random.default_rng(0).integers(len(circuits), size=(RESAMPLES, len(circuits)))
    fits = np.array([likeliest([circuits[k] for k in pick], len(floors)) for pick in picks])
    scores, mean = judge(circuits), fits.mean(axis=0)
    fits *= brentq(lambda x: np.quantile(scores(x * mean)[1], coverage) - bars, 1e-3, 1e3)
    fitted = np.maximum(fits.mean(axis=0), floors)
    print(f"{name}:", ", ".join(map("{:.2g} ± {:.2g}".format, fitted, fits.std(axis=0))))
    for label, weights in (("fitted", fitted), (f"in use, {in_use[:-1]}", in_use[:-1])):
        logs, ratios = scores(weights)
        print(
            f"  {label}: {np.mean(ratios <= bars):.1%} of {len(logs)} results within {bars} bars, "
            f"the worst at {ratios.max():.1f}; typical bar {np.exp(logs.mean()):.3g}"
        )


def show_all(gradients):
    for k, power in enumerate(EXPONENTS):
        name, circuits = f"gradients, exponent {power}", [[r[k] for r in c] for c in gradients]
        show(name, circuits, truncation_error.GRADIENT_WEIGHTS, [0, 0, 2 / 9], 0.95, 1)


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    keys = [(family, FIRST_SEED + k) for k in range(1 if smoke else 16) for family in FAMILIES]
    show_all([list(gradient_rows(make_case(*key, small=True), shared=key[1] % 2)) for key in keys])
