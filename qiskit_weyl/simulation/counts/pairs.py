"""The exact distribution of a circuit that falls into single qubits and disjoint pairs.

Such are the circuits that learn a device's noise. All pairs are handled together, as arrays of
16 × 16 transfer matrices. A single qubit is the first of a pair whose second is idle.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.simulation.counts.density import tiny_matrix
from qiskit_weyl.simulation.program import operations as ops

_Z_STRINGS = LETTERS.index("Z") * np.array([0, 1, 4, 5])
# p(x) = Σ_s (−1)^(s·x) ⟨Z_s⟩ / 4.
_PROBABILITIES = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 4
_IDENTITY = np.eye(16)


class PairDistributions(NamedTuple):
    """The outcomes of independent pairs, with their readout error.

    Attributes:
        probabilities: A row for each pair. Bit 0 of an outcome is the pair's first qubit.
        clbits: The classical bits that are measured.
        places: For each of those, twice its pair's row, plus 1 if it is on the second qubit.
    """

    probabilities: NDArray[np.float64]
    clbits: list[int]
    places: NDArray[np.intp]

    def draw(
        self, shots: int, rng: np.random.Generator, check: Callable[[], None]
    ) -> NDArray[np.bool_]:
        """Return the values of the classical bits, with a row for each shot."""
        low, middle, high = self.probabilities.cumsum(axis=1).T[:-1, :, None]
        bits = np.empty((len(self.clbits), shots), dtype=bool)
        batch = max(2**20 // len(self.clbits), 1)
        for start in range(0, shots, batch):
            check()
            # The outcome is the number of cumulative probabilities that a uniform number passes.
            uniform = rng.random((len(middle), min(batch, shots - start)))
            second = uniform >= middle
            first = (uniform >= low) ^ second ^ (uniform >= high)
            both = np.stack([first, second], axis=1).reshape(2 * len(middle), -1)
            bits[:, start : start + batch] = both[self.places]
        return bits.T


class InstructionSet:
    """Numbered instructions, each as its operations with their noise.

    A circuit is an array of their numbers.
    """

    def __init__(self) -> None:
        self._steps: list[list[ops.ShotOperation]] = []
        # For each instruction: how many qubits it has, the lowest, the highest, and if it measures.
        self._shapes = np.empty((0, 4), dtype=np.intp)
        self._matrices: dict[int, NDArray] = {}

    def extend(self, instructions: Sequence[list[ops.ShotOperation]]) -> None:
        """Give the next numbers to some instructions. A measurement comes last in its own."""
        if instructions:
            self._steps += instructions
            self._shapes = np.concatenate([self._shapes, list(map(_shape, instructions))])

    def steps(self, numbers: NDArray[np.intp]) -> list[ops.ShotOperation]:
        """Return all the operations of a circuit."""
        return [step for number in numbers.tolist() for step in self._steps[number]]

    def distributions(
        self, numbers: NDArray[np.intp], check: Callable[[], None]
    ) -> PairDistributions | None:
        """Return a circuit's outcomes, or None unless it is pairs with final measurements."""
        numbers = numbers[self._shapes[numbers, 0] > 0]
        widths, low, high, measuring = self._shapes[numbers].T
        if not measuring.any() or widths.max() > 2 or (first := _firsts(low, high)) is None:
            return None
        positions = np.flatnonzero(measuring)
        measures: list = [self._steps[number][-1] for number in numbers[positions].tolist()]
        measured, last = low[positions], np.zeros_like(first)
        for qubits in low, high:
            np.maximum.at(last, qubits, np.arange(len(numbers)))
        clbits = [measure.clbit for measure in measures]
        if (last[measured] > positions).any() or len(set(clbits)) < len(clbits):
            return None

        second = first != np.arange(len(first))
        pairs, rows = np.unique(first[measured], return_inverse=True)
        row_of = np.full(len(first), -1)
        row_of[pairs] = np.arange(len(pairs))
        owners, keys = row_of[first][low], 2 * numbers + second[low]
        kept = owners >= 0
        distinct, factors = np.unique(keys[kept], return_inverse=True)
        matrices = np.array([self._matrix(key) for key in distinct.tolist()])
        states = _final_states(matrices, factors, owners[kept], check)
        places, misread = 2 * rows + second[measured], np.zeros((2 * len(pairs), 2))
        misread[places] = [measure.misread for measure in measures]
        return PairDistributions(_read_out(states, misread), clbits, places)

    def _matrix(self, key: int) -> NDArray:
        """Return the matrix of instruction ``key // 2``, with its lowest qubit at ``key % 2``."""
        if (matrix := self._matrices.get(key)) is None:
            _, low, high, _ = self._shapes[key // 2].tolist()
            matrix, place = _IDENTITY, {high: 1, low: key % 2}
            for step in self._steps[key // 2]:
                for operation in _operations(step):
                    matrix = tiny_matrix(ops.renumbered(operation, place), 2).dot(matrix)
            self._matrices[key] = matrix
        return matrix


def _shape(steps: list[ops.ShotOperation]) -> tuple[int, int, int, bool]:
    sites = {site for step in steps for site in step.sites}
    if not sites:
        return 0, 0, 0, False
    return len(sites), min(sites), max(sites), isinstance(steps[-1], ops.Measure)


def _operations(step: ops.ShotOperation) -> list:
    if isinstance(step, ops.SparseNoise):
        return ops.channel_operations(step.channel, step.sites)
    return [] if isinstance(step, ops.Measure) else [step]


def _read_out(states: NDArray, misread: NDArray) -> NDArray:
    """Return each pair's probabilities, given how often each of its qubits misreads 0 and 1."""
    weights = np.maximum(states[:, _Z_STRINGS] @ _PROBABILITIES, 0)
    true = (weights / weights.sum(axis=1, keepdims=True)).reshape(-1, 2, 2)
    # Rows are true values, and columns are those that are read.
    confusion = np.eye(2) + misread[:, :, None] * np.array([[-1, 1], [1, -1]])
    return (confusion[1::2].swapaxes(1, 2) @ true @ confusion[::2]).reshape(-1, 4)


def _firsts(low: NDArray, high: NDArray) -> NDArray | None:
    """Return the first qubit of each qubit's pair, or None if a qubit has several partners."""
    qubits, joins = np.arange(high.max() + 1), low != high
    partner, low, high = qubits.copy(), low[joins], high[joins]
    partner[low], partner[high] = high, low
    if (partner[low] != high).any() or (partner[high] != low).any():
        return None
    return np.minimum(qubits, partner)


def _final_states(
    matrices: NDArray, factors: NDArray, owners: NDArray, check: Callable[[], None]
) -> NDArray:
    """Apply ``matrices[factors[k]]`` to the pair ``owners[k]``, for each k in turn, from |00⟩.

    Round r applies the r-th matrix of every pair at once. The pairs are ranked by their number of
    matrices, so those that take part in a round are always the first ones.
    """
    lengths = np.bincount(owners)
    ranks = np.argsort(np.argsort(-lengths))
    rounds = np.arange(len(owners)) - np.repeat(lengths.cumsum() - lengths, lengths)
    sizes = np.bincount(rounds)
    starts, order = sizes.cumsum() - sizes, np.argsort(owners, kind="stable")
    schedule = np.empty_like(factors)
    schedule[starts[rounds] + ranks[owners[order]]] = factors[order]
    states = np.zeros((len(lengths), 16, 1))
    states[:, _Z_STRINGS] = 1
    for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
        check()
        states[:size] = matrices.take(schedule[start : start + size], axis=0) @ states[:size]
    return states[ranks, :, 0]
