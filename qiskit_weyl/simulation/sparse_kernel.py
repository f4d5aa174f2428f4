"""The sparse engine's kernel: it takes one block of strings through a range of steps.

A block has a column for each string. Its rows are the packed words, 32 slots in each, and last the
coefficient's bits. A step reads one or two rows to find the strings that it acts on, and hashes
only those. The last column is a dummy whose coefficient is zero: it stands in for absent strings,
so that the inner loops need no branches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.bits import lowest_bit, pick, popcount, product_phase, swap_xz
from qiskit_weyl.simulation.jit import kernel, subroutine
from qiskit_weyl.simulation.program import LAST, MIXTURE, ROTATION
from qiskit_weyl.simulation.sparse_rules import (
    BREADTH,
    HEIGHT,
    LEADER,
    MEMBERS,
    MONOMIAL,
    PLACE,
    ROLE,
    SINK,
    SOURCE,
    Rules,
)

#: The items of a ledger, which are described in :class:`.Propagation`.
DROPPED, DROPPED_SQUARES, SHAVED, WORK = range(4)
#: An odd constant with well-mixed bits: 2⁶⁴ over the golden ratio.
MIXER = -0x61C8_8646_80B5_83EB
#: The number of rows of ``Workspace.lists``, which are named below.
NUM_LISTS = 8
_ACTIVE, _ROWS, _HASHES, _HEADS, _HOLES, _PARENTS, _COLUMNS, _SUMS = range(NUM_LISTS)
# A sum this much smaller than its parts is a cancellation with rounding error, and so zero.
_CANCELLED = 1e-14
_PER_STEP, _PER_STRING, _PER_ACTIVE = 30.0, 0.2, 12.0


class Workspace(NamedTuple):
    """A block with room to grow, and scratch space in proportion.

    Attributes:
        block: The strings.
        coefficients: The block's last row, as floats.
        lists: Rows of integers, each as long as the block.
        numbers: The last of those rows, as floats.
        table: A hash table of groups, four times as long as the block.
        groups: The member strings of each group, as long as the table.
        masks: Three rows with an item for each word: a superset of the bits in use, and scratch.
    """

    block: NDArray[np.int64]
    coefficients: NDArray[np.float64]
    lists: NDArray[np.int64]
    numbers: NDArray[np.float64]
    table: NDArray[np.int32]
    groups: NDArray[np.int32]
    masks: NDArray[np.int64]


@kernel
def advance(
    rules: Rules,
    space: Workspace,
    count: int,
    span: tuple[int, int],
    cutoff: float,
    ledger: NDArray,
    budget: float,
    wide: bool | None,
) -> tuple[int, int, int]:
    """Apply the steps in ``range(*span)`` to the first ``count`` strings.

    Stops early when the ledger's work passes ``budget``, or before a step that might not fit.
    ``wide`` is None if there is no rotation or mixture, whose code is then not compiled.

    Returns:
        The new count, the next step, and the columns that this step needs (0 if it fits).
    """
    steps, occupied = rules.steps, space.masks[0]
    space.coefficients[-1] = 0.0
    for word in range(len(occupied)):
        bits, row = 0, space.block[word]
        for string in range(count):
            bits |= row[string]
        occupied[word] = bits
    for step in range(span[0], span[1]):
        if ledger[WORK] > budget:
            return count, step, 0
        begin, end = steps.starts[step], steps.starts[step + 1]
        slots, kind = steps.sites[begin:end], steps.kinds[step]
        first, last = rules.firsts[step], rules.firsts[step + 1]
        rows, numbers = rules.rows[first:last], rules.values[steps.offsets[step] :]
        ledger[WORK] += _PER_STEP
        if _passes_by(occupied, slots, rows):
            continue
        ledger[WORK] += _PER_STRING * count * len(slots)
        if kind == MONOMIAL:
            _permute(space, count, slots, rules.flips[step], rules.factors[first:last])
            continue
        sources = active = np.int64(0)
        if len(rows):
            sources, active = _find_rows(space, count, slots, rows)
        elif wide is not None:
            if kind == MIXTURE:
                _mix(space, count, slots, steps.axes[begin:end], numbers)
            else:
                sources = active = _find_anticommuting(space, count, slots, steps.axes[begin:end])
        if sources:
            height, breadth = rules.shapes[step, 0], rules.shapes[step, 1]
            needed = max(count + sources * (breadth - 1), sources * height // 4) + height + 2
            if needed > len(space.coefficients):
                return count, step, needed
            ledger[WORK] += _PER_ACTIVE * (active + sources * (height * breadth - 4) / 16)
            groups = _group(space, sources, active, rows, height)
            holes, born = _combine(
                space, groups, rows, rules.members, numbers, height, cutoff, ledger
            )
            count = _settle(space, count, holes, born, slots, kind == ROTATION)
    return count, span[1], 0


@subroutine
def _passes_by(occupied: NDArray, slots: NDArray, rows: NDArray) -> bool:
    """Return whether every string has the identity on the slots, and the step keeps it."""
    touched = 0
    for k in range(len(slots)):
        if slots[k] >= 0:
            touched |= occupied[slots[k] >> 5] >> 2 * (slots[k] & 31) & 3
    return not touched and (len(rows) == 0 or rows[0, ROLE] != SOURCE)


@subroutine
def _permute(space: Workspace, count: int, slots: NDArray, flips: int, factors: NDArray) -> None:
    """Apply a monomial step to every string."""
    low, high = space.block[slots[0] >> 5], space.block[slots[-1] >> 5]
    low_shift, high_shift = 2 * (slots[0] & 31), 2 * (slots[-1] & 31)
    coefficients, occupied = space.coefficients, space.masks[0]
    # A one-site table is treated as a two-site one whose second letter makes no difference.
    step = 4 if len(slots) == 2 else 0
    flips = flips if step else flips * 0x0001_0001_0001_0001
    a = factors[0], factors[1], factors[2], factors[3]
    b = factors[step], factors[step + 1], factors[step + 2], factors[step + 3]
    c = factors[2 * step], factors[2 * step + 1], factors[2 * step + 2], factors[2 * step + 3]
    d = factors[3 * step], factors[3 * step + 1], factors[3 * step + 2], factors[3 * step + 3]
    low_bits = high_bits = 0
    if slots[0] >> 5 == slots[-1] >> 5:
        for string in range(count):
            word = low[string]
            row = (word >> low_shift & 3) | (word >> high_shift & 3) << 2
            flip = flips >> 4 * row
            low[string] = word = word ^ (flip & 3) << low_shift ^ (flip >> 2 & 3) << high_shift
            coefficients[string] *= _factor(row, a, b, c, d)
            low_bits |= word
        high_bits = low_bits
    else:
        for string in range(count):
            row = (low[string] >> low_shift & 3) | (high[string] >> high_shift & 3) << 2
            flip = flips >> 4 * row
            low[string] = word = low[string] ^ (flip & 3) << low_shift
            high[string] = other = high[string] ^ (flip >> 2 & 3) << high_shift
            coefficients[string] *= _factor(row, a, b, c, d)
            low_bits |= word
            high_bits |= other
    occupied[slots[0] >> 5], occupied[slots[-1] >> 5] = low_bits, high_bits


@subroutine
def _factor(row: int, a: tuple, b: tuple, c: tuple, d: tuple) -> float:
    x, z = row & 1, row & 2
    return pick(row & 4, row & 8, (pick(x, z, a), pick(x, z, b), pick(x, z, c), pick(x, z, d)))


@subroutine
def _parities(space: Workspace, count: int, slots: NDArray, axes: NDArray) -> bool:
    """Pack a Pauli into ``masks[1]``, and mark in ``_HASHES`` the strings it anticommutes with.

    Returns False, and marks nothing, if it is plain that there are none.
    """
    pauli, parities, found = space.masks[1], space.lists[_HASHES], False
    for word in range(len(pauli)):
        pauli[word] = 0
    for k in range(len(slots)):
        if slots[k] >= 0:
            pauli[slots[k] >> 5] |= (axes[k] & 3) << 2 * (slots[k] & 31)
    for word in range(len(pauli)):
        mask, row, earlier = swap_xz(pauli[word]), space.block[word], np.int64(found)
        if mask & space.masks[0, word]:
            for string in range(count):
                parities[string] = (parities[string] & earlier) ^ (popcount(row[string] & mask) & 1)
            found = True
    return found


@subroutine
def _mix(space: Workspace, count: int, slots: NDArray, axes: NDArray, weights: NDArray) -> None:
    factors, parities = space.numbers, space.lists[_HASHES]
    for string in range(count):
        factors[string] = 1.0
    begin, error = 0, 0
    for end in range(1, len(slots) + 1):
        if axes[end - 1] & LAST:
            loss = 2 * weights[error]
            for string in range(count * _parities(space, count, slots[begin:end], axes[begin:end])):
                factors[string] -= loss if parities[string] else 0.0
            begin, error = end, error + 1
    for string in range(count):
        space.coefficients[string] *= factors[string]


@subroutine
def _find_anticommuting(space: Workspace, count: int, slots: NDArray, axes: NDArray) -> int:
    """List the strings that a rotation moves. Of P and G·P, row 0 is the one with G·P = +iP′."""
    active, rows, found = space.lists[_ACTIVE], space.lists[_ROWS], 0
    for string in range(count * _parities(space, count, slots, axes)):
        active[found] = string
        found += space.lists[_HASHES, string]
    for k in range(found):
        rows[k] = 0
    for word in range(space.masks.shape[1]):
        pauli, words = space.masks[1, word], space.block[word]
        for k in range(found if pauli else 0):
            rows[k] += product_phase(pauli, words[np.uint64(active[k])])
        space.masks[2, word] = -1
    for k in range(found):
        rows[k] = rows[k] >> 1 & 1
    return found


@subroutine
def _find_rows(space: Workspace, count: int, slots: NDArray, rows: NDArray) -> tuple[int, int]:
    """List the strings in a table's source rows, then those in its sinks. Return both counts."""
    active, letters = space.lists[_ACTIVE], space.lists[_ROWS]
    low, high = space.block[slots[0] >> 5], space.block[slots[-1] >> 5]
    low_shift, high_shift = 2 * (slots[0] & 31), 2 * (slots[-1] & 31)
    second = 3 if len(slots) == 2 else 0
    sources = found = 0
    for role in (SOURCE, SINK):
        truth = 0
        for row in range(len(rows)):
            truth |= (rows[row, ROLE] == role) << (row & 15)
        for start in range(0, count if truth and (found or role == SOURCE) else 0, 64):
            bits, size = 0, min(64, count - start)
            a, b = low[start : start + size], high[start : start + size]
            if len(slots) <= 2:
                for k in range(size):
                    row = (a[k] >> low_shift & 3) | (b[k] >> high_shift & second) << 2
                    bits |= (truth >> row & 1) << k
            else:
                for k in range(size):
                    bits |= (rows[_row_of(space.block, slots, start + k), ROLE] == role) << k
            while bits:
                active[found] = start + lowest_bit(bits)
                found += 1
                bits &= bits - 1
        if role == SOURCE:
            sources = found
    for word in range(space.masks.shape[1]):
        space.masks[1, word], space.masks[2, word] = 0, -1
    for site in range(len(slots)):
        words, shift = space.block[slots[site] >> 5], 2 * (slots[site] & 31)
        space.masks[2, slots[site] >> 5] &= ~(3 << shift)
        earlier = (1 << 2 * site) - 1
        for k in range(found):
            letter = words[np.uint64(active[k])] >> shift & 3
            letters[k] = (letters[k] & earlier) | letter << 2 * site
    return sources, found


@subroutine
def _row_of(block: NDArray, slots: NDArray, string: int) -> int:
    row = 0
    for k in range(len(slots)):
        row |= (block[slots[k] >> 5, string] >> 2 * (slots[k] & 31) & 3) << 2 * k
    return row


@subroutine
def _group(space: Workspace, sources: int, count: int, rows: NDArray, height: int) -> int:
    """Collect the listed strings that can merge into groups, and return the number of groups.

    A string's key is its component and its words, under the mask in ``masks[2]``, after row 1 of
    a rotation has been multiplied by the Pauli in ``masks[1]``. Sinks only join existing groups.
    """
    block, lists, table, members = space.block, space.lists, space.table, space.groups
    active, letters, hashes, heads = lists[_ACTIVE], lists[_ROWS], lists[_HASHES], lists[_HEADS]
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
def _combine(
    space: Workspace,
    groups: int,
    rows: NDArray,
    components: NDArray,
    table: NDArray,
    height: int,
    cutoff: float,
    ledger: NDArray,
) -> tuple[int, int]:
    """Multiply each group by its component. Return the numbers of holes and of new strings.

    An output overwrites the member that has the same letters, if there is one. Otherwise it is
    listed as new, with a parent to copy and the letters that tell the two apart.
    """
    lists, coefficients, members = space.lists, space.coefficients, space.groups
    active, letters, heads = lists[_ACTIVE], lists[_ROWS], lists[_HEADS]
    inputs, size = space.numbers[len(space.numbers) - height :], len(rows)
    tally = np.int64(0), np.int64(0), 0.0, 0.0, 0.0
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
            tally = _emit(space, tally, output, own[0], parent, cutoff)
            output = b * x + d * y, abs(b * x), mass, second == second_out, row ^ second_out
            tally = _emit(space, tally, output, own[1], parent, cutoff)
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
            tally = _emit(space, tally, output, string, parent, cutoff)
    ledger[DROPPED] += tally[2]
    ledger[DROPPED_SQUARES] += tally[3]
    ledger[SHAVED] += tally[4]
    return tally[0], tally[1]


@subroutine
def _emit(
    space: Workspace, tally: tuple, output: tuple, string: int, parent: int, cutoff: float
) -> tuple:
    """Store, list or drop one output of a group, whose place holds ``string``. No branches."""
    holes, born, dropped, squares, shaved = tally
    value, parts, mass, same_letters, flips = output
    magnitude = abs(value) if abs(value) > _CANCELLED * parts else 0.0
    keep = (magnitude >= cutoff) & (magnitude > 0)
    lost = 0.0 if keep else magnitude
    present = string != len(space.coefficients) - 1
    stays = present & keep & same_letters
    space.coefficients[np.uint64(string)] = value if stays else 0.0
    space.lists[_HOLES, np.uint64(holes)] = string
    new = np.uint64(born)
    space.lists[_PARENTS, new], space.lists[_COLUMNS, new], space.numbers[new] = (
        parent,
        flips,
        value,
    )
    holes, born = holes + (present & ~stays), born + (keep & ~stays)
    return holes, born, dropped + lost, squares + lost * lost, shaved + lost * mass


@subroutine
def _settle(
    space: Workspace, count: int, num_holes: int, born: int, slots: NDArray, rotation: bool
) -> int:
    """Write the new strings into the holes and after the end, close the holes left, and count."""
    block, lists = space.block, space.lists
    holes, parents, columns, copies = lists[_HOLES], lists[_PARENTS], lists[_COLUMNS], lists[_ROWS]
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
