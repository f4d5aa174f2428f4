"""Maps on a few sites, and the one NumPy simulator that applies them to a dense vector.

A dense vector has an entry for each string of letters, and its first site is the least significant
digit. Nothing here needs Numba.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import rustworkx
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import row_norm

# The terms of a Taylor series grow to e^norm before they cancel, which costs digits.
_NORM_OF_SLICE = 8.0

_Generator = TypeVar("_Generator", bound=Any)


class Local(NamedTuple):
    """A matrix or vector on some sites, of which the first is its least significant digit."""

    sites: tuple[int, ...]
    array: NDArray


class Evolution(NamedTuple, Generic[_Generator]):
    """The map exp(Σ terms), for local generators that are already multiplied by the time."""

    terms: tuple[_Generator, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that the terms touch."""
        return tuple({site: None for term in self.terms for site in term.sites})


Map = Local | Evolution[Local]


def apply_map(
    step: Map,
    sites: Sequence[int],
    array: NDArray,
    letters: int,
    check: Callable[[], None] = lambda: None,
) -> NDArray:
    """Multiply a vector on ``sites``, or each column of a matrix, by a map on some of them.

    The result has the shape of ``array``. With an axis for each site, that saves a copy. ``check``
    is called before each product, and may raise to interrupt.
    """
    if isinstance(step, Evolution):

        def generator(source: NDArray) -> NDArray:
            return np.asarray(sum(apply_map(t, sites, source, letters, check) for t in step.terms))

        return apply_exponential(generator, generator_norm(step), array)
    check()
    matrix, width = step.array, len(sites)
    axes = [width - 1 - sites.index(site) for site in reversed(step.sites)]
    order = axes + [axis for axis in range(width + 1) if axis not in axes]
    moved = array.reshape((letters,) * width + (-1,)).transpose(order)
    flat, diagonal = moved.reshape(len(matrix), -1), matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        product = diagonal[:, None] * flat
    else:
        product = matrix @ flat
    back = [order.index(axis) for axis in range(width + 1)]
    return product.reshape(moved.shape).transpose(back).reshape(array.shape)


def apply_exponential(
    multiply: Callable[[NDArray], NDArray], norm: float, vector: NDArray
) -> NDArray:
    """Return exp(L) v = (Σ_k (L/s)^k / k!)^s v, given what multiplies by L and a bound on ‖L‖."""
    slices = math.ceil(norm / _NORM_OF_SLICE)
    for _ in range(slices):
        term, order, negligible = vector, 0, 1e-15 * np.abs(vector).max()
        while np.abs(term).max() > negligible:
            order += 1
            term = multiply(term) / (slices * order)
            vector = vector + term
    return vector


def generator_norm(evolution: Evolution[Local]) -> float:
    """Return Σ ‖term‖, which bounds the norm of an evolution's generator."""
    return sum(row_norm(term.array) for term in evolution.terms)


def transposed(step: Map) -> Map:
    """Return a map's transpose."""
    if isinstance(step, Evolution):
        return Evolution(tuple(Local(sites, matrix.T) for sites, matrix in step.terms))
    return Local(step.sites, step.array.T)


def tensor(parts: Sequence[Local]) -> Local:
    """Return the product of vectors on disjoint sites."""
    vector = np.ones(1)
    for part in parts:
        vector = np.outer(part.array, vector).ravel()
    return Local(tuple(site for part in parts for site in part.sites), vector)


def connected_sites(supports: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
    """Return, in order, the sets of sites that overlapping supports join. No site is negative."""
    edges = {(support[0], site) for support in supports for site in support}
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(edges))
    groups = (tuple(sorted(group)) for group in rustworkx.connected_components(graph))
    # The graph also has a node for each lower number that is in no support.
    return sorted(group for group in groups if graph.degree(group[0]))
