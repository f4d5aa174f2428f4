"""What an engine returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

# From the strongest to the weakest.
_GUARANTEES = ("exact", "unbiased", "truncated")
_METHODS = dict(zip(_GUARANTEES, ("exact", "sample", "propagate"), strict=True))


@dataclass(frozen=True)
class Estimate:
    """A value with its error bar.

    Attributes:
        value: The value.
        std: Its standard error; for a truncated value, an estimate of its error.
        guarantee: ``"exact"``, ``"unbiased"`` or ``"truncated"``.
        samples: The number of paths drawn.
    """

    value: float
    std: float = 0.0
    guarantee: str = "exact"
    samples: int = 0

    @property
    def method(self) -> str:
        """The method that gives this kind of guarantee."""
        return _METHODS[self.guarantee]


def add_estimates(parts: Iterable[Estimate]) -> Estimate:
    """Add independent estimates. The sum has the guarantee of its weakest part."""
    parts = list(parts)
    return Estimate(
        math.fsum(part.value for part in parts),
        math.hypot(*(part.std for part in parts)),
        max((part.guarantee for part in parts), key=_GUARANTEES.index, default="exact"),
        sum(part.samples for part in parts),
    )
