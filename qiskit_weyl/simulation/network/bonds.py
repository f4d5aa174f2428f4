"""The update of one bond: a gate on two tensors, and the truncation of their Schmidt values.

This is the simple update of Jiang, Weng and Xiang (arXiv:0806.3719), on reduced tensors.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular, svd

# Squared Schmidt values that add up to less than this share are rounding errors.
ROUNDING = 1e-26
# From so many columns on, a range finder with this many times the vectors beats a full solver.
_SKETCHED_COLUMNS, _OVERSAMPLING = 200, 1.3


class Truncation(NamedTuple):
    """How much of a bond is kept.

    Attributes:
        bond: The most Schmidt values.
        weight: The share of their sum of squares that may be dropped even within that number.
    """

    bond: int
    weight: float = ROUNDING


class BondEnd(NamedTuple):
    """A tensor as a matrix, from its other bonds to its physical index and this bond.

    Attributes:
        matrix: That matrix.
        weights: The root of the product of the other bonds' Schmidt values, for each row.
    """

    matrix: NDArray
    weights: NDArray


class BondUpdate(NamedTuple):
    """The new matrices of both ends, and the new bond.

    Attributes:
        ends: The matrices.
        roots: The roots of the Schmidt values, whose squares add up to 1.
        norm: The factor that this normalisation took out of the network.
        discarded: The share of the squared norm that was dropped.
    """

    ends: tuple[NDArray, NDArray]
    roots: NDArray
    norm: float
    discarded: float


def update_bond(
    left: BondEnd, right: BondEnd, gate: NDArray | None, size: int, keep: Truncation, exact: bool
) -> BondUpdate:
    """Apply a gate to two sites of the dimension ``size``, and split them again.

    With ``exact``, QR and the singular value decomposition resolve Schmidt values down to rounding.
    Otherwise Gram matrices stand in for both, which is several times faster, and resolves only
    their squares.
    """
    (first, restore_first), (second, restore_second) = _reduced(left, exact), _reduced(right, exact)
    rows, columns = len(first), len(second)
    joint = first.reshape(rows * size, -1) @ second.reshape(columns * size, -1).T
    if gate is not None:
        pairs = joint.reshape(rows, size, columns, size).transpose(1, 3, 0, 2)
        pairs = (gate @ pairs.reshape(size * size, -1)).reshape(size, size, rows, columns)
        joint = pairs.transpose(2, 0, 3, 1).reshape(rows * size, -1)
    if rows >= columns:
        scaled, basis, squares, discarded = _split(joint, keep, exact)
    else:
        scaled, basis, squares, discarded = _split(joint.T, keep, exact)
    norm = sqrt(squares.sum())
    roots = ((squares / norm**2) ** 0.25 if norm else np.ones(1)).astype(joint.real.dtype)
    parts = scaled / (roots * (norm or 1)), basis * roots
    one, two = parts if rows >= columns else parts[::-1]
    ends = restore_first(one.reshape(rows, -1)), restore_second(two.reshape(columns, -1))
    return BondUpdate(ends, roots, norm, discarded)


def _reduced(end: BondEnd, exact: bool) -> tuple[NDArray, Callable[[NDArray], NDArray]]:
    """Return R of the weighted matrix QR, and the function that gives the tensor for a new R."""
    matrix, weights = end.matrix, end.weights[:, None]
    weighted = matrix * weights
    if len(matrix) <= 1.5 * matrix.shape[1]:
        return weighted, lambda new: new / weights
    if exact:
        isometry, factor = np.linalg.qr(weighted)
        return factor, lambda new: isometry @ new / weights
    gram = (weighted.conj().T @ weighted).astype(np.result_type(matrix, float))
    factor = _cholesky(gram, float(np.finfo(matrix.dtype).eps))

    def restore(new: NDArray) -> NDArray:
        return matrix @ solve_triangular(factor, new, check_finite=False).astype(matrix.dtype)

    return factor.astype(matrix.dtype), restore


def _cholesky(gram: NDArray, shift: float) -> NDArray:
    """Return the upper factor, with the diagonal raised just enough to make up for rounding."""
    diagonal = gram.diagonal().real
    raised = np.diag(diagonal + shift * (diagonal.max() or 1))
    while True:
        shift *= 8
        try:
            return np.linalg.cholesky(gram + shift * raised).conj().T
        except np.linalg.LinAlgError:
            if not shift < 1:
                raise


def _split(
    matrix: NDArray, keep: Truncation, exact: bool
) -> tuple[NDArray, NDArray, NDArray, float]:
    """Write a tall matrix as A Bᵀ with orthonormal B. Also return the kept s², and the loss."""
    if exact:
        try:
            _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            # Divide and conquer can fail on a matrix with many equal or vanishing singular values.
            _, values, vectors = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        squares, vectors = values**2, vectors.conj().T
    else:
        wide = matrix.astype(np.result_type(matrix, float), copy=False)
        squares, vectors = _leading_vectors(wide, keep.bond)
    tails = squares[::-1].cumsum()[::-1]
    count = max(min(int(np.count_nonzero(tails > keep.weight * tails[0])), keep.bond), 1)
    discarded = float(tails[count] / tails[0]) if count < len(tails) and tails[0] else 0.0
    kept = np.ascontiguousarray(vectors[:, :count], matrix.dtype)
    return matrix @ kept, kept.conj(), squares[:count], discarded * (discarded > ROUNDING)


def _leading_vectors(matrix: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Return falling squared singular values, and at least ``count`` right vectors if there are.

    For a large matrix they come from a random range finder (Halko, Martinsson and Tropp,
    arXiv:0909.4061). A last value then holds all that it misses, so the loss is still the true one.
    """
    columns, size = matrix.shape[1], round(_OVERSAMPLING * count)
    sketched = columns >= max(_SKETCHED_COLUMNS, 2 * size)
    if sketched:
        probes = np.random.default_rng(0).random((columns, size)) - 0.5
        basis = np.linalg.qr(matrix.conj().T @ (matrix @ probes))[0]
        matrix, whole = matrix @ basis, np.vdot(matrix, matrix).real
    squares, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
    squares, vectors = np.maximum(squares[::-1], 0), vectors[:, ::-1]
    if sketched:
        return np.append(squares, max(whole - squares.sum(), 0)), basis @ vectors[:, :count]
    return squares, vectors
