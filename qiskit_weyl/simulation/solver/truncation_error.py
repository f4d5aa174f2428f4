"""The estimate of a truncated result's error, from runs at several cutoffs.

Results do not converge monotonically, and comparing runs says nothing of the terms that they all
discard. So the error bar is √Σ (w_k e_k)² over several indicators e_k. An indicator that is itself
an estimate of the error has the weight 1. The other weights w_k are fitted to circuits with known
results, by benchmarks/truncation_weights.py for values and by truncation_gradient_weights.py for
gradients. docs/benchmarks.md has the fits.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.chain_rule import Jacobian
from qiskit_weyl.simulation.sparse.propagator import Propagation

VALUE_WEIGHTS = np.array([1.2, 0.08, 0.19, 0.21, 0.3, 1.0, 1.0])
#: A branch is small if it is this many times below the terms that it comes from.
BRANCH_RATIO = 10.0
GRADIENT_WEIGHTS = np.array([2.0, 2.5, 0.25, 1.0])
#: The exponent p in :func:`gradient_indicators`, which is fitted with the weights.
GRADIENT_EXPONENT = 0.25
# Noise alone passes three standard errors in 0.3% of the runs, and then only widens the error bar.
_STANDARD_ERRORS = 3.0
# Once this share of the weight is discarded, the rest is too little to show a trend.
_NEARLY_ALL = 0.9


def value_indicators(
    runs: Sequence[Sequence[Propagation]], coefficients: Sequence[NDArray], ratio: float
) -> NDArray:
    """Return seven indicators of the error of a value.

    Run k has the value v_k and the discarded weight D_k = Σ c², over the coefficients c that it
    discarded. The last run is n. In it, group g has the value v_g and the discarded weight D_g, of
    the weight N_g² that it started with.

    1. The change between cutoffs: the RMS over k < n of (v_k − v_n) √(D_n / D_k).
    2. √D_n, which is how discarded terms with random signs add up.
    3. The lost signal Σ |v_g| √D_g / N_g. Some discarded terms would have returned to those that
       carry the value. That error has one sign, and stays while the values pause or turn.
    4. Σ D_g / N_g, which takes over when so much is discarded that little of the value is left.
    5. Small branches of large terms, as from weak damping, which add up coherently. For discarded
       terms c that branched from terms of size m, it is Σ |c| (m − ``ratio`` |c|) over the group's
       largest coefficient, where that is positive.
    6. What the discarded terms add if they refocus. In a mirror circuit they all do, and the error
       is the fourth indicator. That is assumed if nearly all weight is discarded. Otherwise, values
       that move one way at every cutoff are extrapolated to D = 0, along their least slope.
    7. The :func:`discarded_value`.

    Args:
        runs: For each group, its runs from the coarsest cutoff to the finest.
        coefficients: For each group, those that it started with.
        ratio: See :data:`BRANCH_RATIO`.
    """
    values, _, weights, branch_losses = np.array(runs).transpose(2, 0, 1)[:4]
    totals, discarded = values.sum(axis=0), np.maximum(weights.sum(axis=0), 1e-300)
    changes = (totals[:-1] - totals[-1]) ** 2 * np.minimum(discarded[-1] / discarded[:-1], 1)
    norms, scales = np.array([(math.hypot(*own), np.abs(own).max()) for own in coefficients]).T
    last = weights[:, -1]
    refocused = lost = (last / norms).sum()
    if discarded[-1] < _NEARLY_ALL * (norms**2).sum():
        steps, gains = np.diff(totals), -np.diff(discarded)
        slopes = np.divide(steps, gains, out=np.zeros_like(steps), where=gains > 0)
        refocused = min(max(slopes.min(), -slopes.max(), 0) * discarded[-1], lost)
    return np.array(
        [
            math.sqrt(changes.mean()),
            math.sqrt(discarded[-1]),
            (np.abs(values[:, -1]) * np.sqrt(last) / norms).sum(),
            lost,
            (np.maximum(branch_losses[:, -1] - ratio * last, 0) / scales).sum(),
            refocused,
            discarded_value([own[-1] for own in runs]),
        ]
    )


def discarded_value(runs: Sequence[Propagation]) -> float:
    """Return what the discarded terms are known to add: √(m² − (3s)²), where probes give m ± s."""
    total, variance = sum(run.probed for run in runs), sum(run.probed_squares for run in runs)
    return math.sqrt(max(total**2 - _STANDARD_ERRORS**2 * variance, 0))


def gradient_indicators(
    slopes: NDArray, discarded: NDArray, common: Sequence[float], jacobian: Jacobian, power: float
) -> NDArray:
    """Return four indicators of the error of each derivative, as the rows of an array.

    The first is the change between cutoffs, as for a value. For one derivative it can be small by
    chance, so the largest change of any gate's derivative is added to it. That, and the ``common``
    indicators, hold for the angle of one gate. A parameter θ gets them times
    √Σ_a (∂a/∂θ)² (Δ_a / max Δ)^(2p), over the angles a with the changes Δ_a, and at least times
    its largest ∂a/∂θ. For the largest change, that least factor is the largest |∂a/∂θ| s_a^p, where
    s_a is the angle's change or its derivative, whichever is the greater share of the largest. So
    the many angles that hardly matter do not inherit the error of the few that do.

    Args:
        slopes: For each run from the coarsest cutoff to the finest, the derivatives by the angles.
        discarded: The discarded weight of each run.
        common: The other three indicators, for one gate's angle.
        jacobian: The derivatives of the angles by the parameters.
        power: The exponent p. It is below 1, since an angle with little change can be off too.
    """
    shrinkage = np.sqrt(discarded[-1] / np.maximum(discarded[:-1], discarded[-1]))
    changes = (slopes[:-1] - slopes[-1]) * shrinkage[:, None]
    own = np.sqrt(np.mean([jacobian.pull(change) ** 2 for change in changes], axis=0))
    by_angle = np.sqrt(np.mean(changes**2, axis=0))
    wanted = np.bincount(jacobian.slots, minlength=jacobian.num_slots) > 0
    sizes = wanted * np.array([by_angle, np.abs(slopes[-1])])
    largest = sizes.max(axis=1, keepdims=True)
    shares = (sizes / np.where(largest > 0, largest, 1)) ** power
    gains = jacobian.pull_errors(shares[0])
    local, factors = gains.copy(), np.abs(jacobian.slopes)
    np.maximum.at(local, jacobian.parameters, factors * shares.max(axis=0)[jacobian.slots])
    np.maximum.at(gains, jacobian.parameters, factors)
    return np.array([np.hypot(own, local * largest[0]), *np.outer(common, gains)])
