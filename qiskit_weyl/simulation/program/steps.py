"""The program: a circuit as flat arrays, which is all that the engines see.

A program is a sequence of linear maps on strings of letters, listed in the order in which a path
meets them. In the Heisenberg picture the last gate comes first and the input state last. The value
of a program on a sum of strings is the coefficient that ends up on the string of all zeros.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: A square matrix on the step's sites, stored row by row: a row is the letters before the step,
#: and a column those after it.
TABLE = 0
#: A table with entries in its first column only. It closes its sites with the input state.
STATE = 1
#: Qubits only: exp(−iθG/2) for the Pauli G in ``axes``. The values are cos θ and sin θ.
ROTATION = 2
#: Qubits only: one of several Pauli errors, whose probabilities are the values. The errors stand
#: one after another in ``sites`` and ``axes``. A site of −1 is known to hold the identity.
MIXTURE = 3
#: The exponential of a sum of local tables. Their sites and their values stand one after another.
EVOLUTION = 4

#: Added to ``axes`` on the last site of each error of a mixture and each term of an evolution.
LAST = 4

#: For one-qubit Paulis g and p, by letter, g·p = i^PHASES[g, p] (g XOR p).
PHASES = np.array([[0, 0, 0, 0], [0, 0, 3, 1], [0, 1, 0, 3], [0, 3, 1, 0]])


class Steps(NamedTuple):
    """The structure of a program, which does not change with its angles.

    Attributes:
        kinds: The kind of each step.
        starts: Step k owns the entries ``starts[k]:starts[k + 1]`` of ``sites`` and ``axes``.
        sites: The site of each entry. A table's first site is its least significant digit.
        axes: The letter of each entry in a rotation or mixture, and the :data:`LAST` marks.
        offsets: Where each step's numbers begin in the values. Steps may share them.
        num_sites: The number of sites.
    """

    kinds: NDArray[np.uint8]
    starts: NDArray[np.int64]
    sites: NDArray[np.int64]
    axes: NDArray[np.uint8]
    offsets: NDArray[np.int64]
    num_sites: int


@dataclass(frozen=True, eq=False)
class Program:
    """Steps with their numbers, over an alphabet of d² letters."""

    steps: Steps
    values: NDArray
    letters: int = 4


class Step(NamedTuple):
    """One step, on its way into :func:`assemble`."""

    kind: int
    sites: Sequence[int]
    axes: Sequence[int]
    offset: int


def step_of_terms(kind: int, terms: Iterable[Sequence[tuple[int, int]]], offset: int) -> Step:
    """Return a step whose terms, each of (site, letter) pairs, stand one after another."""
    marked = [(site, letter + LAST * (site == t[-1][0])) for t in terms for site, letter in t]
    return Step(kind, [site for site, _ in marked], [axis for _, axis in marked], offset)


class ArrayPool:
    """Arrays laid end to end, as a program's values are."""

    def __init__(self) -> None:
        self._offsets: dict[Hashable, int] = {}
        self._arrays: list[NDArray] = [np.zeros(0)]
        self._size = 0

    def add(self, *arrays: NDArray, key: Hashable = None) -> int:
        """Append arrays, unless their key has been seen, and return where they begin."""
        if key is None or key not in self._offsets:
            self._offsets[key] = self._size
            self._arrays += [array.ravel() for array in arrays]
            self._size += sum([array.size for array in arrays])
        return self._offsets[key]

    def array(self) -> NDArray:
        """Return all the numbers."""
        return np.concatenate(self._arrays)


def assemble(steps: Sequence[Step], num_sites: int) -> Steps:
    """Flatten steps, given in the order in which a path meets them."""
    kinds, sites, axes, offsets = zip(*steps, strict=True) if steps else ((),) * 4
    return Steps(
        np.array(kinds, dtype=np.uint8),
        _starts(map(len, sites)),
        np.fromiter(chain.from_iterable(sites), dtype=np.int64),
        np.fromiter(chain.from_iterable(axes), dtype=np.uint8),
        np.array(offsets, dtype=np.int64),
        num_sites,
    )


def take_steps(steps: Steps, indices: NDArray[np.int64]) -> Steps:
    """Return some of the steps, in the order given."""
    starts, entries = _take_ranges(steps.starts, indices)
    sites, axes = steps.sites[entries], steps.axes[entries]
    return Steps(steps.kinds[indices], starts, sites, axes, steps.offsets[indices], steps.num_sites)


class Strings(NamedTuple):
    """Strings, of which the k-th owns the entries ``starts[k]:starts[k + 1]``. The rest is 0."""

    starts: NDArray[np.int64]
    sites: NDArray[np.int64]
    letters: NDArray[np.uint8]

    @property
    def size(self) -> int:
        """The number of strings."""
        return len(self.starts) - 1

    def take(self, indices: NDArray[np.int64]) -> "Strings":
        """Return some of the strings."""
        starts, entries = _take_ranges(self.starts, indices)
        return Strings(starts, self.sites[entries], self.letters[entries])


def pack_strings(strings: Sequence[Sequence[tuple[int, int]]]) -> Strings:
    """Flatten strings that are given as (site, letter) pairs."""
    return Strings(
        _starts(map(len, strings)),
        np.array([site for string in strings for site, _ in string], dtype=np.int64),
        np.array([letter for string in strings for _, letter in string], dtype=np.uint8),
    )


def _starts(lengths: Iterable[int]) -> NDArray[np.int64]:
    return np.cumsum([0, *lengths], dtype=np.int64)


def _take_ranges(starts: NDArray, indices: NDArray) -> tuple[NDArray, NDArray]:
    """Return the new starts and the old entries of some of the ranges that ``starts`` bounds."""
    lengths = starts[indices + 1] - starts[indices]
    taken = np.zeros(len(indices) + 1, dtype=np.int64)
    lengths.cumsum(out=taken[1:])
    return taken, (starts[indices] - taken[:-1]).repeat(lengths) + np.arange(taken[-1])
