"""Each qubit's readout error, from the circuits of length 0."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import Z
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.preparation import Preparation
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.decays import mean_signal
from qiskit_weyl.learning.statistics.variances import shot_variance
from qiskit_weyl.noise.parts import Readout, readout_matrix


class ReadoutFit(NamedTuple):
    """A qubit's mean result is b ± c when it is meant to start in |0⟩ or |1⟩.

    Attributes:
        contrast: c, which holds the errors of both preparation and readout.
        bias: b.
        std: The standard error of c ± b, without their correlation.
        covariance: That of c and b.
    """

    contrast: float
    bias: float
    std: float
    covariance: NDArray

    @property
    def ceiling(self) -> float:
        """The greatest −log polarisation of the prepared state that leaves both flips positive."""
        return float(np.log(max(1 - abs(self.bias), 1e-6) / max(self.contrast, 1e-6)))

    def readout(self, preparation: Preparation) -> Readout:
        """Return the flips (1 − c / s ∓ b) / 2, for a state prepared with the polarisation s."""
        scale = np.exp(preparation.rate)
        flips = np.clip((1 - self.contrast * scale + np.array([-1, 1]) * self.bias) / 2, 0, 1)
        std = scale * np.hypot(self.std, self.contrast * preparation.uncertainty) / 2
        return Readout(readout_matrix(*flips), np.full(2, std))

    def flip_covariance(self, preparation: Preparation) -> NDArray:
        """Return the covariance of the two flips. They share c, which is known less well than b."""
        scale = np.exp(preparation.rate)
        slopes = np.array([[scale, 1], [scale, -1]]) / 2
        prepared = np.diag([(self.contrast * preparation.uncertainty) ** 2, 0])
        return slopes @ (self.covariance + prepared) @ slopes.T


def fit_readout(data: Observations, twirl_noise: TwirlNoise) -> dict[int, ReadoutFit]:
    """Return the fit for each qubit that was prepared in Z."""
    signals = np.column_stack([data.spam_signal([q], Z) for q in range(data.design.num_qubits)])
    contrasts = mean_signal(signals, data.shots)
    shots, fits = data.shots[data.lengths == 0].sum(), {}
    for site in np.flatnonzero(~np.isnan(signals).all(axis=0)).tolist():
        # The random Pauli that chose the state is a noisy twirl layer too.
        contrast = contrasts.values[site] * np.exp(twirl_noise.on([site]).values[Z])
        std = np.sqrt(contrasts.std[site] ** 2 + max(1 - contrast**2, 0) / shots)
        covariance = _covariance(contrast, data.bias[site], contrasts.std[site], shots)
        fits[site] = ReadoutFit(contrast, data.bias[site], std, covariance)
    return fits


def _covariance(contrast: float, bias: float, contrast_std: float, shots: int) -> NDArray:
    """Return the covariance of c and b, if b comes from these shots and c from some of them.

    The results for the two states have the variances 1 − (b ± c)², and half of their difference,
    −2bc, is the covariance for one shot. While both flips are positive, it is below b's variance.
    """
    variance = float(shot_variance(np.array(contrast), shots))
    limit = max(1 - contrast**2, 0) / shots
    shared = np.clip(-2 * bias * contrast / shots, -limit, limit)
    return np.array([[max(contrast_std**2, variance), shared], [shared, variance]])


def pool_readout(fits: Sequence[ReadoutFit]) -> ReadoutFit:
    """Average one qubit's fits, before any flip is clipped at zero."""
    contrasts, biases, stds, covariances = map(np.array, zip(*fits, strict=True))
    std, covariance = float(np.linalg.norm(stds)) / len(fits), covariances.mean(axis=0) / len(fits)
    return ReadoutFit(contrasts.mean(), biases.mean(), std, covariance)
