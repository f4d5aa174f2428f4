"""What the solver is asked for, and what it returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The guarantees from the strongest to the weakest, and the method that gives each.
GUARANTEES = {"exact": "exact", "unbiased": "sample", "truncated": "propagate"}
METHODS = ("auto", "exact", "propagate", "sample")


@dataclass(frozen=True)
class Request:
    """What is asked for. ``samples`` or ``cutoff`` is set only for the method that it fits."""

    method: str
    precision: float
    samples: int | None = None
    cutoff: float | None = None


@dataclass(frozen=True)
class Estimate:
    """A number, or an array of derivatives, with its error bar.

    Attributes:
        value: The value. For qudits it may be complex.
        std: Its standard error; for a truncated value, an estimate of its error.
        guarantee: One of :data:`GUARANTEES`.
        samples: The number of paths drawn.
    """

    value: Any
    std: Any = 0.0
    guarantee: str = "exact"
    samples: int = 0

    @property
    def largest_std(self) -> float:
        """The error bar that has to reach the precision."""
        return self.std if isinstance(self.std, float) else float(np.max(self.std, initial=0))


def weakness(guarantee: str) -> int:
    """Return a guarantee's place in :data:`GUARANTEES`."""
    return list(GUARANTEES).index(guarantee)


def add_estimates(parts: Iterable[Estimate]) -> Estimate:
    """Add independent estimates, with std = √Σ std². The sum has the weakest guarantee."""
    parts = list(parts)
    return Estimate(
        sum((part.value for part in parts), 0.0),
        sum((part.std**2 for part in parts), 0.0) ** 0.5,
        max({part.guarantee for part in parts}, key=weakness, default="exact"),
        sum(part.samples for part in parts),
    )
