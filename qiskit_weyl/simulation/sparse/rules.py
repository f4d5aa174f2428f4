"""A bound cone, analysed once for the sparse engine.

Wires are given *slots* in packed strings, and a slot is reused once its wire has ended. A table's
rows fall into *components*, which share no column. Only strings in one component can merge.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.schedule import lifetimes
from qiskit_weyl.simulation.program.steps import MIXTURE, ROTATION, STATE, TABLE, Steps
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

#: A kind of step that only this engine knows: a table on one or two sites that turns each string
#: into one string, so that nothing is created or merged.
MONOMIAL = 5

#: The fields of a row: its role; its place among its component's rows; and the component, as its
#: first row, its numbers of rows and columns, and where the lists of both begin in ``members``.
ROLE, PLACE, LEADER, HEIGHT, BREADTH, MEMBERS = range(6)
#: The roles. An idle row is left alone. A sink is idle too, but other rows can add to it.
IDLE, SINK, SOURCE = range(3)

#: The functions of a letter that a step may leave unchanged, as bits: x, z, x XOR z, and x OR z.
KEEPS_X, KEEPS_Z, KEEPS_PARITY, KEEPS_SUPPORT = 1, 2, 4, 8
_FEATURES = np.array([0, 1 + 4 + 8, 2 + 4 + 8, 1 + 2 + 8])
# How many analysed tables are remembered. It is a prime, as their offsets are taken modulo it.
_REMEMBERED = 61


class Rules(NamedTuple):
    """What the sparse kernel needs to know about each step.

    Attributes:
        steps: The steps, on slots.
        values: The program's values.
        firsts: Where each step's rows begin in ``rows`` and ``factors``.
        rows: The fields of each row.
        members: The rows and then the columns of each component.
        factors: The entry of each row of a monomial step.
        flips: For a monomial step, four bits for each row: the row XOR its column.
        shapes: For each step, the most rows and the most columns of a component, at least 2.
        keeps: For each entry of a step, the ``KEEPS`` bits.
    """

    steps: Steps
    values: NDArray[np.float64]
    firsts: NDArray[np.int64]
    rows: NDArray[np.int32]
    members: NDArray[np.int32]
    factors: NDArray[np.float64]
    flips: NDArray[np.int64]
    shapes: NDArray[np.int64]
    keeps: NDArray[np.int64]


def on_slots(steps: Steps, inputs: int) -> Steps:
    """Renumber wires to slots. The first ``inputs`` wires keep their numbers."""
    first, last = lifetimes(steps)
    slots = np.append(np.arange(steps.num_sites), -1)
    count = inputs
    ended = np.argsort(last, kind="stable").tolist()[::-1]
    ends, free = last.tolist(), []
    born = inputs + np.argsort(first[inputs:], kind="stable")
    for wire, step in zip(born.tolist(), first[born].tolist(), strict=True):
        while ends[ended[-1]] < step:
            free.append(slots[ended.pop()])
        slots[wire] = free.pop() if free else count
        count = max(count, int(slots[wire]) + 1)
    return steps._replace(sites=slots[steps.sites], num_sites=count)


def analyse(steps: Steps, values: NDArray) -> Rules:
    """Analyse steps, already on slots, for these values."""
    is_table = (steps.kinds == TABLE) | (steps.kinds == STATE)
    sizes = is_table * 4 ** (np.diff(steps.starts) * is_table)
    firsts = np.concatenate(([0], sizes.cumsum()))
    rules = Rules(
        steps._replace(kinds=steps.kinds.copy()),
        values,
        firsts,
        np.zeros((firsts[-1], 6), dtype=np.int32),
        np.zeros(2 * firsts[-1], dtype=np.int32),
        np.zeros(firsts[-1]),
        np.zeros(len(sizes), dtype=np.int64),
        np.full((len(sizes), 2), 2),
        np.full(len(steps.sites), 15),
    )
    labels = np.empty((2, sizes.max(initial=1)), dtype=np.int64)
    _analyse(rules, labels, np.full(_REMEMBERED, -1))
    return rules


@kernel
def _analyse(rules: Rules, labels: NDArray, recent: NDArray) -> None:
    """Fill in the rules: the components of each table, and what each step leaves unchanged.

    ``recent`` is −1 at first, and then has steps whose tables may come again.
    """
    steps, closing = rules.steps, True
    for step in range(len(steps.kinds) - 1, -1, -1):
        begin, end = steps.starts[step], steps.starts[step + 1]
        closing &= steps.kinds[step] == STATE
        if steps.kinds[step] == ROTATION:
            for entry in range(begin, end):
                rules.keeps[entry] = 7 & ~_FEATURES[steps.axes[entry]]
        elif steps.kinds[step] != MIXTURE:
            other = recent[steps.offsets[step] % len(recent)]
            if other >= 0 and steps.offsets[other] == steps.offsets[step]:
                _copy_rule(rules, other, step)
                continue
            recent[steps.offsets[step] % len(recent)] = -1 if closing else step
            first, size = rules.firsts[step], rules.firsts[step + 1] - rules.firsts[step]
            table = rules.values[steps.offsets[step] :]
            _label_components(table, size, labels[0], labels[1])
            plain = _list_components(rules, first, table, size, labels[0], labels[1])
            # Nothing follows the last input states, so the strings they make equal need no merging.
            if (plain or closing) and size <= 16:
                steps.kinds[step] = MONOMIAL
            for row in range(size):
                rules.shapes[step, 0] = max(rules.shapes[step, 0], rules.rows[first + row, HEIGHT])
                rules.shapes[step, 1] = max(rules.shapes[step, 1], rules.rows[first + row, BREADTH])
                for column in range(size):
                    if table[row * size + column] != 0:
                        rules.factors[first + row] = table[row * size + column]
                        if steps.kinds[step] == MONOMIAL:
                            rules.flips[step] |= (row ^ column) << 4 * row
                        for k in range(end - begin):
                            changed = _FEATURES[row >> 2 * k & 3] ^ _FEATURES[column >> 2 * k & 3]
                            rules.keeps[begin + k] &= ~changed


@subroutine
def _copy_rule(rules: Rules, known: int, step: int) -> None:
    """Give a step the rule of another with the same table. They share their ``members``."""
    steps, source, target = rules.steps, rules.firsts[known], rules.firsts[step]
    rules.flips[step] = rules.flips[known]
    if steps.kinds[known] == MONOMIAL:
        steps.kinds[step] = MONOMIAL
    rules.shapes[step, 0], rules.shapes[step, 1] = rules.shapes[known, 0], rules.shapes[known, 1]
    for row in range(rules.firsts[step + 1] - target):
        rules.factors[target + row] = rules.factors[source + row]
        for field in range(MEMBERS + 1):
            rules.rows[target + row, field] = rules.rows[source + row, field]
    for k in range(steps.starts[step + 1] - steps.starts[step]):
        rules.keeps[steps.starts[step] + k] = rules.keeps[steps.starts[known] + k]


@subroutine
def _label_components(table: NDArray, size: int, rows: NDArray, columns: NDArray) -> None:
    """Label each row and column with the lowest row that it is connected to."""
    for index in range(size):
        rows[index], columns[index] = index, size
    changed = True
    while changed:
        changed = False
        for row in range(size):
            for column in range(size):
                if table[row * size + column] != 0 and rows[row] != columns[column]:
                    rows[row] = columns[column] = min(rows[row], columns[column])
                    changed = True


@subroutine
def _list_components(
    rules: Rules, first: int, table: NDArray, size: int, rows: NDArray, columns: NDArray
) -> bool:
    """Fill in the rows' fields, and return whether every component is a single entry."""
    plain, cursor = True, 2 * first
    for leader in range(size):
        start, height = cursor, 0
        for labels in (rows, columns):
            height = cursor - start
            for index in range(size if rows[leader] == leader else 0):
                if labels[index] == leader:
                    rules.members[cursor] = index
                    cursor += 1
        breadth = cursor - start - height
        plain &= height == 0 or (height == 1 and breadth == 1)
        for place in range(height):
            row = rules.members[start + place]
            idle = table[row * size + row] == 1
            for column in range(size):
                idle &= column == row or table[row * size + column] == 0
            fields = rules.rows[first + row]
            fields[ROLE] = (IDLE if height == 1 else SINK) if idle else SOURCE
            fields[PLACE], fields[LEADER], fields[HEIGHT] = place, leader, height
            fields[BREADTH], fields[MEMBERS] = breadth, start
    return plain
