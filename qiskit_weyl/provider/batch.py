"""Many parameter sets of one pub at once, where the dense engine would give every value."""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qiskit_weyl.circuits.compiler import CompiledPub
from qiskit_weyl.circuits.formulas import Postfix
from qiskit_weyl.circuits.observables import ObservableTerms, Projectors
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.tiled.lanes import LANES
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.exact import cheap_results
from qiskit_weyl.simulation.solver.groups import term_groups

# The most sets in a task, so that a usual batch has tasks for several threads; and their bytes.
_MOST_ROWS, _MOST_BYTES = 256, 2**23


@dataclass(frozen=True)
class ExactBatch:
    """A pub whose strings are all contracted, at every parameter set.

    Attributes:
        task: The compiled pub.
        formulas: The expressions among its angles.
        weights: For each of its plans, a row of coefficients for each observable.
        constants: Each observable's multiple of the identity.
        seconds: The time allowed for each value.
    """

    task: CompiledPub
    formulas: list[Postfix]
    weights: dict[Projectors, sparse.csr_array]
    constants: NDArray[np.float64]
    seconds: float

    @classmethod
    def of(
        cls, task: CompiledPub, terms: ObservableTerms, rows: NDArray, each: int, limits: Control
    ) -> "ExactBatch | None":
        """Return the batch, unless its sets are better solved one by one.

        Args:
            task: The compiled pub.
            terms: Its observables.
            rows: The parameter sets.
            each: How many observables are wanted at each set.
            limits: The limits on one value.
        """
        if not _is_contracted(task, rows[0], limits):
            return None
        weights = {key: _weights(terms, key) for key in task.plans}
        formulas = task.angles.formulas(rows[[0, -1]])
        batch = cls(task, formulas, weights, np.array(terms.constants), limits.seconds)
        # Where each set has observables of its own, the others' strings would be found in vain.
        cones = sum(len(plan.groups("exact")) for plan in task.plans.values())
        wasteful = each < len(terms.constants) and cones > 1 and batch._cost > each * costs.VALUE
        return None if wasteful or batch._memory > limits.memory else batch

    def values(self, rows: NDArray, observables: NDArray, control: Control) -> NDArray[np.float64]:
        """Return the values at each row of parameters, of the observables in the same row."""
        size = self._rows
        tasks = [(rows[k : k + size], observables[k : k + size]) for k in range(0, len(rows), size)]
        cost, memory = len(rows) * self._cost, self._memory
        return np.concatenate(
            control.spread(_evaluate, self, tasks, label="Estimating", cost=cost, memory=memory)
        )

    @property
    def _cost(self) -> float:
        return sum(plan.batch.cost for plan in self.task.plans.values())

    @property
    def _row_memory(self) -> float:
        own = sum(plan.batch.row_memory for plan in self.task.plans.values())
        return own + 16 * len(self.constants)

    @property
    def _rows(self) -> int:
        """The sets in a task. It does not depend on the threads, so no rounding does."""
        rows = min(
            _MOST_ROWS, costs.BATCH_TASK // (self._cost + 1), _MOST_BYTES // self._row_memory
        )
        unit = LANES if any(plan.batch.in_lanes for plan in self.task.plans.values()) else 1
        return unit * max(int(rows) // unit, 1)

    @property
    def _memory(self) -> float:
        vectors = max((plan.batch.memory for plan in self.task.plans.values()), default=0)
        return vectors + max(self._rows, LANES) * self._row_memory


def _is_contracted(task: CompiledPub, values: NDArray, limits: Control) -> bool:
    """Return whether one set's strings are brief work, which the solver gives the dense engine."""
    plans = task.bound(values)[0].values()
    groups = term_groups(
        [(bound, np.ones(bound.plan.whole.strings.size)) for bound in plans], "exact"
    )
    spent = accumulate(group.dense_cost for group in groups)
    if any(cost > costs.BATCHED_ROW or not limits.running for cost in spent):
        return False
    cheap_results(groups, replace(limits, remote=None), dense=True, sparse=False)
    return all(group.strings in group.bound.known for group in groups)


def _weights(terms: ObservableTerms, projectors: Projectors) -> sparse.csr_array:
    rows = [weights.get(projectors, {}) for weights in terms.weights]
    numbers = np.array([number for row in rows for number in row.values()], dtype=float)
    columns = np.array([column for row in rows for column in row], dtype=int)
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((numbers, columns, starts), (len(rows), len(terms.strings[projectors])))


def _evaluate(batch: ExactBatch, task: tuple[NDArray, NDArray], control: Control) -> NDArray:
    rows, observables = task
    control = control.restarted(batch.seconds * observables.size)
    control.check()
    slots = batch.task.angles.rows(rows, batch.formulas)
    found = np.tile(batch.constants, (len(rows), 1))
    for key, plan in batch.task.plans.items():
        found += (batch.weights[key] @ plan.batch.contract(slots, control).T).T
    return np.take_along_axis(found, observables, axis=1)
