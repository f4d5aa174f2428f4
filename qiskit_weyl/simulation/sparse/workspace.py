"""The memory in which the sparse engine's kernels work.

A block has a column for each string. Its rows are the packed words, 32 slots in each, and last the
coefficient's bits. In a workspace, the last column is a dummy whose coefficient is zero: it stands
in for absent strings, so that the inner loops need no branches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The running totals of a propagation, which are described in :class:`.Propagation`.
TOTALS = DROPPED, DROPPED_SQUARES, BRANCH_LOSS, PROBED, PROBED_SQUARES, WORK = range(6)
#: The rows of ``Workspace.lists``: the strings that a step acts on, their rows in its table and
#: their hashes; each group's first string; the places that became free; and for each new string,
#: the one to copy and the letters to change.
ACTIVE, ROWS, HASHES, HEADS, HOLES, PARENTS, COLUMNS = range(7)

_PROBES_A_STEP = 2**13


class Workspace(NamedTuple):
    """A block with room to grow, and scratch space in proportion.

    Attributes:
        block: The strings.
        coefficients: The block's last row, as floats.
        lists: Rows of integers, each as long as the block.
        numbers: Floats, as many as the block has columns.
        table: A hash table of groups, four times as long as the block.
        groups: The member strings of each group, as long as the table.
        masks: Three rows with an item for each word: a superset of the bits in use, and scratch.
        probes: For each dropped term to follow: its parent, the letters to change, and its sign.
        random: The state of the probes' generator.
    """

    block: NDArray[np.int64]
    coefficients: NDArray[np.float64]
    lists: NDArray[np.int64]
    numbers: NDArray[np.float64]
    table: NDArray[np.int32]
    groups: NDArray[np.int32]
    masks: NDArray[np.int64]
    probes: NDArray[np.int64]
    random: NDArray[np.int64]


def new_workspace(rows: int, columns: int) -> Workspace:
    """Return a workspace for a block of this shape."""
    block, lists = (np.empty((count, columns), dtype=np.int64) for count in (rows, COLUMNS + 1))
    table, groups = np.empty((2, 4 * columns), dtype=np.int32)
    masks = np.zeros((3, rows - 1), dtype=np.int64)
    probes, random = np.empty((_PROBES_A_STEP, 3), dtype=np.int64), np.zeros(1, dtype=np.int64)
    return Workspace(
        block, block[-1].view(float), lists, np.empty(columns), table, groups, masks, probes, random
    )


def workspace_bytes(rows: int, columns: int) -> int:
    """Return the size of :func:`new_workspace`."""
    return 8 * columns * (rows + COLUMNS + 6)
