"""Truncated propagation on a ladder of cutoffs, and the estimate of its error."""

import math
from collections.abc import Sequence

import numpy as np

from qiskit_weyl.simulation.control import Control
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.shares import Share
from qiskit_weyl.simulation.sparse import Propagation

#: Each rung's cutoff is this much smaller than the last one's.
RATIO = 2.0
#: The number of rungs that an error estimate is drawn from.
RUNGS = 4


class Ladder:
    """Runs of the same shares at falling cutoffs.

    Attributes:
        cutoff: The cutoff of the next rung.
    """

    def __init__(self, shares: Sequence[Share], control: Control, cutoff: float | None = None):
        self._runs: dict[Share, list[Propagation]] = {share: [] for share in shares}
        propagators = control.map(lambda share, _: share.propagator(), shares)
        self._propagators = dict(zip(shares, propagators, strict=True))
        largest = max((np.abs(share.coefficients).max() for share in shares), default=1.0)
        self.cutoff = float(largest) / 32 if cutoff is None else cutoff

    @property
    def shares(self) -> list[Share]:
        """The shares on the ladder."""
        return list(self._runs)

    def remove(self, share: Share) -> None:
        """Take a share off the ladder."""
        del self._runs[share], self._propagators[share]

    def next_cost(self, share: Share) -> float:
        """Predict the nominal nanoseconds of a share's next rung."""
        runs = self._runs[share]
        if len(runs) < 2 or not runs[-1].dropped:
            return 0.0
        return runs[-1].work * min(max(runs[-1].work / runs[-2].work, 1.0), RATIO**2)

    def climb(self, control: Control) -> None:
        """Run the next rung. If that is interrupted, the ladder stays as it was."""

        def run(share: Share, control: Control) -> Propagation:
            runs = self._runs[share]
            if runs and not runs[-1].dropped:
                return runs[-1]
            return self._propagators[share].run(self.cutoff, control)

        shares = sorted(self._runs, key=self.next_cost, reverse=True)
        for share, outcome in zip(shares, control.map(run, shares), strict=True):
            self._runs[share].append(outcome)
        self.cutoff /= RATIO

    @property
    def estimate(self) -> Estimate:
        """The last rung's value, with its estimated error."""
        if not self._runs:
            return Estimate(0.0)
        ceiling = math.fsum(share.norm for share in self._runs)
        table = np.array([runs[-RUNGS:] for runs in self._runs.values()])
        if not table.size:
            return Estimate(0.0, ceiling, "truncated")
        value, dropped = math.fsum(table[:, -1, 0]), table[:, -1, 1].sum()
        if not dropped:
            return Estimate(value)
        std = min(dropped, ceiling + abs(value))
        if table.shape[1] == RUNGS:
            std = min(std, error_estimate(table, self.cutoff * RATIO))
        return Estimate(value, float(std), "truncated")


def error_estimate(table: np.ndarray, cutoff: float) -> float:
    """Provisional."""
    totals = table.sum(axis=0)
    return max(np.abs(totals[:, 0] - totals[-1, 0]).max(), 0.1 * math.sqrt(totals[-1, 2]))
