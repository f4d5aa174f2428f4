"""Finding the strings that a branching step can merge.

Whether a string has a partner cannot be predicted, so no loop here branches on it. A loop writes
each item to the end of a list, and lengthens the list only if the item belongs there.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.bits import MIXER
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.rules import LEADER, PLACE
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
def sort_by_component(space: Workspace, sources: int, count: int, rows: NDArray) -> None:
    """Sort the listed strings, of which the first are sources, by their rows' leaders.

    Leader r gets its sources from ``BOUNDS[2r]``, and its sinks from ``BOUNDS[2r + 1]``.
    """
    active, letters, bounds = space.lists[ACTIVE], space.lists[ROWS], space.lists[BOUNDS]
    strings, own_rows, keys = space.lists[LINKS], space.lists[MATCHES], space.lists[PENDING]
    for key in range(2 * len(rows) + 2):
        bounds[key] = 0
    for k in range(count):
        strings[k], own_rows[k] = active[k], letters[k]
        keys[k] = key = 2 * rows[np.uint64(letters[k]), LEADER] + (k >= sources) + 1
        bounds[np.uint64(key + 1)] += 1
    for key in range(2 * len(rows)):
        bounds[key + 2] += bounds[key + 1]
    for k in range(count):
        place = np.uint64(bounds[np.uint64(keys[k])])
        bounds[np.uint64(keys[k])] += 1
        active[place], letters[place] = strings[k], own_rows[k]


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
    # Item k + 1 is the group of string k, and item 0 the group of a string without a match.
    group_of, groups = space.lists[LINKS], 0
    for k in range(len(active)):
        group_of[0], heads[np.uint64(groups)] = groups, k
        if k < sources or matches[k]:
            group_of[np.uint64(k + 1)] = group = group_of[np.uint64(matches[k])]
            place = rows[np.uint64(letters[k]), PLACE] if len(rows) else letters[k]
            members[np.uint64(place * sources + group)] = active[k]
            groups += matches[k] == 0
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
    for k in range(count):
        hashes[k] = 0
    for word in range(len(masks)):
        words, pauli, mask = block[word], paulis[word], masks[word]
        for k in range(count if space.masks[0, word] | pauli else 0):
            key = (words[np.uint64(active[k])] & mask) ^ (pauli & -letters[k])
            mixed = (hashes[k] ^ key) * MIXER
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
