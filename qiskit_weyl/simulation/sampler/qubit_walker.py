"""The walker for qubit programs."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.steps import STATE, take_steps
from qiskit_weyl.simulation.runtime.arrays import aligned
from qiskit_weyl.simulation.sampler.bound import log_growth, possible_letters
from qiskit_weyl.simulation.sampler.paths import empty_tally, random_state
from qiskit_weyl.simulation.sampler.planes import LANES, WORDS
from qiskit_weyl.simulation.sampler.qubit_kernel import QubitBatch, QubitRoute, walk
from qiskit_weyl.simulation.sampler.qubit_moves import compile_moves
from qiskit_weyl.simulation.sampler.qubit_weights import QUEUE, LogWeights, compile_increments


class QubitWalker:
    """Draws paths from a weighted sum of strings through their cone. See :class:`.Walker`."""

    batch = LANES
    unit: complex = 1

    def __init__(self, cone: Cone, coefficients: NDArray, values: NDArray) -> None:
        closes = cone.steps.kinds == STATE
        steps = take_steps(cone.steps, closes.argsort(kind="stable"))
        moves = compile_moves(steps, values)
        running = np.abs(coefficients).cumsum()
        closing = len(closes) - int(closes.sum())
        self._route = QubitRoute(
            steps,
            values,
            moves,
            compile_increments(moves),
            cone.strings,
            coefficients,
            running,
            closing,
        )
        self.log_bound = _log_bound(cone, coefficients, values)
        by_path = (np.diff(moves.starts) == 0) & (np.diff(moves.rows) > 0)
        self.cost = (
            costs.QUBIT_PATH * (1 if len(running) == 1 else 3)
            + costs.QUBIT_SITE * len(steps.sites)
            + costs.QUBIT_MOVE * len(moves.chances)
            + costs.QUBIT_IRREGULAR_STEP * int(by_path.sum())
        )

    def tally(self, seed: np.random.SeedSequence, paths: int) -> NDArray[np.float64]:
        """Draw paths and return their tally."""
        tally = empty_tally()
        walk(self._route, self._batch(seed), paths, np.empty(0, dtype=np.int64), tally)
        return tally

    def log_second_moment(self, seed: np.random.SeedSequence) -> float:
        """Estimate log E[w²] with a resampled population."""
        moment = walk(self._route, self._batch(seed), LANES, self._stops(), empty_tally())
        return moment if moment > -np.inf else np.inf

    def _stops(self) -> NDArray[np.int64]:
        """Resample whenever the log weights can have spread by about one."""
        moves, closing = self._route.moves, self._route.closing
        variances = np.concatenate(([0], np.minimum(moves.log_norms**2, 4).cumsum()))
        rows = np.diff(moves.rows)
        spread = np.where(rows, np.diff(variances[moves.rows]) / np.maximum(rows, 1), 0.06)
        stops = np.flatnonzero(np.diff((4 * spread[:closing]).cumsum() // 1, prepend=0)) + 1
        return np.unique(np.append(stops, closing))

    def _batch(self, seed: np.random.SeedSequence) -> QubitBatch:
        planes = _zeros((2 * self._route.steps.num_sites + 1, WORDS), np.int64)
        logs, saved, spare = _zeros((3, LANES), np.float64)
        parents, words = np.empty(LANES, dtype=np.int64), np.empty(WORDS, dtype=np.int64)
        random = _zeros((4, WORDS), np.uint64)
        random[:] = random_state(seed, WORDS)
        digits = _zeros((len(self._route.increments.worths), WORDS), np.int64)
        masks, waiting = _zeros((QUEUE, WORDS), np.int64), np.zeros(1, dtype=np.int64)
        weights = LogWeights(logs, digits, masks, np.empty(QUEUE), waiting)
        return QubitBatch(planes, weights, random, saved, spare, parents, words)


def _zeros(shape: tuple[int, int], dtype: type) -> NDArray:
    (array := aligned(shape, dtype)).fill(0)
    return array


def hoeffding_cost(cone: Cone, coefficients: NDArray, values: NDArray) -> float:
    """Return roughly the nanoseconds to sample to precision 1: M_B paths, by Theorem 1."""
    per_path = costs.QUBIT_PATH + (costs.QUBIT_SITE + costs.QUBIT_MOVE) * len(cone.steps.sites)
    return per_path * np.exp(min(2 * _log_bound(cone, coefficients, values), 600))


def _log_bound(cone: Cone, coefficients: NDArray, values: NDArray) -> float:
    """Return log √M_B, the bound on a path's value: ‖O‖₁ times the growth in each step."""
    ceilings = possible_letters(cone.strings, cone.steps.num_sites, 4)
    return float(
        np.log(np.abs(coefficients).sum()) + log_growth(cone.steps, values, ceilings).sum()
    )
