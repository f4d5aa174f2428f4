"""The sampler's kernel for qubits: thousands of paths side by side, one bit each in a plane.

Wire k has its x bits in plane 2k and its z bits in plane 2k + 1. The last planes hold the signs
and scratch space. Weights are kept as logarithms, so they neither overflow nor underflow.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe import ndarray
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import LAST, ROTATION, Steps, Strings
from qiskit_weyl.simulation.runtime.bits import add_selected, lowest_bit, select
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sampler.paths import (
    random_uniform,
    random_word,
    record,
    resample,
    search,
)
from qiskit_weyl.simulation.sampler.qubit_moves import FLIPS, NEGATES, ROWS, Moves

_as_tuple: Any = ndarray.to_fixed_tuple

SPARE_PLANES = 9
_SIGN, _PENDING, _CHOSEN, _UNDECIDED, _RESULTS = -1, -2, -3, -4, -SPARE_PLANES


class QubitRoute(NamedTuple):
    """A cone and the sum of strings that paths start from.

    Attributes:
        steps: The steps, with the input state last.
        values: The program's values.
        moves: The tables as moves.
        strings: The strings.
        coefficients: Their coefficients.
        running: The running sum of the coefficients' moduli.
        closing: The first step of the input state.
    """

    steps: Steps
    values: NDArray[np.float64]
    moves: Moves
    strings: Strings
    coefficients: NDArray[np.float64]
    running: NDArray[np.float64]
    closing: int


class QubitBatch(NamedTuple):
    """Paths that run side by side: their planes, log weights and generators, and scratch space."""

    planes: NDArray[np.int64]
    logs: NDArray[np.float64]
    random: NDArray[np.uint64]
    saved: NDArray[np.float64]
    spare: NDArray[np.float64]
    parents: NDArray[np.int64]


@kernel
def walk(
    route: QubitRoute,
    batch: QubitBatch,
    paths: int,
    stops: NDArray,
    tally: NDArray,
    wide: bool | None,
) -> float:
    """Add ``paths`` paths to a tally. Or, if there are ``stops``, estimate log E[w²].

    For the latter, one batch is resampled before each of the ``stops``, the last of which is the
    input state. Both jobs share this function so that the steps are compiled only once.
    ``wide`` is
    None if there is no rotation or mixture, whose code is then not compiled at all.
    """
    planes, logs, _, saved, spare, _ = batch
    steps, values, moves = route.steps, route.values, route.moves
    moment, stop = 0.0, 0
    for done in range(0, paths, len(logs)):
        _start(batch, route.strings, route.coefficients, route.running)
        for step in range(len(steps.kinds) + 1):
            if stop < len(stops) and step == stops[stop]:
                moment += _resample(batch)
                stop += 1
                if stop == len(stops) or moment == -np.inf:
                    return moment
            if step == route.closing:
                for lane in range(len(logs)):
                    saved[lane] = logs[lane]
            if step == len(steps.kinds):
                break
            begin, end, offset = steps.starts[step], steps.starts[step + 1], steps.offsets[step]
            first, last = moves.starts[step], moves.starts[step + 1]
            sites, norms = steps.sites[begin:end], moves.log_norms[moves.rows[step] :]
            if first < last:
                _weigh(planes, logs, sites, norms)
                _move(planes, batch.random, sites, moves.truths[first:last], moves.chances[first:])
            elif moves.rows[step] < moves.rows[step + 1]:
                _branch_each(batch, sites, values[offset:], moves.sums[offset:], norms)
            elif wide is not None:
                if steps.kinds[step] == ROTATION:
                    _rotate(batch, sites, steps.axes[begin:end], values[offset], values[offset + 1])
                else:
                    _mix(batch, sites, steps.axes[begin:end], values[offset:])
        count, signs = min(len(logs), paths - done), planes[_SIGN]
        for lane in range(count):
            spare[lane] = 1 - 2 * (signs[lane >> 6] >> (lane & 63) & 1)
        record(tally, saved[:count], logs, spare)
    return moment


@subroutine
def _start(batch: QubitBatch, strings: Strings, coefficients: NDArray, running: NDArray) -> None:
    """Start each path on a string, with a probability in proportion to its coefficient."""
    planes, logs = batch.planes, batch.logs
    for plane in range(len(planes)):
        for word in range(planes.shape[1]):
            planes[plane, word] = 0
    log_norm = np.log(running[-1])
    for lane in range(len(logs)):
        logs[lane] = log_norm
    # With one string to start from, a whole word of paths is set at once.
    stride, filled = (64, -1) if len(running) == 1 else (1, 1)
    for lane in range(0, len(logs), stride):
        word, bits = lane >> 6, filled << (lane & 63)
        string = search(running, running[-1] * random_uniform(batch.random, word))
        planes[_SIGN, word] |= bits * (coefficients[string] < 0)
        for entry in range(strings.starts[string], strings.starts[string + 1]):
            planes[2 * strings.sites[entry], word] |= bits * (strings.letters[entry] & 1)
            planes[2 * strings.sites[entry] + 1, word] |= bits * (strings.letters[entry] >> 1)


@subroutine
def _resample(batch: QubitBatch) -> float:
    """Redraw the paths in proportion to their squared weights, and return log of the mean."""
    planes, logs, parents = batch.planes, batch.logs, batch.parents
    for lane in range(len(logs)):
        batch.saved[lane], logs[lane] = 2 * logs[lane], 0.0
    moment = resample(
        batch.saved, random_uniform(batch.random, len(planes) & 1), batch.spare, parents
    )
    old = planes[_CHOSEN]
    for plane in range(len(planes) - SPARE_PLANES if moment > -np.inf else 0):
        occupied = 0
        for word in range(len(old)):
            old[word] = planes[plane, word]
            occupied |= old[word]
        for word in range(len(old) if occupied else 0):
            bits, chosen = 0, parents[64 * word :]
            for bit in range(64):
                bits |= (old[np.uint64(chosen[bit] >> 6)] >> (chosen[bit] & 63) & 1) << bit
            planes[plane, word] = bits
    return moment


@subroutine
def _weigh(planes: NDArray, logs: NDArray, sites: NDArray, norms: NDArray) -> None:
    """Add to each path the log norm of its row."""
    x, z = planes[2 * sites[0]], planes[2 * sites[0] + 1]
    other_x, other_z = planes[2 * sites[-1]], planes[2 * sites[-1] + 1]
    even = abs(norms[0]) < 1e-15
    for row in range(2, 1 << 2 * len(sites)):
        even &= abs(norms[row] - norms[1]) < 1e-15
    if even:  # No noise, or depolarizing noise: only the identity differs from the rest.
        two = 0.0, norms[1]
        for word in range(len(x) if abs(norms[1]) >= 1e-15 else 0):
            add_selected(logs, word, (x[word] | z[word] | other_x[word] | other_z[word],), two)
    elif len(sites) == 1:
        four = _as_tuple(norms, 4)
        for word in range(len(x)):
            add_selected(logs, word, (x[word], z[word]), four)
    else:
        sixteen = _as_tuple(norms, 16)
        for word in range(len(x)):
            add_selected(logs, word, (x[word], z[word], other_x[word], other_z[word]), sixteen)


@subroutine
def _add_where(numbers: NDArray, mask: NDArray, amount: float) -> None:
    for word in range(len(mask)):
        add_selected(numbers, word, (mask[word],), (0.0, amount))


@subroutine
def _move(
    planes: NDArray, random: NDArray, sites: NDArray, truths: NDArray, chances: NDArray
) -> None:
    """Take all paths from their rows of a table to columns, one move after another."""
    pending, chosen = planes[_PENDING], planes[_CHOSEN]
    for word in range(len(pending)):
        pending[word] = -1
    for move in range(len(truths)):
        changes = 0
        for column in range(NEGATES, FLIPS + 4):
            changes |= truths[move, column]
        if move + 1 == len(truths) and not changes:
            return
        _look_up(planes, sites, truths[move, ROWS], pending, chosen)
        if chances[move] < 1:
            _thin(planes, random, chances[move])
        _flip(pending, chosen)
        # All truth tables are read before any bit is flipped.
        for column in range(NEGATES, FLIPS + 4):
            if truths[move, column] and truths[move, column] != truths[move, ROWS]:
                _look_up(planes, sites, truths[move, column], chosen, planes[_RESULTS + column - 1])
        for column in range(NEGATES, FLIPS + 4):
            if truths[move, column]:
                bit = column - FLIPS
                target = _SIGN if column == NEGATES else 2 * sites[bit >> 1] + (bit & 1)
                everyone = truths[move, column] == truths[move, ROWS]
                _flip(planes[target], planes[_CHOSEN if everyone else _RESULTS + column - 1])


@subroutine
def _flip(plane: NDArray, mask: NDArray) -> None:
    for word in range(len(plane)):
        plane[word] ^= mask[word]


@subroutine
def _look_up(planes: NDArray, sites: NDArray, truth: int, among: NDArray, out: NDArray) -> None:
    """Mark the paths of ``among`` whose row has its bit set in ``truth``."""
    x, z = planes[2 * sites[0]], planes[2 * sites[0] + 1]
    if len(sites) == 1:
        for word in range(len(out)):
            out[word] = among[word] & _one_site(truth, x[word], z[word])
        return
    other_x, other_z = planes[2 * sites[1]], planes[2 * sites[1] + 1]
    for word in range(len(out)):
        a, b, c = x[word], z[word], other_x[word]
        low = select(c, _one_site(truth, a, b), _one_site(truth >> 4, a, b))
        high = select(c, _one_site(truth >> 8, a, b), _one_site(truth >> 12, a, b))
        out[word] = among[word] & select(other_z[word], low, high)


@subroutine
def _one_site(truth: int, x: int, z: int) -> int:
    low = select(x, -(truth & 1), -(truth >> 1 & 1))
    return select(z, low, select(x, -(truth >> 2 & 1), -(truth >> 3 & 1)))


@subroutine
def _thin(planes: NDArray, random: NDArray, chance: float) -> None:
    """Keep each chosen path with probability ``chance``, exactly.

    A path's uniform number is drawn one binary digit at a time, until it differs from the chance.
    """
    chosen, undecided = planes[_CHOSEN], planes[_UNDECIDED]
    left = 0
    for word in range(len(chosen)):
        undecided[word], chosen[word] = chosen[word], 0
        left |= undecided[word]
    while left and chance > 0:
        chance *= 2
        digit = -np.int64(chance >= 1)
        chance += digit
        left = 0
        for word in range(len(chosen)):
            differs = undecided[word] & random_word(random, word)
            chosen[word] |= differs & digit
            undecided[word] ^= differs
            left |= undecided[word]


@subroutine
def _branch_each(
    batch: QubitBatch, sites: NDArray, table: NDArray, sums: NDArray, log_norms: NDArray
) -> None:
    """Sample a wide or dense table path by path."""
    planes, size = batch.planes, 1 << 2 * len(sites)
    for word in range(planes.shape[1]):
        todo = 0 if table[0] == 1 and sums[size - 1] == 1 else -1
        for k in range(2 * len(sites)):
            todo |= planes[2 * sites[k >> 1] + (k & 1), word]
        while todo:
            bit = lowest_bit(todo)
            todo &= todo - 1
            row = 0
            for k in range(2 * len(sites)):
                row |= (planes[2 * sites[k >> 1] + (k & 1), word] >> bit & 1) << k
            running = sums[row * size : (row + 1) * size]
            column = search(running, running[-1] * random_uniform(batch.random, word))
            batch.logs[64 * word + bit] += log_norms[row]
            planes[_SIGN, word] ^= (table[row * size + column] < 0) << bit
            for k in range(2 * len(sites)):
                planes[2 * sites[k >> 1] + (k & 1), word] ^= ((row ^ column) >> k & 1) << bit


@subroutine
def _rotate(batch: QubitBatch, sites: NDArray, axes: NDArray, cosine: float, sine: float) -> None:
    """Let the paths that anticommute with G jump to G·P, with odds |sin θ| to |cos θ|."""
    planes = batch.planes
    odd, twos, chosen, signs = planes[_PENDING], planes[_RESULTS], planes[_CHOSEN], planes[_SIGN]
    _count_phases(planes, sites, axes, odd, twos)
    norm = abs(cosine) + abs(sine)
    _add_where(batch.logs, odd, np.log(norm))
    for word in range(len(odd)):
        chosen[word] = odd[word]
    if abs(sine) < norm:
        _thin(planes, batch.random, abs(sine) / norm)
    stays_negative, jumps_negative = -np.int64(cosine < 0), -np.int64(sine > 0)
    for word in range(len(odd)):
        signs[word] ^= odd[word] & select(chosen[word], stays_negative, twos[word] ^ jumps_negative)
    for k in range(2 * len(sites)):
        if axes[k >> 1] >> (k & 1) & 1:
            _flip(planes[2 * sites[k >> 1] + (k & 1)], chosen)


@subroutine
def _count_phases(
    planes: NDArray, sites: NDArray, axes: NDArray, odd: NDArray, twos: NDArray
) -> bool:
    """Find the two bits of k in G·P = i^k (G XOR P). Return whether G meets any wire."""
    for word in range(len(odd)):
        odd[word] = twos[word] = 0
    meets = False
    for k in range(len(sites)):
        if sites[k] >= 0:
            meets = True
            x, z, axis = planes[2 * sites[k]], planes[2 * sites[k] + 1], axes[k] & 3
            # The letter that gives −i: Z after X, Y after Z, X after Y.
            clashing, backward = 0b1110 & ~(1 << axis), 1 << axis % 3 + 1
            for word in range(len(odd)):
                clash = _one_site(clashing, x[word], z[word])
                twos[word] ^= clash & (odd[word] ^ _one_site(backward, x[word], z[word]))
                odd[word] ^= clash
    return meets


@subroutine
def _mix(batch: QubitBatch, sites: NDArray, axes: NDArray, probabilities: NDArray) -> None:
    """Multiply each path by its fidelity 1 − 2 Σ p, over the errors it anticommutes with."""
    planes, factors = batch.planes, batch.spare
    for lane in range(len(factors)):
        factors[lane] = 1.0
    begin, error = 0, 0
    for end in range(1, len(sites) + 1):
        if axes[end - 1] & LAST:
            odd = planes[_PENDING]
            if _count_phases(planes, sites[begin:end], axes[begin:end], odd, planes[_RESULTS]):
                fidelity = 1 - 2 * probabilities[error]
                if end - begin == len(sites) and fidelity > 0:
                    _add_where(batch.logs, odd, np.log(fidelity))
                    return
                _add_where(factors, odd, fidelity - 1)
            begin, error = end, error + 1
    for lane in range(len(factors)):
        if factors[lane] != 1:
            batch.logs[lane] += np.log(abs(factors[lane]))
            planes[_SIGN, lane >> 6] ^= (factors[lane] < 0) << (lane & 63)
