"""How far a channel is from a physical one, and the nearest that is."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import Choi

from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.algebra.weyl import eigenvalues_from_probabilities, probabilities_from_eigenvalues
from qiskit_weyl.noise.channels import AnyChannel, Channel, SparsePauliChannel

_MAX_ROUNDS = 500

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


def nearest_physical(channel: AnyChannel) -> tuple[AnyChannel, bool]:
    """Return a channel that can be sampled, and whether the user should hear of the change.

    The user should if a rate is clipped, or a transfer matrix moves by more than its error bars.
    """
    if isinstance(channel, SparsePauliChannel):
        weights = np.maximum(channel.weights, 0)
        if channel.form == "mixture":
            weights /= max(weights.sum(), 1)
        if np.array_equal(weights, channel.weights):
            return channel, False
        return replace(channel, weights=weights), np.abs(weights - channel.weights).max() > 1e-12
    if lowest_probability(channel) > -1e-12:
        return channel, False
    if channel.is_pauli:
        matrix = np.diag(eigenvalues_from_probabilities(physical_probabilities(channel)))
    else:
        matrix = transfer_matrix(physical_kraus(channel))
    change = np.abs(matrix - channel.matrix).max()
    return Channel(matrix), change > max(largest_std(channel) or 0, 1e-8)


def physical_probabilities(channel: Channel) -> NDArray[np.float64]:
    """Return the error probabilities of the physical Pauli channel nearest to the diagonal.

    This is the Euclidean projection max(p − θ, 0) onto the simplex. The shift θ is the largest,
    over k, of (the sum of the k largest p, less 1) / k.
    """
    probabilities = probabilities_from_eigenvalues(channel.matrix.diagonal())
    excess = np.cumsum(np.sort(probabilities)[::-1]) - 1
    return np.maximum(probabilities - (excess / np.arange(1, len(excess) + 1)).max(), 0)


def physical_kraus(channel: Channel) -> NDArray[np.complex128]:
    """Return Kraus operators of the nearest completely positive, trace-preserving channel."""
    size = 2**channel.num_qubits
    choi = Choi(channel.to_ptm()).data
    # Dykstra's alternating projections, between the positive and the trace-preserving maps.
    correction = np.zeros_like(choi)
    for _ in range(_MAX_ROUNDS):
        values, vectors = np.linalg.eigh(choi + correction)
        positive = (vectors * np.maximum(values, 0)) @ vectors.conj().T
        correction += choi - positive
        excess = np.einsum("iaja->ij", positive.reshape((size,) * 4)) - np.eye(size)
        if np.abs(excess).max() < 1e-10:
            break
        choi = positive - np.kron(excess, np.eye(size)) / size
    kept = values > 1e-12
    kraus = (vectors[:, kept] * np.sqrt(values[kept])).T.reshape(-1, size, size).transpose(0, 2, 1)
    # K (Σ K†K)^(−1/2) preserves the trace exactly, even if the rounds ran out.
    values, vectors = np.linalg.eigh(np.einsum("kai,kaj->ij", kraus.conj(), kraus))
    return kraus @ (vectors / np.sqrt(values)) @ vectors.conj().T
