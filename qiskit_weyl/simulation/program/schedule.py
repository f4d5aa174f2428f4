"""The order of a cone's steps.

A wire costs nothing before its first step or after its last. Steps on different wires commute,
so they can be ordered to finish some wires before others begin. A shallow circuit is then swept
across rather than layer by layer, and its cost is set by its depth instead of its width.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import Steps, take_steps
from qiskit_weyl.simulation.runtime.jit import kernel

# The search holds a table of this size squared.
_MAX_WIRES = 4096


class StepOrder(NamedTuple):
    """Steps in some order, and the number of wires that are alive during each."""

    steps: Steps
    widths: NDArray[np.int64]

    @property
    def width(self) -> int:
        """The most wires that are alive at once."""
        return int(self.widths.max(initial=0))

    @property
    def entries(self) -> float:
        """The sizes of a dense vector during all steps, added up (and capped to stay finite)."""
        return float((4.0 ** np.minimum(self.widths, 400)).sum())


def as_written(steps: Steps, held: int) -> StepOrder:
    """Return the steps in their own order. The first ``held`` wires are alive from the start."""
    first, last = lifetimes(steps)
    first[:held] = 0
    size = len(steps.kinds) + 1
    changes = np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)
    return StepOrder(steps, changes.cumsum()[:-1])


def narrowest(steps: Steps, held: int) -> StepOrder:
    """Return the best of a few greedy orders. The first ``held`` wires are alive from the start."""
    best = as_written(steps, held)
    if best.width <= 3:
        return best
    first, last = lifetimes(steps)
    lasting = first < last
    lasting[:held] = True
    if lasting.sum() > _MAX_WIRES:
        return best
    # Wires that live for one step only are left out of the search. Index −1 maps to −1 as well.
    numbers = np.append(np.where(lasting, lasting.cumsum() - 1, -1), -1)
    forward = steps._replace(sites=numbers[steps.sites], num_sites=int(lasting.sum()))
    backward = take_steps(forward, np.arange(len(steps.kinds))[::-1])
    orders = (
        _ranks(forward, held, 0).argsort(kind="stable"),
        (len(steps.kinds) - 1 - _ranks(backward, 0, held).argsort(kind="stable"))[::-1],
    )
    candidates = (as_written(take_steps(steps, order), held) for order in orders)
    return min(best, *candidates, key=lambda schedule: schedule.entries)


@kernel
def lifetimes(steps: Steps) -> tuple[NDArray, NDArray]:
    """Return the first and the last step of each wire."""
    first, last = np.zeros(steps.num_sites, np.int64), np.zeros(steps.num_sites, np.int64)
    count = len(steps.kinds)
    for step in range(count):
        for ends, visited in ((last, step), (first, count - 1 - step)):
            for entry in range(steps.starts[visited], steps.starts[visited + 1]):
                if steps.sites[entry] >= 0:
                    ends[steps.sites[entry]] = visited
    return first, last


@kernel
def _ranks(steps: Steps, begun: int, endless: int) -> NDArray:
    """Finish the wires one by one, always the one that needs the fewest others to begin.

    The first ``begun`` wires have begun already, and the first ``endless`` never finish. Returns,
    for each step, the turn of the first wire that needs it.
    """
    starts, sites, count = steps.starts, steps.sites, steps.num_sites
    needs = np.zeros((count + 1) * count, np.uint8)
    merged = needs[count * count :]
    for step in range(len(steps.kinds)):
        for other in range(count):
            merged[other] = 0
        for entry in range(starts[step], starts[step + 1]):
            if sites[entry] >= 0:
                own = needs[sites[entry] * count :]
                merged[sites[entry]] = 1
                for other in range(count):
                    merged[other] |= own[other]
        for entry in range(starts[step], starts[step + 1]):
            if sites[entry] >= 0:
                own = needs[sites[entry] * count :]
                for other in range(count):
                    own[other] = merged[other]
    waiting, missing = np.zeros(count, np.uint8), np.zeros(count, np.int64)
    turn = np.zeros(count, np.int64)
    for wire in range(count):
        waiting[wire], turn[wire] = wire >= begun, count
        for other in range(begun, count):
            missing[wire] += needs[wire * count + other]
    for now in range(count - endless):
        best = -1
        for wire in range(endless, count):
            if turn[wire] == count and (best < 0 or missing[wire] < missing[best]):
                best = wire
        turn[best] = now
        for other in range(count):
            if waiting[other] and needs[best * count + other]:
                waiting[other] = 0
                for wire in range(count):
                    missing[wire] -= needs[wire * count + other]
    ranks = np.zeros(len(steps.kinds), np.int64)
    for step in range(len(ranks) - 1, -1, -1):
        ranks[step] = count
        for entry in range(starts[step], starts[step + 1]):
            if sites[entry] >= 0 and turn[sites[entry]] < ranks[step]:
                ranks[step] = turn[sites[entry]]
        for entry in range(starts[step], starts[step + 1]):
            if sites[entry] >= 0:
                turn[sites[entry]] = ranks[step]
    return ranks
