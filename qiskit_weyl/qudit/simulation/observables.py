"""Observables: sums of products of local factors."""

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from qiskit_weyl.algebra.local import Local
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.qudit import checks

Product = tuple[Local, ...]


@dataclass(frozen=True)
class Observable:
    """A constant plus a sum of products, whose factors have largest entries of modulus 1."""

    constant: complex
    terms: list[tuple[complex, Product]]
    hermitian: bool


def read_observable(observable: Any, num_qudits: int, dim: int) -> Observable:
    """Read a product [(matrix, qudits), ...], or a sum [(coefficient, product), ...]."""
    if not isinstance(observable, list | tuple):
        raise WeylError(
            "An observable is a list of factors (matrix, qudits), or a list of terms "
            f"(coefficient, factors), but got a {type(observable).__name__}."
        )
    is_sum = bool(observable) and all(map(_is_term, observable))
    terms: dict[tuple, tuple[complex, Product]] = {}
    adjoint: dict[tuple, complex] = {}
    for coefficient, factors in observable if is_sum else [(1, observable)]:
        weight = complex(checks.array("observable", coefficient))
        product = _factors(factors, num_qudits, dim)
        key, scale, normal = _normalised(product)
        terms[key] = (terms.get(key, (0,))[0] + weight * scale, normal)
        key, scale, _ = _normalised([Local(sites, m.conj().T) for sites, m in product])
        adjoint[key] = adjoint.get(key, 0) + weight.conjugate() * scale
    size = max(abs(weight) for weight, _ in terms.values())
    hermitian = all(abs(w - adjoint.get(key, 0)) <= 1e-9 * size for key, (w, _) in terms.items())
    constant = terms.pop((), (0j,))[0]
    return Observable(constant, [term for term in terms.values() if term[0]], hermitian)


def _is_term(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], Number)


def _factors(factors: Any, num_qudits: int, dim: int) -> list[Local]:
    if not isinstance(factors, list | tuple):
        raise WeylError("A term of an observable is a pair (coefficient, list of factors).")
    product = [checks.local("factor of the observable", f, num_qudits, dim) for f in factors]
    qudits = [qudit for factor in product for qudit in factor.sites]
    if len(set(qudits)) < len(qudits):
        raise WeylError(
            "The factors of a product must be on disjoint qudits. Multiply those that overlap, or "
            "write a sum as [(coefficient, factors), ...]."
        )
    return sorted(product, key=lambda factor: factor.sites)


def _normalised(product: list[Local]) -> tuple[tuple, complex, Product]:
    """Pull a number out of a product, and return a key that its multiples share."""
    scale, factors = 1 + 0j, []
    for sites, matrix in product:
        sizes = np.abs(matrix).ravel()
        pivot = complex(matrix.flat[np.argmax(sizes >= (1 - 1e-6) * sizes.max())])
        scale *= pivot
        if pivot and not np.array_equal(matrix, pivot * np.eye(len(matrix))):
            factors.append(Local(sites, matrix / pivot))
    # Adding zero turns −0.0 into 0.0.
    key = tuple((sites, (matrix.round(10) + 0j).tobytes()) for sites, matrix in factors)
    return key, scale, tuple(factors)
