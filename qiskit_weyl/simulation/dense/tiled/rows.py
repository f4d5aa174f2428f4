"""One narrow contraction at many sets of angles, with a set in each lane."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.tiled.binding import LineTable, bind_table, empty_table
from qiskit_weyl.simulation.dense.tiled.kernel import (
    Scratch,
    list_bases,
    list_entries,
    multiply_lines,
    scratch_for,
)
from qiskit_weyl.simulation.dense.tiled.lanes import LANES, broadcast, empty_lines, load, store
from qiskit_weyl.simulation.dense.tiled.layout import LineLayout
from qiskit_weyl.simulation.program.binding import Products
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.jit import kernel

#: The most wires. Beyond, sixteen vectors fit in no near cache, and one at a time is faster.
MAX_ROW_WIRES = 6
#: The bytes of such vectors and of the working space, rounded up.
ROW_MEMORY = 3 * 2**19


class RowContraction:
    """A layout whose lanes hold sets of angles, with the template that makes its tables.

    Attributes:
        cost: The nominal nanoseconds for each set.
    """

    def __init__(self, layout: LineLayout, template: Template, cost: float) -> None:
        self.cost, self._layout, self._products = cost, layout, template.products
        self._values = template.pattern.values
        block = {offset: k for k, offset in enumerate(self._products.blocks[:, 0].tolist())}
        self._blocks = np.array([block.get(at, -1) for at in layout.updates["offset"].tolist()])

    def contract(self, angles: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a row of the strings' values for each lane of :func:`.lane_angles`."""
        layout = self._layout
        found = np.empty((len(angles), len(layout.positions), LANES))
        room = empty_lines(layout.lines), empty_table(), empty_table()
        tables = self._blocks, self._products, self._values
        scratch, ends = scratch_for(MAX_ROW_WIRES), layout.positions // LANES
        _contract_rows(layout.updates, *tables, angles, room, scratch, ends, found)
        return found.transpose(0, 2, 1).reshape(-1, len(ends))


@kernel
def _contract_rows(
    updates: NDArray,
    blocks: NDArray,
    products: Products,
    values: NDArray,
    angles: NDArray,
    room: tuple[NDArray, LineTable, LineTable],
    scratch: Scratch,
    ends: NDArray,
    found: NDArray,
) -> None:
    """Contract each group of rows, and copy the lines ``ends`` to ``found``.

    An update's table is the product that ``blocks`` names, or for −1 a fixed one in ``values``.
    """
    vector, matrix, spare = room
    for group in range(len(angles)):
        store(vector, 0, broadcast(1.0))
        for k in range(len(updates)):
            update, varies = updates[k], blocks[k] >= 0
            if varies:
                bind_table(products, blocks[k], angles[group], matrix, spare)
            table = matrix.lines if varies else values[update.offset :]
            entries = list_entries(update, table, varies, np.int64(0), scratch)
            bases = list_bases(np.int64(0), update.others, scratch.bases)
            multiply_lines(update, vector, bases, np.int64(0), entries, scratch)
        for string in range(len(ends)):
            store(found, group * len(ends) + string, load(vector, ends[string]))
