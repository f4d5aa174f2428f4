"""The non-negative rates that best fit noisy ones, and have the same sum.

Most of a device's rates are near zero, so about half of those are learned as negative. Setting them
to zero one by one would keep all the upward scatter and none of the downward.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.noise.covariance import factorized

# A rate or probability below this is rounding error.
NEGLIGIBLE = 1e-12
# Without correlations, a site's sums may move by this part of their standard errors, which holds
# them all but exactly. Those of a site without noise can be negative, and must give way.
_UNCORRELATED_TOLERANCE = 0.02
# A fit can tie rates to each other, which makes their covariance singular. No combination is taken
# to be known better than to this part of the variance of its members.
_LEAST_VARIANCE = 1e-4
# Up to this many rates, dense algebra is the quicker.
_DENSE = 128
_GAP, _MAX_STEPS = 1e-10, 200


def nonnegative_fit(
    rates: NDArray, covariance: Any, supports: Sequence[Sequence[int]]
) -> NDArray[np.float64]:
    """Return the x ≥ 0 with Σx = Σr that minimises (x − r)ᵀ C⁻¹ (x − r), for the rates r.

    Two sums for each site count as further data: that of the errors that touch it, and its share of
    the whole, where an error on k sites counts 1/k. So one gate does not pay for the scatter of
    another, and errors on single sites do not turn into wider ones. If Σr < 0, all are zero.

    Args:
        rates: Rates or probabilities of errors.
        covariance: Their covariance C, dense or sparse. With None, all count alike.
        supports: The sites on which each error acts.
    """
    if rates.min(initial=0) >= -NEGLIGIBLE:
        return np.maximum(rates, 0)
    from scipy.sparse import csr_array, diags_array

    fitted = np.zeros(len(rates))
    if (total := rates.sum()) <= 0:
        return fitted
    covariance = csr_array((len(rates),) * 2 if covariance is None else covariance)
    # An error that is known to be absent stays so.
    free = np.flatnonzero((np.abs(rates) > NEGLIGIBLE) | (covariance.diagonal() > 0))
    covariance = covariance[free][:, free]
    variances = covariance.diagonal()
    known = variances[variances > 0]
    least = _LEAST_VARIANCE * np.median(known) if len(known) else rates.min() ** 2
    stds = np.sqrt(np.maximum(variances, least))
    scale = diags_array(1 / stds)
    information = _information(csr_array(scale @ covariance @ scale))
    shares = _shares([supports[k] for k in free.tolist()], stds)
    # Correlations tell which products of fidelities were measured well. A site's sums depend on the
    # gauge, and holding them tighter than their errors would spoil those products.
    if covariance.count_nonzero() == len(known):
        shares /= _UNCORRELATED_TOLERANCE
    normal = stds / np.linalg.norm(stds)
    fitted[free] = stds * _interior_point(rates[free] / stds, information, shares, normal)
    return fitted * (total / fitted.sum())


def _information(correlation: Any) -> Any:
    """Return the sum of the inverses of the :func:`_blocks`, which is the inverse if none overlap.

    A wide layer's covariance is cut to the errors around each gate. As a whole it is then not
    positive definite, but each of those blocks is.
    """
    from scipy.sparse import block_diag, eye_array

    blocks, inverses = list(_blocks(correlation)), []
    for block in blocks:
        matrix = correlation[block][:, block].toarray() if len(block) > 1 else np.ones((1, 1))
        np.fill_diagonal(matrix, 1)
        values, vectors = np.linalg.eigh(matrix)
        inverses.append(vectors / np.maximum(np.abs(values), _LEAST_VARIANCE) @ vectors.T)
    selection = eye_array(correlation.shape[0], format="csr")[np.concatenate(blocks)]
    return selection.T @ block_diag(inverses, format="csr") @ selection


def _blocks(correlation: Any) -> Iterator[NDArray]:
    """Cover the rates with the sets that one of them is correlated with, the smallest first."""
    rows = np.split(correlation.indices, correlation.indptr[1:-1])
    covered = np.zeros(len(rows), dtype=bool)
    for row in np.argsort(np.diff(correlation.indptr), kind="stable"):
        if not covered[row]:
            block = np.union1d(rows[row], [row])
            covered[block] = True
            yield block


def _shares(supports: Sequence[Sequence[int]], stds: NDArray) -> Any:
    """Return two rows for each site, which give the changes of its sums in standard errors."""
    from scipy.sparse import csr_array

    sizes = np.array([len(support) for support in supports])
    errors, sites = np.repeat(np.arange(len(sizes)), sizes), np.concatenate(list(supports))
    entries = np.concatenate([stds[errors], (stds / sizes)[errors]])
    rows = np.concatenate([2 * sites, 2 * sites + 1])
    bars = np.sqrt(np.bincount(rows, entries**2))
    # A badly known site would otherwise take up all that the others cannot hold.
    entries /= np.minimum(bars, np.median(bars[bars > 0]))[rows]
    return csr_array((entries, (rows, np.tile(errors, 2))))


def _interior_point(target: NDArray, information: Any, shares: Any, normal: NDArray) -> NDArray:
    """Minimise dᵀHd + |Ad|² over x = target + d ≥ 0 with normal · d = 0.

    H is the information and A the shares. This is the primal-dual path-following method, which
    takes a few dozen steps at any size. SciPy's bounded least squares take no equality.
    """
    from scipy.sparse import block_array, diags_array, eye_array

    size, extra = len(target), shares.shape[0]
    if dense := size <= _DENSE:
        information, shares = information.toarray(), shares.toarray()
        system = information + shares.T @ shares
    else:
        # AᵀA would couple all the errors on a site. A border keeps the system sparse.
        system = block_array([[information, shares.T], [shares, -eye_array(extra)]])

    def solve(barrier: NDArray, sides: NDArray) -> NDArray:
        if dense:
            return np.linalg.solve(system + np.diag(barrier), sides)
        factors = factorized(system + diags_array(np.pad(barrier, (0, extra))))
        return factors.solve(np.pad(sides, ((0, extra), (0, 0))))[:size]

    def gradient(point: NDArray) -> NDArray:
        return information @ (point - target) + shares.T @ (shares @ (point - target))

    point, infeasible = np.maximum(target, 0) + 1, 1.0
    dual = np.abs(gradient(point)) + 1
    for _ in range(_MAX_STEPS):
        if max(gap := point @ dual / size, infeasible) < _GAP:
            break
        push = 0.2 * gap / point
        step, along = solve(dual / point, np.column_stack([push - gradient(point), normal])).T
        step = step + along * (normal @ (target - point - step)) / (normal @ along)
        dual_step = push - dual - dual / point * step
        length = 0.99 / max((-step / point).max(), (-dual_step / dual).max(), 0.99)
        point, dual = point + length * step, dual + length * dual_step
        infeasible *= 1 - length
    # The method only nears a bound. It holds where its multiplier exceeds the distance to it.
    return np.where(point < np.minimum(dual, point.max()), 0, point)
