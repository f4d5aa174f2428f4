"""Gradients in reverse mode. The solver treats them as it treats values, with other groups."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.adjoint import VECTORS, differentiate
from qiskit_weyl.simulation.estimate import Estimate, Request, add_estimates
from qiskit_weyl.simulation.program.chain_rule import ChainRule, Derivatives, Jacobian
from qiskit_weyl.simulation.program.steps import EVOLUTION
from qiskit_weyl.simulation.program.template import FusedCircuit
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver import truncation_error
from qiskit_weyl.simulation.solver.groups import PauliSum, Quantity, TermGroup, term_groups
from qiskit_weyl.simulation.solver.methods import solve_groups
from qiskit_weyl.simulation.solver.network import NetworkEngine, contractible
from qiskit_weyl.simulation.solver.network_gradient import NetworkGradientEngine
from qiskit_weyl.simulation.solver.refinement import WorkLimit
from qiskit_weyl.simulation.solver.shift import shift_gradient
from qiskit_weyl.simulation.solver.truncation import TruncationEngine, value_below
from qiskit_weyl.simulation.sparse.propagator import Propagation
from qiskit_weyl.simulation.sparse.tape import TapedPropagator

#: In auto, a truncated gradient may take this many times the work that its value needs.
EVALUATIONS = 4.0
#: It may always take these nominal nanoseconds, times the largest coefficient over the precision.
#: So a finer precision allows more even if the value is easy, as where a symmetry makes it 0.
LEAST_WORK = 2.5e6


def solve_gradient(
    observable: PauliSum,
    jacobian: Jacobian,
    request: Request,
    seed: np.random.SeedSequence,
    control: Control,
) -> tuple[Estimate, str]:
    """Return the derivatives of an observable's value, and the name of the rule that gave them."""
    gradient, reverse, shifted = Gradient(jacobian), [], []
    for bound, coefficients in observable:
        circuit = bound.plan.circuit
        rules = [gradient.add_rule(fused, bound.slots) for fused in (circuit.fine, circuit.coarse)]
        for group in term_groups([(bound, coefficients)], request.method):
            if _needs_shifts(group, request.method):
                shifted.append(group)
            else:
                reverse.append(GradientGroup(bound, group.strings, group.coefficients, *rules))
    if reverse and shifted:
        request = replace(request, precision=request.precision / math.sqrt(2))
    found = solve_groups(gradient, reverse, request, seed, control, NetworkGradientEngine)
    if not shifted:
        return found, "reverse"
    rest = shift_gradient(shifted, jacobian, request, seed, control)
    return add_estimates([found, rest]), "parameter-shift"


def _needs_shifts(group: TermGroup, method: str) -> bool:
    """Reverse mode goes neither through the sampler nor through a continuous evolution."""
    if method in ("sample", "propagate", "network"):
        return method == "sample" or group.used.evolves
    return bool((group.strings.joint.steps.kinds == EVOLUTION).any())


@dataclass(eq=False)
class GradientGroup(TermGroup):
    """A group whose engines return a list of :class:`.Derivatives` in place of a value.

    Its nominal costs are those of one pass, so that it mostly chooses the value's engine.
    """

    fine: ChainRule
    coarse: ChainRule

    passes: ClassVar[float] = costs.REVERSE_MODE

    @property
    def dense_cost(self) -> float:
        """The nominal nanoseconds of one pass, which cannot work in tiles as a value does."""
        return self.strings.stepwise_cost

    @property
    def dense_memory(self) -> float:
        """The fewest bytes with which the dense engine can differentiate."""
        return VECTORS * self.strings.dense_memory

    def contract(self, control: Control) -> list[Derivatives]:
        """Return the exact derivatives, from the dense engine."""
        contractions = self.strings.contractions
        weights = self.coefficients.reshape(len(contractions), -1)
        pieces = control.map(
            lambda k, own: differentiate(contractions[k], weights[k], self.coarse, own),
            np.flatnonzero(weights.any(axis=1)).tolist(),
            cost=self.dense_cost,
            memory=self.dense_memory,
        )
        return [piece for some in pieces for piece in some]

    def propagator(self) -> TapedPropagator:
        """Return the group, prepared for the sparse engine."""
        return TapedPropagator(self.used.layout, self.weights, self.fine)


class Gradient(Quantity):
    """The derivatives of an expectation value by a circuit's parameters."""

    name = "gradient"
    methods = ("exact", "propagate", "network")
    levels, first_cutoff = 4, 1 / 32

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self._rules: list[ChainRule] = []

    def add_rule(self, fused: FusedCircuit, slots: NDArray[np.float64]) -> ChainRule:
        """Return the chain rule for a fused circuit and its angles."""
        self._rules.append(ChainRule(fused, slots, self.jacobian, len(self._rules)))
        return self._rules[-1]

    def total(self, parts: Iterable[list[Derivatives]]) -> Estimate:
        """Add up the derivatives, and take them to the parameters."""
        return Estimate(self.jacobian.pull(self._by_slot(parts)), np.zeros(self.jacobian.size))

    def bound(self, groups: Sequence[TermGroup]) -> NDArray[np.float64]:
        """No derivative by a gate's angle exceeds twice the observable's norm."""
        by_slot = np.full(self.jacobian.num_slots, 2 * super().bound(groups))
        return self.jacobian._replace(slopes=np.abs(self.jacobian.slopes)).pull(by_slot)

    def work_limit(
        self, groups: Sequence[TermGroup], request: Request, control: Control
    ) -> WorkLimit | None:
        """Return the limit, unless the user has chosen the engine or the result can be exact."""
        if request.method != "auto" or contractible(groups, control.seconds, control.memory):
            return None
        arguments = Quantity(), request, np.random.SeedSequence(0), control
        return WorkLimit(
            [TermGroup(group.bound, group.strings, group.coefficients) for group in groups],
            [TruncationEngine(*arguments), NetworkEngine(*arguments)],
            request.precision,
            times=EVALUATIONS,
            least=LEAST_WORK * max(group.scale for group in groups) / request.precision,
        )

    def truncation_error(
        self,
        groups: Sequence[TermGroup],
        runs: Sequence[Sequence[Propagation]],
        cutoff: float,
        control: Control,
    ) -> NDArray[np.float64]:
        """Estimate the error of each derivative, as :func:`.gradient_indicators` describes.

        The indicators for one gate's angle are: √(cutoff √D), which lies between one discarded term
        and all of them, for the discarded weight D; √D of the groups in which no term overlaps the
        input state; and what the discarded terms add to the value.
        """
        levels = list(zip(*runs, strict=True))
        slopes = np.array([self._by_slot(run.value for run in level) for level in levels])
        discarded = np.array([sum(run.dropped_squares for run in level) for level in levels])
        zero = [run for run in levels[-1] if not any(part.numbers.any() for part in run.value)]
        common = (
            math.sqrt(cutoff * math.sqrt(discarded[-1])),
            math.sqrt(sum(run.dropped_squares for run in zero)),
            value_below(cutoff, groups, control),
        )
        jacobian = self._in_cones(levels[-1])
        indicators = truncation_error.gradient_indicators(
            slopes, discarded, common, jacobian, truncation_error.GRADIENT_EXPONENT
        )
        errors = np.linalg.norm(truncation_error.GRADIENT_WEIGHTS[:, None] * indicators, axis=0)
        # The last term is rounding.
        return errors + 1e-12 * self.bound(groups)

    def _in_cones(self, runs: Sequence[Propagation]) -> Jacobian:
        """Return the Jacobian of the angles in the light cones of the runs that dropped terms.

        A run lists every moving value in its cone, whether a term reached it or not. With random
        numbers for their derivatives, only an angle that moves none of them gets 0.
        """
        rng = np.random.default_rng(0)
        parts = [
            [part._replace(numbers=rng.uniform(1, 2, len(part.numbers))) for part in run.value]
            for run in runs
            if run.dropped
        ]
        inside = self._by_slot(parts)[self.jacobian.slots] != 0
        return self.jacobian._replace(slopes=self.jacobian.slopes * inside)

    def _by_slot(self, parts: Iterable[list[Derivatives]]) -> NDArray[np.float64]:
        """Add up derivatives by the programs' values, and take them to the circuit's angles."""
        return pulled(self._rules, parts, self.jacobian.num_slots)


def pulled(
    rules: Sequence[ChainRule], parts: Iterable[list[Derivatives]], size: int
) -> NDArray[np.float64]:
    """Add up derivatives by the programs' values, and pull them back to ``size`` numbers."""
    totals: dict[int, NDArray[np.float64]] = {}
    for rule, entries, numbers in (piece for part in parts for piece in part):
        if rule not in totals:
            totals[rule] = np.zeros(len(rules[rule].values))
        np.add.at(totals[rule], entries, numbers)
    return sum((rules[rule].pull(total) for rule, total in totals.items()), np.zeros(size))
