"""Kernels of the sparse propagation that records a tape, and of the tape's replay.

A term's coefficient is its scale times the coefficient of its *node*. Plain rows change only the
string and the scale, and leave no trace. Any other row ends the term's node, and feeds new ones.

Beside its coefficient a node has a *magnitude*, about the largest of that coefficient and its
derivatives. Terms are dropped by their magnitude, so a term that is 0 but moves is kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.bits import MIXER
from qiskit_weyl.simulation.branches import Branches
from qiskit_weyl.simulation.jit import kernel, subroutine
from qiskit_weyl.simulation.program import LAST, MIXTURE, PHASES, ROTATION, Steps

#: The items of ``counts`` and of ``ledger``.
TERMS, RECORDS, NODES = range(3)
DROPPED_SQUARES, WORK = range(2)

# In nominal nanoseconds, on the scale of the engines that find the value alone.
_PER_STEP, _PER_TERM, _PER_BRANCH = 100.0, 0.7, 5.0
# An unsigned index spares the test for a negative one.
_at = np.uint64
_PHASE_BITS = (PHASES << 2 * np.arange(4)).sum(axis=1)


class Terms(NamedTuple):
    """The terms' strings, stored by word, their scales and their nodes."""

    words: NDArray[np.int64]
    scales: NDArray[np.float64]
    nodes: NDArray[np.int32]


class Workspace(NamedTuple):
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


@kernel
def advance(
    branches: Branches,
    terms: Terms,
    tape: Tape,
    space: Workspace,
    counts: NDArray,
    ledger: NDArray,
    span: tuple[int, int],
    cutoff: float,
    budget: float,
) -> tuple[int, int]:
    """Take the terms through ``range(*span)``, until the work passes ``budget`` or room runs out.

    Returns:
        The next step, and the number of new terms, records and nodes that it lacks room for.
    """
    steps, size = branches.steps, len(terms.scales)
    for step in range(span[0], span[1]):
        if ledger[WORK] > budget:
            return step, 0
        count, first = counts[TERMS], branches.firsts[step]
        rows, active = space.rows[:count], space.active
        if steps.kinds[step] == MIXTURE:
            _mix(branches, step, terms, count)
            ledger[WORK] += _PER_TERM * count * (steps.starts[step + 1] - steps.starts[step])
            continue
        _read_rows(branches, step, terms.words, rows)
        plain, starts, found, needed = branches.plain[first:], branches.starts[first:], 0, 0
        for term in range(count):
            active[_at(found)] = term
            found += not plain[np.uint32(rows[term])]
        for k in range(found):
            row = rows[_at(active[k])]
            needed += max(starts[_at(row + 1)] - starts[_at(row)], 1)
        if count + needed > size or counts[NODES] + needed > len(tape.nodes):
            return step, needed
        if counts[RECORDS] + found > len(tape.scales):
            return step, needed
        if found < count:
            _apply_plain(branches, step, terms, rows)
        if found:
            for k in range(found):
                rows[k] = rows[_at(active[k])]
            _list_changes(steps, step, space.changes)
            _group(branches.leaders[first:], terms.words, space, found)
            _feed(branches, first, terms, tape, space, found, counts)
            ledger[DROPPED_SQUARES] += _emit(
                branches, first, terms, tape.nodes, space, found, counts, cutoff
            )
        ledger[WORK] += _PER_STEP + _PER_TERM * count + _PER_BRANCH * needed
    return span[1], 0


@kernel
def replay(branches: Branches, tape: Tape, records: int, by_branch: NDArray) -> None:
    """Pass the nodes' adjoints back along the tape, and find the derivative by each factor."""
    nodes, starts, weights = tape.nodes, branches.starts, branches.weights
    for record in range(records - 1, -1, -1):
        source, row = _at(tape.links[_at(record), 0]), tape.links[_at(record), 1]
        target, scale = tape.links[_at(record), 2], tape.scales[_at(record)]
        coefficient, adjoint = scale * nodes[source, 0], 0.0
        for j in range(starts[_at(row + 1)] - starts[_at(row)]):
            node, branch = _at(target + j), _at(starts[_at(row)] + j)
            adjoint += weights[branch] * nodes[node, 1]
            by_branch[branch] += coefficient * nodes[node, 1]
        nodes[source, 1] = scale * adjoint


@subroutine
def _read_rows(branches: Branches, step: int, words: NDArray, rows: NDArray) -> None:
    steps = branches.steps
    for term in range(len(rows)):
        rows[term] = 0
    for entry in range(steps.starts[step], steps.starts[step + 1]):
        word, shift = words[steps.sites[entry] >> 5], 2 * (steps.sites[entry] & 31)
        if steps.kinds[step] == ROTATION:
            phases = _PHASE_BITS[steps.axes[entry]]
            for term in range(len(rows)):
                rows[term] = rows[term] + (phases >> 2 * (word[term] >> shift & 3)) & 3
        else:
            place = 2 * (entry - steps.starts[step])
            for term in range(len(rows)):
                rows[term] |= (word[term] >> shift & 3) << place


@subroutine
def _mix(branches: Branches, step: int, terms: Terms, count: int) -> None:
    steps = branches.steps
    for term in range(count):
        fidelity, error, clash = 1.0, steps.offsets[step], False
        for entry in range(steps.starts[step], steps.starts[step + 1]):
            site, axis = steps.sites[entry], steps.axes[entry]
            if site >= 0:
                letter = terms.words[site >> 5, term] >> 2 * (site & 31) & 3
                clash ^= letter != 0 and letter != axis & 3
            if axis & LAST:
                fidelity -= 2 * clash * branches.values[error]
                error, clash = error + 1, False
        terms.scales[term] *= fidelity


@subroutine
def _apply_plain(branches: Branches, step: int, terms: Terms, rows: NDArray) -> None:
    steps, first = branches.steps, branches.firsts[step]
    if steps.kinds[step] == ROTATION:
        return
    begin, end = steps.starts[step], steps.starts[step + 1]
    factors, flips, changes = branches.factors[first:], branches.flips[first:], 0
    for row in range(1 << 2 * (end - begin)):
        changes |= flips[row] << 1 | (factors[row] != 1)
    for term in range(len(rows) if changes & 1 else 0):
        terms.scales[term] *= factors[np.uint32(rows[term])]
    for k in range(end - begin):
        word, shift = terms.words[steps.sites[begin + k] >> 5], 2 * (steps.sites[begin + k] & 31)
        for term in range(len(rows) if changes >> 1 + 2 * k & 3 else 0):
            word[term] ^= (flips[np.uint32(rows[term])] >> 2 * k & 3) << shift


@subroutine
def _list_changes(steps: Steps, step: int, changes: NDArray) -> None:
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
def _group(leaders: NDArray, words: NDArray, space: Workspace, found: int) -> None:
    """Move the active terms to their leaders' rows, and find the first that each then equals."""
    rows, active, heads, keys = space.rows, space.active, space.heads, space.keys
    table, bits = space.table, 1
    for k in range(found):
        keys[k] = 0
    for word in range(len(words)):
        for k in range(found):
            term, row = _at(active[k]), _at(rows[k])
            words[word, term] ^= space.changes[_at(rows[k] ^ leaders[row]), word]
            mixed = (keys[k] ^ words[word, term]) * MIXER
            keys[k] = mixed ^ (mixed >> 32 & 0xFFFF_FFFF)
    while 1 << bits < 4 * found and 2 << bits <= len(table):
        bits += 1
    for place in range(1 << bits):
        table[place] = -1
    for k in range(found):
        place = keys[k] * MIXER >> 64 - bits & (1 << bits) - 1
        heads[k] = k
        while table[_at(place)] >= 0:
            head = table[_at(place)]
            differs = keys[_at(head)] ^ keys[k]
            for word in range(0 if differs else len(words)):
                differs |= words[word, _at(active[_at(head)])] ^ words[word, _at(active[k])]
            if not differs:
                heads[k] = head
                break
            place = place + 1 & (1 << bits) - 1
        table[_at(place)] = heads[k]


@subroutine
def _feed(
    branches: Branches,
    first: int,
    terms: Terms,
    tape: Tape,
    space: Workspace,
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
        links[k, 0], links[k, 1] = terms.nodes[_at(space.active[k])], row
        links[k, 2], scales[k] = targets[_at(head)], terms.scales[_at(space.active[k])]
        cursor += (head == k) * (starts[_at(row + 1)] - starts[_at(row)])
    fresh = nodes[counts[NODES] : cursor]
    for node in range(len(fresh)):
        fresh[node, 0] = fresh[node, 1] = 0.0
    for k in range(found):
        source, row, target = _at(links[k, 0]), links[k, 1], links[k, 2]
        coefficient, magnitude = scales[k] * nodes[source, 0], abs(scales[k]) * nodes[source, 1]
        for j in range(starts[_at(row + 1)] - starts[_at(row)]):
            node, branch = _at(target + j), _at(starts[_at(row)] + j)
            nodes[node, 0] += weights[branch] * coefficient
            largest = max(abs(weights[branch]) * magnitude, slopes[branch] * abs(coefficient))
            nodes[node, 1] = max(nodes[node, 1], largest)
    counts[NODES], counts[RECORDS] = cursor, counts[RECORDS] + found


@subroutine
def _emit(
    branches: Branches,
    first: int,
    terms: Terms,
    nodes: NDArray,
    space: Workspace,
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
        space.heads[_at(groups)], is_head = k, space.heads[k] == k
        groups += is_head
    for group in range(groups):
        k = _at(space.heads[group])
        row, target = _at(space.rows[k]), space.keys[k]
        for j in range(starts[row + _at(1)] - starts[row]):
            node = _at(target + j)
            magnitude = nodes[node, 1] = max(abs(nodes[node, 0]), nodes[node, 1])
            kept = (magnitude >= cutoff) & (magnitude > 0)
            parents[_at(born)], terms.nodes[_at(count + born)] = space.active[k], node
            changes[_at(born)] = branches.columns[_at(starts[row] + j)] ^ leaders[row]
            squares += (not kept) * magnitude**2
            born += kept
    for word in range(len(terms.words)):
        old, new = terms.words[word], terms.words[word][count:]
        for k in range(born):
            new[k] = old[_at(parents[k])] ^ space.changes[_at(changes[k]), word]
    # The active terms are listed in order, so the last terms fill the first holes.
    left, moved = count + born - found, min(born, found)
    for k in range(born):
        terms.scales[_at(count + k)] = 1.0
    sources, last, hole = parents, count + born - 1, found - 1
    for k in range(moved):
        sources[k] = last - k
    last -= moved
    while moved < found and space.active[moved] < left:
        while space.active[hole] == last:
            hole, last = hole - 1, last - 1
        sources[moved], moved, last = last, moved + 1, last - 1
    for k in range(moved):
        source, target = _at(sources[k]), _at(space.active[k])
        terms.nodes[target], terms.scales[target] = terms.nodes[source], terms.scales[source]
        for word in range(len(terms.words)):
            terms.words[word, target] = terms.words[word, source]
    counts[TERMS] = left
    return squares
