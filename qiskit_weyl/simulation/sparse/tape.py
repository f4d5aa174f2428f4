"""Derivatives from the sparse engine: a propagation records a tape, which is replayed backwards.

The tape is cut into segments. Those that do not fit in memory are recorded again on the way back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.chain_rule import ChainRule, Derivatives
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.sparse.branches import BranchTable, list_branches
from qiskit_weyl.simulation.sparse.propagator import (
    Layout,
    Propagation,
    Propagator,
    TooManyTermsError,
)
from qiskit_weyl.simulation.sparse.tape_kernel import WORK, advance, replay
from qiskit_weyl.simulation.sparse.tape_merging import (
    NODES,
    RECORDS,
    TERMS,
    Tape,
    TapedTerms,
    TapeWorkspace,
)

_NANOSECONDS_BETWEEN_CHECKS = 1e7
# A segment has room for this many records for each term, so that checkpoints take little.
_RECORDS_PER_TERM, _MIN_RECORDS, _MAX_RECORDS = 48, 2**16, 2**29
_BYTES_PER_RECORD = 20 + 2 * 16
# Covers the copies that are made at the end of a segment, and what the allocator holds back.
_SLACK = 1.3


class TapedPropagator(Propagator):
    """Differentiates one weighted sum of strings through one bound cone, at any cutoff."""

    def __init__(self, layout: Layout, coefficients: NDArray, chain: ChainRule) -> None:
        super().__init__(layout, coefficients, chain.envelope)
        self._rule = chain.number
        self._branches, self._entries, self._signs = list_branches(self.rules, chain)
        nodes = np.column_stack([coefficients, np.abs(coefficients)])
        self._start = _Checkpoint(0, layout.words, np.ones(self.size), nodes)

    def run(
        self,
        cutoff: float,
        control: Control,
        *,
        probe: float = math.inf,
        terms: float = math.inf,
        work: float = math.inf,
    ) -> Propagation:
        """Differentiate, dropping the terms whose magnitude a step leaves below ``cutoff``.

        The result's value is a list of :class:`.Derivatives`. What was dropped gives no bound on
        their error, so its 1-norm counts as infinite, and ``probe`` has no effect.

        Raises:
            TooManyTermsError: If the run passes ``terms`` or the nominal time ``work``.
        """
        moving = self._branches.slopes != 0
        if not moving.any():
            return Propagation([])
        with progress("Differentiating") as report:
            run = _Recording(self._branches, cutoff, control, terms, work)
            adjoints = run.forward(self._start, report)
        squares, work = run.totals.tolist()
        numbers = (run.backward(adjoints) * self._signs)[moving]
        found = Derivatives(self._rule, self._entries[moving], numbers)
        return Propagation([found], math.inf if squares else 0.0, squares, work=work)


class _Checkpoint(NamedTuple):
    """The terms before a step. Term k has node k."""

    step: int
    words: NDArray[np.int64]
    scales: NDArray[np.float64]
    nodes: NDArray[np.float64]


@dataclass
class _Segment:
    """Some steps: where they begin and end, their tape if it is kept, and the nodes left alive."""

    start: _Checkpoint
    stop: int
    room: int
    tape: Tape | None
    counts: NDArray[np.int64]
    alive: NDArray[np.int32]

    @property
    def memory(self) -> int:
        arrays = (*self.start[1:], self.alive)
        return sum(a.nbytes for a in arrays) + bool(self.tape) * self.room * _BYTES_PER_RECORD


class _Recording:
    """One taped propagation: forwards in segments, and then backwards through their tapes."""

    def __init__(
        self, branches: BranchTable, cutoff: float, control: Control, terms: float, work: float
    ) -> None:
        self.totals = np.zeros(2)
        self._branches, self._cutoff, self._control = branches, cutoff, control
        self._max_terms, self._max_work = terms, work
        self._segments: list[_Segment] = []

    def forward(self, start: _Checkpoint, report: Callable[[float], None]) -> NDArray[np.float64]:
        """Record all steps, and return the adjoints of the nodes that are left."""
        stop, needed = len(self._branches.steps.kinds), 0
        largest = min(int(self._control.memory / 4 / _BYTES_PER_RECORD), _MAX_RECORDS)
        while start.step < stop:
            count = len(start.scales)
            room = max(min(max(_RECORDS_PER_TERM * count, _MIN_RECORDS), largest), count + needed)
            segment, start, needed = self._record(start, stop, room)
            if segment.stop > segment.start.step:
                self._segments.append(segment)
            del segment
            report(start.step / stop)
        return start.scales

    def backward(self, adjoints: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the derivative by each branch's factor."""
        by_branch = np.zeros(len(self._branches.weights))
        self._max_terms = self._max_work = math.inf
        while self._segments:
            segment = self._segments.pop()
            if segment.tape is None:
                segment = self._record(segment.start, segment.stop, segment.room)[0]
            assert segment.tape is not None
            self._control.check()
            segment.tape.nodes[: segment.counts[NODES], 1] = 0
            segment.tape.nodes[segment.alive, 1] = adjoints
            replay(self._branches, segment.tape, segment.counts[RECORDS], by_branch)
            adjoints = segment.tape.nodes[: len(segment.start.scales), 1].copy()
        return by_branch

    def _record(
        self, start: _Checkpoint, stop: int, room: int
    ) -> tuple[_Segment, _Checkpoint, int]:
        """Record steps until ``stop`` or a full tape. Return also what the next step needs."""
        step, count = start.step, len(start.scales)
        terms = TapedTerms(start.words, start.scales, np.arange(count, dtype=np.int32))
        terms, space = self._widened(terms, count, max(3 * count, 1024), room)
        links = np.empty((room, 3), dtype=np.int32)
        tape, needed = Tape(links, np.empty(room), np.empty((2 * room, 2))), 0
        tape.nodes[:count] = start.nodes
        counts = np.array([count, 0, count])
        while step < stop:
            self._control.check()
            budget = min(self.totals[WORK] + _NANOSECONDS_BETWEEN_CHECKS, self._max_work)
            work = self._branches, terms, tape, space, counts, self.totals
            step, needed = advance(*work, (step, stop), self._cutoff, budget)
            count = int(counts[TERMS])
            if count > self._max_terms or self.totals[WORK] > self._max_work:
                raise TooManyTermsError(step)
            if count + needed > len(terms.scales):
                del work, space
                terms, space = self._widened(terms, count, 3 * (count + needed) // 2, room)
            elif needed:
                break
        words, scales, alive = _resized(terms, count, count)
        segment = _Segment(start, step, room, tape, counts, alive)
        return segment, _Checkpoint(step, words, scales, tape.nodes[alive]), needed

    def _widened(
        self, terms: TapedTerms, count: int, size: int, room: int
    ) -> tuple[TapedTerms, TapeWorkspace]:
        """Return the terms with room for ``size``, and scratch space. Old tapes may have to go."""
        per_term = 2 * (8 * len(terms.words) + 12) + 28
        total = size * per_term + room * _BYTES_PER_RECORD + sum(s.memory for s in self._segments)
        for segment in self._segments:
            if _SLACK * total > self._control.memory and segment.tape:
                segment.tape, total = None, total - segment.room * _BYTES_PER_RECORD
        self._control.require_memory(_SLACK * total)
        rows, active, heads = np.empty((3, size), dtype=np.int32)
        keys, table = np.empty(size, dtype=np.int64), np.empty(2 * size, dtype=np.int32)
        changes = np.empty((self._branches.most_rows, len(terms.words)), dtype=np.int64)
        return _resized(terms, count, size), TapeWorkspace(
            rows, active, heads, keys, table, changes
        )


def _resized(terms: TapedTerms, count: int, size: int) -> TapedTerms:
    """Copy the first ``count`` terms into arrays with room for ``size``."""
    words = np.empty((len(terms.words), size), dtype=np.int64)
    scales, nodes = np.empty(size), np.empty(size, dtype=np.int32)
    words[:, :count] = terms.words[:, :count]
    scales[:count], nodes[:count] = terms.scales[:count], terms.nodes[:count]
    return TapedTerms(words, scales, nodes)
