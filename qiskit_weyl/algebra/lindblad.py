"""Lindblad generators as sums of local transfer matrices, and their exponentials.

The generator is L(ρ) = −i[H, ρ] + Σ_J (J ρ J† − ½{J†J, ρ}).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.bases import Local, apply_local, local_transfer
from qiskit_weyl.algebra.transfer import embed, tidy

# Terms on at most this many strings in all are exponentiated as one matrix.
_LARGEST_EXPONENTIAL = 625
# Terms on more strings than this are taken not to commute.
_LARGEST_COMMUTATOR = 20_000
# The terms of a series grow to e^norm before they cancel, which costs digits.
_NORM_OF_SLICE = 8.0


class Flow(NamedTuple):
    """The exponential of a sum of local generators, each already multiplied by the time."""

    terms: tuple[Local, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that the terms touch."""
        return tuple({site: None for term in self.terms for site in term.sites})


def commutator(hamiltonian: NDArray) -> NDArray:
    """Return ρ → −i[H, ρ], on matrices flattened row by row."""
    identity = np.eye(len(hamiltonian))
    return -1j * (np.kron(hamiltonian, identity) - np.kron(identity, hamiltonian.T))


def dissipator(jump: NDArray) -> NDArray:
    """Return ρ → J ρ J† − ½{J†J, ρ}, on matrices flattened row by row."""
    identity, loss = np.eye(len(jump)), jump.conj().T @ jump
    return np.kron(jump, jump.conj()) - (np.kron(loss, identity) + np.kron(identity, loss.T)) / 2


def log_norm(generator: NDArray) -> float:
    """Return the logarithmic norm μ of a transfer matrix L: exp(tL) has row sums below exp(tμ)."""
    diagonal = generator.diagonal()
    return float((np.abs(generator).sum(axis=1) - np.abs(diagonal) + diagonal.real).max())


def generator_terms(superoperators: Iterable[Local], basis: NDArray) -> list[Local]:
    """Return the transfer matrices of local generators, added up for each set of sites."""
    terms: dict[tuple[int, ...], NDArray] = {}
    for sites, superoperator in superoperators:
        matrix, ordered = local_transfer(superoperator, basis), tuple(sorted(sites))
        if ordered != sites:
            matrix = embed(matrix, [ordered.index(site) for site in sites], len(sites), len(basis))
        terms[ordered] = terms.get(ordered, 0) + matrix
    return [Local(sites, matrix) for sites, matrix in terms.items() if matrix.any()]


def factorize(terms: Sequence[Local], letters: int) -> list[Local | Flow]:
    """Write exp(Σ terms) as a product of factors that commute. Small ones become matrices."""
    factors: list[Local | Flow] = []
    for group in _groups(terms, letters):
        flow = Flow(tuple(group))
        sites = flow.sites
        if letters ** len(sites) > _LARGEST_EXPONENTIAL:
            factors.append(flow)
            continue
        from scipy.linalg import expm

        total = sum(
            embed(term.array, [sites.index(site) for site in term.sites], len(sites), letters)
            for term in group
        )
        factors.append(Local(sites, tidy(expm(total))))
    return factors


def apply_exponential(
    multiply: Callable[[NDArray], NDArray], norm: float, vector: NDArray
) -> NDArray:
    """Return exp(L) times a vector, given what multiplies by L and a bound on the norm of L."""
    slices = math.ceil(norm / _NORM_OF_SLICE)
    for _ in range(slices):
        term, order, negligible = vector, 0, 1e-15 * np.abs(vector).max()
        while np.abs(term).max() > negligible:
            order += 1
            term = multiply(term) / (slices * order)
            vector = vector + term
    return vector


def _groups(terms: Sequence[Local], letters: int) -> list[list[Local]]:
    """Return the connected components of the graph that joins terms which do not commute."""
    on_site: dict[int, list[int]] = {}
    for index, term in enumerate(terms):
        for site in term.sites:
            on_site.setdefault(site, []).append(index)
    groups, placed, rng = [], set(), np.random.default_rng(0)
    for first in range(len(terms)):
        if first in placed:
            continue
        group = [first]
        placed.add(first)
        for member in group:
            for other in (index for site in terms[member].sites for index in on_site[site]):
                if other not in placed and not _commute(terms[member], terms[other], letters, rng):
                    placed.add(other)
                    group.append(other)
        groups.append([terms[index] for index in sorted(group)])
    return groups


def _commute(first: Local, second: Local, letters: int, rng: np.random.Generator) -> bool:
    """Compare both orders on a random vector, which is far cheaper than a matrix product."""
    sites = Flow((first, second)).sites
    if letters ** len(sites) > _LARGEST_COMMUTATOR:
        return False

    def apply(term: Local, vector: NDArray) -> NDArray:
        return apply_local(term.array, [sites.index(s) for s in term.sites], vector, letters)

    probe = rng.standard_normal(letters ** len(sites))
    gap = apply(first, apply(second, probe)) - apply(second, apply(first, probe))
    return np.abs(gap).max() <= 1e-13 * np.abs(first.array).max() * np.abs(second.array).max()
