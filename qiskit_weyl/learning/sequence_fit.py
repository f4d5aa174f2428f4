"""The noise of a non-Clifford gate, fitted to the outcome of each sequence.

The mean over sequences decays as μ^m with |μ| far below 1, and is gone before the noise shows.
But each sequence is known, so its outcome can be predicted, and that signal lasts as long as the
noise allows. The model is a coherent rotation followed by Pauli noise. Whatever else the noise
holds has a random sign under the twirl, and only widens the residuals that set the error bars.
"""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.learning.blocks import Block
from qiskit_weyl.learning.calibration import TwirlNoise
from qiskit_weyl.learning.cliffords import local_transfer
from qiskit_weyl.learning.estimates import Estimates, GateFit
from qiskit_weyl.learning.observations import Observations, subsets
from qiskit_weyl.learning.paths import block_paulis
from qiskit_weyl.learning.rotations import rotation


def fit_sequences(seen: Observations, block: Block, twirl_noise: TwirlNoise) -> GateFit:
    """Return the fidelities and coherent angles of one block."""
    model = _Model(seen, block, twirl_noise)
    size, point = len(block.transfer), model.start.copy()
    # Each length starts from the fit to the shorter ones, which keeps clear of false minima.
    for longest in np.unique(model.lengths)[min(2, len(set(model.lengths)) - 1) :]:
        point = _minimize(model, point, model.lengths <= longest)

    everything = np.ones(len(model.rows), dtype=bool)
    predicted, jacobian = model.predict(point, everything)
    residuals, shot = model.observed - predicted, model.shot_variance(predicted, everything)
    weights = _weights(residuals, shot, model.lengths)
    inverse = np.linalg.inv(_normal(model, jacobian, weights))
    gains = (jacobian * weights[..., None]) @ inverse
    leverage = np.minimum((gains * jacobian).sum(axis=-1), 0.9)
    errors = _honest(residuals / (1 - leverage), shot, model.groups)
    influence = np.zeros((len(seen), len(point)))
    influence[model.rows] = np.einsum("csp,cs->cp", gains, errors)
    for position, rates in model.twirl_rates.items():
        # Twirl noise enters the sequences of a setting exactly as the gate's Pauli noise does.
        own = model.settings == position
        response = np.einsum("csp,csi->ip", gains[own], jacobian[own][..., :size] * point[:size])
        influence += rates.influence @ response
    influence = np.vstack([influence, inverse / model.widths[:, None]])

    damping, angles = point[:size], point[size : 2 * size]
    matrix, slopes = rotation(angles)
    gradient = np.zeros((size, len(point)))
    gradient[1:, :size] = np.diag(matrix.diagonal())[1:]
    gradient[:, size : 2 * size] = np.einsum("aii,i->ia", slopes, damping)
    fidelities = Estimates(damping * matrix.diagonal(), influence @ gradient.T)
    # What the model leaves unexplained must be small beside the signal at the shortest lengths.
    short = model.lengths <= np.unique(model.lengths)[min(2, len(set(model.lengths)) - 1)]
    misfit = (residuals**2 - shot)[short].mean()
    sound = misfit < 0.02 + 5 * shot[short].mean() / np.sqrt(short.sum())
    sound &= twirl_noise.failed.isdisjoint(block.sites)
    good = sound & (fidelities.std < 0.05) & (np.abs(fidelities.values) > 0.5)
    return GateFit(
        fidelities,
        np.ones(size, dtype=bool),
        good,
        float((residuals**2 / shot).sum()),
        int(residuals.size - leverage.sum()),
        angles=Estimates(point, influence)[size : 2 * size],
    )


class _Model:
    """Predicts each sequence's parities.

    The parameters are the Pauli noise's eigenvalues, the angles, the readout's contrast for each
    Pauli, and the polarisation of each prepared qubit. Weak priors hold those that the data do not.
    """

    def __init__(self, seen: Observations, block: Block, twirl_noise: TwirlNoise) -> None:
        settings = dict(seen.design.of_kind("decay"))
        sites, size = list(block.sites), len(block.transfer)
        self.rows = np.flatnonzero(np.isin(seen.settings, list(settings)))
        self.lengths, self.settings = seen.lengths[self.rows], seen.settings[self.rows]
        self.groups = self.lengths * len(seen.design.settings) + self.settings
        self.observed = np.column_stack([seen.parity(s)[self.rows] for s in subsets(sites)])
        self.twirl_rates = {k: twirl_noise.on(block.sites, s) for k, s in settings.items()}
        self.start = np.repeat([1.0, 0, 1, 1], [size, size, size, len(sites)])
        self.widths = np.repeat([1, 0.3, 1, 0.05], [size, size, size, len(sites)])
        self.widths[[0, size, 2 * size]] = 1e-9
        self._gate, self._shots = block.transfer, seen.shots[self.rows, None]
        self._characters = 1.0 - 2 * commutation_exponents(2, len(sites))
        places = 4 ** np.arange(len(sites))
        self._twirls = [seen.twirls[row].paulis[:, sites] @ places for row in self.rows]
        measured = {k: block_paulis(block, setting) for k, setting in settings.items()}
        after = {
            k: local_transfer(s.on(sites).insertion) * np.exp(-self.twirl_rates[k].values)
            for k, s in settings.items()
        }
        self._paulis = np.array([measured[k] for k in self.settings])
        self._after = np.array([after[k] for k in self.settings])

    def shot_variance(self, predicted: NDArray, chosen: NDArray) -> NDArray:
        shots = self._shots[chosen]
        return (np.maximum(1 - predicted**2, 0) + 1 / shots) / shots

    def predict(self, point: NDArray, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Return the parities of the chosen circuits, and their derivatives by the parameters."""
        values = np.zeros(self.observed.shape)
        jacobian = np.zeros((*values.shape, len(point)))
        for length in np.unique(self.lengths[chosen]):
            rows = np.flatnonzero(chosen & (self.lengths == length))
            values[rows], jacobian[rows] = self._predict_length(point, rows)
        return values[chosen], jacobian[chosen]

    def _predict_length(self, point: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        size = len(self._gate)
        damping, angles, contrast, polarisation = np.split(point, [size, 2 * size, 3 * size])
        matrix, slopes = rotation(angles)
        step = self._after[rows] @ (damping[:, None] * matrix @ self._gate)
        signs = self._characters[np.array([self._twirls[row] for row in rows]).T]
        paulis = self._paulis[rows]
        picks = np.eye(size)[paulis]
        prepared = reduce(np.kron, [np.array([1, s]) for s in polarisation[::-1]])[1:]
        states = np.zeros(signs.shape)
        states[0] = signs[0] * (prepared @ picks + np.eye(size)[0])
        for k in range(1, len(signs)):
            states[k] = signs[k] * (step @ states[k - 1, :, :, None])[..., 0]
        # The observables run backwards; their outer products with the states give the derivative.
        backward = np.zeros((len(signs), *picks.shape))
        observable = picks * contrast
        for k in reversed(range(len(signs))):
            backward[k] = observable * signs[k, :, None]
            observable = backward[k] @ step
        by_step = backward[1:].transpose(1, 2, 3, 0) @ states[:-1].transpose(1, 0, 2)[:, None]
        by_noise = self._after[rows].transpose(0, 2, 1)[:, None] @ by_step @ self._gate.T
        by_prepared = backward[0] @ picks.transpose(0, 2, 1) * prepared
        holds = np.arange(1, len(prepared) + 1)[:, None] >> np.arange(len(polarisation)) & 1
        final = picks * states[-1, :, None]
        parts = [
            (by_noise * matrix).sum(axis=-1),
            np.tensordot(by_noise * damping[:, None], slopes, ((2, 3), (1, 2))),
            final,
            by_prepared @ holds / polarisation,
        ]
        return final @ contrast, np.concatenate(parts, axis=-1)


def _minimize(model: _Model, point: NDArray, chosen: NDArray) -> NDArray:
    """Take Gauss-Newton steps, with the weights renewed after each and halving those that fail."""
    observed = model.observed[chosen]
    predicted, jacobian = model.predict(point, chosen)
    for _ in range(30):
        shot = model.shot_variance(predicted, chosen)
        weights = _weights(observed - predicted, shot, model.lengths[chosen])
        pull = np.einsum("csp,cs->p", jacobian, weights * (observed - predicted))
        pull += (model.start - point) / model.widths**2
        step = np.linalg.solve(_normal(model, jacobian, weights), pull)
        if step @ pull < 0.01:
            break
        cost = _cost(model, point, observed - predicted, weights)
        for scale in 0.5 ** np.arange(8):
            trial = point + scale * step
            # Eigenvalues far above 1 would overflow in a long sequence.
            size = len(model.twirl_rates[model.settings[0]].values)
            limit = 1 + 3 / max(model.lengths.max(), 1)
            trial[:size] = np.clip(trial[:size], -limit, limit)
            attempt = model.predict(trial, chosen)
            if _cost(model, trial, observed - attempt[0], weights) < cost:
                point, (predicted, jacobian) = trial, attempt
                break
        else:
            break
    return point


def _cost(model: _Model, point: NDArray, residuals: NDArray, weights: NDArray) -> float:
    return (weights * residuals**2).sum() + (((point - model.start) / model.widths) ** 2).sum()


def _normal(model: _Model, jacobian: NDArray, weights: NDArray) -> NDArray:
    flat = jacobian.reshape(-1, len(model.start))
    return (flat.T * weights.ravel()) @ flat + np.diag(model.widths**-2.0)


def _weights(residuals: NDArray, shot: NDArray, lengths: NDArray) -> NDArray:
    """Weigh by shot noise plus each length's unexplained spread, and no outcome overwhelmingly."""
    variance = shot + 0.02 * shot.max()
    for length in np.unique(lengths):
        own = lengths == length
        variance[own] += max((residuals[own] ** 2 - shot[own]).mean(), 0)
    return 1 / variance


def _honest(residuals: NDArray, shot: NDArray, groups: NDArray) -> NDArray:
    """Return the residuals, scaled up in any group of like circuits that falls below shot noise."""
    # A trace of shot noise stands in for residuals that vanish because no error was ever seen.
    signs = np.random.default_rng(0).choice([-1, 1], residuals.shape)
    errors = residuals + 0.01 * signs * np.sqrt(shot)
    for group in np.unique(groups):
        own = groups == group
        ratio = (errors[own] ** 2).sum(axis=0) / shot[own].sum(axis=0)
        errors[own] /= np.sqrt(np.minimum(ratio, 1))
    return errors
