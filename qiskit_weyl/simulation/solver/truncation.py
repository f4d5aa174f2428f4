"""Truncated propagation on a ladder of cutoffs, and the estimate of its error."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.sparse.propagator import Propagation, Propagator

#: Each rung's cutoff is this much smaller than the last one's.
RATIO = 2.0
#: The number of rungs that an error estimate is drawn from.
RUNGS = 5

# The weights of four of the signs of error in :func:`error_estimate`. They were fitted to circuits
# with exact values. benchmarks/truncation.py checks them on other circuits.
_DRIFT, _GRAIN, _SHAVING, _SILENCE = 1.3, 4.0, 0.3, 0.1
# The dropped terms that are followed in a run, and the standard errors that their sum must pass.
_PROBES, _SIGNIFICANCE = 4096, 3.0
# Few dropped terms need fewer probes: at most this many for a term the size of the cutoff.
_PROBES_A_TERM = 32


class Ladder:
    """Runs of the same shares at falling cutoffs.

    Attributes:
        shares: The shares that are still on the ladder.
    """

    def __init__(
        self, shares: Sequence[TermGroup], control: Control, cutoff: float | None = None
    ) -> None:
        self.shares = list(shares)
        self._runs: dict[TermGroup, list[Propagation]] = {share: [] for share in shares}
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

    def next_cost(self, share: TermGroup) -> float:
        """Predict the nominal nanoseconds of a share's next rung."""
        runs = self._runs[share]
        if len(runs) < 2 or not runs[-1].dropped:
            return 0.0
        return runs[-1].work * min(max(runs[-1].work / runs[-2].work, 1.0), RATIO**2)

    def climb(self, control: Control, terms: float = math.inf) -> None:
        """Run the next rung. If a share passes ``terms`` or a limit, the ladder stays as it was."""
        last = {share: self._runs[share][-1] for share in self.shares if self._runs[share]}
        inexact = [share for share in self.shares if share not in last or last[share].dropped]
        inexact.sort(key=self.next_cost, reverse=True)
        probing = any(len(self._runs[share]) >= RUNGS - 1 for share in inexact)
        expected = sum(run.dropped for run in last.values()) if probing else math.inf
        indices, cost = [self._index[s] for s in inexact], sum(map(self.next_cost, inexact))
        runs = _run_all(self._propagators, indices, self._cutoff, expected, control, cost, terms)
        last.update(zip(inexact, runs, strict=True))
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
        if len(runs[0]) == RUNGS and not _project(self.shares):
            std = min(std, error_estimate(runs, np.array([_scale(s) for s in self.shares])))
        return Estimate(value, std, "truncated")


def error_estimate(runs: Sequence[Sequence[Propagation]], scales: NDArray) -> float:
    """Estimate the error of the last rung, from the rungs of each share.

    Values do not converge monotonically, and a ladder is blind to what all its rungs drop. So five
    signs of error are added in quadrature:

    * drift: how far the coarser rungs lie from the last, each scaled down by how much less 2-norm
      the last one dropped;
    * grain: the typical size of a dropped term, of which a few may have counted;
    * shaving: small branches of large terms, as from weak damping, which add up coherently;
    * silence: the dropped 2-norm of the shares in which nothing reached the input state;
    * coherence: the value of the dropped terms, as far as random paths from them establish it.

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
        _coherence([rungs[-1] for rungs in runs]),
    )


def coherent_error(shares: Sequence[TermGroup], cutoff: float, control: Control) -> float:
    """Return how much the terms under a cutoff are known to add up to. For projectors, all."""
    propagators = [TermGroup.propagator(share) for share in shares]
    indices = range(len(shares))
    coarse = _run_all(propagators, indices, cutoff * RATIO**3, math.inf, control)
    expected = sum(run.dropped for run in coarse) or math.inf
    runs = _run_all(propagators, indices, cutoff, expected, control)
    return sum(run.dropped for run in runs) if _project(shares) else _coherence(runs)


def _coherence(runs: Sequence[Propagation]) -> float:
    total, variance = sum(run.probed for run in runs), sum(run.probed_squares for run in runs)
    return math.sqrt(max(total**2 - _SIGNIFICANCE**2 * variance, 0))


def _project(shares: Sequence[TermGroup]) -> bool:
    """Tell a wide projector. Its many tiny terms all add up, so only the 1-norm bounds them."""
    return any(share.cluster.compiled.projects for share in shares)


def _run_all(
    propagators: list[Propagator],
    indices: Sequence[int],
    cutoff: float,
    expected: float,
    control: Control,
    cost: float = math.inf,
    terms: float = math.inf,
) -> list[Propagation]:
    """Run some propagators, with probes spaced for the 1-norm that they are ``expected`` to drop.

    If they drop far less, there were too few probes, and they run again.
    """
    spacing = max(expected / _PROBES, cutoff / _PROBES_A_TERM)
    tasks = [(index, cutoff, spacing, terms) for index in indices]
    runs = control.spread(_run, propagators, tasks, cost=cost, label="Propagating")
    dropped = sum(run.dropped for run in runs)
    if 0 < dropped < expected / 4 < math.inf:
        return _run_all(propagators, indices, cutoff, dropped, control, cost, terms)
    return runs


def _run(
    propagators: list[Propagator], task: tuple[int, float, float, float], control: Control
) -> Propagation:
    index, cutoff, probe, terms = task
    return propagators[index].run(cutoff, control, probe=probe, terms=terms)


def _scale(share: TermGroup) -> float:
    return float(np.abs(share.coefficients).max())
