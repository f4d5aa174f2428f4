"""Operations applied to a state's whole vector of Pauli coefficients, forwards in time.

The estimator's engines run backwards from one observable. A distribution needs all strings of Z
at once, which one forward pass gives. The vector has an axis for each site, the last for site 0,
and any number of leading axes.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from math import cos, sin

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import apply_exponential
from qiskit_weyl.algebra.transfer import row_norm
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.simulation.program.operations import Evolution, Mixture, Operation, Rotation, Table
from qiskit_weyl.simulation.program.steps import PHASES

_SIGNS = 1.0 - 2 * commutation_exponents(2, 1)
# Multiplication from the left by each Pauli: rows are outputs.
_PRODUCTS = np.array([(np.eye(4) * 1j ** PHASES[g])[np.arange(4) ^ g] for g in range(4)])


def apply(
    operation: Operation, vector: NDArray, check: Callable[[], None] = lambda: None
) -> NDArray:
    """Return the vector after an operation whose angle is bound. ``check`` may interrupt."""
    if isinstance(operation, Table):
        return _multiply(operation.matrix, operation.sites, vector)
    if isinstance(operation, Rotation):
        return _rotate(operation, vector)
    if isinstance(operation, Mixture):
        terms = zip(operation.errors, operation.probabilities, strict=True)
        return vector * (1 + sum(p * (_signs(error) - 1) for error, p in terms))
    return _evolve(operation, vector, check)


def operation_matrix(operation: Operation, width: int) -> NDArray:
    """Return the transfer matrix of an operation on ``width`` sites."""
    return _small_matrix(operation, width) if width <= 3 else _matrix(operation, width)


def _matrix(operation: Operation, width: int) -> NDArray:
    inputs = np.eye(4**width).reshape((-1,) + (4,) * width)
    return apply(operation, inputs).reshape(4**width, -1).T


_small_matrix = lru_cache(maxsize=2048)(_matrix)


def _multiply(matrix: NDArray, sites: tuple[int, ...], vector: NDArray) -> NDArray:
    axes = [vector.ndim - 1 - site for site in reversed(sites)]
    order = axes + [axis for axis in range(vector.ndim) if axis not in axes]
    moved = vector.transpose(order)
    product = matrix @ moved.reshape(len(matrix), -1)
    return product.reshape(moved.shape).transpose(sorted(range(len(order)), key=order.__getitem__))


def _signs(pauli: Iterable[tuple[int, int]]) -> NDArray:
    """Return −1 for the strings that anticommute with a Pauli, shaped to broadcast."""
    signs = np.ones(())
    for site, letter in pauli:
        signs = signs * _SIGNS[letter].reshape((4,) + (1,) * site)
    return signs


def _rotate(rotation: Rotation, vector: NDArray) -> NDArray:
    """A string P that anticommutes with the axis G becomes cos θ P − i sin θ G P."""
    pairs = list(zip(rotation.sites, rotation.letters, strict=True))
    turned = vector
    for site, letter in pairs:
        turned = _multiply(_PRODUCTS[letter], (site,), turned)
    angle = rotation.angle.offset
    return vector * np.where(_signs(pairs) < 0, cos(angle), 1) + sin(angle) * turned.imag


def _evolve(evolution: Evolution, vector: NDArray, check: Callable[[], None]) -> NDArray:
    def multiply(term: NDArray) -> NDArray:
        check()
        return np.asarray(sum(_multiply(part.matrix, part.sites, term) for part in evolution.terms))

    return apply_exponential(multiply, sum(row_norm(t.matrix) for t in evolution.terms), vector)
