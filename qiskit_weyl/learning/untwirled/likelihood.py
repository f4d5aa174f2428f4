"""The normal equations of Fisher scoring, for the counts of a cluster.

The weights come from the predicted probabilities, since weights from the measured ones would bias
the fit. A length whose residuals clearly exceed shot noise is weighted by its own spread (a
quasi-likelihood), so noise that the model cannot express widens the error bars.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.untwirled import crosstalk
from qiskit_weyl.learning.untwirled.counts import Cluster
from qiskit_weyl.learning.untwirled.gate_set import NoisyGateSet
from qiskit_weyl.learning.untwirled.outcomes import columns_of, on_sites, predict


@dataclass
class NormalEquations:
    """The Fisher information and the score of a block or an edge, for the numbers at ``columns``.

    Attributes:
        chi_squared: Pearson's statistic against shot noise alone, for each length.
        freedom: The number of independent frequencies of each length.
        compared: The predicted probabilities and the measured frequencies of a block, as two rows.
    """

    columns: NDArray[np.intp]
    chi_squared: dict[int, float] = field(default_factory=dict)
    freedom: dict[int, int] = field(default_factory=dict)
    compared: list[NDArray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.information = np.zeros((len(self.columns),) * 2)
        self.score = np.zeros(len(self.columns))

    def add(self, length: int, residuals: NDArray, slopes: NDArray, freedom: int) -> None:
        """Add the sequences of one length, in units of their shot noise."""
        residuals, jacobian = residuals.ravel(), slopes.reshape(residuals.size, -1)
        self.chi_squared[length], self.freedom[length] = residuals @ residuals, freedom
        # χ² has the variance 2 for each degree of freedom. Two standard deviations are forgiven.
        dispersion = max(1, self.chi_squared[length] / freedom - 2 * np.sqrt(2 / freedom))
        self.information += jacobian.T @ jacobian / dispersion
        self.score += residuals @ jacobian / dispersion


def normal_equations(
    cluster: Cluster, noisy: NoisyGateSet, longest: float
) -> list[NormalEquations]:
    """Return the equations of each block and then each edge, from the sequences up to a length."""
    blocks, edges, _ = cluster
    gates = [noisy.words([[gate] for gate in block.gates], block.qubits) for block in blocks]
    qubits = [list(map(noisy.qubit, block.qubits, block.cliffords)) for block in blocks]
    numbers = [noisy.numbers(edge.key) for edge in edges]
    # Each block's edges, as the index of the edge and the block's end of it.
    ends: list[list[tuple[int, int]]] = [[] for _ in blocks]
    for index, edge in enumerate(edges):
        for end, block in enumerate(edge.blocks):
            site = blocks[block].qubits.index(edge.key[1][end])
            gates[block] = crosstalk.with_marginal(gates[block], site, end, *numbers[index])
            ends[block].append((index, end))
    of_blocks = [
        NormalEquations(np.array([*columns_of(own, each), *(numbers[k][1][0] for k, _ in at)]))
        for own, each, at in zip(gates, qubits, ends, strict=True)
    ]
    of_edges = [NormalEquations(columns) for _, columns in numbers]
    for turn, length in enumerate(each.length for each in blocks[0].lengths):
        if length > longest:
            break
        data = [block.lengths[turn] for block in blocks]
        found = [
            predict(*each[:2], *each[2][1:3]) for each in zip(gates, qubits, data, strict=True)
        ]
        responses = [
            [
                crosstalk.response(found[block], blocks[block].qubits.index(qubit))
                for block, qubit in zip(edge.blocks, edge.key[1], strict=True)
            ]
            for edge in edges
        ]
        for block, equations in enumerate(of_blocks):
            predicted, slopes = found[block].probabilities, [found[block].slopes]
            for index, end in ends[block]:
                slope = crosstalk.mean_field(responses[index][end], responses[index][1 - end])
                predicted = predicted + numbers[index][0][0] * slope
                slopes.append(slope[..., None])
            _add_outcomes(equations, length, data[block].counts, predicted, np.dstack(slopes))
        for index, edge in enumerate(edges if length else ()):
            own = [found[block].probabilities for block in edge.blocks]
            counts, values = edge.counts[turn], numbers[index][0]
            _add_covariances(of_edges[index], length, counts, own, responses[index], values)
    return [*of_blocks, *of_edges]


def _add_outcomes(
    equations: NormalEquations, length: int, counts: NDArray, predicted: NDArray, slopes: NDArray
) -> None:
    shots = counts.sum(axis=1, keepdims=True)
    roots = np.sqrt(shots / _floored(predicted, shots))
    residuals = roots * (counts / shots - predicted)
    equations.add(length, residuals, roots[..., None] * slopes, counts.size - len(counts))
    equations.compared.append(np.array([predicted.ravel(), (counts / shots).ravel()]))


def _add_covariances(
    equations: NormalEquations,
    length: int,
    counts: NDArray,
    predicted: list[NDArray],
    responses: list[crosstalk.Response],
    values: NDArray,
) -> None:
    """Add how far the outcomes of two blocks are from independent, as in a contingency table."""
    shots = counts.sum(axis=(1, 2), keepdims=True)
    first, second = (crosstalk.parities(size) for size in counts.shape[1:])
    means = (predicted[0] @ first.T)[:, :, None] * (predicted[1] @ second.T)[:, None]
    covariances, slopes = crosstalk.covariances(responses[0], responses[1], means, values)
    # From parities back to outcomes.
    inverse = on_sites([second, first]) / counts[0].size
    excess = (covariances.reshape(len(counts), -1) @ inverse).reshape(counts.shape)
    slopes = (inverse.T @ slopes.reshape(len(counts), -1, len(values))).reshape(*counts.shape, -1)
    joint = counts / shots
    measured = joint - joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True)
    expected = predicted[0][:, :, None] * predicted[1][:, None] + excess.clip(0)
    # The sample covariance of N shots has the mean (1 − 1/N) times the true one.
    roots, unbiased = np.sqrt(shots / _floored(expected, shots)), 1 - 1 / shots
    residuals = roots * (measured - unbiased * excess)
    equations.add(length, residuals, (roots * unbiased)[..., None] * slopes, covariances.size)


def _floored(predicted: NDArray, shots: NDArray) -> NDArray:
    """Expect no outcome less than once, which bounds the weight of a single shot."""
    return predicted.clip(1 / shots, 1)
