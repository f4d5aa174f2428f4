"""The sparse engine: a sum of strings goes through its cone, and small terms may be dropped."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.schedule import as_written, narrowest
from qiskit_weyl.simulation.program.steps import MIXTURE, ROTATION, TABLE, Steps, Strings
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.sparse.kernel import advance
from qiskit_weyl.simulation.sparse.rules import Rules, analyse, on_slots
from qiskit_weyl.simulation.sparse.shards import choose_range, partition
from qiskit_weyl.simulation.sparse.workspace import (
    TOTALS,
    WORK,
    Workspace,
    new_workspace,
    workspace_bytes,
)

# A workspace has _COLUMNS columns, or fewer if long strings would take it past _WORDS words. A row
# is then an odd number of cache lines long, so that the rows do not compete for one cache set.
_COLUMNS, _WORDS = 20_488, 2**20
_MAX_SHARDS = 48
_SAMPLE = 512
# Blocks come and go, which fragments the heap: each of their bytes takes about this many.
_SLACK = 1.2
_NANOSECONDS_BETWEEN_CHECKS = 2e7

TermBlock = NDArray[np.int64]


class TooManyTermsError(SimulationCostError):
    """A propagation passed the limit that its caller set on terms or work."""

    def __init__(self, step: int) -> None:
        super().__init__("The sum of Pauli strings grew past its limit.")
        self.step = step

    def __reduce__(self) -> tuple:
        return TooManyTermsError, (self.step,)


class Propagation(NamedTuple):
    """The outcome of one run.

    Attributes:
        value: The value of the terms that were kept.
        dropped: The 1-norm of all that was dropped, which bounds the error.
        dropped_squares: The discarded weight: the squared 2-norm of all that was dropped.
        branch_loss: The sum of each dropped term times the terms that it branched from. It is
            large when small branches of large terms were dropped, and those tend to add up.
        probed: An estimate of the dropped terms' value, from random paths of moderate weight.
        probed_squares: Its variance.
        work: The nominal time in nanoseconds.
        terms: The most terms counted at once.
    """

    value: Any
    dropped: float = 0.0
    dropped_squares: float = 0.0
    branch_loss: float = 0.0
    probed: float = 0.0
    probed_squares: float = 0.0
    work: float = 0.0
    terms: int = 0


@dataclass(frozen=True, eq=False)
class Layout:
    """A cone, ordered and packed for the sparse engine."""

    steps: Steps
    words: TermBlock

    @classmethod
    def of(cls, cone: Cone) -> "Layout":
        """Order and pack a cone."""
        written, narrow = (order(cone.steps, cone.inputs) for order in (as_written, narrowest))
        # Whole layers make better shards, so another order has to be much narrower to be worth it.
        schedule = narrow if narrow.width <= 0.75 * written.width else written
        steps = on_slots(schedule.steps, cone.inputs)
        return cls(steps, _packed(cone.strings, steps.num_sites))


class Propagator:
    """Propagates one weighted sum of strings through one bound cone, at any cutoff."""

    def __init__(self, layout: Layout, coefficients: NDArray, values: NDArray) -> None:
        self.rules = analyse(layout.steps, values)
        self.size = len(coefficients)
        self._block = np.vstack([layout.words, coefficients.view(np.int64)])

    @property
    def log10_capacity(self) -> float:
        """The base-10 logarithm of the number of strings that the slots can spell."""
        return self.rules.steps.num_sites * math.log10(4)

    def branchings(self, stop: int | None) -> int:
        """Return how many of the steps before ``stop`` can turn one string into several."""
        return int(np.isin(self.rules.steps.kinds[:stop], (TABLE, ROTATION)).sum())

    def run(
        self,
        cutoff: float,
        control: Control,
        *,
        probe: float = math.inf,
        terms: float = math.inf,
        work: float = math.inf,
    ) -> Propagation:
        """Propagate, dropping the terms that a branching step leaves below ``cutoff``.

        One dropped term is followed for each ``probe`` of dropped 1-norm, on average.

        Raises:
            TooManyTermsError: If the run passes ``terms`` or the nominal time ``work``.
        """
        num_steps = len(self.rules.steps.kinds)
        with progress("Propagating") as report:
            run = _ShardedRun(
                self.rules, (float(cutoff), float(probe)), control, terms, work, report
            )
            blocks, totals = run.advance([self._block], control, span=(0, num_steps), depth=0)
        value = math.fsum(float(block[-1].view(np.float64).sum()) for block in blocks)
        return Propagation._make([value, *totals.tolist(), run.peak])


class _ShardedRun:
    """One propagation. A sum that outgrows the cache is split into shards, recursively."""

    def __init__(
        self,
        rules: Rules,
        thresholds: tuple[float, float],
        control: Control,
        max_terms: float,
        max_work: float,
        report: Callable[[float], None],
    ) -> None:
        self.peak = 0
        self._rules, self._thresholds = rules, thresholds
        self._control, self._report = control, report
        self._max_terms, self._max_work = max_terms, max_work
        self._rows = _words(rules.steps.num_sites) + 1
        self._columns = min(_COLUMNS, max(_WORDS // self._rows, 256))
        kinds = rules.steps.kinds.tobytes()
        self._wide = ROTATION in kinds or MIXTURE in kinds or None
        self._stored, self._work = 0, 0.0
        self._lock = threading.Lock()
        self._spaces: dict[int, Workspace] = {}

    def advance(
        self, blocks: list[TermBlock], control: Control, *, span: tuple[int, int], depth: int
    ) -> tuple[list[TermBlock], NDArray]:
        """Take blocks through a range of steps. Return the new blocks and the totals."""
        (step, stop), totals, held = span, np.zeros(len(TOTALS)), 0
        while step < stop:
            if _count(blocks) <= self._columns // 2:
                step = self._advance_whole(blocks, (step, stop), totals, grow=False)
                held = self._store(_count(blocks), held)
            if step == stop:
                break
            if depth == 0:
                self._check_terms(_count(blocks), step)
                self._report(step / stop)
            end, shards = self._split(blocks, step, stop, depth, control)
            if _count(shards[0]) == _count(blocks):  # Nothing tells these strings apart.
                step = self._advance_whole(blocks, (step, step + 1), totals, grow=True)
                held = self._store(_count(blocks), held)
                continue
            sharding = costs.SPARSE_SHARDING * _count(blocks)
            totals[WORK] += sharding
            self._spend(sharding, step)
            results = control.map(partial(self.advance, span=(step, end), depth=depth + 1), shards)
            blocks[:] = [block for some, _ in results for block in some]
            totals += sum(part for _, part in results)
            del shards, results
            self._store(0, held)
            step, held = end, _count(blocks)
        return blocks, totals

    def _advance_whole(
        self, blocks: list[TermBlock], span: tuple[int, int], totals: NDArray, *, grow: bool
    ) -> int:
        """Join the blocks and advance them while they fit, or ``grow``. Return the next step."""
        (step, stop), count, needed = span, _count(blocks), 0
        space = self._workspace(2 * count) if grow else self._own_workspace()
        np.concatenate(blocks, axis=1, out=space.block[:, :count])
        while step < stop and (grow or not needed):
            self._control.check()
            if needed:
                old, space = space, self._workspace(needed)
                space.block[:, :count] = old.block[:, :count]
            budget = min(totals[WORK] + _NANOSECONDS_BETWEEN_CHECKS, self._max_work)
            span, before = (step, stop), totals[WORK]
            count, step, needed = advance(
                self._rules, space, count, span, self._thresholds, totals, budget, self._wide
            )
            self._check_terms(count, step)
            self._spend(totals[WORK] - before, step)
        blocks[:] = [space.block[:, :count].copy()]
        return step

    def _split(
        self, blocks: list[TermBlock], step: int, stop: int, depth: int, control: Control
    ) -> tuple[int, list[list[TermBlock]]]:
        """Sort each block by shard, in place. Return the end of the range, and the shards."""
        count = _count(blocks)
        stride = max(count // _SAMPLE, 1)
        sample = np.ascontiguousarray(np.concatenate([b[:, ::stride] for b in blocks], axis=1))
        masks = np.empty((2, 3, len(sample) - 1), dtype=np.int64)
        bins = np.empty(sample.shape[1] + 256, dtype=np.int64)
        end = choose_range(self._rules, sample, (step, stop), masks, bins)
        num_shards = min(max(4 * count // self._columns + 1, 4), _MAX_SHARDS)

        def sort(index: int, _: Control) -> list[int]:
            self._control.check()
            block, bounds = blocks[index], np.zeros(num_shards + 2, dtype=np.int64)
            blocks[index] = np.empty_like(block)
            bins = np.empty(block.shape[1], dtype=np.int64)
            partition(block, masks[0], depth, bins, bounds, blocks[index])
            return bounds.tolist()

        bounds = control.map(sort, range(len(blocks)))
        edges = list(zip(blocks, bounds, strict=True))
        shards = [[block[:, at[k] : at[k + 1]] for block, at in edges] for k in range(num_shards)]
        return end, sorted(shards, key=_count, reverse=True)

    def _own_workspace(self) -> Workspace:
        """Return this thread's workspace. All have one size, so results are the same on any."""
        thread = threading.get_ident()
        if thread not in self._spaces:
            self._spaces[thread] = self._workspace(self._columns)
        return self._spaces[thread]

    def _workspace(self, columns: int) -> Workspace:
        self._require_memory(columns)
        return new_workspace(self._rows, columns)

    def _store(self, count: int, released: int) -> int:
        """Account for ``count`` strings stored in place of ``released``, and return the former."""
        with self._lock:
            self._stored += count - released
        self._require_memory(0)
        return count

    def _require_memory(self, new_columns: int) -> None:
        columns = new_columns + self._columns * len(self._spaces)
        stored = _SLACK * 8 * self._stored * self._rows
        self._control.require_memory(stored + workspace_bytes(self._rows, columns))

    def _spend(self, work: float, step: int) -> None:
        """Count work against the limit, which holds for all shards together."""
        with self._lock:
            self._work += work
        if self._work > self._max_work:
            raise TooManyTermsError(step)

    def _check_terms(self, count: int, step: int) -> None:
        self.peak = max(self.peak, count)
        # While shards run, the strings from before them are stored too, at each depth.
        if max(count, self._stored / 3) > self._max_terms:
            raise TooManyTermsError(step)


def _count(blocks: list[TermBlock]) -> int:
    return sum([block.shape[1] for block in blocks])


def _words(num_slots: int) -> int:
    return max(-(-num_slots // 32), 1)


def _packed(strings: Strings, num_slots: int) -> TermBlock:
    words = np.zeros((_words(num_slots), strings.size), dtype=np.int64)
    owners = np.repeat(np.arange(strings.size), np.diff(strings.starts))
    letters = strings.letters.astype(np.int64) << 2 * (strings.sites & 31)
    np.bitwise_or.at(words, (strings.sites >> 5, owners), letters)
    return words
