"""Finding the strings that a table acts on, and those that a branching step can merge.

Whether a string has a partner cannot be predicted, so no loop here branches on it. A loop writes
each item to the end of a list, and lengthens the list only if the item belongs there.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.bits import MIXER, select
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.lanes import list_rows
from qiskit_weyl.simulation.sparse.rules import IDLE, LEADER, PLACE, ROLE, SINK
from qiskit_weyl.simulation.sparse.workspace import (
    ACTIVE,
    BOUNDS,
    HEADS,
    LINKS,
    MATCHES,
    PENDING,
    ROWS,
    Workspace,
)


@subroutine
def find_rows(space: Workspace, count: int, slots: NDArray, rows: NDArray) -> tuple[int, int]:
    """List the strings that a table acts on, by component. Count the sources, and all of them.

    The component with the leader r has its sources from ``BOUNDS[2r]`` on, and its sinks from
    ``BOUNDS[2r + 1]``.
    """
    bounds = space.lists[BOUNDS]
    for word in range(space.masks.shape[1]):
        space.masks[1, word], space.masks[2, word] = 0, -1
    for site in range(len(slots)):
        space.masks[2, slots[site] >> 5] &= ~(3 << 2 * (slots[site] & 31))
    for key in range(2 * len(rows) + 2):
        bounds[key] = 0
    if len(slots) <= 2:
        _list_in_turn(space, count, slots, rows)
    else:
        _list_by_sorting(space, count, slots, rows)
    sources = 0
    for leader in range(len(rows)):
        sources += bounds[2 * leader + 1] - bounds[2 * leader]
    return sources, bounds[2 * len(rows)]


@subroutine
def _list_in_turn(space: Workspace, count: int, slots: NDArray, rows: NDArray) -> None:
    """Make one pass for the sources of each component, and one for its sinks if it needs them."""
    active, letters, bounds = space.lists[ACTIVE], space.lists[ROWS], space.lists[BOUNDS]
    words = space.block[slots[0] >> 5], space.block[slots[-1] >> 5]
    place = words, 2 * (slots[0] & 31), 2 * (slots[-1] & 31), len(rows) - 1
    for row in range(len(rows)):
        if rows[row, ROLE] != IDLE:
            bounds[_key(rows, row) + 1] |= 1 << row
    found = 0
    for key in range(2 * len(rows)):
        if bounds[key + 1] and (key % 2 == 0 or found > bounds[key - 1]):
            wanted = bounds[key + 1]
            found += list_rows(place, count, wanted, active[found:], letters[found:])
        bounds[key + 1] = found


@subroutine
def _list_by_sorting(space: Workspace, count: int, slots: NDArray, rows: NDArray) -> None:
    """Sort the strings by counting, as a wide table can have many components."""
    lists = space.lists
    bounds, own_rows, strings, found = lists[BOUNDS], lists[LINKS], lists[PENDING], 0
    for string in range(count):
        own_rows[string] = 0
    for site in range(len(slots)):
        words, shift = space.block[slots[site] >> 5], 2 * (slots[site] & 31)
        for string in range(count):
            own_rows[string] |= (words[string] >> shift & 3) << 2 * site
    for string in range(count):
        strings[np.uint64(found)] = string
        found += rows[np.uint64(own_rows[string]), ROLE] != IDLE
    for k in range(found):
        bounds[_key(rows, np.int64(own_rows[strings[k]])) + 2] += 1
    for key in range(2 * len(rows)):
        bounds[key + 2] += bounds[key + 1]
    for k in range(found):
        row = np.int64(own_rows[strings[k]])
        cursor = _key(rows, row) + 1
        lists[ACTIVE, bounds[cursor]], lists[ROWS, bounds[cursor]] = strings[k], row
        bounds[cursor] += 1


@subroutine
def _key(rows: NDArray, row: int) -> int:
    return 2 * rows[row, LEADER] + (rows[row, ROLE] == SINK)


@subroutine
def form_groups(
    space: Workspace, active: NDArray, letters: NDArray, sources: int, rows: NDArray, height: int
) -> int:
    """Collect the strings of one component that can merge into groups, and count the groups.

    The member of group g in the component's row p is ``groups[p * sources + g]``, or the dummy.
    Only the first ``sources`` strings begin groups. The others, the sinks, can only join one.
    """
    members, heads, matches = space.groups, space.lists[HEADS], space.lists[MATCHES]
    if height == 1:
        for k in range(sources):
            members[k], heads[k] = active[k], k
        return sources
    _match(space, active, letters, sources)
    for slot in range(sources * height):
        members[slot] = len(space.coefficients) - 1
    # Item k + 1 is the group of string k.
    group_of, groups = space.lists[LINKS], 0
    for k in range(len(active)):
        match, heads[np.uint64(groups)] = matches[k], k
        if k < sources or match:
            group = select(-np.int64(match == 0), np.int64(group_of[np.uint64(match)]), groups)
            place = rows[np.uint64(letters[k]), PLACE] if len(rows) else letters[k]
            group_of[np.uint64(k + 1)] = group
            members[np.uint64(place * sources + group)] = active[k]
            groups += match == 0
    return groups


@subroutine
def _match(space: Workspace, active: NDArray, letters: NDArray, sources: int) -> None:
    """Write into ``MATCHES``, for each string, 1 + an earlier source with its key, or else 0.

    A string's key is its words under the mask in ``masks[2]``, after row 1 of a rotation has been
    multiplied by the Pauli in ``masks[1]``. Sources whose keys hash alike are linked in a chain.
    """
    block, table, hashes = space.block, space.table, space.words
    links, matches, pending = space.lists[LINKS], space.lists[MATCHES], space.lists[PENDING]
    paulis, masks, count = space.masks[1], space.masks[2], len(active)
    for word in range(len(masks)):
        words, pauli, mask = block[word], paulis[word], masks[word]
        for k in range(count if space.masks[0, word] | pauli or word == 0 else 0):
            key = words[np.uint64(active[k])] & mask
            if pauli:
                key ^= pauli & -letters[k]
            mixed = ((hashes[k] if word else 0) ^ key) * MIXER
            hashes[k] = mixed ^ (mixed >> 32 & 0xFFFF_FFFF)
    bits = 4
    while 1 << bits < 6 * sources and 2 << bits <= len(table):
        bits += 1
    for slot in range(1 << bits):
        table[slot] = 0
    waiting, shift = 0, np.uint64(64 - bits)
    for k in range(count):
        bucket = np.uint64(hashes[k] * MIXER) >> shift
        links[k] = matches[k] = link = table[bucket]
        if k < sources:
            table[bucket] = k + 1
        pending[np.uint64(waiting)] = k
        waiting += link != 0
    differences = hashes
    while waiting:
        for item in range(waiting):
            differences[item] = 0
        for word in range(len(masks)):
            words, pauli, mask = block[word], paulis[word], masks[word]
            for item in range(waiting if space.masks[0, word] | pauli else 0):
                own = np.uint64(pending[item])
                other = np.uint64(matches[own] - 1)
                between = words[np.uint64(active[own])] ^ words[np.uint64(active[other])]
                differences[item] |= (between & mask) ^ (pauli & -(letters[own] ^ letters[other]))
        wrong = 0
        for item in range(waiting):
            pending[np.uint64(wrong)] = pending[item]
            wrong += differences[item] != 0
        waiting = 0
        for item in range(wrong):
            own = np.uint64(pending[item])
            matches[own] = link = links[np.uint64(matches[own] - 1)]
            pending[np.uint64(waiting)] = own
            waiting += link != 0
