"""Light cones of qubit programs.

A cone follows the *set of letters* that each site can hold. A step that does nothing to any of
them is left out, so commuting gates do not widen the cone, in whatever order they are written.

The cone is a program of its own, on *wires*: a wire is a stretch of a site during which it can
differ from the identity. The first wires are the sites of the strings that the cone starts from.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import ROUNDING
from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    LAST,
    MIXTURE,
    ROTATION,
    Program,
    Steps,
    Strings,
    take_steps,
)
from qiskit_weyl.simulation.runtime.bits import lowest_bit
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

_IDENTITY_ONLY = 1
# How many images of tables a trace remembers. It is a prime, as keys are taken modulo it.
_REMEMBERED = 127


class Cone(NamedTuple):
    """The steps that some strings meet.

    Attributes:
        steps: Those steps, on wires. They use the values of the whole program.
        strings: The strings, on wires.
        inputs: The number of wires on which the strings begin.
        reach: The sites that can differ from the identity at some point, with repeats.
        indices: The place of each of its steps in the whole program.
    """

    steps: Steps
    strings: Strings
    inputs: int
    reach: NDArray[np.int64]
    indices: NDArray[np.int64]


class ConeTracer:
    """Traces cones through one program, in a time that grows with the cone alone."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._reach: dict[tuple[int, int], int] = {}

    def trace(self, strings: Strings) -> Cone:
        """Return the cone of a list of strings."""
        steps = self._program.steps
        wires: NDArray
        if strings.size == 1:
            support, wires = strings.sites, np.arange(len(strings.sites))
            sets = 1 << strings.letters.astype(np.int64)
        else:
            support, wires, counts = np.unique(
                strings.sites, return_inverse=True, return_counts=True
            )
            sets = (counts < strings.size) * _IDENTITY_ONLY
            np.bitwise_or.at(sets, wires, 1 << strings.letters.astype(np.int64))
        kept, sites, reach, count = _trace(steps, self._program.values, *self._links, support, sets)
        on_wires = take_steps(steps, kept)._replace(sites=sites, num_sites=count)
        return Cone(on_wires, strings._replace(sites=wires), len(support), reach, kept)

    def group(self, strings: Strings) -> dict[int, list[int]]:
        """Group strings whose cones cover the same sites. A key has one bit for each site."""
        groups: dict[int, list[int]] = {}
        pairs = list(zip(strings.sites.tolist(), strings.letters.tolist(), strict=True))
        starts = strings.starts.tolist()
        for index in range(strings.size):
            mask = 0
            for pair in pairs[starts[index] : starts[index + 1]]:
                mask |= self._reach.get(pair) or self._letter_reach(*pair)
            groups.setdefault(mask, []).append(index)
        return groups

    def _letter_reach(self, site: int, letter: int) -> int:
        program = self._program
        start = np.array([site]), np.array([1 << letter])
        reach = _trace(program.steps, program.values, *self._links, *start)[2]
        self._reach[site, letter] = sum(1 << reached for reached in set(reach.tolist()))
        return self._reach[site, letter]

    @cached_property
    def _links(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The first step on each site, and for each entry the next step on its site, or −1."""
        steps = self._program.steps
        step_of = np.repeat(np.arange(len(steps.kinds)), np.diff(steps.starts))
        order = np.argsort(steps.sites, kind="stable")
        sites, ordered = steps.sites[order], step_of[order]
        following = np.full(len(order), -1)
        following[order[:-1]] = np.where(sites[1:] == sites[:-1], ordered[1:], -1)
        first = np.full(steps.num_sites, -1)
        touched, where = np.unique(sites, return_index=True)
        first[touched] = ordered[where]
        return first, following


@kernel
def _trace(
    steps: Steps,
    values: NDArray,
    first: NDArray,
    following: NDArray,
    support: NDArray,
    start: NDArray,
) -> tuple[NDArray, NDArray, NDArray, int]:
    """Return the steps kept, the wire of each of their entries, the reach and the wire count."""
    kinds, starts, sites, axes, _, num_sites = steps
    sets, wire = np.empty(num_sites, np.int64), np.empty(num_sites, np.int64)
    for site in range(num_sites):
        sets[site], wire[site] = _IDENTITY_ONLY, -1
    pending, known = np.zeros(len(kinds) // 64 + 1, np.int64), np.zeros(2 * _REMEMBERED, np.int64)
    kept, wires = np.empty(len(kinds), np.int64), np.empty(len(sites), np.int64)
    reach = np.empty(len(sites) + len(support), np.int64)
    num_kept, num_entries, num_wires, num_reached = 0, 0, len(support), len(support)
    for k in range(len(support)):
        site = reach[k] = support[k]
        sets[site], wire[site] = start[k], k
        pending[first[site] >> 6] |= 1 << (first[site] & 63)
    for word in range(len(pending)):
        while pending[word]:
            step = 64 * word + lowest_bit(pending[word])
            if _spread(steps, values, step, sets, known):
                kept[num_kept] = step
                num_kept += 1
                for entry in range(starts[step], starts[step + 1]):
                    site = sites[entry]
                    if kinds[step] == MIXTURE and not _clashes(sets[site], axes[entry] & 3):
                        wires[num_entries] = -1
                    else:
                        if wire[site] < 0:
                            wire[site], reach[num_reached] = num_wires, site
                            num_wires += 1
                            num_reached += sets[site] != _IDENTITY_ONLY
                        wires[num_entries] = wire[site]
                    num_entries += 1
            for entry in range(starts[step], starts[step + 1]):
                if sets[sites[entry]] == _IDENTITY_ONLY:
                    wire[sites[entry]] = -1
                elif following[entry] >= 0:
                    pending[following[entry] >> 6] |= 1 << (following[entry] & 63)
            pending[word] &= ~(1 << (step & 63))
    return kept[:num_kept], wires[:num_entries].copy(), reach[:num_reached].copy(), num_wires


@subroutine
def _spread(steps: Steps, values: NDArray, step: int, sets: NDArray, known: NDArray) -> bool:
    """Update the letter sets across a step, and return whether it can do anything.

    ``known`` has pairs of a key and an :func:`_image`, since a circuit repeats its tables.
    """
    kinds, starts, sites, axes, offsets, _ = steps
    begin, end = starts[step], starts[step + 1]
    acts = False
    if kinds[step] == ROTATION or kinds[step] == MIXTURE:
        for entry in range(begin, end):
            acts |= _clashes(sets[sites[entry]], axes[entry] & 3)
        for entry in range(begin, end if acts and kinds[step] == ROTATION else begin):
            for letter in range(4):
                sets[sites[entry]] |= (sets[sites[entry]] >> letter & 1) << (letter ^ axes[entry])
        return acts
    # A table is an evolution of one term that is applied once and replaces the sets.
    evolves = grew = kinds[step] == EVOLUTION
    while True:
        grew, term, offset = False, begin, offsets[step]
        for entry in range(begin, end):
            if entry + 1 == end or axes[entry] & LAST:
                width = entry + 1 - term
                before = 0
                for k in range(width):
                    before |= sets[sites[term + k]] << 4 * k
                key = offset << 32 | before
                place = 2 * (key % _REMEMBERED)
                if known[place] != key:
                    known[place] = key
                    known[place + 1] = _image(values[offset:], width, not evolves, before)
                acts |= known[place + 1] & 1 != 0
                for k in range(width):
                    old, after = before >> 4 * k & 15, known[place + 1] >> 4 * k + 1 & 15
                    new = after | old if evolves else after or _IDENTITY_ONLY
                    sets[sites[term + k]] = new
                    grew |= new != old
                term, offset = entry + 1, offset + (1 << 4 * width)
        if not (evolves and grew):
            return acts


@subroutine
def _image(table: NDArray, width: int, idle: bool, before: int) -> int:
    """Return the sets of letters that a table can give from those ``before``, at four bits a site.

    One more bit below them says whether the table differs from ``idle`` times 1 on those letters.
    """
    size, found = 1 << 2 * width, 0
    for row in range(size):
        possible = 1
        for k in range(width):
            possible &= before >> 4 * k + (row >> 2 * k & 3)
        for column in range(size if possible else 0):
            value = table[row * size + column]
            if abs(value - (idle and row == column)) >= ROUNDING:
                found |= 1
            for k in range(width if value else 0):
                found |= 2 << 4 * k + (column >> 2 * k & 3)
    return found


@subroutine
def _clashes(letters: int, axis: int) -> bool:
    """Return whether one of a set of letters anticommutes with ``axis``."""
    return letters & ~(_IDENTITY_ONLY | 1 << axis) != 0
