"""How a batch of qubit paths crosses each kind of step. See :mod:`.qubit_kernel` for the planes."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import LAST
from qiskit_weyl.simulation.runtime.bits import lowest_bit
from qiskit_weyl.simulation.runtime.jit import subroutine
from qiskit_weyl.simulation.sampler.paths import random_uniform, search, xoshiro
from qiskit_weyl.simulation.sampler.planes import (
    LANES,
    WORD_BITS,
    WORDS,
    Plane,
    add_selected,
    any_set,
    filled,
    inlined,
    load,
    look_up,
    store,
)
from qiskit_weyl.simulation.sampler.qubit_moves import FLIPS, NEGATES, ROWS
from qiskit_weyl.simulation.sampler.qubit_weights import LogWeights, add_later


@inlined
def move(
    planes: NDArray,
    random: NDArray,
    sites: NDArray,
    truths: NDArray,
    chances: NDArray,
    first: int,
    last: int,
) -> None:
    """Take all paths from their rows of a table to columns, by the moves ``first:last``."""
    x, z = load(planes, 2 * sites[0]), load(planes, 2 * sites[0] + 1)
    other_x, other_z = load(planes, 2 * sites[-1]), load(planes, 2 * sites[-1] + 1)
    pending, every_row = filled(True), (1 << (1 << 2 * len(sites))) - 1
    for index in range(first, last):
        chosen = pending
        for column in range(FLIPS + 2 * len(sites)):
            truth, marked = truths[index, column], chosen
            if not truth:
                continue
            # Most moves are for all rows, or make the same change in all of theirs.
            if truth != (every_row if column == ROWS else truths[index, ROWS]):
                if len(sites) == 1:
                    marked = look_up(truth, (x, z))
                else:
                    marked = look_up(truth, (x, z, other_x, other_z))
            if column == ROWS:
                chosen = marked & pending
                if chances[index] < 1:
                    chosen = _thinned(chosen, random, chances[index])
                pending ^= chosen
            else:
                bit = column - FLIPS
                row = len(planes) - 1 if column == NEGATES else 2 * sites[bit >> 1] + (bit & 1)
                store(planes, row, load(planes, row) ^ marked & chosen)


@inlined
def _thinned(undecided: Plane, random: NDArray, chance: float) -> Plane:
    """Keep each path of a plane with probability ``chance``, which is below 1, exactly.

    A path's uniform number is drawn one binary digit at a time, until it differs from the chance.
    """
    kept = filled(False)
    a, b, c, d = load(random, 0), load(random, 1), load(random, 2), load(random, 3)
    while chance > 0 and any_set(undecided):
        digit = chance >= 0.5
        chance = 2 * chance - digit
        differs, a, b, c, d = xoshiro(a, b, c, d)
        kept |= undecided & differs & filled(digit)
        undecided &= ~differs
    store(random, 0, a)
    store(random, 1, b)
    store(random, 2, c)
    store(random, 3, d)
    return kept


@subroutine
def branch_each(
    planes: NDArray,
    logs: NDArray,
    random: NDArray,
    count: int,
    sites: NDArray,
    table: NDArray,
    sums: NDArray,
    log_norms: NDArray,
) -> None:
    """Sample a wide or dense table path by path, for the first ``count`` paths at least."""
    size, used = 1 << 2 * len(sites), (2 << (count - 1 >> WORD_BITS)) - 1
    for word in range(WORDS):
        todo = 0 if table[0] == 1 and sums[size - 1] == 1 else -1
        for k in range(2 * len(sites)):
            todo |= planes[2 * sites[k >> 1] + (k & 1), word]
        todo &= used
        while todo:
            bit = lowest_bit(todo)
            todo &= todo - 1
            row = 0
            for k in range(2 * len(sites)):
                row |= (planes[2 * sites[k >> 1] + (k & 1), word] >> bit & 1) << k
            running = sums[row * size : (row + 1) * size]
            column = search(running, running[-1] * random_uniform(random, word))
            logs[bit * WORDS + word] += log_norms[row]
            planes[-1, word] ^= (table[row * size + column] < 0) << bit
            for k in range(2 * len(sites)):
                planes[2 * sites[k >> 1] + (k & 1), word] ^= ((row ^ column) >> k & 1) << bit


@subroutine
def rotate(
    planes: NDArray,
    weights: LogWeights,
    random: NDArray,
    sites: NDArray,
    axes: NDArray,
    numbers: NDArray,
) -> None:
    """Let the paths that anticommute with G jump to G·P, with odds |sin θ| to |cos θ|."""
    odd, twos = _phases(planes, sites, axes)
    cosine, sine, signs = numbers[0], numbers[1], len(planes) - 1
    norm = abs(cosine) + abs(sine)
    jumps = _thinned(odd, random, abs(sine) / norm) if abs(sine) < norm else odd
    negative = (odd ^ jumps) & filled(cosine < 0) | jumps & (twos ^ filled(sine > 0))
    store(planes, signs, load(planes, signs) ^ negative)
    for k in range(2 * len(sites)):
        if axes[k >> 1] >> (k & 1) & 1:
            row = 2 * sites[k >> 1] + (k & 1)
            store(planes, row, load(planes, row) ^ jumps)
    add_later(weights, odd, np.log(norm))


@subroutine
def mix(
    planes: NDArray,
    weights: LogWeights,
    spare: NDArray,
    sites: NDArray,
    axes: NDArray,
    chances: NDArray,
) -> None:
    """Multiply each path by its fidelity 1 − 2 Σ p, over the errors it anticommutes with."""
    begin, error = 0, 0
    for end in range(1, len(sites) + 1):
        if axes[end - 1] & LAST:
            odd = _phases(planes, sites[begin:end], axes[begin:end])[0]
            fidelity = 1 - 2 * chances[error]
            if end - begin == len(sites) and fidelity > 0:
                add_later(weights, odd, np.log(fidelity))
                return
            for lane in range(0 if error else LANES):
                spare[lane] = 1.0
            if any_set(odd):
                add_selected(spare, (odd,), (0.0, fidelity - 1))
            begin, error = end, error + 1
    for lane in range(LANES):
        if spare[lane] != 1:
            weights.logs[lane] += np.log(abs(spare[lane]))
            planes[-1, lane & WORDS - 1] ^= (spare[lane] < 0) << (lane >> WORD_BITS)


@subroutine
def _phases(planes: NDArray, sites: NDArray, axes: NDArray) -> tuple[Plane, Plane]:
    """Return the two bits of k in G·P = i^k (G XOR P)."""
    odd = twos = filled(False)
    for k in range(len(sites)):
        if sites[k] >= 0:
            letter, axis = (load(planes, 2 * sites[k]), load(planes, 2 * sites[k] + 1)), axes[k] & 3
            clash = look_up(0b1110 & ~(1 << axis), letter)
            # The letter that gives −i: Z after X, Y after Z, X after Y.
            twos ^= clash & (odd ^ look_up(1 << axis % 3 + 1, letter))
            odd ^= clash
    return odd, twos
