"""The counts of each block of an experiment, and the normal equations that they give."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.untwirled.design import GateSetDesign, IdealGate
from qiskit_weyl.learning.untwirled.gate_set import NoisyGateSet
from qiskit_weyl.learning.untwirled.outcomes import NoisyQubit, columns_of, probabilities
from qiskit_weyl.learning.untwirled.sequences import GateSequence
from qiskit_weyl.noise.parts import PlacedGate


class LengthCounts(NamedTuple):
    """A block's sequences of one length, with the counts of their outcomes."""

    length: int
    gates: NDArray
    cliffords: NDArray
    counts: NDArray


class BlockCounts(NamedTuple):
    """All that an experiment says about one block, on physical qubits."""

    qubits: tuple[int, ...]
    gates: list[IdealGate]
    cliffords: list[list[list[IdealGate]]]
    lengths: list[LengthCounts]

    @property
    def tested(self) -> list[PlacedGate]:
        """The gates that its sequences repeat."""
        return list(dict.fromkeys((gate.name, self.qubits) for gate in self.gates if gate.name))

    @property
    def noisy(self) -> list[PlacedGate]:
        """Those, and the gates of its Cliffords."""
        words = zip(self.qubits, self.cliffords, strict=True)
        own = [(g.name, (q,)) for q, each in words for word in each for g in word if g.name]
        return [*self.tested, *dict.fromkeys(own)]


class NormalEquations(NamedTuple):
    """A block's Fisher information and score, for the numbers at ``columns``, and its fit.

    Attributes:
        chi_squared: Pearson's statistic, against shot noise alone.
        freedom: The number of independent frequencies.
        predicted: The probability of each outcome of each sequence.
        measured: Its frequency.
    """

    columns: NDArray[np.intp]
    information: NDArray
    score: NDArray
    chi_squared: float
    freedom: int
    predicted: NDArray
    measured: NDArray


def read_blocks(
    design: GateSetDesign, results: Sequence[dict[str, Any]], qubits: Sequence[int]
) -> list[BlockCounts]:
    """Sort the circuits' counts by block and length."""
    # Jobs finish in any order, and the result must not depend on it.
    results = sorted(
        (result for result in results if result.get("counts")),
        key=lambda r: (
            r["metadata"]["length"],
            r["metadata"]["cliffords"],
            min(r["counts"].items()),
        ),
    )
    lengths: list[list[LengthCounts]] = [[] for _ in design.blocks]
    for length, group in groupby(results, lambda result: result["metadata"]["length"]):
        read = [(GateSequence.from_metadata(r["metadata"]), _tally(design, r)) for r in group]
        gates = np.array([sequence.gates for sequence, _ in read])
        cliffords = np.array([sequence.cliffords for sequence, _ in read])
        for index, block in enumerate(design.blocks):
            counts = np.array([tallies[index] for _, tallies in read])
            own = cliffords[..., list(block.sites)]
            lengths[index].append(LengthCounts(length, gates[:, index], own, counts))
    words = [[[design.gates[k] for k in word] for word in site] for site in design.cliffords]
    return [
        BlockCounts(
            tuple(qubits[site] for site in block.sites),
            [design.gates[k] for k in block.gates],
            [words[site] for site in block.sites],
            own,
        )
        for block, own in zip(design.blocks, lengths, strict=True)
        if own
    ]


def normal_equations(block: BlockCounts, noisy: NoisyGateSet, longest: float) -> NormalEquations:
    """Return the equations of Fisher scoring, from the sequences up to a length.

    The weights come from the predicted probabilities, since weights from the measured ones would
    bias the fit. A length whose residuals clearly exceed shot noise is weighted by its own spread
    (a quasi-likelihood), so noise that the model cannot express widens the error bars.
    """
    gates = noisy.words([[gate] for gate in block.gates], block.qubits)
    qubits: list[NoisyQubit] = list(map(noisy.qubit, block.qubits, block.cliffords))
    columns = columns_of(gates, qubits)
    information, score = np.zeros((len(columns),) * 2), np.zeros(len(columns))
    total, freedom, compared = 0.0, 0, [np.zeros((2, 0))]
    for length, chosen, cliffords, counts in block.lengths:
        if length > longest:
            break
        predicted, slopes = probabilities(gates, qubits, chosen, cliffords)
        shots = counts.sum(axis=1, keepdims=True)
        # No outcome is expected less than once, which bounds the weight of a single shot.
        roots = np.sqrt(shots / predicted.clip(1 / shots, 1))
        residuals = (roots * (counts / shots - predicted)).ravel()
        jacobian = (roots[..., None] * slopes).reshape(len(residuals), -1)
        chi_squared, free = residuals @ residuals, counts.size - len(counts)
        # χ² has the variance 2 for each degree of freedom. Two standard deviations are forgiven.
        dispersion = max(1, chi_squared / free - 2 * np.sqrt(2 / free))
        information += jacobian.T @ jacobian / dispersion
        score += residuals @ jacobian / dispersion
        total, freedom = total + chi_squared, freedom + free
        compared.append(np.array([predicted.ravel(), (counts / shots).ravel()]))
    return NormalEquations(columns, information, score, total, freedom, *np.hstack(compared))


def _tally(design: GateSetDesign, result: dict[str, Any]) -> list[NDArray]:
    """Return the counts of each block's outcomes, with its first site as the lowest bit."""
    signs, frequencies = outcomes(result["counts"], len(design.cliffords))
    ones, shots = (signs < 0).view(np.uint8), frequencies * sum(result["counts"].values())
    return [
        np.bincount(sum(ones[site] << k for k, site in enumerate(sites)), shots, 2 ** len(sites))
        for sites, _ in design.blocks
    ]
