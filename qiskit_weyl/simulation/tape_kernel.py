"""Kernels of the sparse propagation that records a tape, and of the tape's replay.

A term's coefficient is its scale times the coefficient of its *node*. Plain rows change only the
string and the scale, and leave no trace. Any other row ends the term's node, and feeds new ones.

Beside its coefficient a node has a *magnitude*, about the largest of that coefficient and its
derivatives. Terms are dropped by their magnitude, so a term that is 0 but moves is kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.branches import Branches
from qiskit_weyl.simulation.jit import kernel, subroutine
from qiskit_weyl.simulation.program import LAST, MIXTURE, PHASES, ROTATION

#: The items of ``counts`` and of ``ledger``.
TERMS, RECORDS, NODES = range(3)
DROPPED_SQUARES, WORK = range(2)
#: The rows of scratch space for each term.
SCRATCH = 8

# In nominal nanoseconds, on the scale of the engines that find the value alone.
_PER_STEP, _PER_TERM, _PER_BRANCH = 100.0, 0.7, 5.0
_ODD = -0x61C8_8646_80B5_83EB
_PHASE_BITS = (PHASES << 2 * np.arange(4)).sum(axis=1)


class Terms(NamedTuple):
    """The terms' strings, stored by word, their scales and their nodes."""

    words: NDArray[np.int64]
    scales: NDArray[np.float64]
    nodes: NDArray[np.int32]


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
    scratch: NDArray,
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
        rows, active = scratch[:count], scratch[size : 2 * size]
        if steps.kinds[step] == MIXTURE:
            _mix(branches, step, terms, count)
            ledger[WORK] += _PER_TERM * count * (steps.starts[step + 1] - steps.starts[step])
            continue
        _read_rows(branches, step, terms.words, rows)
        plain, starts, found, needed = branches.plain[first:], branches.starts[first:], 0, 0
        for term in range(count):
            active[np.uint64(found)] = term
            found += not plain[np.uint32(rows[term])]
        for k in range(found):
            row = rows[active[k]]
            needed += max(starts[row + 1] - starts[row], 1)
        if count + needed > size or counts[NODES] + needed > len(tape.nodes):
            return step, needed
        if counts[RECORDS] + found > len(tape.scales):
            return step, needed
        if found < count:
            _apply_plain(branches, step, terms, rows)
        groups, holes = _merge(branches, step, terms, tape, scratch, found, counts)
        _emit(branches, step, terms, tape, scratch, (groups, holes), counts, ledger, cutoff)
        ledger[WORK] += _PER_STEP + _PER_TERM * count + _PER_BRANCH * needed
    return span[1], 0


@kernel
def replay(branches: Branches, tape: Tape, records: int, by_branch: NDArray) -> None:
    """Pass the nodes' adjoints back along the tape, and find the derivative by each factor."""
    nodes, starts, weights = tape.nodes, branches.starts, branches.weights
    for record in range(records - 1, -1, -1):
        source, row, target = tape.links[record, 0], tape.links[record, 1], tape.links[record, 2]
        coefficient, adjoint = tape.scales[record] * nodes[source, 0], 0.0
        for k in range(starts[row + 1] - starts[row]):
            adjoint += weights[starts[row] + k] * nodes[target + k, 1]
            by_branch[starts[row] + k] += coefficient * nodes[target + k, 1]
        nodes[source, 1] = tape.scales[record] * adjoint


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
def _flip(branches: Branches, step: int, words: NDArray, term: int, change: int) -> None:
    """Move a term from one row to another. ``change`` is the XOR of the two."""
    steps = branches.steps
    turns = steps.kinds[step] == ROTATION
    for entry in range(steps.starts[step], steps.starts[step + 1]):
        letter = (change >> 1) * steps.axes[entry] if turns else change & 3
        words[steps.sites[entry] >> 5, term] ^= letter << 2 * (steps.sites[entry] & 31)
        change >>= 0 if turns else 2


@subroutine
def _merge(
    branches: Branches,
    step: int,
    terms: Terms,
    tape: Tape,
    scratch: NDArray,
    found: int,
    counts: NDArray,
) -> tuple[int, int]:
    """Feed the active terms into new nodes, and record that.

    Terms that can merge form a group. Its first term is moved to the leader's row and points to
    the group's nodes, and the others become holes. Returns the numbers of groups and of holes.
    """
    size, words, nodes, first = len(terms.scales), terms.words, tape.nodes, branches.firsts[step]
    rows, active, holes, table = scratch, scratch[size:], scratch[2 * size :], scratch[4 * size :]
    bits, num_groups, num_holes = 1, 0, 0
    while 1 << bits < 2 * found:
        bits += 1
    for place in range(1 << bits):
        table[place] = -1
    for k in range(found):
        term = active[k]
        row, source, scale = first + rows[term], terms.nodes[term], terms.scales[term]
        _flip(branches, step, words, term, rows[term] ^ branches.leaders[row])
        place = 0
        for word in range(len(words)):
            place = (place ^ place >> 29 ^ words[word, term]) * _ODD
        place = ((place ^ place >> 32) * _ODD) >> 64 - bits & (1 << bits) - 1
        while table[place] >= 0:
            differs = 0
            for word in range(len(words)):
                differs |= words[word, table[place]] ^ words[word, term]
            if not differs:
                break
            place = place + 1 & (1 << bits) - 1
        begin, breadth = branches.starts[row], branches.starts[row + 1] - branches.starts[row]
        if table[place] < 0:
            table[place] = active[num_groups] = term
            terms.nodes[term] = target = counts[NODES]
            num_groups += 1
            counts[NODES] += breadth
            for node in range(target, target + breadth):
                nodes[node, 0] = nodes[node, 1] = 0.0
        else:
            holes[num_holes], target = term, terms.nodes[table[place]]
            num_holes += 1
        coefficient, magnitude = scale * nodes[source, 0], abs(scale) * nodes[source, 1]
        for j in range(breadth):
            weight, slope = branches.weights[begin + j], branches.moving[begin + j] * coefficient
            nodes[target + j, 0] += weight * coefficient
            nodes[target + j, 1] = max(nodes[target + j, 1], abs(weight) * magnitude, abs(slope))
        record = counts[RECORDS] + k
        tape.links[record, 0], tape.links[record, 1], tape.links[record, 2] = source, row, target
        tape.scales[record] = scale
    counts[RECORDS] += found
    return num_groups, num_holes


@subroutine
def _emit(
    branches: Branches,
    step: int,
    terms: Terms,
    tape: Tape,
    scratch: NDArray,
    merged: tuple[int, int],
    counts: NDArray,
    ledger: NDArray,
    cutoff: float,
) -> None:
    """Make a term of each new node that is large enough, and close the holes that are left."""
    size, words, nodes, count = len(terms.scales), terms.words, tape.nodes, counts[TERMS]
    rows, groups, holes, num_holes = scratch, scratch[size:], scratch[2 * size :], merged[1]
    for group in range(merged[0]):
        term, row = groups[group], branches.firsts[step] + rows[groups[group]]
        target, column, placed = terms.nodes[term], branches.leaders[row], False
        for j in range(branches.starts[row + 1] - branches.starts[row]):
            magnitude = nodes[target + j, 1] = max(abs(nodes[target + j, 0]), nodes[target + j, 1])
            if magnitude < cutoff or magnitude == 0:
                ledger[DROPPED_SQUARES] += magnitude**2
                continue
            if placed:
                sibling, term = term, holes[num_holes - 1] if num_holes else count
                count, num_holes = count + (num_holes == 0), max(num_holes - 1, 0)
                for word in range(len(words)):
                    words[word, term] = words[word, sibling]
            own = branches.columns[branches.starts[row] + j]
            _flip(branches, step, words, term, column ^ own)
            terms.nodes[term], terms.scales[term], column, placed = target + j, 1.0, own, True
        if not placed:
            holes[num_holes] = term
            num_holes += 1
    counts[TERMS] = _close_holes(terms, count, holes[:num_holes])


@subroutine
def _close_holes(terms: Terms, count: int, holes: NDArray) -> int:
    for k in range(len(holes)):
        terms.nodes[holes[k]] = -1
    left = count - len(holes)
    for k in range(len(holes)):
        if holes[k] < left:
            count -= 1
            while terms.nodes[count] < 0:
                count -= 1
            terms.nodes[holes[k]], terms.scales[holes[k]] = terms.nodes[count], terms.scales[count]
            for word in range(len(terms.words)):
                terms.words[word, holes[k]] = terms.words[word, count]
    return left
