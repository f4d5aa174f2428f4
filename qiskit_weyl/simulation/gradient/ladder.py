"""Truncated gradients on a ladder of cutoffs, and the estimate of their errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.gradient.result import Gradient, exact_gradient
from qiskit_weyl.simulation.gradient.shares import GradientGroup
from qiskit_weyl.simulation.program.chain_rule import Jacobian, by_slot
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.truncation import coherent_error
from qiskit_weyl.simulation.sparse.tape import TapedPropagation, TapedPropagator

#: Each rung's cutoff is this much smaller than the last one's.
RATIO = 2.0
#: The number of rungs that an error estimate is drawn from.
RUNGS = 4

# The weights of the signs of error. They were fitted to circuits with exact gradients, and then
# rounded up. benchmarks/gradient.py checks them on other circuits.
_DRIFT, _GRAIN, _SILENCE = 2.0, 2.5, 0.25
# The power of its drift with which a slot counts. It is low, since a quiet slot can be off too.
_FLATTENING = 0.25


class Rung(NamedTuple):
    """The outcome at one cutoff.

    Attributes:
        cutoff: The cutoff.
        values: The derivatives by the slots.
        dropped: The 2-norm of the magnitudes that were dropped.
        silent: The same for the shares in which nothing reached the input state.
        coherent: What the terms under the cutoff are known to add to the value.
        work: The nominal time in nanoseconds.
    """

    cutoff: float
    values: NDArray[np.float64]
    dropped: float
    silent: float
    coherent: float
    work: float


class GradientLadder:
    """Runs of the same shares at falling cutoffs.

    Attributes:
        cutoff: The cutoff of the next rung.
        rungs: The runs so far.
    """

    def __init__(
        self, shares: Sequence[GradientGroup], jacobian: Jacobian, cutoff: float | None = None
    ) -> None:
        largest = max(np.abs(share.coefficients).max() for share in shares)
        self.cutoff = float(largest) / 32 if cutoff is None else cutoff
        self.rungs: list[Rung] = []
        self._shares, self._jacobian = shares, jacobian
        self._propagators: dict[GradientGroup, TapedPropagator] = {}
        self._whole: dict[GradientGroup, TapedPropagation] = {}

    @property
    def next_cost(self) -> float:
        """The nominal nanoseconds predicted for the next rung, on the scale of a value's."""
        if len(self.rungs) < 2 or not self.rungs[-2].work:
            return 0.0
        before, last = self.rungs[-2].work, self.rungs[-1].work
        return last * min(max(last / before, 1.0), RATIO**2)

    def climb(self, control: Control) -> None:
        """Run the next rung. If that is interrupted, the ladder stays as it was."""

        def run(share: GradientGroup, control: Control) -> TapedPropagation:
            if share not in self._propagators:
                control.check()
                self._propagators[share] = share.propagator()
            found = self._whole.get(share) or self._propagators[share].run(self.cutoff, control)
            if not found.dropped:
                self._whole[share] = found._replace(work=0.0)
            return found

        runs = control.map(run, self._shares)
        values = by_slot((part for run in runs for part in run.value), self._jacobian.num_slots)
        dropped = math.hypot(*(run.dropped for run in runs))
        quiet = [run for run in runs if not any(part.numbers.any() for part in run.value)]
        silent, work = math.hypot(*(run.dropped for run in quiet)), sum(run.work for run in runs)
        judged = dropped and len(self.rungs) >= RUNGS - 1
        coherent = coherent_error(self._shares, self.cutoff, control) if judged else 0.0
        self.rungs.append(Rung(self.cutoff, values, dropped, silent, coherent, work))
        self.cutoff /= RATIO

    @property
    def gradient(self) -> Gradient:
        """The last rung's derivatives, with their estimated errors."""
        jacobian, rungs = self._jacobian, self.rungs[-RUNGS:]
        if rungs and not rungs[-1].dropped:
            return exact_gradient(jacobian.pull(rungs[-1].values))
        values = jacobian.pull(rungs[-1].values) if rungs else np.zeros(jacobian.size)
        # No derivative by a gate's angle exceeds twice the observable's norm.
        ceiling = np.full(jacobian.num_slots, 2 * sum(share.norm for share in self._shares))
        stds = jacobian._replace(slopes=np.abs(jacobian.slopes)).pull(ceiling) + np.abs(values)
        if len(rungs) == RUNGS:
            stds = np.minimum(stds, _error_estimate(rungs, jacobian))
        return Gradient(values, stds, "truncated")


def _error_estimate(rungs: Sequence[Rung], jacobian: Jacobian) -> NDArray[np.float64]:
    """Estimate the error of each derivative on the last rung.

    One sign of error is a derivative's drift: how far the coarser rungs lie from the last. It can
    stand still by chance, so the others hold for any slot: the largest drift of one; the grain,
    between the size of one dropped term and that of all; all that silent shares dropped; and the
    coherent error of the value. A parameter gets these from the slots that it sets, weighted by
    their drifts, and at least from one.
    """
    *coarser, last = rungs
    changes = [
        (r.values - last.values) * last.dropped / max(r.dropped, last.dropped) for r in coarser
    ]
    own = _root_mean_square([jacobian.pull(change) for change in changes])
    drifts = np.zeros(jacobian.num_slots)
    drifts[jacobian.slots] = _root_mean_square(changes)[jacobian.slots]
    steepest = np.zeros(jacobian.size)
    np.maximum.at(steepest, jacobian.parameters, np.abs(jacobian.slopes))
    gains = np.maximum(
        steepest, jacobian.pull_errors((drifts / (drifts.max() or 1)) ** _FLATTENING)
    )
    grain = math.sqrt(last.cutoff * last.dropped)
    a_slot = math.hypot(
        _DRIFT * drifts.max(), _GRAIN * grain, _SILENCE * last.silent, last.coherent
    )
    return np.hypot(_DRIFT * own, gains * a_slot)


def _root_mean_square(rows: Sequence[NDArray]) -> NDArray[np.float64]:
    return np.sqrt(np.mean(np.square(rows), axis=0))
