"""The derivatives of a value by the numbers of a varied circuit, from one pass in reverse mode."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.simulation.program.chain_rule import Derivatives
from qiskit_weyl.simulation.program.steps import EVOLUTION
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sensitivity.settling import Norm, by_bond, by_cutoff, first_to_settle
from qiskit_weyl.simulation.sensitivity.varied import NoiseChainRule
from qiskit_weyl.simulation.solver.exact import cheap_results, exact_result
from qiskit_weyl.simulation.solver.gradient import GradientGroup, pulled
from qiskit_weyl.simulation.solver.groups import PauliSum, term_groups
from qiskit_weyl.simulation.solver.plan import BoundPlan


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
        norm: Norm,
        control: Control,
        *,
        exactly: bool,
        network: bool = False,
    ) -> tuple[NDArray[np.float64], bool]:
        """Return the derivatives, and whether they are exact or have settled within the limits.

        Args:
            groups: The observable.
            norm: How a change in the derivatives is measured.
            control: The limits.
            exactly: Whether to try for the exact derivatives even where they are not cheap.
            network: Whether a tensor network is likelier to settle than sparse propagation.
        """
        known = self.exact(groups, control, costly=exactly)
        exact, rest = self._total(known.values()), [g for g in groups if g not in known]
        return (
            self.truncated(exact, rest, norm, control, network=network) if rest else (exact, True)
        )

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
        norm: Norm,
        control: Control,
        *,
        network: bool = False,
    ) -> tuple[NDArray[np.float64], bool]:
        """Add groups to ``exact``, by sparse propagation or a tensor network, as :meth:`solve`."""
        engines = [
            by_cutoff(exact, groups, self._total, norm, control),
            by_bond(exact, groups, norm, control),
        ]
        step = first_to_settle(*engines[:: -1 if network else 1])
        return (step.derivatives, step.settled) if step else (exact, False)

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
