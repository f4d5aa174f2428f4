"""The model of one gate's noise: a rotation exp(−i Σ θ_P P / 2), Pauli errors and damping."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from qiskit_weyl.algebra.lindblad import commutator
from qiskit_weyl.algebra.transfer import embed, product_basis, superoperator_transfer
from qiskit_weyl.algebra.weyl import weyl_basis
from qiskit_weyl.learning.design.cliffords import Z
from qiskit_weyl.learning.statistics.estimates import RESOLVED, Estimates
from qiskit_weyl.learning.statistics.pooling import shrunk_to_mean
from qiskit_weyl.noise.channels import Channel


@dataclass(frozen=True)
class GateFit:
    """The noise of one block. Arrays are indexed by Pauli string, the identity included.

    Attributes:
        fidelities: The diagonal of the noise's transfer matrix.
        learnable: Whether decays alone fix each fidelity.
        good: Whether each rests on data that were resolved and fitted well.
        reduced_chisq: The sum of squared residuals of the fits, over its degrees of freedom.
        p_value: The probability of so bad a fit, from the worst of its tests by Bonferroni's rule.
        gauge: The number of combinations of fidelities that the decays left open.
        angles: The angle θ of a coherent error exp(−iθP/2) about each Pauli, NaN if not measured.
        damping: The amplitude damping γ of each qubit.
        unexplained: Whether one step asked for a fidelity above 1, despite the preparation error.
    """

    fidelities: Estimates
    learnable: NDArray
    good: NDArray
    reduced_chisq: float
    p_value: float
    gauge: int = 0
    angles: Estimates | None = None
    damping: Estimates | None = None
    unexplained: bool = False

    @property
    def all_good(self) -> bool:
        """Whether every fidelity that had to be measured is good."""
        return bool(self.good[1:].all())

    @property
    def infidelity_std(self) -> float:
        """The standard error of the process infidelity, 1 less the mean fidelity."""
        return float(self.fidelities.mean().std[0])

    def to_channel(self, split: str, kept: NDArray, provenance: dict[str, Any]) -> Channel:
        """Return the channel for the noise model.

        Only resolved angles enter it, since entries off the diagonal slow every simulation down.
        ``kept`` is the damping to give each qubit, from :func:`kept_damping`.
        """
        matrix = np.diag(self.fidelities.values)
        element_stds = np.zeros_like(matrix)
        if (angles := self.angles) is not None:
            resolved = np.where(angles.resolved, angles.values, 0)
            matrix, slopes = rotated_channel(self.fidelities.values, resolved)
            matrix[np.abs(matrix) < 1e-12] = 0
            element_stds = np.sqrt(np.tensordot(angles.std**2, slopes**2, 1))
        if (damping := self.damping) is not None:
            terms = damping_terms(len(damping.values))
            matrix += np.tensordot(kept, terms, 1)
            element_stds = np.hypot(element_stds, np.tensordot(damping.std, terms, 1))
        return Channel(
            matrix,
            covariance=self.fidelities.covariance,
            element_stds=element_stds if element_stds.any() else None,
            learnable=self.learnable,
            split=None if self.learnable.all() else split,
            provenance={**provenance, "quality": "good" if self.all_good else "bad"},
        )


def kept_damping(gates: Sequence[GateFit]) -> list[NDArray]:
    """Return the damping that the model gives the qubits of each gate of a layer.

    The qubits on which damping is not resolved may show it together: without it, the sum of n
    z-scores has the standard deviation √n. They are then drawn towards the layer's mean. Dropping
    the small ones would bias every Z downwards.
    """
    own = [Estimates(np.zeros(0)) if gate.damping is None else gate.damping for gate in gates]
    values, stds = np.concatenate([d.values for d in own]), np.concatenate([d.std for d in own])
    kept = np.where(resolved := values > RESOLVED * stds, values, 0)
    scores = (values / stds)[~resolved]
    if scores.sum() > RESOLVED * np.sqrt(len(scores)):
        kept = np.where(resolved, values, np.maximum(shrunk_to_mean(values, stds**2), 0))
    return np.split(kept, np.cumsum([len(d.values) for d in own])[:-1])


@cache
def _generators(size: int) -> NDArray:
    """Return the transfer matrix of ρ → −i[P/2, ρ] for each Pauli P."""
    paulis = product_basis(weyl_basis(2), size.bit_length() // 2)
    return np.array([superoperator_transfer(commutator(pauli / 2)) for pauli in paulis])


def rotation(angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return R = exp(Σ θ_P G_P) for an angle about each Pauli, and its derivatives by them.

    The derivatives, (G_P R + R G_P) / 2, are exact to first order in the other angles.
    """
    generators = _generators(len(angles))
    matrix = expm(np.tensordot(angles, generators, 1))
    return matrix, (generators @ matrix + matrix @ generators) / 2


def rotated_channel(fidelities: NDArray, angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return a rotation followed by the Pauli noise that gives the whole these fidelities.

    The second array holds its derivatives by the angles, off the diagonal.
    """
    matrix, slopes = rotation(angles)
    diagonal = matrix.diagonal()
    scale = (fidelities / np.where(np.abs(diagonal) < 1e-3, 1e-3, diagonal))[:, None]
    return scale * matrix, scale * slopes * (1 - np.eye(len(matrix)))


@cache
def damping_terms(width: int) -> NDArray:
    """Return what damping each qubit adds off the diagonal, to first order: I gives rise to Z."""
    drift = np.zeros((4, 4))
    drift[Z, 0] = 1
    return np.array([embed(drift, [site], width) for site in range(width)])
