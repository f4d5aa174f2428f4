"""The walker for qubit programs."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.steps import STATE, take_steps
from qiskit_weyl.simulation.sampler.bound import log_growth, possible_letters
from qiskit_weyl.simulation.sampler.paths import empty_tally, random_state
from qiskit_weyl.simulation.sampler.qubit_kernel import SPARE_PLANES, QubitBatch, QubitRoute, walk
from qiskit_weyl.simulation.sampler.qubit_moves import compile_moves

_WORDS, _POPULATION_WORDS = 128, 32


class QubitWalker:
    """Draws paths from a weighted sum of strings through their cone. See :class:`.Walker`."""

    batch = 64 * _WORDS
    unit: complex = 1

    def __init__(self, cone: Cone, coefficients: NDArray, values: NDArray) -> None:
        closes = cone.steps.kinds == STATE
        steps = take_steps(cone.steps, closes.argsort(kind="stable"))
        moves = compile_moves(steps, values)
        running = np.abs(coefficients).cumsum()
        closing = len(closes) - int(closes.sum())
        self._route = QubitRoute(steps, values, moves, cone.strings, coefficients, running, closing)
        self._wide = bool((np.diff(moves.rows) == 0).any()) or None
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
        words = min(_WORDS, max(2, -(-paths // 64)))
        no_stops = np.empty(0, dtype=np.int64)
        walk(self._route, self._batch(seed, words), paths, no_stops, tally, self._wide)
        return tally

    def log_second_moment(self, seed: np.random.SeedSequence) -> float:
        """Estimate log E[w²] with a resampled population."""
        batch = self._batch(seed, _POPULATION_WORDS)
        moment = walk(self._route, batch, len(batch.logs), self._stops(), empty_tally(), self._wide)
        return moment if moment > -np.inf else np.inf

    def _stops(self) -> NDArray[np.int64]:
        """Resample whenever the log weights can have spread by about one."""
        moves, closing = self._route.moves, self._route.closing
        variances = np.concatenate(([0], np.minimum(moves.log_norms**2, 4).cumsum()))
        rows = np.diff(moves.rows)
        spread = np.where(rows, np.diff(variances[moves.rows]) / np.maximum(rows, 1), 0.06)
        stops = np.flatnonzero(np.diff((4 * spread[:closing]).cumsum() // 1, prepend=0)) + 1
        return np.unique(np.append(stops, closing))

    def _batch(self, seed: np.random.SeedSequence, words: int) -> QubitBatch:
        planes = _aligned((2 * self._route.steps.num_sites + SPARE_PLANES, words), np.int64)
        logs, saved, spare = _aligned((3, 64 * words), np.float64)
        parents = np.empty(64 * words, dtype=np.int64)
        random = _aligned((4, words), np.uint64)
        random[:] = random_state(seed, words)
        return QubitBatch(planes, logs, random, saved, spare, parents)


def _aligned(shape: tuple[int, int], dtype: type) -> NDArray:
    """Return an empty array of 64-bit items that starts on a cache line, as vectors like it."""
    room: NDArray = np.empty(shape[0] * shape[1] + 7, dtype=dtype)
    skipped = -room.ctypes.data // 8 % 8
    return room[skipped : skipped + shape[0] * shape[1]].reshape(shape)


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
