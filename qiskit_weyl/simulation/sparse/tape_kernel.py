"""Kernels of the sparse propagation that records a tape, and of the tape's replay."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.steps import LAST, MIXTURE, PHASES, ROTATION
from qiskit_weyl.simulation.runtime.bits import lowest_bit
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sparse.branches import BranchTable
from qiskit_weyl.simulation.sparse.tape_merging import (
    NODES,
    RECORDS,
    TERMS,
    Tape,
    TapedTerms,
    TapeWorkspace,
    at,
    emit_terms,
    feed_nodes,
    group_terms,
    list_changes,
)

#: The items of ``totals``.
DROPPED_SQUARES, WORK = range(2)

_PHASE_BITS = (PHASES << 2 * np.arange(4)).sum(axis=1)


@kernel
def advance(
    branches: BranchTable,
    terms: TapedTerms,
    tape: Tape,
    space: TapeWorkspace,
    counts: NDArray,
    totals: NDArray,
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
        if totals[WORK] > budget:
            return step, 0
        count, first = counts[TERMS], branches.firsts[step]
        rows, active = space.rows[:count], space.active
        if steps.kinds[step] == MIXTURE:
            _mix(branches, step, terms, count)
            totals[WORK] += costs.TAPE_TERM * count * (steps.starts[step + 1] - steps.starts[step])
            continue
        _read_rows(branches, step, terms.words, rows)
        listed = _list_changing(branches, step, rows, active)
        plain, starts, found, needed = branches.plain[first:], branches.starts[first:], 0, 0
        for k in range(listed):
            rows[k] = row = rows[at(active[k])]
            found += not plain[at(row)]
            needed += (not plain[at(row)]) * max(starts[at(row + 1)] - starts[at(row)], 1)
        if count + needed > size or counts[NODES] + needed > len(tape.nodes):
            return step, needed
        if counts[RECORDS] + found > len(tape.scales):
            return step, needed
        if found < listed:
            _apply_plain(branches, step, terms, space, listed)
        if found:
            list_changes(steps, step, space.changes)
            group_terms(branches.leaders[first:], terms.words, space, found)
            feed_nodes(branches, first, terms, tape, space, found, counts)
            totals[DROPPED_SQUARES] += emit_terms(
                branches, first, terms, tape.nodes, space, found, counts, cutoff
            )
        totals[WORK] += costs.TAPE_STEP + costs.TAPE_TERM * count + costs.TAPE_BRANCH * needed
    return span[1], 0


@kernel
def replay(branches: BranchTable, tape: Tape, records: int, by_branch: NDArray) -> None:
    """Pass the nodes' adjoints back along the tape, and find the derivative by each factor."""
    nodes, starts, weights = tape.nodes, branches.starts, branches.weights
    for record in range(records - 1, -1, -1):
        source, row = at(tape.links[at(record), 0]), tape.links[at(record), 1]
        target, scale = tape.links[at(record), 2], tape.scales[at(record)]
        coefficient, adjoint = scale * nodes[source, 0], 0.0
        for j in range(starts[at(row + 1)] - starts[at(row)]):
            node, branch = at(target + j), at(starts[at(row)] + j)
            adjoint += weights[branch] * nodes[node, 1]
            by_branch[branch] += coefficient * nodes[node, 1]
        nodes[source, 1] = scale * adjoint


@subroutine
def _read_rows(branches: BranchTable, step: int, words: NDArray, rows: NDArray) -> None:
    """Write each term's row in a step, as :mod:`.branches` defines it."""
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
def _mix(branches: BranchTable, step: int, terms: TapedTerms, count: int) -> None:
    """Multiply each term by its fidelity 1 − 2 Σ p, over the errors it anticommutes with."""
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
def _list_changing(branches: BranchTable, step: int, rows: NDArray, listed: NDArray) -> int:
    """List the terms that a step may change, and count them. In a wide circuit those are few."""
    steps, first, changing, count = branches.steps, branches.firsts[step], 0, 0
    width = 1 if steps.kinds[step] == ROTATION else steps.starts[step + 1] - steps.starts[step]
    for row in range(1 << 2 * width):
        idle = branches.factors[first + row] == 1 and branches.flips[first + row] == 0
        changing |= int(not (idle and branches.plain[first + row])) << (row & 63)
    for start in range(0, len(rows), 64):
        bits, some = 0, rows[start : start + 64]
        for k in range(len(some)):
            bits |= (changing >> (some[k] & 63) & 1) << k
        while bits:
            listed[at(count)] = start + lowest_bit(bits)
            count, bits = count + 1, bits & bits - 1
    return count


@subroutine
def _apply_plain(
    branches: BranchTable, step: int, terms: TapedTerms, space: TapeWorkspace, listed: int
) -> None:
    """Scale and relabel the listed terms in plain rows, and take them off the list."""
    steps, first, rows, active = branches.steps, branches.firsts[step], space.rows, space.active
    factors, flips, plain = branches.factors[first:], branches.flips[first:], branches.plain[first:]
    for entry in range(steps.starts[step], steps.starts[step + 1]):
        word, shift = terms.words[steps.sites[entry] >> 5], 2 * (steps.sites[entry] & 31)
        place = 2 * (entry - steps.starts[step])
        for k in range(listed):
            word[at(active[k])] ^= (flips[at(rows[k])] >> place & 3) << shift
    kept = 0
    for k in range(listed):
        term, row = active[k], rows[k]
        terms.scales[at(term)] *= factors[at(row)]
        active[at(kept)], rows[at(kept)] = term, row
        kept += not plain[at(row)]
