"""The outcome of each sequence on one block, as a function of the block's noise."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import local_transfer
from qiskit_weyl.learning.design.design import subsets
from qiskit_weyl.learning.fitting.gate_noise import damping_terms, rotation
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.variances import shot_variance


class _ParameterSlices(NamedTuple):
    """Where each kind of parameter lies in the vector of all.

    Attributes:
        eigenvalues: Those of the Pauli noise, by Pauli.
        angles: Those of a rotation before it, by Pauli.
        damping: The drift of each qubit towards |0⟩.
        contrast: The readout's, by Pauli.
        polarisation: That of each prepared qubit.
    """

    eigenvalues: slice
    angles: slice
    damping: slice
    contrast: slice
    polarisation: slice


class SequenceModel:
    """Predicts the parities of the decay sequences, with a row for each and a column for each set.

    One repetition is the transfer matrix (twirl layer) (diag(λ) R(θ) + Σ_q γ_q D_q) (ideal gate).

    Attributes:
        parts: The layout of the parameters.
        start: Their values without noise.
        widths: Weak priors about ``start``, which hold the parameters that the data do not.
        rows: The circuits that are predicted.
        lengths: Their lengths.
        settings: Their settings.
        observed: Their measured parities.
        twirl_rates: The twirl layer's rates, by setting.
    """

    def __init__(self, data: Observations, block: GateBlock, twirl_noise: TwirlNoise) -> None:
        settings = dict(data.design.of_kind("decay"))
        sites, size = list(block.sites), len(block.transfer)
        counts = [size, size, len(sites), size, len(sites)]
        ends = np.cumsum(counts).tolist()
        self.parts = _ParameterSlices(
            *(slice(end - n, end) for end, n in zip(ends, counts, strict=True))
        )
        self.start = np.repeat([1.0, 0, 0, 1, 1], counts)
        # An eigenvalue or a contrast can be anything up to 1. The other priors are several times
        # what a usable device has: 0.3 for an angle, a damping or a loss of polarisation.
        self.widths = np.repeat([1, 0.3, 0.3, 1, 0.3], counts)
        # The identity has none of these parameters.
        self.widths[[0, self.parts.angles.start, self.parts.contrast.start]] = 1e-9

        # After one step, a Clifford is measured in another basis.
        usable = (data.lengths != 1) | (not block.is_clifford)
        self.rows = np.flatnonzero(np.isin(data.settings, list(settings)) & usable)
        self.lengths, self.settings = data.lengths[self.rows], data.settings[self.rows]
        self.observed = np.column_stack([data.parity(s)[self.rows] for s in subsets(sites)])
        self.twirl_rates = {k: twirl_noise.on(block.sites, s) for k, s in settings.items()}
        self._gate, self._shots = block.transfer, data.shots[self.rows, None]
        self._characters = 1.0 - 2 * commutation_exponents(2, len(sites))
        places = 4 ** np.arange(len(sites))
        self._twirls = [data.sequences[row].paulis[:, sites] @ places for row in self.rows]
        measured = {k: setting.paulis(block) for k, setting in settings.items()}
        undo = block.transfer.T if data.design.undo else np.eye(size)
        after = {
            k: local_transfer(s.on(sites).insertion) * np.exp(-self.twirl_rates[k].values) @ undo
            for k, s in settings.items()
        }
        self._paulis = np.array([measured[k] for k in self.settings])
        self._after = np.array([after[k] for k in self.settings])

    def shot_variance(self, predicted: NDArray, longest: float = np.inf) -> NDArray:
        """Return the variance of the parities that :meth:`predict` gave."""
        # Four is the fewest circuits that a plan runs for one setting and length.
        return shot_variance(predicted, self._shots[self.lengths <= longest], num_circuits=4)

    def predict(self, point: NDArray, longest: float = np.inf) -> tuple[NDArray, NDArray]:
        """Return the parities up to a length, and their derivatives by the parameters."""
        values = np.zeros(self.observed.shape)
        jacobian = np.zeros((*values.shape, len(point)))
        chosen = self.lengths <= longest
        for length in np.unique(self.lengths[chosen]):
            rows = np.flatnonzero(self.lengths == length)
            values[rows], jacobian[rows] = self._predict_length(point, rows)
        return values[chosen], jacobian[chosen]

    def _predict_length(self, point: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Simulate sequences of one length at once, and differentiate by the adjoint method."""
        size = len(self._gate)
        eigenvalues, angles, damping, contrast, polarisation = (point[p] for p in self.parts)
        matrix, slopes = rotation(angles)
        drifts = damping_terms(len(damping))
        noise = eigenvalues[:, None] * matrix + np.tensordot(damping, drifts, 1)
        step = self._after[rows] @ (noise @ self._gate)
        signs = self._characters[np.array([self._twirls[row] for row in rows]).T]
        picks = np.eye(size)[self._paulis[rows]]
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
        derivatives = [
            (by_noise * matrix).sum(axis=-1),
            np.tensordot(by_noise * eigenvalues[:, None], slopes, ((2, 3), (1, 2))),
            np.tensordot(by_noise, drifts, ((2, 3), (1, 2))),
            final,
            by_prepared @ holds / polarisation,
        ]
        return final @ contrast, np.concatenate(derivatives, axis=-1)
