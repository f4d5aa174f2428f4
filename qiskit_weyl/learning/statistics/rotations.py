"""The decay rates of one qubit that its sequences cannot rule out, given their random walks.

A coherent error turns the qubit by the vector θ in each step. The twirls flip the signs of its
components, so that to first order a sequence turns the prepared Pauli P by φ = |W θ|. The matrix W
holds the sums of those signs, and is known. Given the sequences, a signal is therefore

    A exp(−r m) cos |W θ| + shot noise,

where r ≥ 0 is the rate of the stochastic errors. Only the mean over all sequences decays with the
rate that is sought,

    ρ = r − log(1 − (1 − cos |θ|) (1 − θ_P² / |θ|²)).

Walks that happen to be short, or alike, show neither that mean nor a spread, and no error bar from
the spread can then be right. But the shot noise is normal however few the sequences are. So by
Wilks's theorem, the ρ of all (θ, A, r) whose −2 log L is within k² of the least form an interval
that holds the truth about as often as k standard errors do. It is wide just where the walks could
hide a rotation. The three Paulis share θ, and each has its own A and r.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from qiskit_weyl.learning.statistics.variances import shot_variance

#: The promise for an error bar: at most this share of the estimates err by so many bars.
MISS_RATE, MISS_BARS = 1e-3, 5.0
#: With this many sequences for each Pauli and length, their spread keeps that promise by itself.
#: ``benchmarks/learn_constants.py`` shows it.
ENOUGH_SEQUENCES = 16
#: The largest error in radians that is considered, which is a process infidelity of 4%. Some limit
#: must be assumed, since walks that are all zero hide any angle.
LARGEST_ANGLE = 0.4
# The grid of θ has the axes with whole components up to ``AXIS_STEPS``, and angles in this ratio.
# ``benchmarks/learn_constants.py`` shows how little a finer one changes.
AXIS_STEPS, ANGLE_RATIO = 3, 1.1


class WalkedDecay(NamedTuple):
    """The sequences that prepare one Pauli of a qubit, with a row for each.

    Attributes:
        axis: The component of θ that lies along that Pauli.
        lengths: Their lengths, of which two at least are distinct.
        signals: Their character-weighted signals.
        shots: Their numbers of shots.
        walks: The matrices from θ to their whole turn. Without the row ``axis``, these are W.
    """

    axis: int
    lengths: NDArray
    signals: NDArray
    shots: NDArray
    walks: NDArray


def least_errors(decays: Sequence[WalkedDecay], rates: NDArray) -> NDArray:
    """Return the error bars of which ``MISS_BARS`` reach every rate that is not ruled out.

    The interval is that of ``MISS_RATE``. As its k = 3.3 is less than ``MISS_BARS``, these bars
    are below the usual ones wherever the walks are a fair sample.

    Args:
        decays: The sequences of each Pauli that has data.
        rates: The estimates of their ρ.
    """
    counts = [np.unique(d.lengths[d.lengths > 0], return_counts=True)[1] for d in decays]
    if np.concatenate(counts).min() >= ENOUGH_SEQUENCES:
        return np.zeros(len(decays))
    axes, angles = _grid(max(decay.lengths.max() for decay in decays))
    deviances, stochastic, variances = np.stack([_fit(d, axes, angles) for d in decays], axis=-1)
    deviance = deviances.sum(axis=-1)
    # Damping, or a rotation too large for the first order, leaves a scatter that no θ explains. As
    # in quasi-likelihood, k² then grows by the least deviance for each degree of freedom. The
    # parameters are θ, and each Pauli's A and r.
    dof = sum(len(decay.lengths) - 2 for decay in decays) - 3
    scale = max(deviance.min() / max(dof, 1), 1)
    room = (scale * ndtri(MISS_RATE / 2) ** 2 - (deviance - deviance.min()))[..., None]
    # −2 log L is quadratic in r, which may use up the room that θ has left. Where θ leaves no mean
    # signal nothing bounds r, and it gets the same limit as the rotation.
    width = np.minimum(np.sqrt(np.maximum(room, 0) * variances), 1 - np.cos(LARGEST_ANGLE))
    across = 1 - axes[:, [decay.axis for decay in decays]] ** 2
    coherent = -np.log1p(-(1 - np.cos(angles))[:, None, None] * across)
    ends = coherent + np.maximum([stochastic - width, stochastic + width], 0)
    return (abs(ends - rates) * (room >= 0)).max(axis=(0, 1, 2)) / MISS_BARS


def _grid(length: int) -> tuple[NDArray, NDArray]:
    """Return unit vectors, one of each ± pair, and angles from a mean loss of 1e-4 at ``length``.

    The walks are whole numbers, so the axes to which they are blind have whole components too.
    """
    steps = range(-AXIS_STEPS, AXIS_STEPS + 1)
    axes = np.array([axis for axis in product(steps, repeat=3) if axis > (0, 0, 0)])
    axes = axes[np.gcd.reduce(axes, axis=1) == 1]
    count = np.log(LARGEST_ANGLE / np.sqrt(2e-4 / length)) / np.log(ANGLE_RATIO)
    angles = LARGEST_ANGLE / ANGLE_RATIO ** np.arange(count)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True), np.append(angles, 0)


def _cosines(decay: WalkedDecay, axes: NDArray, angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and the variance of cos φ, with a row for each sequence and a column a θ.

    The walks give φ only up to an error, which is taken as normal with a variance δ² of two parts.
    The next order in θ is half the sum of m² / 2 cross products, and for random directions a
    component of each has the mean square 2 θ⁴ / 9. That gives m² θ⁴ / 36. And the true θ lies
    anywhere in a cell of the grid, which adds φ² / 12 times the squares of the cell's relative
    sides. Then cos φ has the mean exp(−δ² / 2) cos φ, and a variance of about δ² sin² φ + δ⁴ / 2,
    but no more than the ½ of a uniform angle.
    """
    walks = np.delete(decay.walks, decay.axis, axis=1)
    # Single precision is ample here, and makes the cosines several times as quick.
    turns = np.einsum(
        "sa,t->sta", np.linalg.norm(walks @ axes.T, axis=1).astype("f4"), angles.astype("f4")
    )
    cell = float(2 * np.pi / len(axes) + np.log(ANGLE_RATIO) ** 2) / 12
    order = (np.outer(decay.lengths, angles**2) ** 2 / 36).astype("f4")
    # From 20 on nothing is left of the mean, and the limit keeps its square from underflowing.
    blur = np.minimum(cell * turns**2 + order[..., None], 20).reshape(len(walks), -1)
    cosines = np.cos(turns).reshape(blur.shape)
    return cosines * np.exp(-blur / 2), np.minimum(blur * (1 - cosines**2 + blur / 2), 0.5)


def _fit(decay: WalkedDecay, axes: NDArray, angles: NDArray) -> NDArray:
    """Return the deviance, r and its variance for the best A and r ≥ 0, by angle and axis.

    The deviance is −2 log L, counted from a perfect fit under shot noise alone.
    Each length's height A exp(−r m) is a linear fit, and a line through their logarithms gives r.
    """
    lengths, index, counts = np.unique(decay.lengths, return_inverse=True, return_counts=True)
    by_length = (index == np.arange(len(lengths))[:, None]).astype("f4")
    means = by_length @ decay.signals / counts
    shot = shot_variance(means[index], decay.shots, counts[index]).astype("f4")[:, None]
    signals = decay.signals.astype("f4")[:, None]
    cosines, scatter = _cosines(decay, axes, angles)
    # The weights need the squared heights before the fit, and take them from the mean squares.
    squares = np.minimum(by_length @ signals**2 / (by_length @ cosines**2), 1)
    variances = shot + squares[index] * scatter
    weighted = cosines / variances
    overlaps = (by_length @ (weighted * signals)).astype(float)
    norms = (by_length @ (weighted * cosines)).astype(float)
    # A height that is not positive has no logarithm, and next to no weight.
    heights = np.maximum(overlaps / norms, 1e-6)
    precisions, m = norms * heights**2, lengths[:, None]
    centred = m - np.average(m + 0 * precisions, axis=0, weights=precisions)
    variance = 1 / (precisions * centred**2).sum(axis=0)
    rate = np.maximum(-variance * (precisions * centred * np.log(heights)).sum(axis=0), 0)
    survival = np.exp(-rate * (m - m[0]))
    amplitude = np.maximum((survival * overlaps).sum(axis=0), 0) / (survival**2 * norms).sum(axis=0)
    model = (amplitude * survival).astype("f4")[index] * cosines
    chisq = ((signals - model) ** 2 / variances).sum(axis=0)
    deviance = chisq + np.log(variances / shot).sum(axis=0)
    return np.reshape([deviance, rate, variance], (3, len(angles), len(axes)))
