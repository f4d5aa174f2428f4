"""Each qubit's readout error, from the circuits of length 0."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_weyl.learning.design.cliffords import Z
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.preparation import Preparation
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.decays import mean_signal
from qiskit_weyl.noise.parts import Readout, readout_matrix


class ReadoutFit(NamedTuple):
    """A qubit's mean result is b ± c when it is meant to start in |0⟩ or |1⟩.

    Attributes:
        contrast: c, which holds the errors of both preparation and readout.
        bias: b.
        std: The standard error of c ± b.
    """

    contrast: float
    bias: float
    std: float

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


def fit_readout(data: Observations, twirl_noise: TwirlNoise) -> dict[int, ReadoutFit]:
    """Return the fit for each qubit that was prepared in Z."""
    signals = np.column_stack([data.spam_signal([q], Z) for q in range(data.design.num_qubits)])
    contrasts = mean_signal(signals, data.shots)
    shots, fits = data.shots[data.lengths == 0].sum(), {}
    for site in np.flatnonzero(~np.isnan(signals).all(axis=0)).tolist():
        # The random Pauli that chose the state is a noisy twirl layer too.
        contrast = contrasts.values[site] * np.exp(twirl_noise.on([site]).values[Z])
        std = np.sqrt(contrasts.std[site] ** 2 + max(1 - contrast**2, 0) / shots)
        fits[site] = ReadoutFit(contrast, data.bias[site], std)
    return fits


def pool_readout(fits: Sequence[ReadoutFit]) -> ReadoutFit:
    """Average one qubit's fits, before any flip is clipped at zero."""
    contrasts, biases, stds = np.array(fits).T
    return ReadoutFit(contrasts.mean(), biases.mean(), float(np.linalg.norm(stds)) / len(fits))
