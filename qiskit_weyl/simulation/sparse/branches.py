"""A bound cone as lists of branches, for the propagation that records a tape.

A string's *row* in a table is its letters on the step's sites. Its row in a rotation is the power
of i in its product with the axis, so that a rotation of any weight is a table of four rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.chain_rule import ChainRule
from qiskit_weyl.simulation.program.steps import ROTATION, Steps
from qiskit_weyl.simulation.sparse.rules import BREADTH, HEIGHT, LEADER, MEMBERS, MONOMIAL, Rules

# A rotation's rows, as (row, leader, number of branches, whether it merges with none), and its
# branches, as (column, 0 for the cosine or 1 for the sine, sign). The sign 0 means a factor of 1.
_ROTATION_ROWS = np.array([(0, 0, 1, 1), (1, 1, 2, 0), (2, 2, 1, 1), (3, 1, 2, 0)])
_ROTATION_BRANCHES = np.array([(0, 0, 0), (1, 0, 1), (3, 1, -1), (2, 0, 0), (1, 1, 1), (3, 0, 1)])
# A factor's derivative by an angle is at most 1. Taking it as 1/2 when terms are dropped keeps
# fewer than half as many of them. The weights of the error estimate are fitted with this value.
_SLOPE = 0.5


class BranchTable(NamedTuple):
    """The rows of all steps, and the branches of all rows.

    Attributes:
        steps: The steps, on slots.
        values: The program's values.
        firsts: Where each step's rows begin.
        leaders: For each row, the first row of its step that it can merge with. Rows with one
            leader have the same columns.
        plain: Whether a row has one branch, which neither moves nor needs merging.
        factors: The factor of a plain row, and 1 for the others.
        flips: A plain row XOR its column, and 0 for the others.
        starts: Row r has the branches ``starts[r]:starts[r + 1]``.
        columns: The row that each branch leads to.
        weights: Its factor.
        slopes: About how fast that changes with a wanted parameter, or 0 if it does not.
        most_rows: The most rows that a step has.
    """

    steps: Steps
    values: NDArray[np.float64]
    firsts: NDArray[np.int64]
    leaders: NDArray[np.int64]
    plain: NDArray[np.bool_]
    factors: NDArray[np.float64]
    flips: NDArray[np.int64]
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    weights: NDArray[np.float64]
    slopes: NDArray[np.float64]
    most_rows: int


def list_branches(rules: Rules, chain: ChainRule) -> tuple[BranchTable, NDArray, NDArray]:
    """Return the branches, and the value and the sign that each one's factor comes from.

    Args:
        rules: The analysis of the cone for the chain's envelope.
        chain: The values.
    """
    steps = rules.steps
    turns = np.flatnonzero(steps.kinds == ROTATION)
    firsts = rules.firsts[:-1].copy()
    firsts[turns] = rules.firsts[-1] + 4 * np.arange(len(turns))
    rows, branches = _of_tables(rules)
    turning = np.tile(_ROTATION_BRANCHES, (len(turns), 1))
    turning[:, 1] += steps.offsets[turns].repeat(len(_ROTATION_BRANCHES))
    rows = np.vstack([rows, np.tile(_ROTATION_ROWS, (len(turns), 1))])
    numbers, leaders, breadths, alone = rows.T.copy()
    columns, entries, signs = np.vstack([branches, turning]).T.copy()
    weights = np.where(signs == 0, 1.0, signs * chain.values[entries])
    moving = (signs != 0) & chain.moving[entries]
    starts = np.concatenate(([0], breadths.cumsum()))
    plain = (breadths == 1) & (alone == 1) & ~np.append(moving, False)[starts[:-1]]
    factors, flips, only = np.ones(len(plain)), np.zeros_like(leaders), starts[:-1][plain]
    factors[plain], flips[plain] = weights[only], numbers[plain] ^ columns[only]
    by_row = leaders, plain, factors, flips, starts
    return (
        BranchTable(
            steps,
            chain.values,
            firsts,
            *by_row,
            columns,
            weights,
            _SLOPE * moving,
            int(numbers.max(initial=0)) + 1,
        ),
        entries,
        signs,
    )


def _of_tables(rules: Rules) -> tuple[NDArray, NDArray]:
    """Return the tables' rows and branches, in the form of those of a rotation."""
    sizes = np.diff(rules.firsts)
    steps = np.arange(len(sizes)).repeat(sizes)
    leaders, heights, breadths, members = rules.rows[:, [LEADER, HEIGHT, BREADTH, MEMBERS]].T
    alone = (heights == 1) | (rules.steps.kinds[steps] == MONOMIAL)
    rows = np.arange(len(steps)) - rules.firsts[steps]
    listed = (members + heights - (breadths.cumsum() - breadths)).repeat(breadths)
    columns = rules.members[listed + np.arange(len(listed))]
    entries = (rules.steps.offsets[steps] + rows * sizes[steps]).repeat(breadths) + columns
    branches = np.column_stack([columns, entries, np.ones_like(entries)])
    return np.column_stack([rows, leaders, breadths, alone]), branches
