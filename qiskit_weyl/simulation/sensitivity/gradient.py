"""The derivatives of a value by the numbers of a varied circuit, from one pass in reverse mode."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.simulation.program.chain_rule import Derivatives
from qiskit_weyl.simulation.program.steps import EVOLUTION
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sensitivity.varied import NoiseChainRule
from qiskit_weyl.simulation.solver.exact import cheap_results, exact_result
from qiskit_weyl.simulation.solver.gradient import Gradient, GradientGroup, pulled
from qiskit_weyl.simulation.solver.groups import PauliSum, term_groups
from qiskit_weyl.simulation.solver.plan import BoundPlan

#: A truncated gradient is accepted once two halvings of the cutoff in a row have each changed it
#: by less than this share of its norm.
TOLERANCE = 0.1
# Halving the cutoff multiplies the terms by at most this.
_GROWTH = 4


class NoiseGradient:
    """Differentiates observables on varied circuits that have ``size`` numbers."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.rules: list[NoiseChainRule] = []
        self._rules_of: dict[BoundPlan, list[NoiseChainRule]] = {}

    def groups(self, observable: PauliSum) -> list[GradientGroup]:
        """Split an observable by light cone.

        Raises:
            WeylError: If a cone holds a continuous evolution.
        """
        groups = [
            GradientGroup(g.bound, g.strings, g.coefficients, *self._chain_rules(g.bound))
            for g in term_groups(observable, "auto")
        ]
        for strings in (group.strings for group in groups if group.strings.circuit.evolves):
            if (strings.joint.steps.kinds == EVOLUTION).any():
                raise WeylError(
                    "The effect of the model's noise cannot be followed through a wide "
                    "LindbladEvolution. Write the evolution as gates and narrow channels."
                )
        return groups

    def solve(
        self,
        groups: Sequence[GradientGroup],
        norm: Callable[[NDArray[np.float64]], float],
        control: Control,
        *,
        exactly: bool,
    ) -> tuple[NDArray[np.float64], bool]:
        """Return the derivatives, and whether they are exact or have settled within the limits.

        Args:
            groups: The observable.
            norm: How a change in the derivatives is measured.
            control: The limits.
            exactly: Whether to try for the exact derivatives even where they are not cheap.
        """
        known = self.exact(groups, control, costly=exactly)
        exact, rest = self._total(known.values()), [g for g in groups if g not in known]
        return self.truncated(exact, rest, norm, control) if rest else (exact, True)

    def exact(
        self, groups: Sequence[GradientGroup], control: Control, *, costly: bool
    ) -> dict[GradientGroup, list[Derivatives]]:
        """Return the exact derivatives that are cheap, or if ``costly`` all within the limits."""
        known: dict[Any, Any] = cheap_results(groups, control, dense=True, sparse=not costly)
        if costly:
            half = control.restarted(control.remaining / 2)
            for group in (group for group in groups if group not in known):
                with suppress(SimulationCostError):
                    known[group] = exact_result(group, "gradient", half)
        return known

    def truncated(
        self,
        exact: NDArray[np.float64],
        groups: list[GradientGroup],
        norm: Callable[[NDArray[np.float64]], float],
        control: Control,
    ) -> tuple[NDArray[np.float64], bool]:
        """Add groups to ``exact`` at falling cutoffs. One is contracted once that costs less."""
        cutoff, found, calm = Gradient.first_cutoff * max(g.scale for g in groups), exact, 0
        with suppress(SimulationCostError):
            propagators = {group: group.propagator() for group in groups}

            def run(group: GradientGroup, own: Control) -> tuple[list[Derivatives], bool]:
                result = propagators[group].run(cutoff, own)
                if not result.dropped:
                    return result.value, True
                if group.dense_cost < _GROWTH * result.work and group.dense_memory <= own.memory:
                    return group.contract(own), True
                return result.value, False

            while groups and calm < 2:
                runs = control.map(run, groups)
                groups = [g for g, (_, done) in zip(groups, runs, strict=True) if not done]
                exact = exact + self._total(parts for parts, done in runs if done)
                rest = self._total(parts for parts, done in runs if not done)
                before, found, cutoff = found, exact + rest, cutoff / 2
                # While no term reaches the input state, equal results say nothing.
                steady = rest.any() and norm(found - before) < TOLERANCE * norm(found)
                calm = calm + 1 if steady else 0
            return found, True
        return found, False

    def _chain_rules(self, bound: BoundPlan) -> list[NoiseChainRule]:
        if bound not in self._rules_of:
            circuit, count = bound.plan.circuit, len(self.rules)
            self._rules_of[bound] = [
                NoiseChainRule(circuit.fine, bound.slots, count, sparse=True),
                NoiseChainRule(circuit.coarse, bound.slots, count + 1, sparse=False),
            ]
            self.rules += self._rules_of[bound]
        return self._rules_of[bound]

    def _total(self, parts: Iterable[list[Derivatives]]) -> NDArray[np.float64]:
        return pulled(self.rules, parts, self._size)
