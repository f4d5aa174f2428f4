"""Fits to the outcome of each sequence, rather than to their mean.

For a non-Clifford gate the mean decays as μ^m with |μ| far below 1, and is gone before the noise
shows. But each sequence is known, so its outcome can be predicted, and that signal lasts as long
as the noise allows. The model is a coherent rotation, Pauli noise and amplitude damping. Whatever
else the noise holds has a random sign under the twirl, and only widens the residuals that set the
error bars.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import Block
from qiskit_weyl.learning.fitting.calibration import TwirlNoise
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.rotations import rotation
from qiskit_weyl.learning.fitting.sequence_model import SequenceModel
from qiskit_weyl.learning.statistics.decays import trusted_variance
from qiskit_weyl.learning.statistics.estimates import Estimates, GateFit


def fit_sequences(seen: Observations, block: Block, twirl_noise: TwirlNoise) -> GateFit:
    """Return the noise of a non-Clifford block."""
    model = SequenceModel(seen, block, twirl_noise)
    size, point, parts = len(block.transfer), model.start, model.parts
    # Each length starts from the fit to the shorter ones, which keeps clear of false minima.
    lengths = np.unique(model.lengths)
    stages = lengths[min(2, len(lengths) - 1) :]
    for longest in stages:
        point = _minimize(model, point, longest)
    predicted, jacobian = model.predict(point)
    gains, influence = _errors(seen, model, predicted, jacobian, model.widths)
    for position, rates in model.twirl_rates.items():
        # Twirl noise enters the sequences of a setting exactly as the gate's Pauli noise does.
        own = model.settings == position
        response = np.einsum("csp,csi->ip", gains[own], (jacobian[own] * point)[..., :size])
        influence[: len(seen)] += rates.influence @ response

    matrix, slopes = rotation(point[parts.angles])
    gradient = np.zeros((size, len(point)))
    gradient[1:, parts.eigenvalues] = np.diag(matrix.diagonal())[1:]
    gradient[:, parts.angles] = np.einsum("aii,i->ia", slopes, point[parts.eigenvalues])
    fidelities = Estimates(point[parts.eigenvalues] * matrix.diagonal(), influence @ gradient.T)

    # What the model leaves unexplained must be small beside the signal at the shortest lengths.
    squares, shot = (model.observed - predicted) ** 2, model.shot_variance(predicted)
    short = model.lengths <= stages[0]
    sound = (squares - shot)[short].mean() < 0.02 + 5 * shot[short].mean() / np.sqrt(short.sum())
    sound &= twirl_noise.failed.isdisjoint(block.sites)
    return GateFit(
        fidelities,
        learnable=np.ones(size, dtype=bool),
        good=sound & (fidelities.std < 0.1) & (np.abs(fidelities.values) > 0.5),
        chisq=float((squares / shot).sum()),
        dof=int(squares.size - (gains * jacobian).sum()),
        angles=Estimates(point, influence)[parts.angles],
        damping=Estimates(point, influence)[parts.damping] if size > 4 else None,
    )


def fit_damping(
    seen: Observations, block: Block, twirl_noise: TwirlNoise, fidelities: NDArray
) -> Estimates:
    """Return the amplitude damping of each qubit of a Clifford block.

    Twirling hides the drift towards |0⟩ from the mean, but each sequence feels it with signs that
    are known. It is a linear regression on what the fidelities leave unexplained.
    """
    model = SequenceModel(seen, block, twirl_noise)
    point, parts = model.start.copy(), model.parts
    point[parts.eigenvalues] = np.clip(fidelities, -1.05, 1.05)
    ideal = model.predict(point, 0)[1][..., parts.contrast]
    sums = np.einsum("csp,cs->p", ideal, model.observed[model.lengths == 0])
    point[parts.contrast] = sums / np.maximum((ideal**2).sum(axis=(0, 1)), 1)
    predicted, jacobian = model.predict(point)
    slopes, widths = jacobian[..., parts.damping], model.widths[parts.damping]
    damping = np.zeros(len(widths))
    # The second pass takes the damping itself out of the residuals that set the error bars.
    for _ in range(2):
        gains, influence = _errors(seen, model, predicted + slopes @ damping, slopes, widths)
        damping = np.einsum("csp,cs->p", gains, model.observed - predicted)
    return Estimates(damping, influence)


def _errors(
    seen: Observations, model: SequenceModel, predicted: NDArray, jacobian: NDArray, widths: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the derivatives of the parameters by the parities, and their influence."""
    residuals, shot = model.observed - predicted, model.shot_variance(predicted)
    weights = _weights(residuals, shot, model.lengths)
    inverse = np.linalg.inv(_normal(jacobian, weights, widths))
    gains = (jacobian * weights[..., None]) @ inverse
    # A point pulls the fit towards itself, which makes its residual too small.
    errors = residuals / np.sqrt(1 - np.minimum((gains * jacobian).sum(axis=-1), 0.9))
    # A trace of shot noise stands in for residuals that vanish because no error was ever seen.
    errors += 0.01 * np.random.default_rng(0).choice([-1, 1], shot.shape) * np.sqrt(shot)
    groups = model.lengths * len(seen.design.settings) + model.settings
    for own in groups == np.unique(groups)[:, None]:
        ratio = (errors[own] ** 2).sum(axis=0) / shot[own].sum(axis=0)
        errors[own] *= np.sqrt(trusted_variance(1.0, ratio, own.sum()) / ratio)
    influence = np.zeros((len(seen), len(widths)))
    influence[model.rows] = np.einsum("csp,cs->cp", gains, errors)
    return gains, np.vstack([influence, inverse / widths[:, None]])


def _minimize(model: SequenceModel, point: NDArray, longest: int) -> NDArray:
    """Take Gauss-Newton steps, with the weights renewed after each and halving those that fail."""
    chosen = model.lengths <= longest
    observed, eigenvalues = model.observed[chosen], model.parts.eigenvalues
    # Eigenvalues far above 1 would overflow in a long sequence.
    limit = 1 + 3 / max(longest, 1)

    def cost(point: NDArray, predicted: NDArray) -> float:
        prior = (point - model.start) / model.widths
        return (weights * (observed - predicted) ** 2).sum() + prior @ prior

    def clipped(point: NDArray) -> NDArray:
        point = point.copy()
        point[eigenvalues] = np.clip(point[eigenvalues], -limit, limit)
        return point

    point = clipped(point)
    predicted, jacobian = model.predict(point, longest)
    for _ in range(30):
        shot = model.shot_variance(predicted, longest)
        weights = _weights(observed - predicted, shot, model.lengths[chosen])
        pull = np.einsum("csp,cs->p", jacobian, weights * (observed - predicted))
        pull += (model.start - point) / model.widths**2
        step = np.linalg.solve(_normal(jacobian, weights, model.widths), pull)
        if step @ pull < 0.01:
            break
        for scale in 0.5 ** np.arange(8):
            trial = clipped(point + scale * step)
            attempt = model.predict(trial, longest)
            if cost(trial, attempt[0]) < cost(point, predicted):
                point, (predicted, jacobian) = trial, attempt
                break
        else:
            break
    return point


def _normal(jacobian: NDArray, weights: NDArray, widths: NDArray) -> NDArray:
    flat = jacobian.reshape(-1, len(widths))
    return (flat.T * weights.ravel()) @ flat + np.diag(widths**-2.0)


def _weights(residuals: NDArray, shot: NDArray, lengths: NDArray) -> NDArray:
    """Weigh by shot noise plus each length's unexplained spread, and no outcome overwhelmingly."""
    variance = shot + 0.02 * shot.max()
    for own in lengths == np.unique(lengths)[:, None]:
        variance[own] += max((residuals[own] ** 2 - shot[own]).mean(), 0)
    return 1 / variance
