"""What the frozen values of this package share: read-only data, equality and error bars."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl.exceptions import WeylError

if TYPE_CHECKING:
    from uncertainties import UFloat


class ArrayValue:
    """A base for frozen dataclasses with array fields: compares and pickles the fields alone."""

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ArrayValue) or type(other) is not type(self):
            return NotImplemented
        return self is other or all(map(_same, self._values().values(), other._values().values()))

    def __hash__(self) -> int:
        # Adding zero turns -0.0, which equals 0.0, into the same bytes.
        arrays = (value for value in self._values().values() if isinstance(value, np.ndarray))
        return hash(tuple((array + 0.0).tobytes() for array in arrays))

    def __getstate__(self) -> dict[str, Any]:
        return self._values()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)  # type: ignore[misc]


def _same(left: Any, right: Any) -> bool:
    if left is None or right is None:
        return left is right
    if isinstance(left, np.ndarray):
        return np.array_equal(left, right)
    if hasattr(left, "nnz"):
        return left.shape == right.shape and not (left != right).nnz
    return bool(left == right)


def frozen_array(value: ArrayLike, name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return a read-only copy of real, finite numbers of the given shape."""
    array = np.asarray(value)
    if array.shape != shape:
        raise WeylError(f"{name} must have the shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all() or np.abs(array.imag).max(initial=0) > 1e-9:
        raise WeylError(f"{name} must hold real, finite numbers.")
    array = np.array(array.real, dtype=float)
    array.setflags(write=False)
    return array


def symmetric_sparse(value: Any, name: str, size: int) -> Any:
    """Return the symmetric part of a finite square matrix, as a read-only SciPy sparse array."""
    from scipy.sparse import csr_array

    matrix = csr_array(value, dtype=float)
    if matrix.shape != (size, size) or not np.isfinite(matrix.data).all():
        raise WeylError(f"{name} must be a finite matrix of the shape {(size, size)}.")
    matrix = csr_array(matrix / 2 + matrix.T / 2)
    matrix.sum_duplicates()
    matrix.data.setflags(write=False)
    return matrix


def plain_data(provenance: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a copy of provenance as it will come back from a file."""
    if not provenance:
        return {}
    try:
        return json.loads(json.dumps(dict(provenance), allow_nan=False, default=_plain))
    except (TypeError, ValueError, RecursionError) as error:
        raise WeylError(f"provenance must be plain JSON data: {error}.") from error


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


class Uncertainty:
    """Turns functions of correlated parameters into numbers with correlated error bars.

    With the covariance factored as L Lᵀ, a function with the gradient g has the error gᵀL z, where
    all functions share the independent variables z of unit variance.
    """

    def __init__(self, covariance: NDArray | None) -> None:
        from uncertainties import ufloat

        self._factor = None
        self._sources = []
        if covariance is not None:
            variances, axes = np.linalg.eigh(covariance)
            kept = variances > 0
            self._factor = axes[:, kept] * np.sqrt(variances[kept])
            self._sources = [ufloat(0, 1) for _ in range(kept.sum())]

    def number(self, value: float, gradient: NDArray) -> "UFloat":
        """Return ``value`` with the error that its gradient in the parameters gives it."""
        loads = np.zeros(0) if self._factor is None else gradient @ self._factor
        terms = (float(loads[k]) * self._sources[k] for k in np.flatnonzero(loads))
        return sum(terms, start=with_std(value, 0.0))


def with_std(value: float, std: float) -> "UFloat":
    """Return a number with an error bar of its own. Unlike ``ufloat``, this allows a zero bar."""
    from uncertainties.core import Variable

    return Variable(float(value), float(std))
