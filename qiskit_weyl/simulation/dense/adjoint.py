"""Exact derivatives from the dense engine, with checkpoints where the states do not all fit."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.adjoint_kernel import ForwardRecord, sweep
from qiskit_weyl.simulation.dense.contraction import Contraction
from qiskit_weyl.simulation.dense.kernel import evolve
from qiskit_weyl.simulation.dense.pure import PureContraction
from qiskit_weyl.simulation.program.chain_rule import ChainRule, Derivatives
from qiskit_weyl.simulation.program.steps import ROTATION
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

#: The fewest vectors that do: the state, the observable, a checkpoint and one kept state.
VECTORS = 4

_ENTRIES_BETWEEN_CHECKS = 1e7
# No more than this is used for states: fresh memory would take longer than repeating some steps.
_PLENTY_OF_BYTES, _PLENTY_OF_VECTORS = 2**28, 12

Span = tuple[int, int]


def differentiate(
    contraction: Contraction | PureContraction,
    coefficients: NDArray,
    chain: ChainRule,
    control: Control,
) -> list[Derivatives]:
    """Return the derivatives of a weighted sum of the contraction's strings, in pieces."""
    moves = chain.moving_steps[contraction.steps.offsets]
    if not moves.any():
        return []
    if isinstance(contraction, PureContraction):
        pieces = contraction.differentiate(chain.values, coefficients, moves, control)
        return [Derivatives(chain.number, *piece) for piece in pieces]
    control.require_memory(VECTORS * contraction.memory)
    run = _Reversal(contraction, coefficients, chain, moves, control)
    plenty = max(_PLENTY_OF_BYTES, _PLENTY_OF_VECTORS * contraction.memory)
    room = min(control.memory - 2 * contraction.memory, plenty) / 8
    with progress("Differentiating") as report:
        for step in run.reverse(0, len(moves), room):
            report(step / len(moves))
    return run.found


class _Reversal:
    """Reverse mode through one contraction.

    The state meets the steps from the last to the first, and the observable the other way.
    """

    def __init__(
        self,
        contraction: Contraction,
        coefficients: NDArray,
        chain: ChainRule,
        moves: NDArray[np.bool_],
        control: Control,
    ) -> None:
        self.found: list[Derivatives] = []
        self._contraction, self._coefficients = contraction, coefficients
        self._chain, self._control = chain, control
        self._state, self._observable = contraction.start(), contraction.start()
        self._spans = list(contraction.spans(_ENTRIES_BETWEEN_CHECKS))
        steps, places = contraction.steps, np.zeros(len(moves) + 1, dtype=np.int64)
        (moves << 2 * contraction.widths).cumsum(out=places[1:])
        notes = np.empty(len(moves), dtype=np.int64), np.empty(len(steps.sites), dtype=np.int64)
        self._record = ForwardRecord(
            steps, chain.values, chain.moving, contraction.closings, places, *notes
        )
        # A rotation has two values, whatever its width.
        widths = np.where(steps.kinds == ROTATION, 1, np.diff(steps.starts))
        room = int((16 ** widths[moves]).sum())
        self._output: tuple[NDArray, NDArray] = np.empty(room, dtype=np.int64), np.empty(room)

    def reverse(self, start: int, stop: int, room: float) -> Iterator[int]:
        """Take the observable from ``start`` to the state at ``stop``, and yield the steps passed.

        At most ``room`` numbers of states are kept. Others are computed again from a checkpoint.
        """
        (vector, digits), record = self._state, self._record
        while record.places[stop] - record.places[start] > room:
            saved, saved_digits = vector[: 4 ** digits[-1]].copy(), digits.copy()
            middle = self._middle(start, stop, room - len(saved))
            for span in self._within(middle, stop):
                self._control.check()
                evolve(record.steps, record.values, record.closings, vector, digits, span)
            yield from self.reverse(start, middle, room - len(saved))
            vector[: len(saved)], digits[:] = saved, saved_digits
            start = middle
            del saved
        yield from self._reverse_at_once(start, stop)

    def _middle(self, start: int, stop: int, room: float) -> int:
        """Split off what fits, or half of the states if there is room for a further checkpoint."""
        places = self._record.places
        if room >= 2 * len(self._state[0]):
            room = max(room, (places[stop] - places[start]) / 2)
        return int(np.searchsorted(places, places[start] + room, side="right")) - 1

    def _reverse_at_once(self, start: int, stop: int) -> Iterator[int]:
        """Reverse steps whose states all fit in memory."""
        places, spans = self._record.places, self._within(start, stop)
        kept = np.empty(places[stop] - places[start])

        def run(vector: NDArray, digits: NDArray, span: Span, back: bool) -> int:
            self._control.check()
            own = kept[places[span[0]] - places[start] :]
            return sweep(self._record, vector, digits, span, own, *self._output, back)

        for span in spans:
            run(*self._state, span, False)
        if start == 0:
            vector, digits = self._observable
            digits[:] = self._state[1]
            vector[: 4 ** digits[-1]] = 0
            vector[self._contraction.positions(digits)] = self._coefficients
        for span in reversed(spans):
            count = run(*self._observable, span, True)
            entries, numbers = (array[:count].copy() for array in self._output)
            self.found.append(Derivatives(self._chain.number, entries, numbers))
            yield span[1]

    def _within(self, start: int, stop: int) -> list[Span]:
        clipped = ((max(first, start), min(last, stop)) for first, last in self._spans)
        return [(first, last) for first, last in clipped if first < last]
