"""A program's tables, prepared so that a path leaves any row in constant time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import EVOLUTION, LAST, MIXTURE, ROTATION, Program, Steps
from qiskit_weyl.simulation.runtime.jit import kernel


class AliasRows(NamedTuple):
    """The rows of all tables, with an alias table (Walker, 1977) over each row's entries.

    A generator's entries are those off its diagonal.

    Attributes:
        starts: Row r owns the entries ``starts[r]:starts[r + 1]``, which are at least one.
        norms: The 1-norm of each row's entries: for a generator, the rate of its jumps.
        growths: What a row adds to a path's log weight; for a generator, in unit time.
        spins: What a generator's row adds to a path's phase in unit time.
        chances: The probability that an entry, once drawn uniformly, is kept.
        aliases: The entry that is taken if not.
        targets: The letters that an entry leads to, in fields of :func:`letter_bits` bits.
        angles: The phase of each entry.
    """

    starts: NDArray[np.int64]
    norms: NDArray[np.float64]
    growths: NDArray[np.float64]
    spins: NDArray[np.float64]
    chances: NDArray[np.float64]
    aliases: NDArray[np.int64]
    targets: NDArray[np.int32]
    angles: NDArray[np.float64]


class LocalTerms(NamedTuple):
    """The local terms of all steps. An evolution has many, and a table is one.

    Attributes:
        firsts: Step k owns the terms ``firsts[k]:firsts[k + 1]``.
        starts: Term t owns the entries ``starts[t]:starts[t + 1]`` of the steps' sites.
        rows: The first row of each term.
        ranges: The least and the largest growth, and the largest norm, among each term's rows.
        moves_identity: For each step, whether one of its terms acts on the string of all zeros.
        by_site: The term of each entry, with every step's entries sorted by their site.
        neighbours: For each entry, the range of ``by_site`` with the same step and site.
        distinct: For each place in ``by_site``, its site.
    """

    firsts: NDArray[np.int64]
    starts: NDArray[np.int64]
    rows: NDArray[np.int64]
    ranges: NDArray[np.float64]
    moves_identity: NDArray[np.bool_]
    by_site: NDArray[np.int64]
    neighbours: NDArray[np.int64]
    distinct: NDArray[np.int64]


def letter_bits(letters: int) -> int:
    """Return the bits that hold one letter."""
    return (letters - 1).bit_length()


def compile_tables(program: Program) -> tuple[LocalTerms, AliasRows]:
    """Split a program into terms, and prepare each distinct table once."""
    steps, letters = program.steps, program.letters
    step_of = np.repeat(np.arange(len(steps.kinds)), np.diff(steps.starts))
    ends = (steps.axes & LAST > 0) & (steps.kinds[step_of] == EVOLUTION)
    ends[steps.starts[1:] - 1] = True
    starts = np.append(0, np.flatnonzero(ends) + 1)
    firsts, owners = np.searchsorted(starts, steps.starts), step_of[starts[:-1]]
    # Rotations and mixtures have no table. They point at the first one, which does nothing.
    kinds = steps.kinds[owners]
    widths = np.where((kinds == ROTATION) | (kinds == MIXTURE), 0, np.diff(starts))
    before = np.append(0, (letters ** (2 * widths)).cumsum())
    offsets = np.where(widths, steps.offsets[owners] + before[:-1] - before[firsts[owners]], 0)
    keys = np.vstack([[0, 0, 0], np.column_stack([widths, offsets, kinds == EVOLUTION])])
    distinct, which = np.unique(keys, axis=0, return_inverse=True)
    tables = [
        _rows(program.values[offset:] if width else np.ones(1), width, letters, generator)
        for width, offset, generator in distinct.tolist()
    ]
    which = which.ravel()[1:]
    first_rows = np.cumsum([0, *(len(table.norms) for table in tables)])[which]
    ranges = np.array([(t.growths.min(), t.growths.max(), t.norms.max()) for t in tables])[which]
    moves = np.array([bool(t.norms[0] or t.growths[0] or t.spins[0]) for t in tables])[which]
    moves_identity = np.bincount(owners, moves, len(steps.kinds)) > 0
    term_of = np.repeat(np.arange(len(owners)), np.diff(starts))
    terms = LocalTerms(
        firsts, starts, first_rows, ranges, moves_identity, *_by_site(steps, step_of, term_of)
    )
    return terms, _joined(tables)


def _by_site(steps: Steps, step_of: NDArray, term_of: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    keys = step_of * (steps.num_sites + 1) + steps.sites
    order = keys.argsort(kind="stable")
    bounds = [np.searchsorted(keys[order], keys, side) for side in ("left", "right")]
    return term_of[order], np.column_stack(bounds), steps.sites[order]


def _rows(values: NDArray, width: int, letters: int, generator: bool) -> AliasRows:
    """Return one table's rows, with counts in place of ``starts`` and no aliases yet."""
    size = letters**width
    matrix = values[: size * size].reshape(size, size)
    present, diagonal = matrix != 0, matrix.diagonal()
    if generator:
        np.fill_diagonal(present, False)
    empty = ~present.any(axis=1)
    present[empty, 0] = True
    row, column = np.nonzero(present)
    entries = np.where(empty[row], 0, matrix[row, column])
    norms, counts = np.bincount(row, np.abs(entries)).astype(float), np.bincount(row)
    with np.errstate(divide="ignore"):
        growths = diagonal.real + norms if generator else np.log(norms)
    chances = np.abs(entries) / np.where(empty, 1, norms)[row] * counts[row]
    targets = np.zeros(len(row), dtype=np.int32)
    for k in range(width):
        targets += (column // letters**k % letters) << k * letter_bits(letters)
    spins = diagonal.imag * generator
    return AliasRows(counts, norms, growths, spins, chances, row[:0], targets, np.angle(entries))


def _joined(tables: list[AliasRows]) -> AliasRows:
    rows = AliasRows(*map(np.concatenate, zip(*tables, strict=True)))
    starts, aliases = np.append(0, rows.starts.cumsum()), np.arange(len(rows.chances))
    _pair(starts, rows.chances, aliases, np.empty(rows.starts.max(), dtype=np.int64))
    return rows._replace(starts=starts, aliases=aliases)


@kernel
def _pair(starts: NDArray, chances: NDArray, aliases: NDArray, stack: NDArray) -> None:
    """Fill up each entry below its row's mean from one above it, by Vose's method."""
    for row in range(len(starts) - 1):
        small, large = 0, len(stack)
        for entry in range(starts[row], starts[row + 1]):
            if chances[entry] < 1:
                stack[small] = entry
                small += 1
            else:
                large -= 1
                stack[large] = entry
        while small > 0 and large < len(stack):
            low, high = stack[small - 1], stack[large]
            aliases[low] = high
            chances[high] -= 1 - chances[low]
            if chances[high] < 1:
                stack[small - 1] = high
                large += 1
            else:
                small -= 1
