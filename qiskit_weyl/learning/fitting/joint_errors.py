"""The errors of a twirled fit that the covariance of no single channel can hold."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, diags_array, eye_array, hstack

from qiskit_weyl.learning.statistics.estimates import RESOLVED, Estimates
from qiskit_weyl.noise.covariance import DRIFT, FLIP, READOUT, JointCovariance, Term
from qiskit_weyl.noise.parts import PlacedGate

# An information matrix cannot hold an error of zero. This share of a standard error stands for it.
_NEGLIGIBLE = 0.01


def readout_covariance(flips: Mapping[int, NDArray]) -> tuple[JointCovariance, ...]:
    """Return the joint form of the covariances of each qubit's two chances to misread, if any."""
    if not flips:
        return ()
    terms = tuple(Term(READOUT, (qubit,), FLIP, bit) for qubit in flips for bit in "01")
    return (JointCovariance(terms, block_diag(list(map(np.linalg.inv, flips.values())))),)


def damping_covariance(
    gates: Mapping[PlacedGate, tuple[Estimates, NDArray]],
) -> tuple[JointCovariance, ...]:
    """Return the errors of the model's damping, if any was measured.

    Args:
        gates: The measured damping of each gate's qubits, and that which the model keeps.
    """
    if not gates:
        return ()
    terms = [
        Term(name, qubits, DRIFT, ("Z" + "I" * site).rjust(len(qubits), "I"))
        for name, qubits in gates
        for site in range(len(qubits))
    ]
    values, stds, kept = np.hstack([(d.values, d.std, own) for d, own in gates.values()])
    common, own = damping_errors(values, stds, kept)
    # With a last row for the common source u, each (error − common u) / own is independent.
    whitened = diags_array(1 / own) @ hstack([eye_array(len(own)), -common[:, None]])
    source = diags_array(np.append(0 * own, 1))
    return (JointCovariance((*terms, None), whitened.T @ whitened + source),)


def damping_errors(values: NDArray, stds: NDArray, kept: NDArray) -> tuple[NDArray, NDArray]:
    """Return the error of each ``kept`` damping that is common to all, and that which is its own.

    Where the model keeps an estimate, it errs by the standard error. Where it keeps none, shot
    noise does not enter, and it errs by the true γ. That has one sign on all qubits, so the mean
    of the unresolved estimates is an error that they share. An estimate's square less its
    variance is unbiased for γ², and what the mean leaves of that is the qubit's own error.
    """
    dropped = kept == 0
    unresolved = values <= RESOLVED * stds
    mean = np.average(values, weights=unresolved / stds**2) if unresolved.any() else 0.0
    common = dropped * max(mean, 0)
    rest = np.maximum(values, 0) ** 2 - stds**2 - common**2
    return common, np.where(dropped, np.sqrt(np.maximum(rest, (_NEGLIGIBLE * stds) ** 2)), stds)
