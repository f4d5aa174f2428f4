"""Fit many decays q(m) = A μ^m at once, real or complex, with their joint covariance.

Uncertainty is carried as an *influence*: an array with one row per circuit, which holds that
circuit's share of the error of each estimate. The covariance is ``influence.T @ influence``, and a
function of the estimates transforms every row by its derivative. So estimates that come from the
same shots stay correlated through any later step.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc

from qiskit_weyl.exceptions import WeylError

# A fit is rejected below this p-value. It is small because a layer has thousands of decays.
SIGNIFICANCE = 1e-5
# A mean counts as signal once it is this many standard errors from zero.
_SIGNAL = 4.0


@dataclass(frozen=True)
class DecayFit:
    """The fits of K decays. The last axis of every array but ``lengths`` runs over the decays.

    Attributes:
        rate: μ, complex if the signals are.
        amplitude: A, which holds the errors of preparation and readout.
        influence: Each circuit's share of the error of ``rate``.
        chisq: The weighted sum of squared residuals.
        dof: Its degrees of freedom.
        resolved: Whether there was signal at two lengths. If not, the data only bound ``rate``, by
            twice its error.
        lengths: The distinct lengths.
        means: The mean signal at each of them.
        errors: Its standard error.
    """

    rate: NDArray
    amplitude: NDArray
    influence: NDArray
    chisq: NDArray
    dof: NDArray
    resolved: NDArray
    lengths: NDArray
    means: NDArray
    errors: NDArray

    @property
    def std(self) -> NDArray:
        """The standard error of ``rate``; for a complex one, the RMS distance in the plane."""
        return np.linalg.norm(self.influence, axis=0)

    @property
    def modulus_std(self) -> NDArray:
        """The standard error of ``abs(rate)``."""
        return np.linalg.norm(self._radial.real, axis=0)

    @property
    def phase_std(self) -> NDArray:
        """The standard error of ``angle(rate)``."""
        return np.linalg.norm(self._radial.imag, axis=0) / np.maximum(abs(self.rate), 1e-12)

    @property
    def p_value(self) -> NDArray:
        """The probability that a true exponential would fit this badly."""
        return p_value(self.chisq, self.dof)

    @property
    def good(self) -> NDArray:
        """Whether each decay is resolved and exponential."""
        return self.resolved & (self.p_value > SIGNIFICANCE)

    @property
    def _radial(self) -> NDArray:
        return self.influence * np.exp(-1j * np.angle(self.rate))


def p_value(chisq: ArrayLike, dof: ArrayLike) -> NDArray:
    """Return the upper tail of the χ² distribution; 1 where nothing is left to test."""
    return np.where(np.asarray(dof) > 0, chdtrc(np.maximum(dof, 1), chisq), 1.0)


def fit_decays(lengths: ArrayLike, signals: ArrayLike, shots: ArrayLike) -> DecayFit:
    """Fit A μ^m to each column of ``signals``.

    The errors come from the spread between the sequences of a length, and are never less than
    shot noise. Where the lengths cannot tell phases of μ apart, the smallest one is returned.

    Args:
        lengths: The length m of each circuit. Several circuits should share each length.
        signals: One row per circuit and one column per decay: the mean over the circuit's shots
            of an outcome of modulus 1, times its character. NaN leaves an entry out.
        shots: The number of shots of each circuit, or one number for all.

    Raises:
        WeylError: If there are fewer than two distinct lengths.
    """
    points = _Points(np.asarray(lengths), np.asarray(signals), np.asarray(shots))
    if len(points.lengths) < 2:
        raise WeylError(
            f"A decay needs data at two lengths or more, but got only {points.lengths.tolist()}."
        )
    m = points.lengths[:, None]
    variance = np.maximum(points.spread, points.shot_variance(points.means))
    amplitude, rate = _search(m, points.means, points.counts / variance)
    for _ in range(12):
        # Weights follow the fitted curve: weights from each point's own data would bias the fit.
        model = amplitude * rate**m
        smooth = points.smooth_variance(model, abs(rate) ** m)
        gains = _gains(m, amplitude, rate, points.counts / smooth)
        step = (gains * (points.means - model)).sum(axis=1)
        damping = 1 / np.maximum(1, abs(step[1]) / (0.5 * abs(1 - abs(rate)) + 0.5 / m.max()))
        amplitude, rate = amplitude + damping * step[0], rate + damping * step[1]

    model = amplitude * rate**m
    variance = points.variance(model, smooth)
    errors = np.sqrt(variance / np.maximum(points.counts, 1e-12))
    # A complex residual may lie along one axis: one degree of freedom is the safe count.
    chisq = (abs(points.means - model) ** 2 / errors**2).sum(axis=0)
    dof = (points.counts > 0).sum(axis=0) - 2
    resolved = (abs(model) > _SIGNAL * errors).sum(axis=0) >= 2
    residuals = points.residuals(variance)
    influence = gains[1][points.index] * residuals
    if not resolved.all():
        bound = _bound(m, abs(model), errors)
        shape = residuals * (bound / 2) / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
        influence = np.where(resolved, influence, shape)
        rate = np.where(resolved, rate, rate * np.minimum(1, bound / (abs(rate) + 1e-300)))
    return DecayFit(
        rate, amplitude, influence, chisq, dof, resolved, points.lengths, points.means, errors
    )


def mean_signal(signals: NDArray, shots: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and influence of each column, for circuits that all have one length."""
    points = _Points(np.zeros(len(signals), dtype=int), signals, shots)
    variance = points.variance(points.means, points.shot_variance(points.means))
    return points.means[0], points.residuals(variance)


def trusted_variance(shot: NDArray | float, spread: NDArray, count: NDArray) -> NDArray:
    """Return the variance to assume when ``count`` sequences show ``spread``, shot noise included.

    The larger the excess over shot noise, the less it can be chance. Its distribution is skewed,
    so that a few sequences understate it more often than Student's t would allow.
    """
    excess = np.maximum(spread - shot, 0)
    return shot + excess * excess / (excess + shot) * (1 + 8 / np.maximum(count - 1, 1))


class _Points:
    """The signals gathered by length."""

    def __init__(self, lengths: NDArray, signals: NDArray, shots: NDArray) -> None:
        self.lengths, self.index = np.unique(lengths, return_inverse=True)
        self._member = (self.index == np.arange(len(self.lengths))[:, None]).astype(float)
        self._present = ~np.isnan(signals)
        self.counts = self._member @ self._present
        self._divisor = np.maximum(self.counts, 1)
        self.means = self._member @ np.where(self._present, signals, 0) / self._divisor
        self._deviations = np.where(self._present, signals - self.means[self.index], 0)
        self.spread = self._member @ abs(self._deviations) ** 2 / np.maximum(self.counts - 1, 1)
        inverse = self._present / np.broadcast_to(shots, lengths.shape)[:, None]
        self._per_shot = np.where(self.counts > 0, self._member @ inverse / self._divisor, 1)

    def shot_variance(self, model: NDArray) -> NDArray:
        # The floor is what one more wrong outcome would add: no error seen is not zero error.
        floor = 4 * self._per_shot / self._divisor
        return (np.maximum(1 - abs(model) ** 2, 0) + floor) * self._per_shot

    def smooth_variance(self, model: NDArray, survival: NDArray) -> NDArray:
        """Return shot noise plus a spread that grows as a random walk of the phase would."""
        shot = self.shot_variance(model)
        shape = (1 - np.minimum(survival, 1) ** 2) ** 2
        variance = np.maximum(shot, self.spread)
        for _ in range(3):
            weights = np.maximum(self.counts - 1, 0) * shape / variance**2
            information = (weights * shape).sum(axis=0) + 1e-300
            scale = (weights * (self.spread - shot)).sum(axis=0) / information
            variance = shot + np.clip(scale, 0, 1) * shape
        return variance

    def variance(self, model: NDArray, smooth: NDArray) -> NDArray:
        """Return the variance of one sequence's signal, widened for having few sequences."""
        spread = np.maximum(smooth, self.spread)
        return trusted_variance(self.shot_variance(model), spread, self.counts)

    def residuals(self, variance: NDArray) -> NDArray:
        """Return each circuit's share of the error of its length's mean."""
        # Equal signals show no correlations; signs drawn at random stand for none.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self._deviations.shape)
        if np.iscomplexobj(self._deviations):
            signs = signs * np.exp(1j * np.arange(len(signs)))[:, None]
        flat = (self.spread < 1e-3 * variance)[self.index]
        deviations = np.where(flat, signs * self._present, self._deviations)
        total = np.maximum(self._member @ abs(deviations) ** 2, 1e-300)
        return deviations * (np.sqrt(variance / self._divisor) / np.sqrt(total))[self.index]


def _search(m: NDArray, means: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return the best amplitude and rate on a grid, as the start of the fit."""
    moduli = np.exp(-np.geomspace(0.01 / m.max(), 5, 60))
    phases = [_phase(m, means, weights)] if np.iscomplexobj(means) else [1.0, -1.0]
    best = np.full(means.shape[1], -1.0)
    amplitude, rate = np.zeros_like(means[0]), np.zeros_like(means[0])
    for phase in phases:
        curves = moduli[:, None] ** m.T
        overlap = curves @ (weights * means * np.conj(phase**m))
        norm = curves**2 @ weights + 1e-300
        # No signal starts above 1: that rules out steep curves through the noise.
        height = overlap / np.maximum(norm, abs(overlap) / 1.5)
        score = 2 * (height.conj() * overlap).real - abs(height) ** 2 * norm
        pick = score.argmax(axis=0), np.arange(len(best))
        better = score[pick] > best + 1e-9 * abs(best)
        best = np.where(better, score[pick], best)
        amplitude = np.where(better, height[pick], amplitude)
        rate = np.where(better, moduli[pick[0]] * phase, rate)
    return amplitude, rate


def _phase(m: NDArray, means: NDArray, weights: NDArray) -> NDArray:
    """Unwrap the phase from one length to the next, for as long as there is signal."""
    phase = np.zeros(means.shape[1])
    for k in range(1, len(m)):
        span = m[k] - m[0]
        turn = np.angle(means[k] * means[0].conj() * np.exp(-1j * phase * span))
        phase += np.where(abs(means[k]) ** 2 * weights[k] > 9, turn / span, 0)
    return np.exp(1j * phase)


def _gains(m: NDArray, amplitude: NDArray, rate: NDArray, weights: NDArray) -> NDArray:
    """Return the derivatives of the fitted amplitude and rate by each length's mean."""
    jacobian = np.stack([rate**m, amplitude * m * rate ** np.maximum(m - 1, 0)])
    weighted = jacobian.conj() * weights
    normal = np.einsum("alk,blk->kab", weighted, jacobian)
    normal += np.eye(2) * (1e-12 * abs(normal) + 1e-9)
    return np.einsum("kab,blk->alk", np.linalg.inv(normal), weighted)


def _bound(m: NDArray, model: NDArray, errors: NDArray) -> NDArray:
    """Return the largest modulus that would leave no signal past the first length."""
    ratio = np.minimum((_SIGNAL + 1) * errors[1:] / np.maximum(model[0], 1e-12), 1)
    return (ratio ** (1 / (m[1:] - m[0]))).min(axis=0)
