"""The dense engine: exact values of strings, from the whole state on their light cone."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.evolution import VECTORS, apply_evolution, series_entries
from qiskit_weyl.simulation.dense.kernel import OPEN, evolve
from qiskit_weyl.simulation.dense.tiled.lanes import LANE_WIRES, LANES
from qiskit_weyl.simulation.dense.tiled.layout import LineLayout, lines_for, only_small_tables
from qiskit_weyl.simulation.dense.tiled.passes import TiledPasses
from qiskit_weyl.simulation.dense.tiled.rows import MAX_ROW_WIRES, RowContraction
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.schedule import StepOrder, narrowest
from qiskit_weyl.simulation.program.steps import EVOLUTION, Steps
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

_ENTRIES_BETWEEN_CHECKS = 2e7


@dataclass(frozen=True, eq=False)
class Contraction:
    """A cone, ordered for the dense engine.

    For one string every wire is closed as early as can be. For several, their wires stay open,
    and all values are read off the final vector.

    Attributes:
        cone: The cone.
        steps: Its steps, in the order chosen.
        widths: The number of wires that are alive during each.
        cost: The nominal nanoseconds for one step after another, which is how reverse mode goes.
    """

    cone: Cone
    steps: Steps
    widths: NDArray[np.int64]
    cost: float

    @classmethod
    def of(cls, cone: Cone) -> "Contraction":
        """Order a cone."""
        schedule = narrowest(cone.steps, 0 if cone.strings.size == 1 else cone.inputs)
        entries = schedule.entries + series_entries(schedule.steps, schedule.widths)
        cost = (
            costs.DENSE_ENTRY * entries + costs.DENSE_STEP * len(schedule.widths) + costs.DENSE_CALL
        )
        return cls(cone, schedule.steps, schedule.widths, cost)

    @cached_property
    def value_cost(self) -> float:
        """The nominal nanoseconds of :meth:`contract`, which works in tiles if that is cheaper."""
        planning = costs.TILED_STEP * len(self.widths) + costs.DENSE_CALL
        if planning >= self.cost or not only_small_tables(self.steps):
            return self.cost
        return min(self.cost, planning + costs.TILED_ENTRY * self._entries)

    @property
    def _entries(self) -> float:
        return StepOrder(self.steps, self.widths).entries

    @cached_property
    def _passes(self) -> TiledPasses:
        return TiledPasses(LineLayout(self.steps, self.closings, self.cone.strings, shared=True))

    def for_rows(self, template: Template) -> RowContraction | None:
        """Return the contraction for many sets of the template's angles, if it is narrow enough."""
        if self._width > MAX_ROW_WIRES or not only_small_tables(self.steps):
            return None
        layout = LineLayout(self.steps, self.closings, self.cone.strings, shared=False)
        cost = costs.TILED_ENTRY * self._entries + costs.ROW_STEP * len(self.widths)
        return RowContraction(layout, template, cost)

    @cached_property
    def evolutions(self) -> list[int]:
        """The steps that are continuous evolutions, which the kernel cannot apply."""
        return np.flatnonzero(self.steps.kinds == EVOLUTION).tolist()

    @cached_property
    def memory(self) -> float:
        """The bytes of the vector, and of the copies that an evolution needs."""
        if self.value_cost < self.cost:
            return 8 * LANES * lines_for(self._width - LANE_WIRES)
        return 8 * 4.0 ** min(self._width, 400) * (VECTORS if self.evolutions else 1)

    @property
    def _width(self) -> int:
        return int(self.widths.max(initial=0))

    @cached_property
    def closings(self) -> NDArray[np.int64]:
        """For each entry, the letter to keep if the state leaves its wire there."""
        letters = np.zeros(self.steps.num_sites, dtype=np.int64)
        strings = self.cone.strings
        letters[strings.sites] = strings.letters if strings.size == 1 else OPEN
        wires, entries = np.unique(self.steps.sites, return_index=True)
        closings = np.full(len(self.steps.sites), OPEN)
        closings[entries[wires >= 0]] = letters
        return closings

    def start(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the vector and the digits of the state on no wires."""
        vector, digits = np.empty(4**self._width), np.full(self.steps.num_sites + 1, -1)
        vector[0], digits[-1] = 1.0, 0
        return vector, digits

    def positions(self, digits: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return where each string's value lies in the final vector."""
        strings = self.cone.strings
        if strings.size == 1:
            return np.zeros(1, dtype=np.int64)
        parts = strings.letters.astype(np.int64) << 2 * digits[strings.sites]
        return np.add.reduceat(parts, strings.starts[:-1])

    def spans(self, entries: float) -> Iterator[tuple[int, int]]:
        """Cut the steps, the last first, into ranges that each pass over about ``entries``.

        An evolution is a range of its own.
        """
        stop = len(self.widths)
        cuts = {step + side for step in self.evolutions for side in (0, 1)}
        if self.cost > entries:
            group = np.cumsum(4.0**self.widths) // entries
            cuts.update((np.flatnonzero(np.diff(group)) + 1).tolist())
        for start in sorted(cuts - {0, stop}, reverse=True):
            yield start, stop
            stop = start
        yield 0, stop

    def contract(self, values: NDArray, control: Control) -> NDArray[np.float64]:
        """Return the value of each of the cone's strings."""
        control.require_memory(self.memory)
        if self.value_cost < self.cost:
            return self._passes.contract(values, control)
        vector, digits = self.start()
        with progress("Contracting") as report:
            for span in self.spans(_ENTRIES_BETWEEN_CHECKS):
                control.check()
                if span[0] in self.evolutions:
                    apply_evolution(
                        self.steps, span[0], values, self.closings, vector, digits, control
                    )
                else:
                    evolve(self.steps, values, self.closings, vector, digits, span)
                report(1 - span[0] / len(self.widths))
        return vector[self.positions(digits)]
