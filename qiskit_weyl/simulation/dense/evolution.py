"""Continuous evolutions in a program: their terms, and their action on a dense qubit vector."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Local, apply_exponential
from qiskit_weyl.algebra.transfer import row_norm
from qiskit_weyl.simulation.dense.kernel import OPEN, TILE, close_wire, locate_tile
from qiskit_weyl.simulation.program.steps import EVOLUTION, LAST, Steps
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.jit import kernel

#: The vectors that the series holds at once.
VECTORS = 5


def evolution_terms(steps: Steps, step: int, values: NDArray, letters: int) -> list[Local]:
    """Return the local generators of an evolution step, as views of ``values``."""
    entries = slice(steps.starts[step], steps.starts[step + 1])
    ends = np.flatnonzero(steps.axes[entries] & LAST) + 1
    terms, offset = [], int(steps.offsets[step])
    for sites in np.split(steps.sites[entries], ends[:-1]):
        size = letters ** len(sites)
        terms.append(Local(tuple(sites.tolist()), values[offset:][: size**2].reshape(size, size)))
        offset += size**2
    return terms


def series_entries(steps: Steps, widths: NDArray) -> float:
    """Return about how many entries of a dense vector the evolutions among some steps pass over.

    A term's norm is at most 2, and the series needs some 1.5 products for each unit of norm.
    """
    total = 0.0
    for step in np.flatnonzero(steps.kinds == EVOLUTION).tolist():
        terms = np.count_nonzero(steps.axes[steps.starts[step] : steps.starts[step + 1]] & LAST)
        total += (10 + 3 * terms) * (terms + VECTORS) * 4.0 ** min(widths[step], 400) / 2
    return total


def apply_evolution(
    steps: Steps,
    step: int,
    values: NDArray,
    closings: NDArray,
    vector: NDArray,
    digits: NDArray,
    control: Control,
) -> None:
    """Apply an evolution and open and close its wires, as :func:`.evolve` does other steps."""
    terms, before = evolution_terms(steps, step, values, 4), 4 ** digits[-1]
    for wire in {wire: None for term in terms for wire in term.sites if digits[wire] < 0}:
        digits[wire] = digits[-1]
        digits[-1] += 1
    alive = vector[: 4 ** digits[-1]]
    alive[before:] = 0
    sparse = [(np.array(s), np.argwhere(m).copy(), m[m != 0]) for s, m in terms]
    bases = np.empty(TILE + max(len(term.array) for term in terms), dtype=np.int64)

    def multiply(source: NDArray) -> NDArray:
        control.check()
        target = np.zeros_like(source)
        for wires, places, entries in sparse:
            _add_product(wires, places, entries, digits, bases, source, target)
        return target

    alive[:] = apply_exponential(multiply, sum(row_norm(term.array) for term in terms), alive)
    entries = slice(steps.starts[step], steps.starts[step + 1])
    _close_wires(steps.sites[entries], closings[entries], vector, digits)


@kernel
def _close_wires(wires: NDArray, closings: NDArray, vector: NDArray, digits: NDArray) -> None:
    for k in range(len(wires)):
        if closings[k] != OPEN:
            close_wire(wires[k], closings[k], vector, digits)


@kernel
def _add_product(
    wires: NDArray,
    places: NDArray,
    entries: NDArray,
    digits: NDArray,
    bases: NDArray,
    source: NDArray,
    target: NDArray,
) -> None:
    """Add to ``target`` a sparse table, with (row, column) in ``places``, times ``source``."""
    others = len(source) >> 2 * len(wires)
    count = min(others, TILE)
    for start in range(0, others, count):
        locate_tile(wires, digits, start, count, bases)
        for index in range(len(entries)):
            row, column = bases[TILE + places[index, 0]], bases[TILE + places[index, 1]]
            entry = entries[index]
            for k in range(count):
                target[np.uint64(row + bases[k])] += entry * source[np.uint64(column + bases[k])]
