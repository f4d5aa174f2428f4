"""Lindblad generators as sums of local transfer matrices, and their exponentials.

The generator is L(ρ) = −i[H, ρ] + Σ_J (J ρ J† − ½{J†J, ρ}).
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution, Local, Map, apply_map
from qiskit_weyl.algebra.transfer import embed, superoperator_transfer, tidy

# Terms on at most this many strings in all are exponentiated as one matrix.
_LARGEST_EXPONENTIAL = 625
# Terms on more strings than this are taken not to commute.
_LARGEST_COMMUTATOR = 20_000


def commutator(hamiltonian: NDArray) -> NDArray:
    """Return ρ → −i[H, ρ], on matrices flattened row by row."""
    identity = np.eye(len(hamiltonian))
    return -1j * (np.kron(hamiltonian, identity) - np.kron(identity, hamiltonian.T))


def dissipator(jump: NDArray) -> NDArray:
    """Return ρ → J ρ J† − ½{J†J, ρ}, on matrices flattened row by row."""
    identity, loss = np.eye(len(jump)), jump.conj().T @ jump
    return np.kron(jump, jump.conj()) - (np.kron(loss, identity) + np.kron(identity, loss.T)) / 2


def generator_terms(superoperators: Iterable[Local], basis: NDArray) -> list[Local]:
    """Return the transfer matrices of local generators, added up for each set of sites."""
    terms: dict[tuple[int, ...], NDArray] = {}
    for sites, superoperator in superoperators:
        matrix, ordered = superoperator_transfer(superoperator, basis), tuple(sorted(sites))
        if ordered != sites:
            matrix = embed(matrix, [ordered.index(site) for site in sites], len(sites), len(basis))
        terms[ordered] = terms.get(ordered, 0) + matrix
    return [Local(sites, matrix) for sites, matrix in terms.items() if matrix.any()]


def factorize(terms: Sequence[Local], letters: int) -> list[Map]:
    """Write exp(Σ terms) as a product of factors that commute. Small ones become matrices."""
    factors: list[Map] = []
    for group in _groups(terms, letters):
        evolution = Evolution(tuple(group))
        sites = evolution.sites
        if letters ** len(sites) > _LARGEST_EXPONENTIAL:
            factors.append(evolution)
            continue
        from scipy.linalg import expm

        total = sum(
            embed(term.array, [sites.index(site) for site in term.sites], len(sites), letters)
            for term in group
        )
        factors.append(Local(sites, tidy(expm(total))))
    return factors


def _groups(terms: Sequence[Local], letters: int) -> list[list[Local]]:
    """Return the connected components of the graph that joins terms which do not commute.

    Finding an edge is costly, so the search tests only those that could enlarge a component.
    """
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
    sites = Evolution((first, second)).sites
    if letters ** len(sites) > _LARGEST_COMMUTATOR:
        return False

    probe = rng.standard_normal(letters ** len(sites))
    gap = apply_map(first, sites, apply_map(second, sites, probe, letters), letters)
    gap = gap - apply_map(second, sites, apply_map(first, sites, probe, letters), letters)
    return np.abs(gap).max() <= 1e-13 * np.abs(first.array).max() * np.abs(second.array).max()
