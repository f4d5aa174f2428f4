"""The tensor-network engine in reverse mode, and the estimate of its derivatives' errors."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.network.bonds import Truncation
from qiskit_weyl.simulation.network.choice import lay_out
from qiskit_weyl.simulation.network.circuit import NetworkCircuit, NetworkRun
from qiskit_weyl.simulation.network.reverse.adjoint import AdjointCircuit
from qiskit_weyl.simulation.program.chain_rule import Jacobian
from qiskit_weyl.simulation.solver.network import NetworkEngine, gate_lists, run_each
from qiskit_weyl.simulation.solver.plan import BoundPlan
from qiskit_weyl.simulation.solver.refinement import Groups

#: The weights of :meth:`NetworkGradientEngine.indicators`, from benchmarks/network_gradient.py.
WEIGHTS = np.array([1.25, 0.67, 0.32, 0.005, 4.0, 2.0])
#: An estimate needs the first number of runs, and uses up to the second.
LEAST_RUNS, _LEVELS = 2, 3
# An angle whose derivative is small, or changes little, can be off too. So its share of an error
# goes with this power only.
_POWER = 0.25
# A rotation is weak within this angle of a Clifford gate, and is moved by as much for a trial.
_WEAK, _TRIAL = 0.15, Truncation(6, 1e-8)


@dataclass(eq=False)
class AdjointEngine(NetworkEngine):
    """Finds the derivatives by the slots or numbers of the groups' chain rules, bond by bond.

    Attributes:
        derivatives: Those of each run.
        drifts: How far each run's value differed from layer to layer.
    """

    #: Whether the derivatives are by angles, so that a noiseless circuit stays noiseless.
    unitary: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._adjoints: list[AdjointCircuit] = []
        self.derivatives: list[NDArray[np.float64]] = []
        self.drifts: list[float] = []

    def costs(self, groups: Groups, to_beat: NDArray) -> NDArray:
        """Return the nominal costs, which for every engine are those of a value."""
        return super().costs(groups, to_beat) / (costs.REVERSE_MODE if self.runs else 1)

    def _error(self, norm: float) -> float:
        """Return a rough error of the worst derivative, to tell when only the loops are left."""
        change = np.abs(self.derivatives[-1] - self.derivatives[-2]).max(initial=0)
        return float(np.hypot(change, self.runs[-1].loops))

    def _lay_out(self, groups: Groups) -> list[NetworkCircuit]:
        rules = {group.bound: group.fine for group in groups}.values()
        self._adjoints = [
            AdjointCircuit(gates, rule, self.control, unitary=self.unitary)
            for gates, rule in zip(gate_lists(groups), rules, strict=True)
        ]
        return [adjoint.network for adjoint in self._adjoints]

    def _contract(self, keep: Truncation) -> list[NetworkRun]:
        found = run_each(self._adjoints, keep, self.control)
        total = np.sum([run.derivatives for run in found], axis=0)
        if not np.isfinite(total).all():
            raise SimulationCostError("Belief propagation found no derivatives for this circuit.")
        self.derivatives.append(total)
        self.drifts.append(sum(run.drift for run in found))
        return [run.summary for run in found]


@dataclass(eq=False)
class NetworkGradientEngine(AdjointEngine):
    """The derivatives by a circuit's parameters, with their error bars."""

    #: A :class:`.Gradient`.
    quantity: Any

    unitary = True

    def next_work(self, groups: Groups) -> float:
        """Forecast the next run. Before the first, that is all the runs that an error bar needs."""
        if self.runs:
            return self._forecast(self._next_bond()) if self.has_error_bar else 0.0
        # With noise and loops, each term of the observable goes backwards on its own.
        terms = [len(own.terms) for own in self._circuits if own.has_loops and not own.pure]
        first = self._forecast(self._next_bond()) or self._guess(groups)
        return LEAST_RUNS * max([costs.REVERSE_MODE, *terms]) * first

    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the last run's derivatives. Their error bars are at most a plain bound."""
        if not self.runs:
            return None
        values = self.quantity.jacobian.pull(self.derivatives[-1])
        if self.runs[-1].exact:
            return Estimate(values, np.zeros(len(values)), method=self.method)
        bound = self.quantity.bound(groups)
        values = np.clip(values, -bound, bound)
        stds = bound + np.abs(values)
        if len(self.runs) >= LEAST_RUNS or not self.runs[-1].discarded:
            errors = np.linalg.norm(WEIGHTS[:, None] * self.indicators(groups), axis=0)
            stds = np.minimum(stds, errors + 1e-12 * bound)
        return Estimate(values, stds, self.guarantee, method=self.method)

    def untruncated(self, groups: Groups) -> Estimate:
        """Return the exact derivatives, or raise as for a value."""
        super().untruncated(groups)
        found = self.estimate(groups)
        assert found is not None
        return found

    def indicators(self, groups: Groups) -> NDArray:
        """Return six indicators of the error of each derivative, as the rows of an array.

        Run k has the discarded weight D_k, and the last run is n. The first indicator is the RMS
        over the runs before of the derivative's change since then, times √(D_n / D_k). The others
        hold for the angle of one gate, and are passed on to the parameters by :func:`_gains`:

        2. The largest such change of any angle's derivative, since one can be small by chance.
        3. How far the value differs from layer to layer.
        4. √D_n, times the observable's largest coefficient.
        5. What the loops add to the value.
        6. What they add for each radian by which weak rotations are moved. A loop with a weak link
           adds little to the value, and yet much to the derivative by that link.
        """
        jacobian, last = self.quantity.jacobian, self.runs[-1]
        slopes = np.array(self.derivatives[-_LEVELS:])
        lost = np.array([run.discarded for run in self.runs[-_LEVELS:]])
        changes = (slopes - slopes[-1]) * np.sqrt(lost[-1] / lost.clip(lost[-1] or 1))[:, None]
        count = max(len(changes) - 1, 1)
        own = np.sqrt(sum(jacobian.pull(change) ** 2 for change in changes) / count)
        by_angle = np.sqrt((changes**2).sum(axis=0) / count)
        changing, large = _gains(jacobian, by_angle), _gains(jacobian, np.abs(slopes[-1]))
        return np.array(
            [
                own,
                changing * by_angle[jacobian.slots].max(initial=0),
                large * self.drifts[-1],
                changing * last.discarded**0.5 * max(group.scale for group in groups),
                large * last.loops,
                large * self._weak_loops,
            ]
        )

    def _lay_out(self, groups: Groups) -> list[NetworkCircuit]:
        circuits, self._weak_loops = super()._lay_out(groups), 0.0
        if any(circuit.has_loops for circuit in circuits):
            moved = {bound: self._moved(bound) for bound in {group.bound for group in groups}}
            if any((new.slots != old.slots).any() for old, new in moved.items()):
                lists = gate_lists([replace(group, bound=moved[group.bound]) for group in groups])
                runs = run_each([lay_out(own, self.control) for own in lists], _TRIAL, self.control)
                self._weak_loops = sum(run.loops for run in runs) / _WEAK
        return circuits

    def _moved(self, bound: BoundPlan) -> BoundPlan:
        """Return a plan in which the weak rotations, of those that are wanted, are less so."""
        template, jacobian = bound.plan.circuit.fine.template, self.quantity.jacobian
        distances = (template.angles(bound.slots) + np.pi / 4) % (np.pi / 2) - np.pi / 4
        away = np.copysign(np.abs(distances) < _WEAK, distances)
        signs, slots = np.sign(template.slot_gradient(away, len(bound.slots))), bound.slots.copy()
        slots[jacobian.slots] += _WEAK * signs[jacobian.slots]
        return BoundPlan(bound.plan, slots)


def _gains(jacobian: Jacobian, sizes: NDArray) -> NDArray:
    """Return each parameter's error, if the angle with the largest size has the error 1.

    The other angles have less, and a parameter has at least that of one angle.
    """
    gains = jacobian.pull_errors((sizes / (sizes[jacobian.slots].max(initial=0) or 1)) ** _POWER)
    np.maximum.at(gains, jacobian.parameters, np.abs(jacobian.slopes))
    return gains
