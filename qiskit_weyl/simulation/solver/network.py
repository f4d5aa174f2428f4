"""The tensor-network engine, with the bond dimension raised from run to run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.network.bonds import Truncation
from qiskit_weyl.simulation.network.choice import lay_out
from qiskit_weyl.simulation.network.circuit import NetworkCircuit, NetworkRun
from qiskit_weyl.simulation.network.gates import GateList, read_cone
from qiskit_weyl.simulation.program.steps import Program
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.solver.network_error import LAWS, LEVELS, network_error
from qiskit_weyl.simulation.solver.plan import BoundPlan
from qiskit_weyl.simulation.solver.refinement import Engine, Groups

# The first run. For a pure state on a tree, the second of these costs no more than the first.
_FIRST, _FIRST_PURE = Truncation(4, 1e-4), Truncation(8, 1e-8)
# The bond doubles while a run takes less than this many nominal nanoseconds, and then grows by √2.
_CHEAP_RUN = 5e8
# Small Schmidt values are dropped even within the bond, but in all by at most this share of the
# weight that the run before discarded. That does more harm than its weight suggests, since it keeps
# a small amplitude from ever growing. So it is kept very low on trees, where that costs little.
_TAILS, _TAILS_ON_TREES = 1e-2, 1e-4
# Gram matrices resolve no weight below this.
_LEAST_WEIGHT = 1e-15
# The number of runs still needed is unknown. Their cost is taken as this many times the next one's.
_RUNS_AHEAD = 2.0
# No bond removes the error of the loops, so the runs end once the bar is within this factor of it.
_ALL_LOOPS = 1.05
# In auto, the network leaves to the dense engine what that can do in this share of the time.
_EXACT_SHARE = 0.25


@dataclass(eq=False)
class NetworkEngine(Engine):
    """Runs one network for all the groups, and compares the runs for an error bar."""

    guarantee, method, joint = "truncated", "network", True

    def __post_init__(self) -> None:
        self._circuits: list[NetworkCircuit] = []
        self.runs: list[NetworkRun] = []
        self._bonds: list[int] = []

    @property
    def effort(self) -> float | None:
        """The limit on the bond dimension in the last run."""
        return self._bonds[-1] if self._bonds else None

    @property
    def has_error_bar(self) -> bool:
        """Whether there are runs to compare."""
        return len(self.runs) > 1

    @property
    def work(self) -> float:
        """The nominal nanoseconds of the runs so far."""
        return sum(run.work for run in self.runs)

    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Return the cost of the next runs. Before the layout, it is judged by the longest cone."""
        if self._circuits:
            cost = _RUNS_AHEAD * self._forecast(self._next_bond())
            if len(self.runs) >= LEVELS and self._error(sum(g.norm for g in groups)) < (
                _ALL_LOOPS * self.runs[-1].loops
            ):
                cost = math.inf
        else:
            cost = self._guess(groups)
            limits = _EXACT_SHARE * self.control.seconds, self.control.memory
            if self.request.method == "auto" and contractible(groups, *limits):
                cost = math.inf
        return np.full(len(groups), cost / len(groups))

    def run(self, groups: Groups) -> None:
        """Lay the network out, or run the next bond. Small networks go on until they are exact."""
        if not self._circuits:
            self._circuits = self._lay_out(groups)
            return
        self._run(self._next_bond())
        while self._forecast(self._next_bond()) < costs.QUICK_CONTRACTION:
            self._run(self._next_bond())

    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the last run's value. Its error bar is at most a plain bound."""
        if not self.runs:
            return None
        last, norm = self.runs[-1], self.quantity.bound(groups)
        if last.exact:
            return Estimate(last.value, method=self.method)
        value = min(max(last.value, -norm), norm)
        std = min(self._error(norm), norm + abs(value))
        return Estimate(value, std, self.guarantee, method=self.method)

    def finished(self) -> bool:
        """Return whether a larger bond would change nothing, or is not allowed."""
        return bool(self.runs) and (
            not self.runs[-1].discarded or self._bonds[-1] == self.request.max_bond
        )

    def untruncated(self, groups: Groups) -> Estimate:
        """Return the exact value.

        Raises:
            SimulationCostError: If the bonds outgrow the limits, or the network has loops.
        """
        while not self.finished():
            self.run(groups)
        if not self.runs[-1].exact:
            raise SimulationCostError(
                "A tensor network with loops is not contracted exactly. Ask for a precision above "
                '0, or use method="exact".'
            )
        return Estimate(self.runs[-1].value, method=self.method)

    def _guess(self, groups: Groups) -> float:
        return costs.NETWORK_UPDATE * max(len(group.used.cone.indices) for group in groups)

    def _error(self, norm: float) -> float:
        return network_error(self.runs, norm, LAWS[all(each.pure for each in self._circuits)])

    def _lay_out(self, groups: Groups) -> list[NetworkCircuit]:
        return [lay_out(gates, self.control) for gates in gate_lists(groups)]

    def _contract(self, keep: Truncation) -> list[NetworkRun]:
        return run_each(self._circuits, keep, self.control)

    def _run(self, bond: int) -> None:
        weight = self._first().weight
        if self.runs:
            size = sum(circuit.size for circuit in self._circuits)
            tails = _TAILS if any(each.has_loops for each in self._circuits) else _TAILS_ON_TREES
            weight = max(min(tails * self.runs[-1].discarded / size, weight), _LEAST_WEIGHT)
        found = self._contract(Truncation(bond, weight))
        values, bonds, discarded, loops, exact, work, signals = zip(*found, strict=True)
        run = NetworkRun(
            sum(values), max(bonds), max(discarded), sum(loops), all(exact), sum(work), max(signals)
        )
        if not math.isfinite(run.value):
            raise SimulationCostError("Belief propagation found no value for this circuit.")
        self.runs.append(run)
        self._bonds.append(bond)

    def _first(self) -> Truncation:
        plain = all(circuit.pure and not circuit.has_loops for circuit in self._circuits)
        return _FIRST_PURE if plain and self.request.max_bond is None else _FIRST

    def _next_bond(self) -> int:
        bond = self._first().bond
        if self.runs:
            bond = round(self._bonds[-1] * (2 if self.runs[-1].work < _CHEAP_RUN else 2**0.5))
        return min(bond, self.request.max_bond or bond)

    def _forecast(self, bond: int) -> float:
        """Return the nominal nanoseconds of a run, or inf if it is pointless or too long.

        The work beyond Python's own grows as χ³ on a chain, and as χ⁴ with three neighbours.
        """
        least = costs.NETWORK_UPDATE * sum(circuit.updates for circuit in self._circuits)
        if not self.runs:
            return least
        power = 4 if any(circuit.has_loops for circuit in self._circuits) else 3
        degree = max(len(own) for circuit in self._circuits for own in circuit.graph.values())
        power = degree + 1 if degree > 3 else power
        last, control = self.runs[-1], self.control
        growth = (bond / self._bonds[-1]) ** power if last.bond == self._bonds[-1] else 2
        cost = last.work + (growth - 1) * max(last.work - least, last.work / 50)
        if len(self.runs) > 1 and last.work > 2 * least:
            # Many bonds stay below the limit, so the growth is at most twice the last one's.
            cost = min(cost, 2 * last.work**2 / max(self.runs[-2].work, 1))
        late = cost > 1e9 * control.remaining * control.threads
        return math.inf if self.finished() or (late and len(self.runs) >= LEVELS) else cost


def contractible(groups: Sequence[TermGroup], seconds: float, memory: float) -> bool:
    """Return whether the dense engine should do all the groups within this time and memory."""
    allowed = 1e9 * seconds
    for group in groups:
        allowed -= group.passes * group.dense_cost
        if allowed < 0 or group.dense_memory > memory:
            return False
    return True


def gate_lists(groups: Sequence[TermGroup]) -> list[GateList]:
    """Return the joint light cone of the groups, for each of their circuits."""
    weights: dict[BoundPlan, NDArray] = {}
    for group in groups:
        own = weights.setdefault(group.bound, np.zeros(group.bound.plan.whole.strings.size))
        own[group.strings.indices] = group.coefficients
    lists = []
    for bound, own in weights.items():
        used = bound.plan.whole.subset(own != 0)
        program = Program(bound.plan.circuit.fine.template.steps, bound.fine_values)
        lists.append(read_cone(program, used.cone, used.strings, own[own != 0]))
    return lists


def run_each(circuits: Sequence[Any], keep: Truncation, control: Control) -> list[Any]:
    """Return what some circuits' ``run`` gives, from the executor if there is one."""
    tasks = [(index, keep) for index in range(len(circuits))]
    return control.spread(_run_one, circuits, tasks, label="Contracting")


def _run_one(circuits: Sequence[Any], task: tuple, control: Control) -> Any:
    index, keep = task
    return circuits[index].run(keep, control)
