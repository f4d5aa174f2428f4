"""Weighted linear regression, with what the data cannot determine and tests of the fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from scipy.special import chdtrc, fdtrc

from qiskit_weyl.learning.statistics.estimates import CIRCUITS, Estimates, compact, concatenate

#: A fit is rejected below this p-value. A layer of 100 qubits has up to 5,000 decays, and by
#: Bonferroni's inequality a sound one is then rejected in at most 5% of such experiments.
SIGNIFICANCE = 1e-5


def chisq_p_value(chisq: ArrayLike, dof: ArrayLike) -> NDArray:
    """Return the upper tail of the χ² distribution; 1 where nothing is left to test."""
    return np.where(np.asarray(dof) > 0, chdtrc(np.maximum(dof, 1), chisq), 1.0)


def bonferroni(p_values: ArrayLike) -> float:
    """Return n min(p), a p-value for n tests together that is valid however they are correlated."""
    return float(min(np.size(p_values) * np.min(p_values), 1))


@dataclass(frozen=True)
class LinearFit:
    """The least-squares solution x of A x = y that has no part in the null space of A.

    Attributes:
        solution: The parameters x.
        null_space: Orthonormal columns that span the directions which the data cannot see.
        stability: ‖A⁺‖ from ∞ to ∞: the most that an error of 1 in each y can move a parameter.
        design: The matrix A.
        data: The right-hand side y.
        stds: The standard error σ by which each equation was weighted.
    """

    solution: Estimates
    null_space: NDArray
    stability: float
    design: Any
    data: Estimates
    stds: NDArray

    @property
    def rank(self) -> int:
        """The number of independent combinations of parameters that the data determine."""
        return len(self.null_space) - self.null_space.shape[1]

    @property
    def dof(self) -> int:
        """The number of equations less the rank."""
        return len(self.stds) - self.rank

    @property
    def identifiable(self) -> NDArray:
        """Whether the data determine each parameter on its own."""
        return np.linalg.norm(self.null_space, axis=1) < 1e-6

    @property
    def chisq(self) -> float:
        """The sum of the squares of the residuals r = (y − A x) / σ."""
        residuals = (self.data.values - self.design @ self.solution.values) / self.stds
        return float(residuals @ residuals)

    def p_value(self) -> float:
        """Return the probability of so bad a fit if the model holds.

        The equations share shots, so Σ r² does not follow a χ² distribution. With R the covariance
        of r, it has the mean tr R and the variance 2 tr R². And tr R = Σ_c |b_c|² is itself an
        estimate from the circuits' rows b_c, with a variance of at most ⅔ Σ_c |b_c|⁴ for normal
        errors. Satterthwaite's approximation matches a scaled χ² to each of the two, which gives

            Σ r² / tr R ~ F(ν₁, ν₂),   ν₁ = (tr R)² / tr R²,   ν₂ = 3 (tr R)² / Σ_c |b_c|⁴.

        The Frobenius norm √(tr R²) is bounded by its sum over the groups of sources, which spares
        a wide layer the whole matrix R.
        """
        trace, norm = np.sum([(0, 0), *map(self._trace_and_norm, self.data.influence)], axis=0)
        if not self.dof or not trace:
            return 1.0
        denominator = 3 * trace**2 / self._quartic_sum()
        return float(fdtrc(max(trace / norm, 1) ** 2, denominator, self.chisq / trace))

    def hotelling_p_value(self) -> float:
        """Return the same probability for a fit by :func:`fit_generalized`.

        There Σ r² is Hotelling's T² with q = ``dof`` dimensions, since the equations were
        whitened with an estimated covariance: T² (ν − q + 1) / (q ν) ~ F(q, ν − q + 1). A Wishart
        matrix with ν degrees of freedom and mean 1 has entries whose variances add up to
        q (q + 1) / ν. For the estimate Σ_c b_c b_cᵀ that sum is at most Σ_c |b_c|⁴, which gives ν.
        """
        if not (q := self.dof):
            return 1.0
        nu = q * (q + 1) / self._quartic_sum()
        return float(fdtrc(q, nu - q + 1, self.chisq * (nu - q + 1) / (q * nu)))

    def _residual_influence(self, key: Hashable) -> NDArray:
        return (self.data.influence[key] - self.solution.influence[key] @ self.design.T) / self.stds

    def _trace_and_norm(self, key: Hashable) -> tuple[float, float]:
        """Return the trace and the Frobenius norm of one group's part of R."""
        if not issparse(rows := self.data.influence[key]):
            rows = self._residual_influence(key)
            gram = rows @ rows.T if len(rows) < len(self.stds) else rows.T @ rows
            return gram.trace(), float(np.linalg.norm(gram))
        # The residuals' rows would be dense. But they are an orthogonal projection of the data's,
        # so Pythagoras gives the trace, and both that and the data's own norm bound the norm.
        scaled = rows / self.stds
        fitted = (scaled / self.stds) @ self.design * self.solution.influence[key]
        trace = max((scaled**2).sum() - fitted.sum(), 0)
        return trace, min(trace, np.sqrt(((scaled @ scaled.T) ** 2).sum()))

    def _quartic_sum(self) -> float:
        """Return Σ_c |b_c|⁴. If the variances are known, a tiny value stands for zero."""
        if CIRCUITS not in self.data.influence:
            return 1e-7
        return max(((self._residual_influence(CIRCUITS) ** 2).sum(axis=1) ** 2).sum(), 1e-7)


def fit_linear(design: NDArray, data: Estimates, variance: NDArray | None = None) -> LinearFit:
    """Solve ``design @ x = data`` for real x: x = (AᵀWA)⁺ AᵀW y, with W = diag(1 / σ²).

    The weights ignore correlations between equations, but the errors of the result do not. A
    complex equation counts as two real ones. ``variance`` replaces the data's own σ² in W.
    """
    variance = data.std**2 if variance is None else variance
    if np.iscomplexobj(design) or np.iscomplexobj(data.values):
        # Both parts share a weight, since one of them may show no error by chance.
        design, variance = np.concatenate([design.real, design.imag]), np.tile(variance, 2)
        data = concatenate([data.linear(np.real), data.linear(np.imag)])
    # The cap on the ratio of the weights keeps the normal equations well conditioned.
    variance = np.maximum(variance, max(1e-10 * variance.max(initial=0), 1e-30))
    plain, weighted = compact(design), compact(design / variance[:, None])
    spectrum, vectors = np.linalg.eigh(plain.T @ design)
    null_space = vectors[:, spectrum <= 1e-10 * spectrum.max(initial=0)]
    normal = weighted.T @ design
    # Filling in the null space makes the matrix invertible, and does not change the solution.
    scale = normal.diagonal().max(initial=0) or 1.0
    inverse = np.linalg.inv(normal + scale * null_space @ null_space.T)
    stability = float(abs(weighted @ inverse.T).sum(axis=0).max(initial=0))
    solution = data.mapped(weighted.T).mapped(inverse)
    return LinearFit(solution, null_space, stability, plain, data, np.sqrt(variance))


def fit_generalized(design: NDArray, data: Estimates) -> LinearFit:
    """Solve by generalized least squares, which weighs with the whole covariance of the data.

    That matters where a combination of the data is far better known than each of them. It needs
    many more circuits than equations.
    """
    variances, axes = np.linalg.eigh(data.covariance)
    axes = axes[:, variances > 1e-12 * variances.max()].T
    return fit_linear(axes @ design, data.mapped(axes))
