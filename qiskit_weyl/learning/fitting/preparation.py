"""Preparation error, where the gates' noise would not be physical without it.

A qubit that starts in |1⟩ with the probability p scales every Pauli that is prepared on it by
exp(−t) = 1 − 2p. Taken for perfect, such a preparation adds t to the readout's −log contrast, and
G t to a gate's −log f, where G is the :func:`gauge_matrix`. No data tell the two descriptions
apart. But G t lowers the rates of some Pauli errors, and no true rate is negative. So each gate
confines t to a range whose width is set by its own errors.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.design.cliffords import all_strings
from qiskit_weyl.learning.statistics.estimates import RESOLVED, Estimates
from qiskit_weyl.learning.statistics.pooling import shrunk_to_mean


class Preparation(NamedTuple):
    """What is known of one qubit's t = −log(1 − 2p).

    Attributes:
        rate: The estimate of t.
        std: Its standard error from the shots.
        leeway: Half the width of the range that would be left with infinitely many shots.
    """

    rate: float = 0.0
    std: float = 0.0
    leeway: float = 0.0

    @property
    def uncertainty(self) -> float:
        """The error bar of t, for both reasons."""
        return float(np.hypot(self.std, self.leeway))

    @property
    def probability(self) -> float:
        """The probability p of starting in |1⟩."""
        return float(-np.expm1(-self.rate) / 2)

    @property
    def probability_std(self) -> float:
        """The error bar of p."""
        return float(np.exp(-self.rate) * self.uncertainty / 2)


def gauge_matrix(transfer: NDArray) -> NDArray:
    """Return G[P, q]: 1 where a Clifford removes the qubit q in making P, −1 where it adds it."""
    acts = (all_strings(len(transfer).bit_length() // 2) != 0).astype(float)
    return acts[np.abs(transfer).argmax(axis=1)] - acts


def preparation_range(transfer: NDArray, rates: Estimates) -> dict[int, Preparation]:
    """Return the range of t that leaves a Clifford's errors positive, for each of its qubits.

    Args:
        transfer: The gate.
        rates: Its −log f, with preparation taken as perfect.
    """
    # The rate of each Pauli error, and its derivative by each t, which is 0 or ±1/4.
    errors = (-rates).linear(probabilities_from_eigenvalues)
    slopes = (-4 * probabilities_from_eigenvalues(gauge_matrix(transfer).T)).round(9)
    alone = np.count_nonzero(slopes, axis=0) == 1
    ranges = {}
    for qubit, slope in enumerate(slopes):
        # A SWAP has no error that depends on one t alone, and shows how far t exceeds the other.
        slope = slope * alone if alone.any() else slope
        if not slope.any():
            continue
        lower, upper = errors[slope < 0] * -4, errors[slope > 0] * 4
        # The tightest bounds give the value. Means, which noise does not bias, give the errors.
        middle = (lower.values.max() + upper.values.min()) / 2
        leeway = max(upper.values.mean() - lower.values.mean(), 0) / 2
        ranges[qubit] = Preparation(float(middle), float(lower.mean().std[0]), float(leeway))
    return ranges


def infer_preparation(
    evidence: Iterable[tuple[int, Preparation]], ceilings: Mapping[int, float]
) -> dict[int, Preparation]:
    """Return the preparation error of the qubits on which the data show one.

    A qubit shows it if t = 0 lies ``RESOLVED`` standard errors outside its range. The others may
    still show it together, and are then drawn towards their mean.

    Args:
        evidence: A qubit and what one gate says about it, for any number of gates.
        ceilings: The t at which each qubit's readout would be left with no error.
    """
    by_qubit = defaultdict(list)
    for qubit, estimate in evidence:
        by_qubit[qubit].append(estimate)
    pooled = {qubit: _weighted_mean(estimates) for qubit, estimates in by_qubit.items()}
    scores = {qubit: (p.rate - p.leeway) / p.std for qubit, p in pooled.items()}
    found = {qubit: p for qubit, p in pooled.items() if scores[qubit] > RESOLVED}
    rest = [qubit for qubit in pooled if qubit not in found]
    if sum(scores[qubit] for qubit in rest) > RESOLVED * np.sqrt(len(rest)):
        rates, variances = np.array([(pooled[q].rate, pooled[q].uncertainty ** 2) for q in rest]).T
        shrunk = shrunk_to_mean(rates, variances)
        found |= {q: pooled[q]._replace(rate=t) for q, t in zip(rest, shrunk.tolist(), strict=True)}
    rates_by_qubit = {qubit: min(p.rate, ceilings.get(qubit, 0)) for qubit, p in found.items()}
    return {q: found[q]._replace(rate=t) for q, t in sorted(rates_by_qubit.items()) if t > 0}


def warn_of_preparation(flips: Mapping[int, float]) -> None:
    """Name the qubits that start in |1⟩ with these probabilities, if there are any."""
    if not flips:
        return
    worst = sorted(flips, key=flips.__getitem__, reverse=True)
    listed = ", ".join(f"{flips[qubit]:.1%} on qubit {qubit}" for qubit in worst[:8])
    more = f", and less on {len(worst) - 8} more" if worst[8:] else ""
    warnings.warn(
        f"The data show preparation error: {listed}{more}. The model holds it beside the gates "
        "and the readout, so predict with readout=True, and learn all gates of a circuit in "
        "one call of learn_noise. To lower it, raise the device's rep_delay or check its "
        "reset and one-qubit gates.",
        WeylWarning,
        stacklevel=5,
    )


def _weighted_mean(estimates: list[Preparation]) -> Preparation:
    """Combine several gates. Their shot noise is independent, but they may all lean one way."""
    rates, stds, leeways = np.array(estimates).T
    weights = 1 / (stds**2 + leeways**2)
    weights /= weights.sum()
    return Preparation(
        float(weights @ rates), float(np.linalg.norm(weights * stds)), float(weights @ leeways)
    )
