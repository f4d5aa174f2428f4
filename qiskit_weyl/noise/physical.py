"""How far a channel is from a physical one, and the nearest that is as noisy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import Choi, Pauli

from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.algebra.weyl import eigenvalues_from_probabilities, probabilities_from_eigenvalues
from qiskit_weyl.noise.channels import (
    AnyChannel,
    Channel,
    PlacedChannel,
    SparsePauliChannel,
    as_dense,
    indexed_pauli,
)
from qiskit_weyl.noise.nonnegative import NEGLIGIBLE, nonnegative_fit

# How unphysical a value may be. An exact one may miss by rounding alone. A learned one scatters:
# a normal error passes six sigma with probability 1e-9, so a list of the largest allowed length,
# 2e6, is wrongly refused once in 500 times at most. Splitting an unlearnable product also biases a
# fidelity, by up to the gate's infidelity, which is below 0.1 on any usable device.
_EXACT_SLACK = 1e-6
_LEARNED_SLACK = 0.1
_SIGMAS = 6


def slack(stds: Any) -> Any:
    """Return how far values may lie outside their physical range. The stds None mean exact ones."""
    return _EXACT_SLACK if stds is None else _LEARNED_SLACK + _SIGMAS * stds


def lowest_probability(channel: Channel) -> float:
    """Return the lowest eigenvalue of the Choi state. It is negative for an unphysical channel."""
    if channel.is_pauli:
        return float(probabilities_from_eigenvalues(channel.matrix.diagonal()).min())
    return float(np.linalg.eigvalsh(Choi(channel.to_ptm()).data)[0]) / 2**channel.num_qubits


def largest_std(channel: Channel) -> float | None:
    """Return the widest error bar of the transfer matrix, or None if the channel is exact."""
    bars = [] if channel.element_stds is None else [channel.element_stds.max()]
    if channel.covariance is not None:
        bars.append(np.sqrt(np.abs(channel.covariance.diagonal()).max()))
    return max(bars, default=None)


def is_clearly_negative(channel: SparsePauliChannel) -> bool:
    """Return whether a rate lies below zero by more than its error bar explains.

    A physical channel can have negative rates too, but only of the second order in its noise.
    """
    variances = 0 if channel.covariance is None else np.abs(channel.covariance.diagonal())
    room = _SIGMAS * np.sqrt(variances) + channel.weights.max(initial=0) ** 2 + NEGLIGIBLE
    return bool((channel.weights < -room).any())


def nearest_physical(channel: AnyChannel) -> tuple[AnyChannel, bool]:
    """Return a channel that can be sampled, and whether the user should hear of the change.

    The user should if a rate is clipped, or a transfer matrix moves by more than its error bars.
    """
    if isinstance(channel, Channel):
        (physical,), moved = jointly_physical([PlacedChannel(channel, _sites(channel))])
        return physical, moved
    fitted: SparsePauliChannel = channel._nonnegative
    if channel.form == "mixture" and (total := fitted.weights.sum()) > 1:
        fitted = replace(fitted, weights=fitted.weights / total)
    return fitted, bool(np.abs(fitted.weights - channel.weights).max(initial=0) > NEGLIGIBLE)


def jointly_physical(placed: Sequence[PlacedChannel]) -> tuple[list[Channel], bool]:
    """Return physical channels with the rotations and the summed infidelity of the given ones.

    One channel can give up noise for another on its qubits. An edge without crosstalk needs that,
    since its own total is negative half of the time. The flag is that of :func:`nearest_physical`.
    """
    channels = [as_dense(channel) for channel, _ in placed]
    if all(lowest_probability(channel) > -NEGLIGIBLE for channel in channels):
        return channels, False
    from scipy.sparse import block_diag

    forms = [_ErrorMatrix(channel) for channel in channels]
    chances = np.concatenate([form.incoherent.diagonal().real for form in forms])
    floors = np.concatenate([form.damping_floors() for form in forms])
    floors *= np.clip(chances.sum() / max(floors.sum(), NEGLIGIBLE), 0, 1)
    supports = [
        [qubits[site] for site, _ in indexed_pauli(error, len(qubits))]
        for _, qubits in placed
        for error in range(1, 4 ** len(qubits))
    ]
    covariance = block_diag([form.covariance() for form in forms])
    fitted = floors + nonnegative_fit(chances - floors, covariance, supports)
    pieces = np.split(fitted, np.cumsum([len(form.incoherent) for form in forms])[:-1])
    physical = [form.with_diagonal(piece) for form, piece in zip(forms, pieces, strict=True)]
    return physical, any(
        np.abs(new.matrix - old.matrix).max() > max(_SIGMAS * (largest_std(old) or 0), 1e-8)
        for old, new in zip(channels, physical, strict=True)
    )


def physical_kraus(channel: Channel) -> NDArray[np.complex128]:
    """Return Kraus operators of a physical channel, the likeliest last."""
    return _kraus(_process_matrix(channel))


class _ErrorMatrix:
    """A channel's process matrix, as χ = u u† + S.

    The vector u is the likeliest Kraus operator, which holds the rotation. The rest, S, is the
    Schur complement of the likeliest Pauli, and the channel is physical if S is positive. Paulis
    are counted from that one, which is the identity for any gate that works.

    Attributes:
        incoherent: S, without the row and the column of the identity, which are zero.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel, process = channel, _process_matrix(channel)
        self._order = np.arange(len(process)) ^ process.diagonal().real.argmax()
        process = process[np.ix_(self._order, self._order)]
        self._leading = process[:, 0] / np.sqrt(process[0, 0].real)
        self.incoherent = (process - np.outer(self._leading, self._leading.conj()))[1:, 1:]

    def covariance(self) -> NDArray:
        """Return the covariance of the diagonal of S, which is taken from the fidelities."""
        if self._channel.covariance is None:
            return np.zeros(self.incoherent.shape)
        jacobian = probabilities_from_eigenvalues(np.eye(len(self._order))).T[self._order[1:]]
        return jacobian @ self._channel.covariance @ jacobian.T

    def damping_floors(self) -> NDArray:
        """Return the least diagonal that damping allows: γ needs p_X p_Y ≥ (γ/4)² on its qubit."""
        floors, chances = np.zeros(len(self.incoherent)), self.incoherent.diagonal().real
        for site in _sites(self._channel):
            low, high = sorted([4**site - 1, 3 * 4**site - 1], key=chances.__getitem__)
            if quarter := abs(self.incoherent[low, high].imag):
                # The two floors are equal, unless the channel meets the bound with unequal ones.
                least = quarter**2 / max(chances[high], quarter)
                floors[low] = min(max(chances[low], least), quarter)
                floors[high] = quarter**2 / floors[low]
        return floors

    def with_diagonal(self, diagonal: NDArray) -> Channel:
        """Return the channel with this diagonal in S, or the nearest with a positive S."""
        leading = self._leading.copy()
        # The likeliest Pauli makes up for what S gains or loses.
        gain = diagonal.sum() - self.incoherent.trace().real
        leading[0] = np.sqrt(max(leading[0].real ** 2 - gain, 0))
        if self._channel.is_pauli:
            chances = np.append(leading[0].real ** 2, diagonal)[self._order]
            return Channel(np.diag(eigenvalues_from_probabilities(chances / chances.sum())))
        incoherent = self.incoherent.copy()
        np.fill_diagonal(incoherent, diagonal)
        values, vectors = np.linalg.eigh(incoherent)
        # The nearest positive matrix with the same trace has the eigenvalues max(λ − θ, 0). The
        # shift θ is the largest, over k, of (the sum of the k largest λ, less the trace) / k.
        excess = np.cumsum(values[::-1]) - diagonal.sum()
        values = np.maximum(values - (excess / np.arange(1, len(excess) + 1)).max(), 0)
        process = np.outer(leading, leading.conj())
        process[1:, 1:] += (vectors * values) @ vectors.conj().T
        return Channel(transfer_matrix(_kraus(process[np.ix_(self._order, self._order)])))


def _sites(channel: Channel) -> tuple[int, ...]:
    return tuple(range(channel.num_qubits))


def _process_matrix(channel: Channel) -> NDArray[np.complex128]:
    """Return the χ with N(ρ) = Σ χ_PQ P ρ Q."""
    if channel.is_pauli:
        return np.diag(probabilities_from_eigenvalues(channel.matrix.diagonal())).astype(complex)
    # The Choi matrix is Σ χ_PQ |P⟩⟩⟨⟨Q|, where |P⟩⟩ stacks the columns of P.
    stacked = _paulis(channel.num_qubits).transpose(0, 2, 1).reshape(len(channel.matrix), -1)
    return stacked.conj() @ Choi(channel.to_ptm()).data @ stacked.T / len(stacked)


def _kraus(process: NDArray) -> NDArray[np.complex128]:
    """Return the Kraus operators of a positive process matrix, scaled to preserve the trace."""
    values, vectors = np.linalg.eigh(process)
    kept = values > NEGLIGIBLE
    paulis = _paulis(len(process).bit_length() // 2)
    kraus = np.tensordot((vectors[:, kept] * np.sqrt(values[kept])).T, paulis, 1)
    # K (Σ K†K)^(−1/2) preserves the trace exactly.
    values, vectors = np.linalg.eigh(np.einsum("kai,kaj->ij", kraus.conj(), kraus))
    return kraus @ (vectors / np.sqrt(values)) @ vectors.conj().T


@cache
def _paulis(num_qubits: int) -> NDArray[np.complex128]:
    return np.array([Pauli(label).to_matrix() for label in pauli_labels(num_qubits)])
