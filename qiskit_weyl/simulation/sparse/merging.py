"""The branching half of the sparse kernel: groups of strings are multiplied by a component."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.grouping import form_groups
from qiskit_weyl.simulation.sparse.probes import uniform
from qiskit_weyl.simulation.sparse.rules import BREADTH, HEIGHT, MEMBERS
from qiskit_weyl.simulation.sparse.workspace import (
    ACTIVE,
    BOUNDS,
    BRANCH_LOSS,
    COLUMNS,
    DROPPED,
    DROPPED_SQUARES,
    HEADS,
    HOLES,
    PARENTS,
    ROWS,
    Workspace,
)

# A sum this much smaller than its parts is a cancellation with rounding error, and so zero.
_CANCELLED = 1e-14
# So many groups are multiplied at once, which keeps their numbers in the first cache.
_BATCH = 256
_ROTATION_SHAPE = np.int32(2), np.int32(2)


@subroutine
def branch(
    space: Workspace,
    rows: NDArray,
    components: NDArray,
    table: NDArray,
    thresholds: tuple[float, float],
    totals: NDArray,
) -> tuple[int, int, int]:
    """Apply a step to the listed strings. Count the holes, the new strings and the probes.

    An output overwrites the member of its group that has the same letters, if there is one.
    Otherwise it is listed as new, with a parent to copy and the letters that tell the two apart.
    ``thresholds`` are the cutoff, and the dropped 1-norm that one probe stands for. A rotation has
    no ``rows``: it is one component, of the rows and columns 0 and 1.
    """
    lists, coefficients, scratch, size = space.lists, space.coefficients, space.scratch, len(rows)
    bounds, heads, dummy = lists[BOUNDS], lists[HEADS], len(coefficients) - 1
    holes = born = probes = np.int64(0)
    mark = thresholds[1] * (1e-12 - np.log(uniform(space.random)))
    for leader in range(max(size, 1)):
        begin, middle, end = bounds[2 * leader], bounds[2 * leader + 1], bounds[2 * leader + 2]
        if begin == middle:
            continue
        tall, broad = (rows[leader, HEIGHT], rows[leader, BREADTH]) if size else _ROTATION_SHAPE
        listed = components[rows[leader, MEMBERS] if size else 0 :]
        active, letters = lists[ACTIVE][begin:end], lists[ROWS][begin:end]
        groups = form_groups(space, active, letters, np.int64(middle - begin), rows, np.int64(tall))
        batch = min(_BATCH, len(scratch) // (tall + 3))
        for start in range(0, groups, batch):
            length = min(batch, groups - start)
            values, parts, masses = scratch[:length], scratch[batch:], scratch[2 * batch :]
            coefficients[dummy] = 0.0
            for place in range(tall):
                own = space.groups[place * (middle - begin) + start :]
                inputs = scratch[(3 + place) * batch :]
                for k in range(length):
                    inputs[k] = number = coefficients[np.uint64(own[k])]
                    masses[k] = abs(number) + (masses[k] if place else 0.0)
            for place in range(max(tall, broad)):
                column = (listed[tall + place] if place < broad else 0) if size else place
                for other in range(tall if place < broad else 1):
                    if size:
                        entry = table[listed[other] * size + column] if place < broad else 0.0
                    else:
                        entry = table[0] if other == place else (other - place) * table[1]
                    inputs = scratch[(3 + other) * batch :]
                    for k in range(length if entry or not other else 0):
                        part = entry * inputs[k]
                        values[k] = part + (values[k] if other else 0.0)
                        parts[k] = abs(part) + (parts[k] if other else 0.0)
                dropped = _truncate(values, parts, masses, thresholds[0], totals)
                passed, item = abs(parts[0]), 0
                while mark < dropped and probes < len(space.probes):
                    while passed <= mark and item < length - 1:
                        item += 1
                        passed += abs(parts[item])
                    head, probe = heads[start + item], space.probes[probes]
                    probe[0], probe[1] = active[head], letters[head] ^ column
                    probe[2] = np.sign(parts[item])
                    probes, mark = probes + 1, mark - thresholds[1] * np.log(uniform(space.random))
                mark -= dropped
                own = space.groups[place * (middle - begin) + start :]
                same, before = not size or (place < tall and listed[place] == column), born
                holes, born = _store(space, values, own, place < tall, same, holes, born)
                for new in range(before, born):
                    at = np.uint64(new)
                    item = lists[PARENTS, at]
                    head = heads[np.uint64(start + item)]
                    lists[PARENTS, at] = active[np.uint64(head)]
                    lists[COLUMNS, at] = letters[np.uint64(head)] ^ column
                    space.numbers[at] = values[np.uint64(item)]
    return int(holes), int(born), int(probes)


# A sum is vectorised only if its terms may be reordered.
@partial(subroutine, fastmath={"reassoc"})
def _truncate(
    values: NDArray, parts: NDArray, masses: NDArray, cutoff: float, totals: NDArray
) -> float:
    """Move the values below the cutoff into ``parts``, and return their 1-norm.

    ``parts`` has the 1-norm of each value's summands, and ``masses`` that of its group's inputs.
    """
    dropped = squares = branch_loss = 0.0
    for k in range(len(values)):
        value = values[k] if abs(values[k]) > _CANCELLED * parts[k] else 0.0
        keep = abs(value) >= cutoff
        values[k] = value if keep else 0.0
        parts[k] = lost = 0.0 if keep else value
        dropped += abs(lost)
        squares += lost * lost
        branch_loss += abs(lost) * masses[k]
    totals[DROPPED] += dropped
    totals[DROPPED_SQUARES] += squares
    totals[BRANCH_LOSS] += branch_loss
    return dropped


@subroutine
def _store(
    space: Workspace, values: NDArray, own: NDArray, owned: bool, same: bool, holes: int, born: int
) -> tuple[int, int]:
    """Write values over the strings ``own``, if there are such and they have the ``same`` letters.

    Strings that keep no value are added to ``HOLES``, and the numbers of the values that found no
    string to ``PARENTS``. Returns the lengths of those lists.
    """
    coefficients, free, new = space.coefficients, space.lists[HOLES], space.lists[PARENTS]
    dummy = len(coefficients) - 1
    for k in range(len(values)):
        string, value = own[k] if owned else dummy, values[k]
        present, keep = string != dummy, value != 0
        stays = present & keep & same
        coefficients[np.uint64(string)] = value
        free[np.uint64(holes)], new[np.uint64(born)] = string, k
        holes, born = holes + (present ^ stays), born + (keep ^ stays)
    return holes, born


@subroutine
def settle(
    space: Workspace, count: int, num_holes: int, born: int, slots: NDArray, rotation: bool
) -> int:
    """Write the new strings into the holes and after the end, close the holes left, and count."""
    block, lists = space.block, space.lists
    holes, parents, columns, copies = lists[HOLES], lists[PARENTS], lists[COLUMNS], space.words
    for k in range(num_holes, born):
        holes[k] = count + k - num_holes
    for word in range(len(block) - 1):
        words, pauli = block[word], space.masks[1, word]
        for k in range(born):
            copies[k] = words[np.uint64(parents[k])] ^ (pauli & -columns[k])
        for site in range(0 if rotation else len(slots)):
            shift = 2 * (slots[site] & 31)
            for k in range(born if slots[site] >> 5 == word else 0):
                copies[k] ^= (np.int64(columns[k]) >> 2 * site & 3) << shift
        bits = 0
        for k in range(born):
            words[np.uint64(holes[k])] = copies[k]
            bits |= copies[k]
        space.masks[0, word] |= bits
    for k in range(born):
        space.coefficients[np.uint64(holes[k])] = space.numbers[k]
    total = count + born - num_holes
    # The holes below the new count are filled with the strings above it.
    for k in range(born, num_holes):
        space.coefficients[holes[k]] = np.nan
    moved, source = 0, total
    for k in range(born, num_holes):
        if holes[k] < total:
            while np.isnan(space.coefficients[source]):
                source += 1
            parents[moved], columns[moved] = source, holes[k]
            moved, source = moved + 1, source + 1
    for word in range(len(block)):
        for k in range(moved):
            block[word, np.uint64(columns[k])] = block[word, np.uint64(parents[k])]
    return total
