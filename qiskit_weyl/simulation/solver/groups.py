"""An observable at one set of angles, as groups of terms that the engines take one by one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import Estimate, Request
from qiskit_weyl.simulation.program.steps import Program
from qiskit_weyl.simulation.runtime.control import Control, OutOfMemoryError
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker
from qiskit_weyl.simulation.sampler.paths import Walker
from qiskit_weyl.simulation.sampler.qubit_walker import QubitWalker, hoeffding_cost
from qiskit_weyl.simulation.solver import truncation_error
from qiskit_weyl.simulation.solver.plan import BoundPlan, StringGroup
from qiskit_weyl.simulation.sparse.propagator import Propagation, Propagator, TooManyTermsError

#: An observable: for each of some plans, a coefficient for each of its strings.
PauliSum = Sequence[tuple[BoundPlan, NDArray[np.float64]]]


@dataclass(eq=False)
class TermGroup:
    """The terms of an observable that share a light cone, with a coefficient for each string."""

    bound: BoundPlan
    strings: StringGroup
    coefficients: NDArray[np.float64]

    #: How many times their nominal cost the engines take.
    passes: ClassVar[float] = 1.0

    @property
    def norm(self) -> float:
        """The 1-norm of the coefficients, which bounds the group's value."""
        return float(np.abs(self.coefficients).sum())

    @property
    def scale(self) -> float:
        """The largest modulus of a coefficient."""
        return float(np.abs(self.coefficients).max())

    @cached_property
    def used(self) -> StringGroup:
        """The strings whose coefficients are not zero."""
        return self.strings.subset(self.coefficients != 0)

    @property
    def weights(self) -> NDArray[np.float64]:
        """The coefficients of :attr:`used`."""
        return self.coefficients[self.coefficients != 0]

    @property
    def dense_cost(self) -> float:
        """The nominal nanoseconds that :meth:`contract` still takes."""
        return 0.0 if self.strings in self.bound.known else self.strings.dense_cost

    @property
    def dense_memory(self) -> float:
        """The bytes that :meth:`contract` needs."""
        return self.strings.dense_memory

    @cached_property
    def hoeffding_cost(self) -> float:
        """The nominal nanoseconds to sample to precision 1, by the rigorous bound on a path."""
        if self.used.evolves:
            return math.inf
        return hoeffding_cost(self.used.cone, self.weights, self.bound.fine_values)

    def contract(self, control: Control) -> Any:
        """Return the exact result, from the dense engine."""
        known, values = self.bound.known, self.bound.coarse_values
        if self.strings not in known:
            parts = control.map(
                lambda contraction, own: contraction.contract(values, own),
                self.strings.contractions,
                cost=self.dense_cost,
                memory=self.dense_memory,
            )
            known[self.strings] = np.concatenate(parts)
        return float(known[self.strings] @ self.coefficients)

    def sparse_sum(self, control: Control, terms: float, work: float) -> Any:
        """Return the exact result from the sparse engine, or None if it passes a limit."""
        if self.used.evolves:
            return None
        try:
            return self.propagator().run(0.0, control, terms=terms, work=work).value
        except (TooManyTermsError, OutOfMemoryError):
            return None

    def propagator(self) -> Propagator:
        """Return the group, prepared for the sparse engine. Its cone must not evolve."""
        return Propagator(self.used.layout, self.weights, self.bound.fine_values)

    def walkers(self) -> list[Walker]:
        """Return the group, prepared for the sampler."""
        cone, values = self.used.cone, self.bound.fine_values
        if self.used.evolves:
            return [GeneralWalker(Program(cone.steps, values), cone.strings, self.weights)]
        return [QubitWalker(cone, self.weights, values)]


def term_groups(observable: PauliSum, method: str) -> list[TermGroup]:
    """Split an observable in the way that suits a method."""
    return [
        TermGroup(bound, strings, own)
        for bound, coefficients in observable
        for strings in bound.plan.groups(method)
        if (own := coefficients[strings.indices]).any()
    ]


class Quantity:
    """The expectation value, as a sum over groups. :class:`.Gradient` is the other quantity.

    Attributes:
        name: What messages call it.
        methods: The methods whose engines can find it.
        levels: The number of cutoffs that an estimate of the truncation error is drawn from.
        first_cutoff: The coarsest cutoff, relative to the largest coefficient.
    """

    name = "value"
    methods: tuple[str, ...] = ("exact", "propagate", "sample", "network")
    levels, first_cutoff = 5, 1 / 16

    def total(self, parts: Iterable[Any]) -> Estimate:
        """Add up the engines' results for some groups, as if they were exact."""
        return Estimate(sum(parts, 0.0))

    def bound(self, groups: Sequence[TermGroup]) -> Any:
        """Return a bound on the modulus of the total."""
        return sum(group.norm for group in groups)

    def work_limit(self, groups: Sequence[TermGroup], request: Request, control: Control) -> Any:
        """Return the :class:`.WorkLimit` on truncation, or None if it goes on to the precision."""
        return None

    def truncation_error(
        self,
        groups: Sequence[TermGroup],
        runs: Sequence[Sequence[Propagation]],
        cutoff: float,
        control: Control,
    ) -> Any:
        """Estimate the error of the total at ``cutoff``, from each group's last ``levels`` runs."""
        if has_projector(groups):
            return math.inf
        indicators = truncation_error.value_indicators(
            runs, [group.weights for group in groups], truncation_error.BRANCH_RATIO
        )
        return float(np.linalg.norm(truncation_error.VALUE_WEIGHTS * indicators))


def has_projector(groups: Sequence[TermGroup]) -> bool:
    """Return whether the observable has a projector on many qubits.

    Such a projector has many tiny terms of one sign, so only their 1-norm bounds the error.
    """
    return any(group.strings.circuit.projects for group in groups)
