"""Estimates that carry their covariance through any calculation.

The errors of K estimates are written as a sum over independent sources of unit variance. The
*influence* B has a row for each source and a column for each estimate, so that the covariance is
BᵀB. A function of the estimates multiplies each row by its derivative (the delta method). So
estimates that come from the same shots stay correlated through every later step.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

#: The group of sources that has a row for each circuit. Its rows are residuals, and BᵀB is then
#: the sandwich estimate of the covariance. Any other group has variances that are taken as known.
CIRCUITS = "circuits"
#: An estimate is resolved once it is this many standard errors from zero. Normal noise gets that
#: far with probability 6e-5, which is once in the 16,000 estimates of a few wide layers.
RESOLVED = 4.0


@dataclass(frozen=True)
class Estimates:
    """A vector of estimates, real or complex. Arithmetic acts on each entry.

    Attributes:
        values: The estimates.
        influence: The rows of B, in groups. Groups with the same key are the same sources.
    """

    values: NDArray
    influence: dict[Hashable, NDArray] = field(default_factory=dict)

    @classmethod
    def independent(cls, values: NDArray, stds: ArrayLike) -> "Estimates":
        """Return estimates whose errors are new sources. Complex ones may err in any direction."""
        stds = np.broadcast_to(stds, len(values))
        uncertain = np.flatnonzero(stds)
        rows = stds * (uncertain[:, None] == np.arange(len(values)))
        if np.iscomplexobj(values):
            rows = np.vstack([rows, 1j * rows]) / np.sqrt(2)
        return cls(values, {object(): rows} if len(rows) else {})

    @cached_property
    def std(self) -> NDArray:
        """The standard errors. For a complex estimate, the RMS distance in the plane."""
        squares = ((abs(rows) ** 2).sum(axis=0) for rows in self.influence.values())
        return np.sqrt(sum(squares, np.zeros(len(self.values))))

    @property
    def covariance(self) -> NDArray:
        """The covariance matrix BᵀB of real estimates."""
        rows = np.vstack([np.zeros((0, len(self.values))), *self.influence.values()])
        return rows.T @ rows

    @property
    def resolved(self) -> NDArray:
        """Whether each estimate is clearly not zero."""
        return abs(self.values) > RESOLVED * self.std

    def linear(self, function: Callable[[NDArray], NDArray]) -> "Estimates":
        """Return a linear function of the estimates, given as one that acts on the last axis."""
        influence = {key: function(rows) for key, rows in self.influence.items()}
        return Estimates(function(self.values), influence)

    def mapped(self, matrix: NDArray) -> "Estimates":
        """Return ``matrix @ values``."""
        transposed = matrix.T
        return self.linear(lambda rows: rows @ transposed)

    def mean(self) -> "Estimates":
        """Return the mean, as a vector of one estimate."""
        return self.linear(lambda rows: rows.mean(axis=-1, keepdims=True))

    def with_values(self, values: NDArray) -> "Estimates":
        """Return other values with the same errors."""
        return Estimates(values, self.influence)

    def at_least(self, least: float) -> "Estimates":
        """Return the estimates with their values raised to a bound, and their errors unchanged."""
        return self.with_values(np.maximum(self.values, least))

    def among(self, positions: NDArray | slice, num_circuits: int) -> "Estimates":
        """Return estimates from some circuits, with these placed in a longer list of circuits."""
        own = self.influence[CIRCUITS]
        rows = np.zeros((num_circuits, len(self.values)), dtype=own.dtype)
        rows[positions] = own
        return Estimates(self.values, {**self.influence, CIRCUITS: rows})

    def log(self) -> "Estimates":
        """Return the natural logarithms."""
        return (self * (1 / self.values)).with_values(np.log(self.values))

    def exp(self) -> "Estimates":
        """Return the exponentials."""
        return (self * np.exp(self.values)).with_values(np.exp(self.values))

    def __abs__(self) -> "Estimates":
        return self * np.where(self.values < 0, -1, 1)

    def __getitem__(self, index: Any) -> "Estimates":
        return self.linear(lambda rows: rows[..., index])

    def __add__(self, other: "Estimates | NDArray | float") -> "Estimates":
        if not isinstance(other, Estimates):
            return self.with_values(self.values + other)
        influence = dict(self.influence)
        for key, rows in other.influence.items():
            influence[key] = influence[key] + rows if key in influence else rows
        return Estimates(self.values + other.values, influence)

    def __mul__(self, factors: NDArray | float) -> "Estimates":
        return self.linear(lambda rows: rows * factors)

    def __neg__(self) -> "Estimates":
        return self * -1

    def __sub__(self, other: "Estimates | NDArray | float") -> "Estimates":
        return self + -other

    def __truediv__(self, other: "Estimates") -> "Estimates":
        ratio = self.values / other.values
        return ((self - other * ratio) * (1 / other.values)).with_values(ratio)


def concatenate(parts: Sequence[Estimates], *, sparse: bool = False) -> Estimates:
    """Join real estimates into one vector.

    With ``sparse`` the influence is stored by :func:`compact`, and is fit only for a regression.
    """
    values = np.concatenate([np.zeros(0), *(part.values for part in parts)])
    ends = np.cumsum([len(part.values) for part in parts])
    influence = {}
    for key, count in {k: len(b) for part in parts for k, b in part.influence.items()}.items():
        rows = np.zeros((count, len(values)))
        for part, end in zip(parts, ends, strict=True):
            if key in part.influence:
                rows[:, end - len(part.values) : end] = part.influence[key]
        influence[key] = compact(rows) if sparse else rows
    return Estimates(values, influence)


def compact(matrix: NDArray) -> Any:
    """Return a matrix in sparse form if that makes products with it quicker."""
    if matrix.size < 100_000 or len(entries := np.flatnonzero(matrix != 0)) > matrix.size / 20:
        return matrix
    return csr_array((matrix.flat[entries], np.divmod(entries, matrix.shape[1])), matrix.shape)
