"""Fit many decays q(m) = A μ^m at once, real or complex, with their joint covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.statistics.estimates import CIRCUITS, RESOLVED, Estimates
from qiskit_weyl.learning.statistics.pooling import Spread
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE, chisq_p_value
from qiskit_weyl.learning.statistics.variances import (
    sequence_variance,
    shot_variance,
    shows_no_spread,
)

# The fit starts from the best of this many moduli, and takes this many Gauss-Newton steps.
# ``benchmarks/learn_constants.py`` shows how little the rates move with more of either.
GRID_POINTS = 60
FIT_STEPS = 12


class Sampling(NamedTuple):
    """The sequences, their shots and their ``excess`` variance, by length and decay."""

    counts: NDArray
    shots: NDArray
    excess: NDArray


@dataclass(frozen=True)
class DecayFit:
    """The fits of K decays. The last axis of every array but ``lengths`` runs over the decays.

    Attributes:
        rate: μ, complex if the signals are.
        amplitude: A, which holds the errors of preparation and readout.
        chisq: The weighted sum of squared residuals.
        dof: Its degrees of freedom.
        resolved: Whether there was signal at two lengths. If not, the data only bound ``rate``, by
            twice its error.
        lengths: The distinct lengths.
        means: The mean signal at each of them.
        errors: Its standard error.
        sampling: How each of these means was sampled.
    """

    rate: Estimates
    amplitude: NDArray
    chisq: NDArray
    dof: NDArray
    resolved: NDArray
    lengths: NDArray
    means: NDArray
    errors: NDArray
    sampling: Sampling

    def expected_variance(self, columns: list[int], amplitude: NDArray, rate: NDArray) -> NDArray:
        """Return the variance of log μ that some columns would have with this true A and μ.

        A decay's own error bar is smaller when it happens to come out high. As a weight it would
        bias a mean of decays upwards, which this does not.
        """
        m = self.lengths[:, None]
        counts, shots, excess = (part[:, columns] for part in self.sampling)
        model = amplitude * rate**m
        variance = shot_variance(model, shots, np.maximum(counts, 1)) + excess
        # The slope of log q against m, with the weights n q² / variance.
        weights = counts * model**2 / variance + 1e-30
        centre = np.average(m + 0 * weights, axis=0, weights=weights)
        return 1 / (weights * (m - centre) ** 2).sum(axis=0)

    @cached_property
    def modulus_std(self) -> NDArray:
        """The standard error of |μ|."""
        return self._radial.linear(np.real).std

    @cached_property
    def phase_std(self) -> NDArray:
        """The standard error of the phase of μ."""
        return self._radial.linear(np.imag).std / np.maximum(abs(self.rate.values), 1e-12)

    @cached_property
    def p_value(self) -> NDArray:
        """The probability that a true exponential would fit this badly."""
        return chisq_p_value(self.chisq, self.dof)

    @cached_property
    def faint(self) -> NDArray:
        """Whether the signal exceeds its error at two lengths, resolved or not."""
        return (abs(self.means) > self.errors).sum(axis=0) >= 2

    @cached_property
    def good(self) -> NDArray:
        """Whether each decay is resolved and exponential."""
        return self.resolved & (self.p_value > SIGNIFICANCE)

    @property
    def _radial(self) -> Estimates:
        """The rates, turned onto the positive real axis."""
        return self.rate * np.exp(-1j * np.angle(self.rate.values))


def fit_decays(
    lengths: ArrayLike, signals: ArrayLike, shots: ArrayLike, excess: NDArray | float = 0.0
) -> DecayFit:
    """Fit A μ^m to each column of ``signals``, by iteratively reweighted least squares.

    The errors come from the spread between the sequences of a length, and are never less than
    shot noise. Where the lengths cannot tell phases of μ apart, the smallest one is returned.

    Args:
        lengths: The length m of each circuit. Several circuits should share each length.
        signals: One row per circuit and one column per decay: the mean over the circuit's shots
            of an outcome of modulus 1, times its character. NaN leaves an entry out.
        shots: The number of shots of each circuit, or one number for all.
        excess: The least variance of a sequence beyond shot noise, by distinct length and decay.

    Raises:
        WeylError: If there are fewer than two distinct lengths.
    """
    points = _SignalsByLength(np.asarray(lengths), np.asarray(signals), np.asarray(shots))
    if len(points.lengths) < 2:
        raise WeylError(
            f"A decay needs data at two lengths or more, but got only {points.lengths.tolist()}."
        )
    m = points.lengths[:, None]
    variance = np.maximum(points.spread, points.shot_variance(points.means) + excess)
    amplitude, rate = _grid_search(m, points.means, points.counts / variance)
    for _ in range(FIT_STEPS):
        # Weights follow the fitted curve: weights from each point's own data would bias the fit.
        model = amplitude * rate**m
        smooth = points.smooth_variance(model, abs(rate) ** m)
        least = points.shot_variance(model) + excess
        gains = _gains(m, amplitude, rate, points.counts / np.maximum(smooth, least))
        step = (gains * (points.means - model)).sum(axis=1)
        # μ^m is linear in μ only over steps below 1 − |μ|, or 1 / m, so a step is half of that.
        damping = 1 / np.maximum(1, abs(step[1]) / (0.5 * abs(1 - abs(rate)) + 0.5 / m.max()))
        amplitude, rate = amplitude + damping * step[0], rate + damping * step[1]

    model = amplitude * rate**m
    variance = np.maximum(points.variance(model, smooth), points.shot_variance(model) + excess)
    errors = np.sqrt(variance / np.maximum(points.counts, 1e-12))
    chisq = (abs(points.means - model) ** 2 / errors**2).sum(axis=0)
    # A complex residual may lie along one axis: one degree of freedom is the safe count.
    dof = (points.counts > 0).sum(axis=0) - 2
    resolved = (abs(model) > RESOLVED * errors).sum(axis=0) >= 2
    bound = _largest_hidden_rate(m, abs(model), errors)
    clipped = rate * np.minimum(1, bound / (abs(rate) + 1e-300))
    rates = points.with_errors(rate, gains[1], variance) * resolved
    rates += Estimates.independent(clipped * ~resolved, bound / 2 * ~resolved)
    sampling = Sampling(points.counts, points.shots, excess + 0 * points.counts)
    return DecayFit(
        rates, amplitude, chisq, dof, resolved, points.lengths, points.means, errors, sampling
    )


def spread_of(lengths: NDArray, signals: NDArray, shots: NDArray, among: NDArray) -> Spread:
    """Return the scatter of signals as for :func:`fit_decays`, at each of the lengths ``among``."""
    points = _SignalsByLength(lengths, signals, shots, among)
    return Spread(points.spread, points.shot_variance(points.means), points.counts)


def mean_signal(signals: NDArray, shots: NDArray) -> Estimates:
    """Return the mean of each column, for circuits that all have one length."""
    points = _SignalsByLength(np.zeros(len(signals), dtype=int), signals, shots)
    variance = points.variance(points.means, points.shot_variance(points.means))
    return points.with_errors(points.means[0], np.ones_like(variance), variance)


class _SignalsByLength:
    """The count, mean and sample variance (``spread``) of the signals, with a row per length."""

    def __init__(
        self, lengths: NDArray, signals: NDArray, shots: NDArray, among: NDArray | None = None
    ) -> None:
        self.lengths = np.unique(lengths) if among is None else among
        self._index = np.searchsorted(self.lengths, lengths)
        member = (self._index == np.arange(len(self.lengths))[:, None]).astype(float)
        present = ~np.isnan(signals)
        self.counts = member @ present
        self._divisor = np.maximum(self.counts, 1)
        self.means = member @ np.where(present, signals, 0) / self._divisor
        self._deviations = np.where(present, signals - self.means[self._index], 0)
        self._squares = member @ abs(self._deviations) ** 2
        self.spread = self._squares / np.maximum(self.counts - 1, 1)
        inverse = member @ (present / np.broadcast_to(shots, lengths.shape)[:, None])
        self.shots = self._divisor / np.where(self.counts > 0, inverse, 1)

    def shot_variance(self, model: NDArray) -> NDArray:
        """Return the shot noise of one sequence whose mean signal is ``model``."""
        return shot_variance(model, self.shots, self._divisor)

    def smooth_variance(self, model: NDArray, survival: NDArray) -> NDArray:
        """Return shot noise plus s (1 − |μ|^2m)², with s fitted to the spread of all lengths.

        Under a coherent error a sequence gives cos φ, where φ is a random walk. For normal φ with
        the mean signal |μ|^m, the variance of cos φ is (1 − |μ|^2m)² / 2. A sample variance v has
        the variance 2 v² / (n − 1), which gives the weights of the fit.
        """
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
        return sequence_variance(self.shot_variance(model), spread, self.counts)

    def with_errors(self, values: NDArray, gains: NDArray, variance: NDArray) -> Estimates:
        """Return estimates whose derivatives by each length's mean are ``gains``.

        The circuits' deviations give the correlations, and are scaled to the assumed ``variance``.
        Where they vanish, that variance is an independent error.
        """
        stds = gains * np.sqrt(variance / self._divisor) * (self.counts > 0)
        flat = shows_no_spread(self.spread, variance)
        scale = stds / np.sqrt(np.where(flat, np.inf, self._squares))
        shared = Estimates(0 * values, {CIRCUITS: self._deviations * scale[self._index]})
        return shared + Estimates.independent(values, np.linalg.norm(stds * flat, axis=0))


def _grid_search(m: NDArray, means: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return the best amplitude and rate on a grid, as the start of the fit."""
    # The moduli run from a loss of 1% at the longest length to a loss of 99% in a single step.
    moduli = np.exp(-np.geomspace(0.01 / m.max(), 5, GRID_POINTS))
    phases = [_phase(m, means, weights)] if np.iscomplexobj(means) else [1.0, -1.0]
    best: NDArray = np.full(means.shape[1], -1.0)
    amplitude, rate = np.zeros_like(means[0]), np.zeros_like(means[0])
    for phase in phases:
        curves = moduli[:, None] ** m.T
        overlap = curves @ (weights * means * np.conj(phase**m))
        norm = curves**2 @ weights + 1e-300
        # A true amplitude is at most 1. Capping the start at 1.5 leaves room for shot noise, and
        # rules out steep curves through a few noisy points.
        height = overlap / np.maximum(norm, abs(overlap) / 1.5)
        score = 2 * (height.conj() * overlap).real - abs(height) ** 2 * norm
        pick = score.argmax(axis=0), np.arange(len(best))
        better = score[pick] > best + 1e-9 * abs(best)
        best = np.where(better, score[pick], best)
        amplitude = np.where(better, height[pick], amplitude)
        rate = np.where(better, moduli[pick[0]] * phase, rate)
    return amplitude, rate


def _phase(m: NDArray, means: NDArray, weights: NDArray) -> NDArray:
    """Unwrap the phase of μ from one length to the next.

    A mean that is three standard errors from zero has its phase within a third of a radian, which
    is enough to count the turns. Weaker means are passed over.
    """
    phase = np.zeros(means.shape[1])
    for k in range(1, len(m)):
        span = m[k] - m[0]
        turn = np.angle(means[k] * means[0].conj() * np.exp(-1j * phase * span))
        phase += np.where(abs(means[k]) ** 2 * weights[k] > 3**2, turn / span, 0)
    return np.exp(1j * phase)


def _gains(m: NDArray, amplitude: NDArray, rate: NDArray, weights: NDArray) -> NDArray:
    """Return (J†WJ)⁻¹ J†W: the derivatives of the fitted A and μ by each length's mean."""
    jacobian = np.stack([rate**m, amplitude * m * rate ** np.maximum(m - 1, 0)])
    weighted = jacobian.conj() * weights
    normal = np.einsum("alk,blk->kab", weighted, jacobian)
    normal += np.eye(2) * (1e-12 * abs(normal) + 1e-9)
    return np.einsum("kab,blk->alk", np.linalg.inv(normal), weighted)


def _largest_hidden_rate(m: NDArray, model: NDArray, errors: NDArray) -> NDArray:
    """Return the largest |μ| that could leave no resolved signal past the first length.

    That is the |μ| whose signal lies one standard error above the threshold at some length.
    """
    ratio = np.minimum((RESOLVED + 1) * errors[1:] / np.maximum(model[0], 1e-12), 1)
    return (ratio ** (1 / (m[1:] - m[0]))).min(axis=0)
