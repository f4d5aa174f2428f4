"""An observable at one set of angles, cut into shares that the engines take one by one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.simulation.program.steps import Program
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker
from qiskit_weyl.simulation.sampler.paths import Walker
from qiskit_weyl.simulation.sampler.qubit_walker import QubitWalker
from qiskit_weyl.simulation.solver.plan import Plan, StringGroup
from qiskit_weyl.simulation.sparse.propagator import Propagator


class BoundPlan:
    """A plan with its angles. It keeps what the dense engine found, for the next observable."""

    def __init__(self, plan: Plan, slots: NDArray[np.float64]) -> None:
        self.plan, self.slots = plan, slots
        self.known: dict[StringGroup, NDArray[np.float64]] = {}

    @cached_property
    def fine_values(self) -> NDArray[np.float64]:
        """The values of the fine program."""
        return self.plan.compiled.fine.template.bind(self.slots).values

    @cached_property
    def coarse_values(self) -> NDArray[np.float64]:
        """The values of the coarse program."""
        return self.plan.compiled.coarse.template.bind(self.slots).values


#: An observable: for each of some plans, a coefficient for each of its strings.
Observable = Sequence[tuple[BoundPlan, NDArray[np.float64]]]


@dataclass(eq=False)
class TermGroup:
    """The terms of an observable that lie in one cluster, with a coefficient for each string."""

    bound: BoundPlan
    cluster: StringGroup
    coefficients: NDArray[np.float64]

    @property
    def norm(self) -> float:
        """The 1-norm of the coefficients, which bounds the share's value."""
        return float(np.abs(self.coefficients).sum())

    @property
    def dense_cost(self) -> float:
        """The nominal nanoseconds that :meth:`contract` still takes."""
        return 0.0 if self.cluster in self.bound.known else self.cluster.dense_cost

    @cached_property
    def used(self) -> StringGroup:
        """The cluster of the strings that this observable has."""
        return self.cluster.subset(self.coefficients != 0)

    @property
    def weights(self) -> NDArray[np.float64]:
        """The coefficients of :attr:`used`."""
        return self.coefficients[self.coefficients != 0]

    def contract(self, control: Control) -> float:
        """Return the exact value, from the dense engine."""
        known, values = self.bound.known, self.bound.coarse_values
        if self.cluster not in known:
            parts = control.map(
                lambda contraction, share: contraction.contract(values, share),
                self.cluster.contractions,
                cost=self.cluster.dense_cost,
                memory=self.cluster.dense_memory,
            )
            known[self.cluster] = np.concatenate(parts)
        return float(known[self.cluster] @ self.coefficients)

    def propagator(self) -> Propagator:
        """Return the share, prepared for the sparse engine."""
        if self.used.evolves:
            raise WeylError(
                'A wide LindbladEvolution cannot be propagated. Use method="auto" or "sample".'
            )
        return Propagator(self.used.layout, self.weights, self.bound.fine_values)

    def walker(self) -> Walker:
        """Return the share, prepared for the sampler."""
        cone, values = self.used.cone, self.bound.fine_values
        if self.used.evolves:
            return GeneralWalker(Program(cone.steps, values), cone.strings, self.weights)
        return QubitWalker(cone, self.weights, values)


def cut(observable: Observable, clusters: str) -> Iterator[TermGroup]:
    """Yield an observable's shares in the ``"coarse"`` or ``"fine"`` clusters, or ``"whole"``."""
    for bound, coefficients in observable:
        plan = bound.plan
        if clusters == "whole":
            chosen = [plan.whole]
        else:
            chosen = plan.coarse_groups if clusters == "coarse" else plan.fine_groups
        for cluster in chosen:
            if (own := coefficients[cluster.indices]).any():
                yield TermGroup(bound, cluster, own)
