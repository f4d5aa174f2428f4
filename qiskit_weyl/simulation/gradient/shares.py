"""Shares whose engines give derivatives in place of a value.

:mod:`.exact` chooses between engines without looking at what they return, so it serves these too.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_weyl.simulation.dense.adjoint import VECTORS, differentiate
from qiskit_weyl.simulation.program.chain_rule import ChainRule, Derivatives, Jacobian
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import BoundPlan, Observable, TermGroup, cut
from qiskit_weyl.simulation.sparse.tape import TapedPropagator

#: About how many evaluations reverse mode costs.
PASSES = 4.0


@dataclass(eq=False)
class Chains:
    """The chains of the two forms of one plan. A form is compiled only once it is used."""

    bound: BoundPlan
    jacobian: Jacobian

    @cached_property
    def fine(self) -> ChainRule:
        """The chain for the sparse engine."""
        return ChainRule(self.bound.plan.compiled.fine.template, self.bound.slots, self.jacobian)

    @cached_property
    def coarse(self) -> ChainRule:
        """The chain for the dense engine."""
        return ChainRule(self.bound.plan.compiled.coarse.template, self.bound.slots, self.jacobian)


@dataclass(eq=False)
class GradientGroup(TermGroup):
    """A share to differentiate, within the limits of ``control``."""

    chains: Chains
    control: Control

    @property
    def reverse_memory(self) -> float:
        """The fewest bytes with which the dense engine can differentiate."""
        return VECTORS * self.cluster.dense_memory

    @property
    def reverse_seconds(self) -> float:
        """Its nominal time."""
        return PASSES * self.cluster.dense_cost / 1e9

    @property
    def dense_cost(self) -> float:
        """The cost of the value alone, so that both choose alike; or inf, past the limits."""
        fits = self.reverse_memory <= self.control.memory
        fits = fits and self.reverse_seconds <= self.control.seconds
        return self.cluster.dense_cost if fits else math.inf

    def contract(self, control: Control) -> list[Derivatives]:  # type: ignore[override]
        """Return the exact derivatives, from the dense engine."""
        contractions, chain = self.cluster.contractions, self.chains.coarse
        weights = self.coefficients.reshape(len(contractions), -1)
        pieces = control.map(
            lambda k, share: differentiate(contractions[k], weights[k], chain, share),
            np.flatnonzero(weights.any(axis=1)).tolist(),
            cost=self.cluster.dense_cost,
            memory=self.reverse_memory,
        )
        return [piece for some in pieces for piece in some]

    def propagator(self) -> TapedPropagator:
        """Return the share, prepared for the sparse engine."""
        return TapedPropagator(self.used.layout, self.weights, self.chains.fine)


def cut_for_gradient(
    observable: Observable, clusters: str, jacobian: Jacobian, control: Control
) -> list[GradientGroup]:
    """Cut an observable as :func:`.cut` does."""
    shares = []
    for part in observable:
        chains = Chains(part[0], jacobian)
        for share in cut([part], clusters):
            shares.append(
                GradientGroup(share.bound, share.cluster, share.coefficients, chains, control)
            )
    return shares
