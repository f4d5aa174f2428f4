"""The variance that a joint covariance gives to a value, on any thread."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.noise.covariance import JointCovariance
from qiskit_weyl.simulation.runtime.jit import kernel


def joint_variances(fit: JointCovariance, gradients: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return gᵀCg for each row g, which holds a value's derivatives by the terms.

    SciPy's triangular solver cannot be used on a job's thread: it leaves a stray exception that
    makes the interpreter exit with an error.
    """
    lower, pivots, order = fit.factors
    rows, lower = np.ascontiguousarray(gradients[:, order]), lower.tocsc()
    _substitute(lower.indptr, lower.indices, lower.data, rows)
    return rows**2 @ (1 / pivots)


@kernel
def _substitute(starts: NDArray, indices: NDArray, entries: NDArray, rows: NDArray) -> None:
    """Solve Lx = g in place for each row g. L is given by its columns, and has a unit diagonal."""
    for row in rows:
        for column in range(len(row)):
            if row[column] != 0:
                for k in range(starts[column], starts[column + 1]):
                    if indices[k] > column:
                        row[indices[k]] -= entries[k] * row[column]
