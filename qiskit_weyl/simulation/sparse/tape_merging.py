"""How the terms of a taped propagation branch and merge, and what the tape notes of that.

A term's coefficient is its scale times the coefficient of its *node*. Plain rows change only the
string and the scale, and leave no trace. Any other row ends the term's node, and feeds new ones.

Beside its coefficient a node has a *magnitude*, about the largest of that coefficient and its
derivatives. TapedTerms are dropped by their magnitude, so a term that is 0 but moves is kept.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import ROTATION, Steps
from qiskit_weyl.simulation.runtime.bits import MIXER
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sparse.branches import BranchTable

#: The items of ``counts``.
TERMS, RECORDS, NODES = range(3)
#: An unsigned index spares the test for a negative one.
at: Any = np.uint64


class TapedTerms(NamedTuple):
    """The terms' strings, stored by word, their scales and their nodes."""

    words: NDArray[np.int64]
    scales: NDArray[np.float64]
    nodes: NDArray[np.int32]


class TapeWorkspace(NamedTuple):
    """Scratch space for a step. The first four have room for every term.

    Attributes:
        rows: The row of each term, and then of each active one.
        active: The terms whose rows are not plain.
        heads: For each of those, the first of the group that it merges with.
        keys: Its hash.
        table: A hash table, twice as long.
        changes: For each XOR of two rows, the XOR of the words.
    """

    rows: NDArray[np.int32]
    active: NDArray[np.int32]
    heads: NDArray[np.int32]
    keys: NDArray[np.int64]
    table: NDArray[np.int32]
    changes: NDArray[np.int64]


class Tape(NamedTuple):
    """What some steps did.

    Attributes:
        links: For each term that branched: its node, its row, and the first node that it fed.
        scales: Its scale.
        nodes: Each node's coefficient and magnitude. The replay puts its adjoint in the latter.
    """

    links: NDArray[np.int32]
    scales: NDArray[np.float64]
    nodes: NDArray[np.float64]


@subroutine
def list_changes(steps: Steps, step: int, changes: NDArray) -> None:
    """Fill ``changes[a ^ b]`` with the bits that take a string from row a to row b."""
    begin, end = steps.starts[step], steps.starts[step + 1]
    turns = steps.kinds[step] == ROTATION
    for change in range(4 if turns else 1 << 2 * (end - begin)):
        for word in range(changes.shape[1]):
            changes[change, word] = 0
        for entry in range(begin, end):
            letter = (change >> 1) * steps.axes[entry] if turns else change >> 2 * (entry - begin)
            changes[change, steps.sites[entry] >> 5] |= (letter & 3) << 2 * (
                steps.sites[entry] & 31
            )


@subroutine
def group_terms(leaders: NDArray, words: NDArray, space: TapeWorkspace, found: int) -> None:
    """Move the active terms to their leaders' rows, and find the first that each then equals."""
    rows, active, heads, keys = space.rows, space.active, space.heads, space.keys
    table, bits = space.table, 1
    for k in range(found):
        keys[k] = 0
    for word in range(len(words)):
        for k in range(found):
            term, row = at(active[k]), at(rows[k])
            words[word, term] ^= space.changes[at(rows[k] ^ leaders[row]), word]
            mixed = (keys[k] ^ words[word, term]) * MIXER
            keys[k] = mixed ^ (mixed >> 32 & 0xFFFF_FFFF)
    while 1 << bits < 4 * found and 2 << bits <= len(table):
        bits += 1
    for place in range(1 << bits):
        table[place] = -1
    for k in range(found):
        place = keys[k] * MIXER >> 64 - bits & (1 << bits) - 1
        heads[k] = k
        while table[at(place)] >= 0:
            head = table[at(place)]
            differs = keys[at(head)] ^ keys[k]
            for word in range(0 if differs else len(words)):
                differs |= words[word, at(active[at(head)])] ^ words[word, at(active[k])]
            if not differs:
                heads[k] = head
                break
            place = place + 1 & (1 << bits) - 1
        table[at(place)] = heads[k]


@subroutine
def feed_nodes(
    branches: BranchTable,
    first: int,
    terms: TapedTerms,
    tape: Tape,
    space: TapeWorkspace,
    found: int,
    counts: NDArray,
) -> None:
    """Give each group new nodes, whose first goes into ``keys``. Feed them, and record that."""
    starts, weights, slopes = branches.starts, branches.weights, branches.slopes
    nodes, targets, cursor = tape.nodes, space.keys, counts[NODES]
    links, scales = tape.links[counts[RECORDS] :], tape.scales[counts[RECORDS] :]
    for k in range(found):
        row, head = first + space.rows[k], space.heads[k]
        targets[k] = cursor
        links[k, 0], links[k, 1] = terms.nodes[at(space.active[k])], row
        links[k, 2], scales[k] = targets[at(head)], terms.scales[at(space.active[k])]
        cursor += (head == k) * (starts[at(row + 1)] - starts[at(row)])
    fresh = nodes[counts[NODES] : cursor]
    for node in range(len(fresh)):
        fresh[node, 0] = fresh[node, 1] = 0.0
    for k in range(found):
        source, row, target = at(links[k, 0]), links[k, 1], links[k, 2]
        coefficient, magnitude = scales[k] * nodes[source, 0], abs(scales[k]) * nodes[source, 1]
        for j in range(starts[at(row + 1)] - starts[at(row)]):
            node, branch = at(target + j), at(starts[at(row)] + j)
            nodes[node, 0] += weights[branch] * coefficient
            largest = max(abs(weights[branch]) * magnitude, slopes[branch] * abs(coefficient))
            nodes[node, 1] = max(nodes[node, 1], largest)
    counts[NODES], counts[RECORDS] = cursor, counts[RECORDS] + found


@subroutine
def emit_terms(
    branches: BranchTable,
    first: int,
    terms: TapedTerms,
    nodes: NDArray,
    space: TapeWorkspace,
    found: int,
    counts: NDArray,
    cutoff: float,
) -> float:
    """Replace the active terms by the new nodes that are large enough.

    Returns:
        The sum of the squares of the magnitudes that were dropped.
    """
    starts, count, born, squares = branches.starts[first:], counts[TERMS], 0, 0.0
    leaders = branches.leaders[first:]
    parents, changes, groups = space.table, space.table[len(terms.scales) :], 0
    for k in range(found):
        space.heads[at(groups)], is_head = k, space.heads[k] == k
        groups += is_head
    for group in range(groups):
        k = at(space.heads[group])
        row, target = at(space.rows[k]), space.keys[k]
        for j in range(starts[row + at(1)] - starts[row]):
            node = at(target + j)
            magnitude = nodes[node, 1] = max(abs(nodes[node, 0]), nodes[node, 1])
            kept = (magnitude >= cutoff) & (magnitude > 0)
            parents[at(born)], terms.nodes[at(count + born)] = space.active[k], node
            changes[at(born)] = branches.columns[at(starts[row] + j)] ^ leaders[row]
            squares += (not kept) * magnitude**2
            born += kept
    for word in range(len(terms.words)):
        old, new = terms.words[word], terms.words[word][count:]
        for k in range(born):
            new[k] = old[at(parents[k])] ^ space.changes[at(changes[k]), word]
    # The active terms are listed in order, so the last terms fill the first holes.
    left, moved = count + born - found, min(born, found)
    for k in range(born):
        terms.scales[at(count + k)] = 1.0
    sources, last, hole = parents, count + born - 1, found - 1
    for k in range(moved):
        sources[k] = last - k
    last -= moved
    while moved < found and space.active[moved] < left:
        while space.active[hole] == last:
            hole, last = hole - 1, last - 1
        sources[moved], moved, last = last, moved + 1, last - 1
    for k in range(moved):
        source, target = at(sources[k]), at(space.active[k])
        terms.nodes[target], terms.scales[target] = terms.nodes[source], terms.scales[source]
        for word in range(len(terms.words)):
            terms.words[word, target] = terms.words[word, source]
    counts[TERMS] = left
    return squares
