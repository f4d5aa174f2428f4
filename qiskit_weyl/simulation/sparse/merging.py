"""The branching half of the sparse kernel: strings that can meet are grouped and multiplied."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.bits import MIXER
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.probes import uniform
from qiskit_weyl.simulation.sparse.rules import BREADTH, HEIGHT, LEADER, MEMBERS, PLACE
from qiskit_weyl.simulation.sparse.workspace import (
    ACTIVE,
    BRANCH_LOSS,
    COLUMNS,
    DROPPED,
    DROPPED_SQUARES,
    HASHES,
    HEADS,
    HOLES,
    PARENTS,
    ROWS,
    Workspace,
)

# A sum this much smaller than its parts is a cancellation with rounding error, and so zero.
_CANCELLED = 1e-14


@subroutine
def form_groups(space: Workspace, sources: int, count: int, rows: NDArray, height: int) -> int:
    """Collect the listed strings that can merge into groups, and return the number of groups.

    A string's key is its component and its words, under the mask in ``masks[2]``, after row 1 of
    a rotation has been multiplied by the Pauli in ``masks[1]``. Sinks only join existing groups.
    """
    block, lists, table, members = space.block, space.lists, space.table, space.groups
    active, letters, hashes, heads = lists[ACTIVE], lists[ROWS], lists[HASHES], lists[HEADS]
    paulis, masks, is_table = space.masks[1], space.masks[2], len(rows) > 0
    for k in range(count):
        hashes[k] = rows[np.uint64(letters[k]), LEADER] * MIXER if is_table else 0
    for word in range(len(masks)):
        words, pauli, mask = block[word], paulis[word], masks[word]
        for k in range(count if space.masks[0, word] | pauli else 0):
            key = (words[np.uint64(active[k])] & mask) ^ (pauli & -letters[k])
            mixed = (hashes[k] ^ key) * MIXER
            hashes[k] = mixed ^ (mixed >> 32 & 0xFFFF_FFFF)
    bits = 4
    while 1 << bits < 8 * sources and 2 << bits <= len(table):
        bits += 1
    for slot in range(1 << bits):
        table[slot] = -1
    for slot in range(sources * height):
        members[slot] = len(space.coefficients) - 1
    groups, wrap = 0, (1 << bits) - 1
    for k in range(count):
        slot = hashes[k] * MIXER >> 64 - bits & wrap
        group = table[np.uint64(slot)]
        while group >= 0:
            head = heads[np.uint64(group)]
            if hashes[np.uint64(head)] == hashes[k]:
                differs = is_table and rows[letters[k], LEADER] != rows[letters[head], LEADER]
                for word in range(len(masks)):
                    between = block[word, active[k]] ^ block[word, active[head]]
                    if (between & masks[word]) != (paulis[word] & -(letters[k] ^ letters[head])):
                        differs = True
                        break
                if not differs:
                    break
            slot = slot + 1 & wrap
            group = table[np.uint64(slot)]
        if group < 0:
            if k >= sources:
                continue
            table[np.uint64(slot)] = group = groups
            heads[np.uint64(groups)] = k
            groups += 1
        place = rows[np.uint64(letters[k]), PLACE] if is_table else letters[k]
        members[np.uint64(group * height + place)] = active[k]
    return groups


@subroutine
def combine(
    space: Workspace,
    groups: int,
    rows: NDArray,
    components: NDArray,
    table: NDArray,
    height: int,
    thresholds: tuple[float, float],
    totals: NDArray,
) -> tuple[int, int, int]:
    """Multiply each group by its component. Count the holes, the new strings and the probes.

    An output overwrites the member that has the same letters, if there is one. Otherwise it is
    listed as new, with a parent to copy and the letters that tell the two apart. ``thresholds`` are
    the cutoff, and the dropped 1-norm that one probe stands for.
    """
    lists, coefficients, members = space.lists, space.coefficients, space.groups
    active, letters, heads = lists[ACTIVE], lists[ROWS], lists[HEADS]
    inputs, size = space.numbers[len(space.numbers) - height :], len(rows)
    mark = thresholds[1] * (1e-12 - np.log(uniform(space.random)))
    tally = np.int64(0), np.int64(0), np.int64(0), 0.0, 0.0, 0.0, mark
    known, tall, broad, listed = -1, 2, 2, components
    # Two rows and two columns, as for a rotation, are by far the most common and go unrolled.
    first, second, first_out, second_out = 0, 1, 0, 1
    a, b, c, d = table[0], -table[1], table[1], table[0]
    for group in range(groups):
        head = np.uint64(heads[group])
        parent, row = active[head], letters[head]
        if size and rows[np.uint64(row), LEADER] != known:
            known, tall, broad = rows[row, LEADER], rows[row, HEIGHT], rows[row, BREADTH]
            listed = components[rows[row, MEMBERS] :]
            if tall == 2 and broad == 2:
                first, second, first_out, second_out = listed[0], listed[1], listed[2], listed[3]
                a, b = table[first * size + first_out], table[first * size + second_out]
                c, d = table[second * size + first_out], table[second * size + second_out]
        own = members[group * height :]
        if tall == 2 and broad == 2:
            x, y = coefficients[np.uint64(own[0])], coefficients[np.uint64(own[1])]
            mass = abs(x) + abs(y)
            output = a * x + c * y, abs(a * x), mass, first == first_out, row ^ first_out
            tally = _emit(space, tally, output, own[0], parent, thresholds)
            output = b * x + d * y, abs(b * x), mass, second == second_out, row ^ second_out
            tally = _emit(space, tally, output, own[1], parent, thresholds)
            continue
        mass = 0.0
        for place in range(tall):
            inputs[place] = coefficients[np.uint64(own[place])]
            mass += abs(inputs[place])
        for place in range(max(tall, broad)):
            value = parts = 0.0
            column = listed[tall + place] if place < broad else listed[0]
            for other in range(tall if place < broad else 0):
                part = inputs[other] * table[np.uint64(listed[other] * size + column)]
                value += part
                parts += abs(part)
            string = own[place] if place < tall else np.int32(len(coefficients) - 1)
            output = value, parts, mass, listed[place] == column, row ^ column
            tally = _emit(space, tally, output, string, parent, thresholds)
    totals[DROPPED] += tally[3]
    totals[DROPPED_SQUARES] += tally[4]
    totals[BRANCH_LOSS] += tally[5]
    return int(tally[0]), int(tally[1]), int(tally[2])


@subroutine
def _emit(
    space: Workspace, tally: tuple, output: tuple, string: int, parent: int, thresholds: tuple
) -> tuple:
    """Store, list or drop one output of a group, whose place holds ``string``."""
    holes, born, probes, dropped, squares, branch_loss, mark = tally
    value, parts, mass, same_letters, flips = output
    magnitude = abs(value) if abs(value) > _CANCELLED * parts else 0.0
    keep = (magnitude >= thresholds[0]) & (magnitude > 0)
    lost = 0.0 if keep else magnitude
    present = string != len(space.coefficients) - 1
    stays = present & keep & same_letters
    space.coefficients[np.uint64(string)] = value if stays else 0.0
    space.lists[HOLES, np.uint64(holes)] = string
    new = np.uint64(born)
    space.lists[PARENTS, new], space.lists[COLUMNS, new] = parent, flips
    space.numbers[new] = value
    holes, born = holes + (present & ~stays), born + (keep & ~stays)
    # This is the only branch, and it is rarely taken.
    while dropped + lost > mark and probes < len(space.probes):
        probe = space.probes[probes]
        probe[0], probe[1], probe[2] = parent, flips, 1 if value > 0 else -1
        probes, mark = probes + 1, mark - thresholds[1] * np.log(uniform(space.random))
    return (
        holes,
        born,
        probes,
        dropped + lost,
        squares + lost * lost,
        branch_loss + lost * mass,
        mark,
    )


@subroutine
def settle(
    space: Workspace, count: int, num_holes: int, born: int, slots: NDArray, rotation: bool
) -> int:
    """Write the new strings into the holes and after the end, close the holes left, and count."""
    block, lists = space.block, space.lists
    holes, parents, columns, copies = lists[HOLES], lists[PARENTS], lists[COLUMNS], lists[ROWS]
    for k in range(num_holes, born):
        holes[k] = count + k - num_holes
    for word in range(len(block) - 1):
        words, pauli = block[word], space.masks[1, word]
        for k in range(born):
            copies[k] = words[np.uint64(parents[k])] ^ (pauli & -columns[k])
        for site in range(0 if rotation else len(slots)):
            shift = 2 * (slots[site] & 31)
            for k in range(born if slots[site] >> 5 == word else 0):
                copies[k] ^= (columns[k] >> 2 * site & 3) << shift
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
