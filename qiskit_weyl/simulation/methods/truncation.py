"""Truncated propagation on a ladder of cutoffs, and the estimate of its error."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.methods.shares import Share
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sparse.propagator import Propagation, Propagator

#: Each rung's cutoff is this much smaller than the last one's.
RATIO = 2.0
#: The number of rungs that an error estimate is drawn from.
RUNGS = 5

# The weights of the four signs of error in :func:`error_estimate`. They were fitted to circuits
# with exact values, and then rounded up. benchmarks/truncation.py checks them on other circuits.
_DRIFT, _GRAIN, _SHAVING, _SILENCE = 1.6, 6.0, 0.45, 0.2


class Ladder:
    """Runs of the same shares at falling cutoffs.

    Attributes:
        shares: The shares that are still on the ladder.
    """

    def __init__(
        self, shares: Sequence[Share], control: Control, cutoff: float | None = None
    ) -> None:
        self.shares = list(shares)
        self._runs: dict[Share, list[Propagation]] = {share: [] for share in shares}
        self._index = {share: index for index, share in enumerate(shares)}
        self._propagators = []
        for share in shares:
            control.check()
            self._propagators.append(share.propagator())
        self._cutoff = max(map(_scale, shares), default=1.0) / 16 if cutoff is None else cutoff

    @property
    def climbed(self) -> bool:
        """Whether any rung has been run."""
        return any(self._runs.values())

    def next_cost(self, share: Share) -> float:
        """Predict the nominal nanoseconds of a share's next rung."""
        runs = self._runs[share]
        if len(runs) < 2 or not runs[-1].dropped:
            return 0.0
        return runs[-1].work * min(max(runs[-1].work / runs[-2].work, 1.0), RATIO**2)

    def climb(self, control: Control) -> None:
        """Run the next rung. If that is interrupted, the ladder stays as it was."""
        last = {share: self._runs[share][-1] for share in self.shares if self._runs[share]}
        inexact = [share for share in self.shares if share not in last or last[share].dropped]
        inexact.sort(key=self.next_cost, reverse=True)
        tasks = [(self._index[share], self._cutoff) for share in inexact]
        cost = sum(map(self.next_cost, inexact))
        outcomes = control.spread(_run, self._propagators, tasks, cost=cost, label="Propagating")
        last.update(zip(inexact, outcomes, strict=True))
        for share in self.shares:
            self._runs[share].append(last[share])
        self._cutoff /= RATIO

    @property
    def estimate(self) -> Estimate:
        """The last rung's value, with its estimated error."""
        runs = [self._runs[share][-RUNGS:] for share in self.shares]
        ceiling = math.fsum(share.norm for share in self.shares)
        if runs and not runs[0]:
            return Estimate(0.0, ceiling, "truncated")
        value = math.fsum(rungs[-1].value for rungs in runs)
        dropped = math.fsum(rungs[-1].dropped for rungs in runs)
        if not dropped:
            return Estimate(value)
        std = min(dropped, ceiling + abs(value))
        if len(runs[0]) == RUNGS:
            std = min(std, error_estimate(runs, np.array([_scale(s) for s in self.shares])))
        return Estimate(value, std, "truncated")


def error_estimate(runs: Sequence[Sequence[Propagation]], scales: NDArray) -> float:
    """Estimate the error of the last rung, from the rungs of each share.

    Values do not converge monotonically, and a ladder is blind to what all its rungs drop. So four
    signs of error are added in quadrature:

    * drift: how far the coarser rungs lie from the last, each scaled down by how much less 2-norm
      the last one dropped;
    * grain: the typical size of a dropped term, of which a few may have counted;
    * shaving: small branches of large terms, as from weak damping, which add up coherently;
    * silence: the dropped 2-norm of the shares in which nothing reached the input state.

    Args:
        runs: For each share, its rungs from the coarsest to the finest.
        scales: For each share, the largest coefficient that it started with.
    """
    values, dropped, squares, shaved = np.array(runs).transpose(2, 0, 1)[:4]
    totals, lost = values.sum(axis=0), np.maximum(squares.sum(axis=0), 1e-300)
    drifts = (totals[:-1] - totals[-1]) ** 2 * np.minimum(lost[-1] / lost[:-1], 1)
    return math.hypot(
        _DRIFT * math.sqrt(drifts.mean()),
        _GRAIN * lost[-1] / dropped[:, -1].sum(),
        _SHAVING * (shaved[:, -1] / scales).sum(),
        _SILENCE * math.sqrt(squares[values[:, -1] == 0, -1].sum()),
    )


def _run(propagators: list[Propagator], task: tuple[int, float], control: Control) -> Propagation:
    index, cutoff = task
    return propagators[index].run(cutoff, control)


def _scale(share: Share) -> float:
    return float(np.abs(share.coefficients).max())
