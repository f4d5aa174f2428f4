"""One fit of all gates, readout and preparation to the counts of several experiments."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.statistics.estimates import RESOLVED
from qiskit_weyl.learning.untwirled.counts import Cluster
from qiskit_weyl.learning.untwirled.gate_set import GateSet, NoisyGateSet
from qiskit_weyl.learning.untwirled.likelihood import NormalEquations, normal_equations
from qiskit_weyl.learning.untwirled.prior import Prior, sum_of_blocks
from qiskit_weyl.noise.covariance import JointCovariance, factorized
from qiskit_weyl.noise.parts import PlacedGate

# Longer sequences join in stages, each once the shorter ones have fixed their phases.
_STAGES = (2, 6, 16)
_MAX_STEPS = 12
# A block is predicted again once its numbers have moved by this χ² each. The data do not see moves
# along the gauge, so at the end it is also predicted again after a shift whose square, 1e-5, nears
# the smallest standard errors.
_LINEAR_CHI_SQUARED, _LINEAR_SHIFT = 4.0, 3e-3
# No step changes a number of a gate by more, since its channel is far from linear beyond that.
_MAX_STEP = 0.25
_PRIOR_ROUNDS = 6


class GateSetFit:
    """Maximises the posterior by Fisher scoring. The sparse equations couple all blocks.

    Args:
        clusters: The counts.
        split: ``"readout"`` takes preparation as perfect, unless the gates would then be
            unphysical. ``"even"`` fits it, so that the gates' Pauli rates are most alike.

    Attributes:
        gate_set: What the numbers stand for.
        values: The numbers, and after them the prior's means.
        information: The inverse of their covariance.
        factors: The sparse factors of that.
        equations: Each cluster's part of the fit.
        prepared: The qubits whose preparation error is fitted.
    """

    def __init__(self, clusters: Sequence[Cluster], split: str) -> None:
        self.clusters = clusters
        blocks = [block for cluster in clusters for block in cluster.blocks]
        edges = sorted({edge.key for cluster in clusters for edge in cluster.edges})
        qubits = sorted({qubit for block in blocks for qubit in block.qubits})
        self.gate_set = GateSet(
            sorted({key for block in blocks for key in block.noisy}), edges, qubits
        )
        self._prior = Prior(self.gate_set)
        self.values = np.zeros(self._prior.size)
        # Away from zero, where the weights of the first step would be extreme.
        self.values[np.concatenate(list(self.gate_set.readout.values()))] = 0.02
        self._allow_preparation(set())
        self.equations: list[list[NormalEquations]] = [[] for _ in clusters]
        # The values at which each cluster was last predicted.
        self._points = [self.values] * len(clusters)
        longest = max(block.lengths[-1].length for block in blocks)
        for length in _STAGES:
            if length < longest:
                self._iterate(length, afresh=True)
        self._iterate(inf, afresh=True)
        paired = {qubit for block in blocks if len(block.qubits) == 2 for qubit in block.qubits}
        self._fit_preparation(paired if split == "even" else self._unphysical_qubits())
        for _ in range(_PRIOR_ROUNDS):
            self._prior.adapt(self.values, self.factors, self.gate_covariances())
            self._step()
        self._fit_preparation(self.prepared)
        self._iterate(inf, afresh=True, shift=_LINEAR_SHIFT)

    def covariance(self) -> JointCovariance:
        """Return the covariance of the terms. It holds the prior's means as rows without a term."""
        means = [None] * (len(self.values) - len(self.gate_set.terms))
        return JointCovariance((*self.gate_set.terms, *means), self.information)

    def gate_covariances(self) -> dict[PlacedGate, NDArray]:
        """Return each gate's covariance, with all that shares no qubit with it held fixed."""
        touching = defaultdict(list)
        for column, term in enumerate(self.gate_set.terms):
            for qubit in term.qubits:
                touching[qubit].append(column)
        covariances = {}
        for key, columns in self.gate_set.gates.items():
            near = np.unique(np.concatenate([touching[qubit] for qubit in key[1]]))
            local, own = self.information[near][:, near].toarray(), np.searchsorted(near, columns)
            covariances[key] = np.linalg.solve(local, np.eye(len(near))[:, own])[own]
        return covariances

    def _iterate(self, longest: float, *, afresh: bool = False, shift: float = inf) -> None:
        """Take steps until all blocks have settled. Only those that moved are predicted again."""
        for step in range(_MAX_STEPS):
            indices = range(len(self.clusters))
            moved = [k for k in indices if (afresh and not step) or self._has_moved(k, shift)]
            if not moved:
                break
            noisy = NoisyGateSet(self.gate_set, self.values)
            for index in moved:
                self.equations[index] = normal_equations(self.clusters[index], noisy, longest)
                self._points[index] = self.values
            self._step()

    def _has_moved(self, index: int, shift: float) -> bool:
        moved = self.values - self._points[index]
        changes = ((moved[each.columns], each.information) for each in self.equations[index])
        return any(
            change @ information @ change > _LINEAR_CHI_SQUARED * len(change)
            or np.abs(change).max() > shift
            for change, information in changes
        )

    def _step(self) -> None:
        """Go to the maximum of the prior and of the blocks' quadratic approximations."""
        precision, blocks = self._prior.precision(), []
        score = -(precision @ self.values)
        for equations, point in zip(self.equations, self._points, strict=True):
            for each in equations:
                moved = self.values[each.columns] - point[each.columns]
                np.add.at(score, each.columns, each.score - each.information @ moved)
                blocks.append((each.columns, each.information))
        self.information: Any = precision + sum_of_blocks(blocks, len(score))
        self.factors: Any = factorized(self.information)
        step = self.factors.solve(score)
        for columns in self.gate_set.gates.values():
            step[columns] /= max(1, np.abs(step[columns]).max() / _MAX_STEP)
        self.values = self.values + step

    def _unphysical_qubits(self) -> set[int]:
        """Return the qubits of the two-qubit gates that have a clearly negative Pauli rate.

        Preparation error that is taken for readout error has that effect. A physical channel can
        have negative rates too, but only of the second order in its noise.
        """
        qubits: set[int] = set()
        for key, covariance in self.gate_covariances().items():
            columns = self.gate_set.gates[key]
            is_rate = [self.gate_set.terms[column].kind == "pauli" for column in columns]
            rates, stds = self.values[columns][is_rate], np.sqrt(covariance.diagonal()[is_rate])
            if len(key[1]) == 2 and (rates + RESOLVED * stds + rates.sum() ** 2 < 0).any():
                qubits.update(key[1])
        return qubits

    def _fit_preparation(self, qubits: set[int]) -> None:
        """Free the preparation error of those of ``qubits`` for which it comes out positive."""
        while qubits or self.prepared:
            self._allow_preparation(qubits)
            self._step()
            self._iterate(inf)
            positive = {q for q in qubits if self.values[self.gate_set.preparation[q]] > 0}
            if positive == qubits:
                break
            qubits = positive

    def _allow_preparation(self, qubits: set[int]) -> None:
        self.prepared = qubits
        self._prior.allow_preparation(qubits)
