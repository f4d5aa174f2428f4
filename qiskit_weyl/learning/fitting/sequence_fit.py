"""Fits to the outcome of each sequence, rather than to their mean.

For a non-Clifford gate the mean decays as μ^m with |μ| far below 1, and is gone before the noise
shows. But each sequence is known, so its outcome can be predicted, and that signal lasts as long
as the noise allows. The model is a coherent rotation, Pauli noise and amplitude damping. Whatever
else the noise holds has a random sign under the twirl, and only widens the residuals that set the
error bars.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import Z
from qiskit_weyl.learning.fitting.gate_noise import GateFit, rotation
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.preparation import Preparation
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.fitting.sequence_model import SequenceModel
from qiskit_weyl.learning.statistics.estimates import CIRCUITS, RESOLVED, Estimates
from qiskit_weyl.learning.statistics.regression import bonferroni, chisq_p_value
from qiskit_weyl.learning.statistics.variances import sequence_variance, shows_no_spread

# At the shortest lengths the model may miss the parities by this mean square, an RMS of 14% of the
# full signal. It is no test of the model, which leaves out much: it detects a fit that went astray.
_TOLERATED_MISFIT = 0.02
# A polarisation counts as measured below this error, where its prior has under 3% of the weight.
_INFORMATIVE = 0.05


def fit_sequences(
    data: Observations, block: GateBlock, twirl_noise: TwirlNoise
) -> tuple[GateFit, dict[int, Preparation]]:
    """Return the noise of a non-Clifford block, and what it says of its qubits' preparation."""
    model = SequenceModel(data, block, twirl_noise)
    size, point, parts = len(block.transfer), model.start, model.parts
    # Each length starts from the fit to the shorter ones, which keeps clear of false minima.
    lengths = np.unique(model.lengths)
    stages = lengths[min(2, len(lengths) - 1) :]
    for longest in stages:
        point = _minimize(model, point, longest)
    predicted, jacobian = model.predict(point)
    gains, errors = _sandwich(data, model, predicted, jacobian, model.widths)
    for position, rates in model.twirl_rates.items():
        # Twirl noise enters the sequences of a setting exactly as the gate's Pauli noise does.
        own = model.settings == position
        response = np.einsum("csp,csi->pi", gains[own], (jacobian[own] * point)[..., :size])
        errors += rates.mapped(response)
    parameters = errors.with_values(point)

    matrix, slopes = rotation(point[parts.angles])
    gradient = np.zeros((size, len(point)))
    gradient[1:, parts.eigenvalues] = np.diag(matrix.diagonal())[1:]
    gradient[:, parts.angles] = np.einsum("aii,i->ia", slopes, point[parts.eigenvalues])
    fidelities = errors.mapped(gradient).with_values(point[parts.eigenvalues] * matrix.diagonal())

    squares, shot = (model.observed - predicted) ** 2, model.shot_variance(predicted)
    short = model.lengths <= stages[0]
    # Shot noise moves the mean of n squares by √(2/n) of itself, so this allows 3.5 such errors.
    chance = 5 * shot[short].mean() / np.sqrt(short.sum())
    sound = (squares - shot)[short].mean() < _TOLERATED_MISFIT + chance
    sound &= twirl_noise.failed.isdisjoint(block.sites)
    # A circuit's parities share their shots, so each parity has a χ² of its own over the circuits.
    chisq, dof = (squares / shot).sum(axis=0), len(squares) - (gains * jacobian).sum(axis=(0, 2))
    gate = GateFit(
        _at_most_one(fidelities),
        learnable=np.ones(size, dtype=bool),
        # An error bar of 0.1 is as large as the error of any usable gate. Below a fidelity of
        # 0.5, half of the signal is gone at each step and the search is not reliable.
        good=sound & (fidelities.std < 0.1) & (np.abs(fidelities.values) > 0.5),
        reduced_chisq=float(chisq.sum() / max(int(dof.sum()), 1)),
        p_value=bonferroni(chisq_p_value(chisq, dof)),
        angles=parameters[parts.angles],
        damping=parameters[parts.damping] if size > 4 else None,
    )
    # Only a gate that moves the measured Paulis between qubits tells preparation from readout.
    if size == 4 or not gate.all_good:
        return gate, {}
    rates = -parameters[parts.polarisation].at_least(1e-3).log()
    rates -= twirl_noise.on(block.sites)[[Z, 4 * Z]]
    shown = enumerate(map(Preparation, rates.values.tolist(), rates.std.tolist()))
    return gate, {k: estimate for k, estimate in shown if estimate.std < _INFORMATIVE}


def _at_most_one(fidelities: Estimates) -> Estimates:
    """Bring fidelities far above 1 back to it, and move the others as their correlations say.

    A gate that is nearly a Clifford nearly has its gauge freedom, so that the data hardly tell
    some fidelities from their partners. An excess below the mean loss and its error is left alone,
    since clipping ordinary shot noise would bias the result.
    """
    values, covariance, mean = fidelities.values, fidelities.covariance, fidelities.mean()
    limit = 1 + abs(1 - mean.values[0]) + RESOLVED * mean.std[0]
    for _ in values:
        if values[worst := values.argmax()] <= limit:
            break
        pull = covariance[worst] / covariance[worst, worst]
        values = values - pull * (values[worst] - 1)
    return fidelities.with_values(np.minimum(values, limit))


def fit_damping(
    data: Observations,
    block: GateBlock,
    twirl_noise: TwirlNoise,
    fidelities: NDArray,
    preparation: Sequence[Preparation],
) -> Estimates:
    """Return the amplitude damping of each qubit of a Clifford block.

    Twirling hides the drift towards |0⟩ from the mean, but each sequence feels it with signs that
    are known. It is a linear regression on what the fidelities leave unexplained.
    """
    model = SequenceModel(data, block, twirl_noise)
    point, parts = model.start.copy(), model.parts
    point[parts.eigenvalues] = np.clip(fidelities, -1.05, 1.05)
    point[parts.polarisation] = [np.exp(-qubit.rate) for qubit in preparation]
    ideal = model.predict(point, 0)[1][..., parts.contrast]
    sums = np.einsum("csp,cs->p", ideal, model.observed[model.lengths == 0])
    point[parts.contrast] = sums / np.maximum((ideal**2).sum(axis=(0, 1)), 1)
    predicted, jacobian = model.predict(point)
    slopes, widths = jacobian[..., parts.damping], model.widths[parts.damping]
    damping = np.zeros(len(widths))
    # The second pass takes the damping itself out of the residuals that set the error bars.
    for _ in range(2):
        gains, errors = _sandwich(data, model, predicted + slopes @ damping, slopes, widths)
        damping = np.einsum("csp,cs->p", gains, model.observed - predicted)
    return errors.with_values(damping)


def _sandwich(
    data: Observations, model: SequenceModel, predicted: NDArray, jacobian: NDArray, widths: NDArray
) -> tuple[NDArray, Estimates]:
    """Return the derivatives G of the parameters by the parities, and the parameters' errors.

    G = W J N⁻¹, with the normal matrix N = JᵀWJ + diag(1 / widths²). A circuit's influence is G
    times its residuals, so the errors hold whether or not the weights W are right. The residuals of
    each setting and length are scaled to :func:`sequence_variance`.
    """
    residuals, shot = model.observed - predicted, model.shot_variance(predicted)
    weights = _weights(residuals, shot, model.lengths)
    inverse = np.linalg.inv(_normal(jacobian, weights, widths))
    gains = (jacobian * weights[..., None]) @ inverse
    # A point of leverage h pulls the fit towards itself, which shrinks its residual by √(1 − h).
    # The cap keeps the residual of a point that is met exactly from becoming 0 / 0.
    residuals /= np.sqrt(1 - np.minimum((gains * jacobian).sum(axis=-1), 0.9))
    flat = np.zeros(shot.shape, dtype=bool)
    groups = model.lengths * len(data.design.settings) + model.settings
    for own in groups == np.unique(groups)[:, None]:
        ratio = (residuals[own] ** 2).sum(axis=0) / shot[own].sum(axis=0)
        flat[own] = vanishing = shows_no_spread(ratio, 1.0)
        variance = sequence_variance(1.0, ratio, own.sum())
        residuals[own] *= np.sqrt(variance / np.where(vanishing, np.inf, ratio))
    zeros = np.zeros(len(widths))
    observed = Estimates(zeros, {CIRCUITS: np.einsum("csp,cs->cp", gains, residuals)})
    # Where no shot went wrong, the shot noise is an independent error of each parity.
    unobserved = Estimates(zeros, {object(): gains[flat] * np.sqrt(shot[flat])[:, None]})
    prior = Estimates.independent(zeros, 1 / widths).mapped(inverse)
    return gains, observed.among(model.rows, len(data)) + unobserved + prior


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
    # The limits on steps and halvings only end a search that does not converge.
    for _ in range(30):
        shot = model.shot_variance(predicted, longest)
        weights = _weights(observed - predicted, shot, model.lengths[chosen])
        pull = np.einsum("csp,cs->p", jacobian, weights * (observed - predicted))
        pull += (model.start - point) / model.widths**2
        step = np.linalg.solve(_normal(jacobian, weights, model.widths), pull)
        # This is the square of the step in standard errors, so a tenth of one ends the search.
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
    """Return the normal matrix JᵀWJ + diag(1 / widths²)."""
    flat = jacobian.reshape(-1, len(widths))
    return (flat.T * weights.ravel()) @ flat + np.diag(widths**-2.0)


def _weights(residuals: NDArray, shot: NDArray, lengths: NDArray) -> NDArray:
    """Return 1 / variance, for shot noise plus each length's unexplained spread.

    No weight is more than about 50 times another, since a parity that is predicted to be ±1 would
    otherwise rule the fit. That choice affects the precision, but not the honesty of the errors.
    """
    variance = shot + 0.02 * shot.max()
    for own in lengths == np.unique(lengths)[:, None]:
        variance[own] += max((residuals[own] ** 2 - shot[own]).mean(), 0)
    return 1 / variance
