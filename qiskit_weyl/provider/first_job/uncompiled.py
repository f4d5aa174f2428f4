"""Exact values of small circuits in plain NumPy, which needs no compiled kernel."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.circuits.compiler import CompiledPub
from qiskit_weyl.circuits.observables import ObservableTerms
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.counts.density import final_state
from qiskit_weyl.simulation.program.operations import Angle, Evolution, Rotation, renumbered
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.plan import Plan

_MAX_SITES = 10


class UncompiledPub:
    """A pub's values, one set of angles at a time.

    Attributes:
        task: The compiled pub.
        cost: The nominal nanoseconds for all its ``rows``. It is infinite past the limits.
    """

    def __init__(
        self, task: CompiledPub, terms: ObservableTerms, rows: int, limits: Control
    ) -> None:
        self.task, self._terms, self._seconds = task, terms, limits.seconds
        self._cones = {key: _LightCone(plan) for key, plan in task.plans.items()}
        each = sum(cone.cost for cone in self._cones.values())
        memory = max((cone.memory for cone in self._cones.values()), default=0)
        fits = memory <= limits.memory and each < 0.1e9 * limits.seconds
        self.cost = rows * each if fits else math.inf

    def values(self, rows: NDArray, observables: NDArray, control: Control) -> NDArray[np.float64]:
        """Return, for each row of parameter values, those of its row of ``observables``."""
        found = np.array(self._terms.constants, dtype=float)[observables]
        for values, wanted, row in zip(rows, observables.tolist(), found, strict=True):
            slots, check = self.task.angles(values), control.restarted(self._seconds).check
            strings = {key: cone.values(slots, check) for key, cone in self._cones.items()}
            for k, observable in enumerate(wanted):
                row[k] += sum(
                    own @ strings[key] for key, own in self._terms.coefficients(observable)
                )
        return found


class _LightCone:
    """The operations that a plan's strings can meet, on sites that are numbered from 0.

    Attributes:
        cost: The nominal nanoseconds for one set of angles, or infinity if the cone is too wide.
        memory: The bytes that it needs.
    """

    def __init__(self, plan: Plan) -> None:
        self._strings = plan.whole.strings
        self._place = {site: k for k, site in enumerate(set(self._strings.sites.tolist()))}
        self._operations = []
        for operation in reversed(plan.circuit.operations):
            if len(self._place) > _MAX_SITES:
                break
            if not self._place.keys().isdisjoint(operation.sites):
                for site in operation.sites:
                    self._place.setdefault(site, len(self._place))
                self._operations.append(operation)
        entries = 4.0 ** min(len(self._place), _MAX_SITES)
        # Fusion leaves about one product for each change of the sites that are acted on.
        wide = [operation.sites for operation in self._operations if len(operation.sites) > 1]
        products = len(self._place) + sum(a != b for a, b in zip(wide, [(), *wide], strict=False))
        self.cost = costs.NUMPY_ENTRY * entries * products + costs.NUMPY_STEP * len(
            self._operations
        )
        self.memory = 32 * entries
        if len(self._place) > _MAX_SITES or any(type(op) is Evolution for op in self._operations):
            self.cost = math.inf

    def values(self, slots: NDArray[np.float64], check: Callable[[], None]) -> NDArray[np.float64]:
        """Return the value of each string, at these angles."""
        operations = []
        for operation in reversed(self._operations):
            if isinstance(operation, Rotation):
                angle = operation.angle.offset + sum(f * slots[k] for k, f in operation.angle.terms)
                operation = operation._replace(angle=Angle(float(angle)))
            operations.append(renumbered(operation, self._place))
        starts, sites, letters = self._strings
        digits = np.array([self._place[site] for site in sites.tolist()], dtype=np.int64)
        indices = np.add.reduceat(letters.astype(np.int64) << 2 * digits, starts[:-1])
        return final_state(operations, len(self._place), check)[indices]
