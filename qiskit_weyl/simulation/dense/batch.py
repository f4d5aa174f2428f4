"""Exact values of the same strings at many sets of angles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.contraction import Contraction
from qiskit_weyl.simulation.dense.pure import PureContraction
from qiskit_weyl.simulation.dense.tiled.binding import lane_angles
from qiskit_weyl.simulation.dense.tiled.rows import ROW_MEMORY, RowContraction
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.control import Control

_Placed = tuple[Contraction | PureContraction, NDArray[np.int64]]


class BatchContraction:
    """Contractions in one template's program, each with the positions of its strings.

    Narrow ones take sixteen sets of angles at a time, and the others one.

    Attributes:
        cost: The nominal nanoseconds for each set.
        in_lanes: Whether most of that is for the narrow ones.
        memory: The bytes of the vectors.
        row_memory: The further bytes for each set.
    """

    def __init__(self, template: Template, parts: Sequence[_Placed]) -> None:
        self._template, self._size = template, sum(len(indices) for _, indices in parts)
        self._narrow: list[tuple[RowContraction, NDArray[np.int64]]] = []
        self._wide: list[_Placed] = []
        for own, indices in parts:
            dense = own if isinstance(own, Contraction) else Contraction.of(own.cone)
            if (rows := dense.for_rows(template)) is None:
                self._wide.append((own, indices))
            else:
                self._narrow.append((rows, indices))
        narrow = sum(own.cost for own, _ in self._narrow)
        self.cost = narrow + sum(own.value_cost for own, _ in self._wide)
        self.in_lanes = 2 * narrow > self.cost
        self.memory = ROW_MEMORY + max((own.memory for own, _ in self._wide), default=0)
        # A factor has at most one angle, which is held with its slot, cosine, sine and a copy.
        self.row_memory = 8 * (5 * len(template.products.factors) + 3 * self._size)

    def contract(self, slots: NDArray[np.float64], control: Control) -> NDArray[np.float64]:
        """Return a row of the strings' values for each row of values of the slots."""
        found = np.empty((len(slots), self._size))
        if self._narrow:
            angles = lane_angles(self._template.angle_rows(slots))
            for rows, indices in self._narrow:
                control.check()
                found[:, indices] = rows.contract(angles)[: len(slots)]
        for row in range(len(slots) if self._wide else 0):
            values = self._template.bind(slots[row]).values
            for own, indices in self._wide:
                found[row, indices] = own.contract(values, control)
        return found
