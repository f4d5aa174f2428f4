"""The chain rule: from derivatives by a program's values to those by a circuit's parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation.program.binding import angle_gradient
from qiskit_weyl.simulation.program.template import FusedCircuit


class Jacobian(NamedTuple):
    """The derivatives of ``num_slots`` slots by ``size`` parameters, as a list of entries."""

    slots: NDArray[np.int64]
    parameters: NDArray[np.int64]
    slopes: NDArray[np.float64]
    size: int
    num_slots: int

    def pull(self, gradient: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn derivatives by the slots into derivatives by the parameters."""
        terms = self.slopes * gradient[self.slots]
        return np.bincount(self.parameters, terms, self.size).astype(float)

    def pull_errors(self, errors: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn independent errors σ by the slots into errors √Σ (slope σ)² by the parameters."""
        return np.sqrt(self._replace(slopes=self.slopes**2).pull(errors**2))


@dataclass(eq=False)
class ChainRule:
    """A fused circuit at its angles, and how its program's values depend on the parameters.

    A value is *moving* if it depends on a parameter whose derivative is wanted. ``number`` names
    the rule in :class:`Derivatives`, which may come back from another process.
    """

    fused: FusedCircuit
    slots: NDArray[np.float64]
    jacobian: Jacobian
    number: int = 0

    @cached_property
    def values(self) -> NDArray[np.float64]:
        """The program's values."""
        return self.fused.template.bind(self.slots).values

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """The values that depend on a wanted parameter, though they may be 0 at these angles."""
        wanted = self.jacobian.slots[self.jacobian.slopes != 0]
        elsewhere = self.slots.copy()
        elsewhere[wanted] += np.random.default_rng(1).uniform(0.4, 1.2, len(wanted))
        changes = np.abs(self.fused.template.bind(elsewhere).values - self.values)
        return (changes > ROUNDING) & (self.fused.template.pattern.values != 0)

    @cached_property
    def moving_steps(self) -> NDArray[np.bool_]:
        """Whether a step has a moving value, at the step's offset."""
        found, offsets = np.zeros_like(self.moving), self.fused.template.products.blocks[:, 0]
        found[offsets] = np.logical_or.reduceat(self.moving, offsets)
        return found

    @cached_property
    def envelope(self) -> NDArray[np.float64]:
        """Numbers that are 0 only where both a value and its derivatives are."""
        return np.abs(self.values) + self.moving

    def pull(self, by_value: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn derivatives by the moving values into derivatives by the slots."""
        template = self.fused.template
        by_angle = angle_gradient(template.products, template.angles(self.slots), by_value)
        return template.slot_gradient(by_angle, len(self.slots))


class Derivatives(NamedTuple):
    """Derivatives by some of a chain rule's values. An entry that is listed twice has their sum."""

    rule: int
    entries: NDArray[np.int64]
    numbers: NDArray[np.float64]
