"""The chain rule: from derivatives by a program's values to those by a circuit's parameters."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation.program.binding import angle_gradient
from qiskit_weyl.simulation.program.template import Template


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
        """Turn independent errors of the former into errors of the latter."""
        return np.sqrt(self._replace(slopes=self.slopes**2).pull(errors**2))


class ChainRule:
    """One form of a circuit at its angles, and how its values depend on the wanted parameters."""

    def __init__(self, template: Template, slots: NDArray[np.float64], jacobian: Jacobian) -> None:
        self.template, self.slots, self.jacobian = template, slots, jacobian

    @cached_property
    def values(self) -> NDArray[np.float64]:
        """The program's values."""
        return self.template.bind(self.slots).values

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """The values that depend on a wanted parameter, though they may be 0 at these angles."""
        wanted = self.jacobian.slots[self.jacobian.slopes != 0]
        elsewhere = self.slots.copy()
        elsewhere[wanted] += np.random.default_rng(1).uniform(0.4, 1.2, len(wanted))
        changes = np.abs(self.template.bind(elsewhere).values - self.values)
        return (changes > ROUNDING) & (self.template.pattern.values != 0)

    @cached_property
    def moving_steps(self) -> NDArray[np.bool_]:
        """Whether a step has a moving value, at the step's offset."""
        found, offsets = np.zeros_like(self.moving), self.template.products.blocks[:, 0]
        found[offsets] = np.logical_or.reduceat(self.moving, offsets)
        return found

    @cached_property
    def envelope(self) -> NDArray[np.float64]:
        """Numbers that are 0 only where both a value and its derivatives are."""
        return np.abs(self.values) + self.moving

    def pull(self, by_value: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn derivatives by the moving values into derivatives by the slots."""
        template = self.template
        by_angle = angle_gradient(template.products, template.angles(self.slots), by_value)
        return template.slot_gradient(by_angle, len(self.slots))


class Derivatives(NamedTuple):
    """Derivatives by some of a chain's values. An entry that is listed twice has their sum."""

    chain: ChainRule
    entries: NDArray[np.int64]
    numbers: NDArray[np.float64]


def by_slot(parts: Iterable[Derivatives], size: int) -> NDArray[np.float64]:
    """Add derivatives up, as derivatives by ``size`` slots. Only the wanted ones are right."""
    totals: dict[ChainRule, NDArray[np.float64]] = {}
    for chain, entries, numbers in parts:
        if chain not in totals:
            totals[chain] = np.zeros(len(chain.values))
        np.add.at(totals[chain], entries, numbers)
    return sum((chain.pull(total) for chain, total in totals.items()), np.zeros(size))
