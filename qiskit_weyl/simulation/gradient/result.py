"""What the gradient engines return."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import Estimate, add_estimates

#: The ways to differentiate, from the best to the last resort.
REVERSE, SHIFT, DIFFERENCE = RULES = ("reverse", "parameter-shift", "finite-difference")


@dataclass(frozen=True, eq=False)
class Gradient:
    """Derivatives with their error bars.

    Attributes:
        values: The derivative by each parameter.
        stds: The standard error of each; for a truncated one, an estimate of its error.
        guarantee: As for an :class:`.Estimate`.
        rule: One of :data:`RULES`.
        samples: The number of paths drawn.
    """

    values: NDArray[np.float64]
    stds: NDArray[np.float64]
    guarantee: str = "exact"
    rule: str = REVERSE
    samples: int = 0

    @property
    def summary(self) -> Estimate:
        """An estimate that has the largest of the error bars, and no value."""
        return Estimate(0.0, float(self.stds.max(initial=0)), self.guarantee, self.samples)


def exact_gradient(values: NDArray[np.float64]) -> Gradient:
    """Return derivatives that reverse mode found without error."""
    return Gradient(values, np.zeros(len(values)))


def add_gradients(parts: Iterable[Gradient]) -> Gradient:
    """Add one or more independent gradients. The sum has the weakest guarantee and rule."""
    parts = list(parts)
    weakest = add_estimates(part.summary for part in parts)
    return Gradient(
        np.sum([part.values for part in parts], axis=0),
        np.linalg.norm([part.stds for part in parts], axis=0),
        weakest.guarantee,
        max((part.rule for part in parts), key=RULES.index),
        weakest.samples,
    )
