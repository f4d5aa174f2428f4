"""The log weights of qubit paths, with as few passes over them as possible.

A pass over the weights costs many times as much as a gate on the bit planes. So a table's log norms
are split into *increments*: an amount, and the rows that get it. Where an amount recurs, as the
fidelity of uniform noise or the angle of a Trotter step does, each path only counts how often it
got it, in binary digits that are planes. Other increments wait, and are added many in a pass.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sampler.planes import (
    Plane,
    add_masked,
    add_selected,
    any_set,
    filled,
    inlined,
    load,
    look_up,
    store,
)
from qiskit_weyl.simulation.sampler.qubit_moves import Moves

#: The most increments that wait for a pass.
QUEUE = 32
# An amount is counted if it is among this many commonest, and recurs this often.
_COUNTERS, _RECURRENCES = 16, 6
# A table with more increments than this, not counting those with counters, gets its own pass.
_MAX_QUEUED = 6
# Log norms that agree to this differ by rounding only.
_RESOLUTION = 2.0**-49


class Increments(NamedTuple):
    """What the tables with moves add to the log weights.

    Attributes:
        starts: Step k has the increments ``starts[k]:starts[k + 1]``.
        truths: For each increment, the truth table of the rows that get it.
        amounts: Its amount.
        digits: The range of the digits of its counter that it can change, which is empty if it has
            no counter.
        worths: The amount that each digit stands for.
        direct: For each step, whether it has a pass of its own in place of increments.
    """

    starts: NDArray[np.int64]
    truths: NDArray[np.int64]
    amounts: NDArray[np.float64]
    digits: NDArray[np.int64]
    worths: NDArray[np.float64]
    direct: NDArray[np.bool_]


class LogWeights(NamedTuple):
    """The log weights of a batch. ``logs`` is complete only after :func:`settle`.

    Attributes:
        logs: What has been added so far.
        digits: The planes of the counters.
        masks: The paths that each waiting increment leaves out.
        amounts: The amounts of those increments.
        waiting: Their number, as the only item.
    """

    logs: NDArray[np.float64]
    digits: NDArray[np.int64]
    masks: NDArray[np.int64]
    amounts: NDArray[np.float64]
    waiting: NDArray[np.int64]


def compile_increments(moves: Moves) -> Increments:
    """Split the log norms of the tables that have moves into increments."""
    count = len(moves.rows) - 1
    step_of = np.repeat(np.arange(count), np.diff(moves.rows))
    rounded = np.rint(moves.log_norms / _RESOLUTION)
    rows = np.flatnonzero((np.diff(moves.starts) > 0)[step_of] & (rounded != 0))
    _, firsts, kind_of = np.unique(rounded[rows], return_index=True, return_inverse=True)
    amounts, size = moves.log_norms[rows[firsts]], max(len(firsts), 1)
    pairs, pair_of = np.unique(step_of[rows] * size + kind_of, return_inverse=True)
    truths = np.bincount(pair_of, 1 << rows - moves.rows[step_of[rows]]).astype(np.int64)
    steps, kinds = np.divmod(pairs, size)

    uses = np.bincount(kinds, minlength=size)
    common = (-uses).argsort(kind="stable")[:_COUNTERS]
    common = common[uses[common] >= _RECURRENCES]
    direct = np.bincount(steps, ~np.isin(kinds, common), count) > _MAX_QUEUED
    steps, kinds, truths = (array[~direct[steps]] for array in (steps, kinds, truths))
    digits, worths = np.zeros((len(kinds), 2), dtype=np.int64), list[float]()
    for kind in common:
        own = np.flatnonzero(kinds == kind)
        # After n increments a counter holds at most n, so its higher digits are left alone.
        lengths = np.frexp(np.arange(1, len(own) + 1))[1]
        digits[own, 0], digits[own, 1] = len(worths), len(worths) + lengths
        worths += [amounts[kind] * 2**digit for digit in range(len(own).bit_length())]
    starts = np.searchsorted(steps, np.arange(count + 1))
    return Increments(starts, truths, amounts[kinds], digits, np.array(worths), direct)


@inlined
def weigh(
    planes: NDArray,
    weights: LogWeights,
    increments: Increments,
    step: int,
    sites: NDArray,
    norms: NDArray,
) -> None:
    """Add to each path the log norm of its row, in a table on one site or two."""
    x, z = load(planes, 2 * sites[0]), load(planes, 2 * sites[0] + 1)
    other_x, other_z = load(planes, 2 * sites[-1]), load(planes, 2 * sites[-1] + 1)
    if increments.direct[step]:  # One site has too few rows for this.
        add_selected(weights.logs, (x, z, other_x, other_z), norms)
    for index in range(increments.starts[step], increments.starts[step + 1]):
        if len(sites) == 1:
            carry = look_up(increments.truths[index], (x, z))
        else:
            carry = look_up(increments.truths[index], (x, z, other_x, other_z))
        if increments.digits[index, 1] == 0:
            add_later(weights, carry, increments.amounts[index])
        for digit in range(increments.digits[index, 0], increments.digits[index, 1]):
            old = load(weights.digits, digit)
            store(weights.digits, digit, old ^ carry)
            carry &= old


@inlined
def add_later(weights: LogWeights, mask: Plane, amount: float) -> None:
    """Queue an amount for the paths in a plane."""
    if any_set(mask):
        store(weights.masks, weights.waiting[0], ~mask)
        weights.amounts[weights.waiting[0]] = amount
        weights.waiting[0] += 1
        if weights.waiting[0] == QUEUE:
            _add_waiting(weights)


@subroutine
def _add_waiting(weights: LogWeights) -> None:
    add_masked(weights.logs, weights.masks, weights.amounts, weights.waiting[0])
    weights.waiting[0] = 0


@subroutine
def settle(weights: LogWeights, worths: NDArray) -> None:
    """Empty the counters and the queue into the log weights."""
    for digit in range(len(worths)):
        add_later(weights, load(weights.digits, digit), worths[digit])
        store(weights.digits, digit, filled(False))
    _add_waiting(weights)
