"""What the solver is asked for, and what it returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

#: The guarantees from the strongest to the weakest, and the first method that gives each.
GUARANTEES = {"exact": "exact", "unbiased": "sample", "truncated": "propagate"}
METHODS = ("auto", "exact", "propagate", "sample", "network")


@dataclass(frozen=True)
class Request:
    """What is asked for. Each fixed effort is set only for the method that it fits."""

    method: str
    precision: float
    samples: int | None = None
    cutoff: float | None = None
    max_bond: int | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether the effort is given, and does not follow the precision."""
        return (self.samples, self.cutoff, self.max_bond) != (None, None, None)


class Approximation(NamedTuple):
    """What an engine had found at one cutoff, bond dimension or number of paths."""

    method: str
    effort: float
    value: float
    std: float


@dataclass(frozen=True)
class Estimate:
    """A number, or an array of derivatives, with its error bar.

    Attributes:
        value: The value. For qudits it may be complex.
        std: Its standard error; for a truncated value, an estimate of its error.
        guarantee: One of :data:`GUARANTEES`.
        samples: The number of paths drawn.
        method: The method that gave it, if that is not the first with its guarantee.
        history: The approximations on the way to a value.
        capped: Whether a gradient stopped at its share of work, short of the precision.
    """

    value: Any
    std: Any = 0.0
    guarantee: str = "exact"
    samples: int = 0
    method: str | None = None
    history: tuple[Approximation, ...] = ()
    capped: bool = False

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
    value = sum((part.value for part in parts), 0.0)
    return Estimate(
        value,
        sum((part.std**2 for part in parts), 0.0) ** 0.5,
        max({part.guarantee for part in parts}, key=weakness, default="exact"),
        sum(part.samples for part in parts),
        next((part.method for part in parts if part.method), None),
        tuple(s._replace(value=s.value + value - p.value) for p in parts for s in p.history),
        any(part.capped for part in parts),
    )
