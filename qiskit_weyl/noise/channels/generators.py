"""Pauli errors as sparse generators, and their conversions to Qiskit's Pauli types."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PauliLindbladMap, PauliList

from qiskit_weyl.algebra.paulis import (
    LETTERS,
    pauli_index,
)
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.nonnegative import NEGLIGIBLE, nonnegative_fit

# A Pauli as (site, letter) pairs, without its identities.
SparsePauli = tuple[tuple[int, int], ...]
# An item of Qiskit's sparse lists: the letters, the site of each, and a weight.
SparseTerm = tuple[str, list[int], float]


def sparse_pauli(letters: str, sites: Iterable[int]) -> SparsePauli:
    """Return the Pauli that has the k-th of some letters, such as ``"XZ"``, on the k-th site."""
    return tuple(zip(sites, map(LETTERS.index, letters), strict=True))


def indexed_pauli(index: int, num_qubits: int) -> SparsePauli:
    """Return the Pauli that has this index in a transfer matrix."""
    return tuple((site, letter) for site in range(num_qubits) if (letter := index >> 2 * site & 3))


def pauli_list(generators: Sequence[SparsePauli], num_qubits: int) -> PauliList:
    """Return generators as Qiskit's list. A letter's low bit is its X part, and its high bit Z."""
    letters = np.zeros((len(generators), num_qubits), dtype=np.uint8)
    for row, pairs in zip(letters, generators, strict=True):
        for site, letter in pairs:
            row[site] = letter
    return PauliList.from_symplectic(letters >> 1, letters & 1)


def generators_of(paulis: PauliList) -> tuple[SparsePauli, ...]:
    """Invert :func:`pauli_list`. A phase is dropped, since it does not change an error."""
    rows = paulis.x + 2 * paulis.z
    return tuple(tuple((site, row[site]) for site in row.nonzero()[0].tolist()) for row in rows)


def sparse_list(generators: Sequence[SparsePauli], weights: NDArray) -> list[SparseTerm]:
    """Return weighted generators as Qiskit's sparse list."""
    return [
        ("".join(LETTERS[letter] for _, letter in pairs), [site for site, _ in pairs], weight)
        for pairs, weight in zip(generators, weights.tolist(), strict=True)
    ]


def nonnegative_weights(
    generators: Sequence[SparsePauli], weights: NDArray, covariance: Any
) -> NDArray:
    """Return the non-negative weights that fit these best, and have their sum."""
    if weights.min(initial=0) >= 0:
        return weights
    return nonnegative_fit(weights, covariance, [[site for site, _ in g] for g in generators])


def lindblad_map(
    num_qubits: int, generators: Sequence[SparsePauli], rates: NDArray, covariance: Any
) -> PauliLindbladMap:
    """Return Qiskit's map of some rates. Negative ones are fitted away, with a warning."""
    warn_of_negative_rates(rates)
    terms = sparse_list(generators, nonnegative_weights(generators, rates, covariance))
    return PauliLindbladMap.from_sparse_list(terms, num_qubits)


def warn_of_negative_rates(rates: NDArray) -> None:
    """Tell of the negative ones among some rates, unless they are rounding error."""
    if count := np.count_nonzero(rates < -NEGLIGIBLE):
        warnings.warn(
            f"{count} negative rates were clipped to zero (the lowest was {rates.min():.2g}), and "
            "the others were fitted again to keep the sum.",
            WeylWarning,
            stacklevel=4,
        )


def checked_index(label: str, num_qubits: int) -> int:
    """Return the index of a Pauli label, which must have the channel's width."""
    index = pauli_index(label)
    if len(label) != num_qubits:
        raise WeylError(f"The channel needs a label of {num_qubits} letters, not {label!r}.")
    return index


def distinct_sites(sites: Sequence[int], num_qubits: int) -> bool:
    """Return whether some sites are all different, and all within a channel."""
    return len(set(sites)) == len(sites) and all(0 <= site < num_qubits for site in sites)


def checked_generator(pairs: SparsePauli, num_qubits: int) -> SparsePauli:
    """Return a generator with its sites in order, unless it is malformed."""
    generator = tuple(sorted((int(site), int(letter)) for site, letter in pairs))
    sites = [site for site, letter in generator if letter in (1, 2, 3)]
    if not sites or len(sites) < len(generator) or not distinct_sites(sites, num_qubits):
        raise WeylError(
            f"A generator needs the letters 1, 2 or 3 on distinct sites below {num_qubits}, "
            f"not {generator}."
        )
    return generator
