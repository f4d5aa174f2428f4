"""The sparse engine: a sum of strings goes through its cone, and small terms may be dropped."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.cone import Cone
from qiskit_weyl.simulation.control import Control, progress
from qiskit_weyl.simulation.program import ROTATION, TABLE, Steps, Strings
from qiskit_weyl.simulation.schedule import as_written, narrowest
from qiskit_weyl.simulation.shards import choose_range, partition
from qiskit_weyl.simulation.sparse_kernel import NUM_LISTS, WORK, Workspace, advance
from qiskit_weyl.simulation.sparse_rules import Rules, analyse, on_slots

_SHARD = 8192
_LARGEST_SHARD = 4 * _SHARD
_MAX_SHARDS = 48
_SAMPLE = 512
_NANOSECONDS_BETWEEN_CHECKS = 2e7
_PER_SHARDED_STRING = 10.0

Block = NDArray[np.int64]


class TooManyTermsError(SimulationCostError):
    """A propagation passed the limit that its caller set on terms or work."""

    def __init__(self, step: int) -> None:
        super().__init__("The sum of Pauli strings grew past its limit.")
        self.step = step


class Propagation(NamedTuple):
    """The outcome of one run.

    Attributes:
        value: The value of the terms that were kept.
        dropped: The 1-norm of all that was dropped, which bounds the error.
        dropped_squares: The squared 2-norm of all that was dropped.
        work: The nominal time in nanoseconds.
        terms: The most terms counted at once.
    """

    value: float
    dropped: float
    dropped_squares: float
    work: float
    terms: int


@dataclass(frozen=True, eq=False)
class Layout:
    """A cone, ordered and packed for the sparse engine."""

    steps: Steps
    words: Block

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
        self, cutoff: float, control: Control, *, terms: float = math.inf, work: float = math.inf
    ) -> Propagation:
        """Propagate, dropping the terms that a branching step leaves below ``cutoff``.

        Raises:
            TooManyTermsError: If the run passes ``terms`` or the nominal time ``work``.
        """
        with progress("Propagating") as report:
            run = _Run(self.rules, cutoff, control, terms, work, report)
            blocks, ledger = run.advance([self._block], 0, len(self.rules.steps.kinds), 0, control)
        value = math.fsum(float(block[-1].view(np.float64).sum()) for block in blocks)
        return Propagation(value, *ledger.tolist(), run.peak)


class _Run:
    """One propagation. A sum that outgrows the cache is split into shards, recursively."""

    def __init__(
        self,
        rules: Rules,
        cutoff: float,
        control: Control,
        max_terms: float,
        max_work: float,
        report: Callable[[float], None],
    ) -> None:
        self.peak = 0
        self._rules, self._cutoff, self._control, self._report = rules, cutoff, control, report
        self._max_terms, self._max_work = max_terms, max_work
        self._stored = 0
        self._lock = threading.Lock()
        self._spaces: dict[int, Workspace] = {}

    def advance(
        self, blocks: list[Block], step: int, stop: int, depth: int, control: Control
    ) -> tuple[list[Block], NDArray]:
        """Take blocks from ``step`` to ``stop``. Return the new blocks and the ledger."""
        ledger = np.zeros(3)
        held, splits = 0, True
        while step < stop:
            count = _count(blocks)
            if count <= _LARGEST_SHARD // 2 or not splits:
                limit = float(_LARGEST_SHARD) if splits else math.inf
                step, full = self._advance_whole(
                    blocks, step, stop if splits else step + 1, limit, ledger
                )
                splits, held = True, self._store(_count(blocks) * len(blocks[0]), held)
                if not full:
                    continue
            if depth == 0:
                self._check_limits(_count(blocks), step, ledger)
                self._report(step / stop)
            end, shards = self._split(blocks, step, stop, depth, control)
            splits = max(map(_count, shards)) < _count(blocks)
            if splits:
                held = held or self._store(_count(blocks) * len(blocks[0]), held)
                ledger[WORK] += _PER_SHARDED_STRING * _count(blocks)
                results = control.map(
                    lambda shard, share, span=(step, end): self.advance(
                        shard, *span, depth + 1, share
                    ),
                    shards,
                )
                blocks[:] = [block for some, _ in results for block in some]
                ledger += sum(part for _, part in results)
                self._store(0, held)
                step, held = end, _count(blocks) * len(blocks[0])
                del shards, results
        return blocks, ledger

    def _advance_whole(
        self, blocks: list[Block], step: int, stop: int, limit: float, ledger: NDArray
    ) -> tuple[int, bool]:
        """Join the blocks and advance them until ``stop``, or until they need more than ``limit``."""
        count = _count(blocks)
        space = self._workspace(len(blocks[0]), 2 * count + 2)
        np.concatenate(blocks, axis=1, out=space.block[:, :count])
        needed = 0
        while step < stop and needed <= limit:
            self._control.check()
            if needed:
                old, space = space, self._workspace(len(blocks[0]), 2 * needed)
                space.block[:, :count] = old.block[:, :count]
            budget = min(ledger[WORK] + _NANOSECONDS_BETWEEN_CHECKS, self._max_work)
            count, step, needed = advance(
                self._rules, space, count, (step, stop), self._cutoff, ledger, budget, limit
            )
            self._check_limits(count, step, ledger)
        blocks[:] = [space.block[:, :count].copy()]
        return step, step < stop

    def _split(
        self, blocks: list[Block], step: int, stop: int, depth: int, control: Control
    ) -> tuple[int, list[list[Block]]]:
        """Sort each block by shard, in place. Return the end of the range, and the shards."""
        count = _count(blocks)
        stride = max(count // _SAMPLE, 1)
        sample = np.ascontiguousarray(np.concatenate([b[:, ::stride] for b in blocks], axis=1))
        masks = np.empty((2, 3, len(sample) - 1), dtype=np.int64)
        bins = np.empty(sample.shape[1] + 256, dtype=np.int64)
        end = choose_range(self._rules, sample, (step, stop), masks, bins)
        num_shards = min(max(count // _SHARD + 1, 4), _MAX_SHARDS)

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

    def _workspace(self, rows: int, columns: int) -> Workspace:
        """Return this thread's workspace, or a new one if that has fewer ``columns``."""
        space = self._spaces.get(threading.get_ident())
        if space is None or len(space.coefficients) < columns:
            # An odd number of cache lines keeps the rows from competing for the same cache sets.
            columns = 16 * (max(columns, 1024) // 16 + 1) + 8
            self._control.require_memory(8 * (self._stored + columns * (rows + NUM_LISTS + 4)))
            block, lists = (np.empty((n, columns), dtype=np.int64) for n in (rows, NUM_LISTS))
            table, groups = np.empty((2, 4 * columns), dtype=np.int32)
            floats = block[-1].view(np.float64), lists[-1].view(np.float64)
            masks = np.zeros((3, rows - 1), dtype=np.int64)
            space = Workspace(block, floats[0], lists, floats[1], table, groups, masks)
            self._spaces[threading.get_ident()] = space
        return space

    def _store(self, words: int, released: int) -> int:
        """Account for ``words`` that are stored in place of ``released``, and return the former."""
        with self._lock:
            self._stored += words - released
        self._control.require_memory(8 * self._stored)
        return words

    def _check_limits(self, count: int, step: int, ledger: NDArray) -> None:
        self.peak = max(self.peak, count)
        if count > self._max_terms or ledger[WORK] > self._max_work:
            raise TooManyTermsError(step)


def _count(blocks: list[Block]) -> int:
    return sum([block.shape[1] for block in blocks])


def _packed(strings: Strings, num_slots: int) -> Block:
    words = np.zeros((max(-(-num_slots // 32), 1), strings.size), dtype=np.int64)
    owners = np.repeat(np.arange(strings.size), np.diff(strings.starts))
    letters = strings.letters.astype(np.int64) << 2 * (strings.sites & 31)
    np.bitwise_or.at(words, (strings.sites >> 5, owners), letters)
    return words
