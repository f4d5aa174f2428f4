"""The exact distribution of a small circuit whose measurements all come last.

The estimator's engines run backwards from one observable. A distribution needs all strings of Z at
once, which one forward pass over the state's Pauli coefficients gives. The state has an axis for
each site, from the highest to site 0, and a last axis for any number of columns.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import cos, sin

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution, Local, apply_map
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.simulation.counts.splitting import Subcircuit
from qiskit_weyl.simulation.program import operations as ops
from qiskit_weyl.simulation.program.fusion import fuse
from qiskit_weyl.simulation.program.steps import PHASES

_SIGNS = 1.0 - 2 * commutation_exponents(2, 1)
# Multiplication from the left by each Pauli: rows are outputs.
_PRODUCTS = np.array([(np.eye(4) * 1j ** PHASES[g])[np.arange(4) ^ g] for g in range(4)])
# Up to this width one product with a cached matrix beats any handling of axes.
_TINY = 3


def z_values(circuit: Subcircuit, check: Callable[[], None]) -> NDArray[np.float64]:
    """Return the value of each string of Z. Bit k of its index stands for measurement k."""
    state = final_state(circuit.operations, len(circuit.qubits), check)
    return state[_z_strings(measure.sites[0] for measure in circuit.measures)]


def final_state(
    operations: Sequence[ops.Operation], width: int, check: Callable[[], None]
) -> NDArray[np.float64]:
    """Return the value of every string after some operations on |0…0⟩, whose angles are numbers."""
    state = np.zeros(4**width)
    state[_z_strings(range(width))] = 1
    if width <= _TINY:
        for operation in operations:
            state = tiny_matrix(operation, width).dot(state)
        return state
    state = state.reshape((4,) * width + (1,))
    for block in fuse(operations, width, coarse=True):
        check()
        single = len(block.factors) == 1
        operation = block.factors[0] if single else multiplied(block.factors, block.sites)
        state = _apply(operation, state, check)
    return state.ravel()


def multiplied(operations: Iterable[ops.Operation], sites: tuple[int, ...]) -> ops.Table:
    """Return one table on ``sites`` for operations within them, whose angles are numbers."""
    place = {site: k for k, site in enumerate(sites)}
    matrix_of = tiny_matrix if len(sites) <= _TINY else _matrix
    matrix: NDArray = np.eye(4 ** len(sites))
    for operation in operations:
        matrix = matrix_of(ops.renumbered(operation, place), len(sites)) @ matrix
    return ops.table(tidy(matrix), sites)


def _z_strings(sites: Iterable[int]) -> list[int]:
    indices = [0]
    for site in sites:
        indices += [index + (LETTERS.index("Z") << 2 * site) for index in indices]
    return indices


def _matrix(operation: ops.Operation, width: int) -> NDArray:
    inputs = np.eye(4**width).reshape((4,) * width + (-1,))
    return _apply(operation, inputs, lambda: None).reshape(4**width, -1)


tiny_matrix = lru_cache(maxsize=2048)(_matrix)


def _apply(operation: ops.Operation, state: NDArray, check: Callable[[], None]) -> NDArray:
    sites = range(state.ndim - 1)
    if isinstance(operation, ops.Table):
        return apply_map(Local(operation.sites, operation.matrix), sites, state, 4)
    if isinstance(operation, Evolution):
        terms = tuple(Local(term.sites, term.matrix) for term in operation.terms)
        return apply_map(Evolution(terms), sites, state, 4, check)
    if isinstance(operation, ops.Mixture):
        errors = zip(operation.errors, operation.probabilities, strict=True)
        return state * (1 + sum(p * (_signs(error) - 1) for error, p in errors))
    # A string P that anticommutes with a rotation's axis G becomes cos θ P − i sin θ G P.
    axis, angle = list(zip(operation.sites, operation.letters, strict=True)), operation.angle.offset
    turned = state
    for site, letter in axis:
        turned = apply_map(Local((site,), _PRODUCTS[letter]), sites, turned, 4)
    return state * np.where(_signs(axis) < 0, cos(angle), 1) + sin(angle) * turned.imag


def _signs(pauli: Iterable[tuple[int, int]]) -> NDArray:
    """Return −1 for the strings that anticommute with a Pauli, shaped to broadcast."""
    signs = np.ones(())
    for site, letter in pauli:
        signs = signs * _SIGNS[letter].reshape((4,) + (1,) * (site + 1))
    return signs
