"""The memory in which the sparse engine's kernels work.

A block has a column for each string. Its rows are the packed words, 32 slots in each, and last the
coefficient's bits. In a workspace, the last column is a dummy: it stands in for absent strings,
so that the inner loops need no branches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.arrays import aligned
from qiskit_weyl.simulation.sparse.lanes import LANES

#: The running totals of a propagation, which are described in :class:`.Propagation`.
TOTALS = DROPPED, DROPPED_SQUARES, BRANCH_LOSS, PROBED, PROBED_SQUARES, WORK = range(6)
#: The rows of ``Workspace.lists``. The strings that a step acts on, their rows in its table, and
#: where each component's begin. For each of them, the one before it in its hash chain and the one
#: that it may match; those still to compare; and each group's first. The places that became free,
#: and for each new string the one to copy and the letters to change.
ACTIVE, ROWS, BOUNDS, LINKS, MATCHES, PENDING, HEADS, HOLES, PARENTS, COLUMNS = range(10)

_PROBES_A_STEP, _SCRATCH = 2**13, 2**14


class Workspace(NamedTuple):
    """A block with room to grow, and scratch space in proportion.

    Attributes:
        block: The strings.
        coefficients: The block's last row, as floats.
        lists: Rows of integers, each as long as the block.
        words: Words, as many as the block has columns.
        numbers: As many floats.
        scratch: Floats for one batch of groups.
        table: A hash table of strings, four times as long as the block.
        groups: The member strings of each group, as long as the table.
        masks: Three rows with an item for each word: a superset of the bits in use, and scratch.
        probes: For each dropped term to follow: its parent, the letters to change, and its sign.
        random: The state of the probes' generator.
    """

    block: NDArray[np.int64]
    coefficients: NDArray[np.float64]
    lists: NDArray[np.int32]
    words: NDArray[np.int64]
    numbers: NDArray[np.float64]
    scratch: NDArray[np.float64]
    table: NDArray[np.int32]
    groups: NDArray[np.int32]
    masks: NDArray[np.int64]
    probes: NDArray[np.int64]
    random: NDArray[np.int64]


def new_workspace(rows: int, columns: int) -> Workspace:
    """Return a workspace for a block of at least this shape."""
    columns += -columns % LANES
    block, (words, numbers) = aligned((rows, columns), np.int64), aligned((2, columns), np.int64)
    table, groups = np.empty((2, 4 * columns), dtype=np.int32)
    return Workspace(
        block,
        block[-1].view(float),
        np.empty((COLUMNS + 1, columns), dtype=np.int32),
        words,
        numbers.view(float),
        aligned((1, _SCRATCH), np.int64)[0].view(float),
        table,
        groups,
        masks=np.zeros((3, rows - 1), dtype=np.int64),
        probes=np.empty((_PROBES_A_STEP, 3), dtype=np.int64),
        random=np.zeros(1, dtype=np.int64),
    )


def workspace_bytes(rows: int, columns: int) -> int:
    """Return the size of :func:`new_workspace`."""
    return columns * (8 * (rows + 2) + 4 * (COLUMNS + 9))
