"""The kernel that walks paths over any alphabet, through complex tables and continuous time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    LAST,
    MIXTURE,
    PHASES,
    ROTATION,
    Steps,
    Strings,
)
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sampler.general_tables import AliasRows, LocalTerms
from qiskit_weyl.simulation.sampler.paths import random_uniform, record, resample, search


class GeneralRoute(NamedTuple):
    """What a path starts from and passes through.

    Attributes:
        strings: The strings to start from.
        running: The running sum of the moduli of their coefficients.
        angles: The phases of those coefficients.
        numbers: The program's values, if it has rotations or mixtures.
        letters: The size of the alphabet.
        bits: The bits that hold one letter.
        log_start: The log weight at the start.
        log_closing: The log of the largest factor that the closing steps can give.
    """

    strings: Strings
    running: NDArray[np.float64]
    angles: NDArray[np.float64]
    numbers: NDArray[np.float64]
    letters: int
    bits: int
    log_start: float
    log_closing: float


class GeneralBatch(NamedTuple):
    """Paths that run side by side.

    Attributes:
        held: The letter of each site (the row) on each path (the column).
        logs: The log weights.
        angles: The phases.
        random: The state of one generator.
        reals: Two rows of scratch space.
        indices: One more.
        current: For each term of an evolution, the row that one path is in, or −1.
        active: The terms for which that is not −1.
    """

    held: NDArray[np.uint16]
    logs: NDArray[np.float64]
    angles: NDArray[np.float64]
    random: NDArray[np.uint64]
    reals: NDArray[np.float64]
    indices: NDArray[np.int64]
    current: NDArray[np.int64]
    active: NDArray[np.int64]


@kernel
def walk(
    steps: Steps,
    terms: LocalTerms,
    rows: AliasRows,
    route: GeneralRoute,
    batch: GeneralBatch,
    segments: NDArray,
    paths: int,
    budget: float,
    tally: NDArray,
) -> tuple[float, float]:
    """Walk paths along some segments, and add them to ``tally``.

    A segment is (first step, end step, n), and runs 1/n of each evolution in it. The last holds the
    closing steps. With an empty tally the paths are resampled after each segment instead.

    Returns:
        The resampled estimate of log E[w²], and the visits paid to terms of evolutions. Once those
        pass ``budget``, evolutions are cut short and the tally is of no use.
    """
    moment, visits = 2 * route.log_closing, 0.0
    for done in range(0, paths, len(batch.logs)):
        count = min(len(batch.logs), paths - done)
        logs, weights = batch.logs[:count], batch.reals[0][:count]
        _begin(route, batch, count)
        for segment in range(len(segments)):
            for path in range(count if segment + 1 == len(segments) else 0):
                weights[path] = logs[path] + route.log_closing
            for step in range(segments[segment, 0], segments[segment, 1]):
                if steps.kinds[step] == EVOLUTION:
                    time, spare = 1 / segments[segment, 2], budget - visits
                    visits += _evolve(steps, terms, rows, route, batch, count, step, time, spare)
                elif steps.kinds[step] == ROTATION or steps.kinds[step] == MIXTURE:
                    _pauli_step(steps, route.numbers, batch, count, step)
                else:
                    _table(steps, rows, route, batch, count, step, terms.rows[terms.firsts[step]])
            if len(tally) == 0 and segment + 1 < len(segments) and moment > -np.inf:
                moment += _resample(batch)
        if len(tally):
            for path in range(count):
                batch.angles[path] = np.cos(batch.angles[path]) if logs[path] > -np.inf else 0.0
            record(tally, weights, logs, batch.angles[:count])
    return moment, visits


@subroutine
def _begin(route: GeneralRoute, batch: GeneralBatch, count: int) -> None:
    """Start each path on a string, with a probability in proportion to its coefficient."""
    held, strings, running = batch.held, route.strings, route.running
    for site in range(len(held)):
        for path in range(count):
            held[site, path] = 0
    for path in range(count):
        string = search(running, random_uniform(batch.random, 0) * running[-1])
        batch.logs[path], batch.angles[path] = route.log_start, route.angles[string]
        for entry in range(strings.starts[string], strings.starts[string + 1]):
            held[strings.sites[entry], path] = strings.letters[entry]


@subroutine
def _choose(
    starts: NDArray, chances: NDArray, aliases: NDArray, row: np.uint64, random: NDArray
) -> np.uint64:
    """Draw one of a row's entries in proportion to its modulus."""
    first = starts[row]
    count = starts[row + np.uint64(1)] - first
    if count == 1:
        return np.uint64(first)
    spot = random_uniform(random, 0) * count
    whole = np.int64(spot)
    entry = np.uint64(first + whole)
    alias = np.uint64(aliases[entry])
    return entry if spot - whole < chances[entry] else alias


@subroutine
def _table(
    steps: Steps,
    rows: AliasRows,
    route: GeneralRoute,
    batch: GeneralBatch,
    count: int,
    step: int,
    first_row: int,
) -> None:
    """Move each path from its row r to the column c, with probability |T[r, c]| / Σ_c |T[r, c]|.

    Its weight gains that sum and the entry's phase, as in the paper's circuit sampling algorithm.
    """
    sites = steps.sites[steps.starts[step] : steps.starts[step + 1]]
    starts, _, growths, _, chances, aliases, targets, phases = rows
    indices, logs, angles, random = batch.indices, batch.logs, batch.angles, batch.random
    for path in range(count):
        indices[path] = first_row
    stride = 1
    for k in range(len(sites)):
        held = batch.held[sites[k]]
        for path in range(count):
            indices[path] += stride * held[path]
        stride *= route.letters
    for path in range(count):
        row = np.uint64(indices[path])
        entry = _choose(starts, chances, aliases, row, random)
        logs[path] += growths[row]
        angles[path] += phases[entry]
        indices[path] = targets[entry]
    for k in range(len(sites)):
        held, shift, mask = batch.held[sites[k]], k * route.bits, (1 << route.bits) - 1
        for path in range(count):
            held[path] = indices[path] >> shift & mask


@subroutine
def _evolve(
    steps: Steps,
    terms: LocalTerms,
    rows: AliasRows,
    route: GeneralRoute,
    batch: GeneralBatch,
    count: int,
    step: int,
    time: float,
    budget: float,
) -> float:
    """Let each path jump as a Poisson process, at the rate of its off-diagonal entries.

    Between jumps its weight grows at that rate plus the diagonal entry, which makes the mean exact.
    """
    held, current, active, random = batch.held, batch.current, batch.active, batch.random
    sites, starts, by_site, neighbours = steps.sites, terms.starts, terms.by_site, terms.neighbours
    visits, moves_identity = 0.0, terms.moves_identity[step]
    for path in range(count):
        size, left = 0, time if batch.logs[path] > -np.inf else 0.0
        for place in range(steps.starts[step], steps.starts[step + 1]):
            if moves_identity or held[terms.distinct[place], path]:
                size = _refresh(sites, terms, route.letters, batch, path, by_site[place], size)
        while left > 0 and visits <= budget:
            rate = growth = spin = 0.0
            for k in range(size):
                row = np.uint64(current[active[k]])
                rate += rows.norms[row]
                growth += rows.growths[row]
                spin += rows.spins[row]
            visits += size + 1
            wait = -np.log(1 - random_uniform(random, 0)) / rate if rate > 0 else np.inf
            batch.logs[path] += growth * min(wait, left)
            batch.angles[path] += spin * min(wait, left)
            left -= wait
            if left <= 0:
                break
            spot, term = random_uniform(random, 0) * rate, 0
            for k in range(size):
                norm = rows.norms[current[active[k]]]
                if norm > 0:
                    term, spot = active[k], spot - norm
                    if spot < 0:
                        break
            row = np.uint64(current[term])
            entry = _choose(rows.starts, rows.chances, rows.aliases, row, random)
            batch.angles[path] += rows.angles[entry]
            for k in range(starts[term], starts[term + 1]):
                shift = (k - starts[term]) * route.bits
                held[sites[k], path] = rows.targets[entry] >> shift & (1 << route.bits) - 1
            for k in range(starts[term], starts[term + 1]):
                for place in range(neighbours[k, 0], neighbours[k, 1]):
                    size = _refresh(sites, terms, route.letters, batch, path, by_site[place], size)
        for k in range(size):
            current[active[k]] = -1
    return visits


@subroutine
def _refresh(
    sites: NDArray,
    terms: LocalTerms,
    letters: int,
    batch: GeneralBatch,
    path: int,
    term: int,
    size: int,
) -> int:
    """Note the row of a term that a path is in, and return the new number of active terms."""
    row = 0
    for k in range(terms.starts[term + 1] - 1, terms.starts[term] - 1, -1):
        row = row * letters + batch.held[sites[k], path]
    if batch.current[term] < 0:
        batch.active[size] = term
        size += 1
    batch.current[term] = terms.rows[term] + row
    return size


@subroutine
def _pauli_step(steps: Steps, numbers: NDArray, batch: GeneralBatch, count: int, step: int) -> None:
    """Cross a rotation or a mixture, which only qubit programs have."""
    sites, axes, held = steps.sites, steps.axes, batch.held
    begin, end, offset = steps.starts[step], steps.starts[step + 1], steps.offsets[step]
    for path in range(count):
        factor, phase, error = 1.0, 0, offset
        for k in range(begin, end):
            if sites[k] >= 0:
                phase += PHASES[axes[k] & 3, held[sites[k], path]]
            if steps.kinds[step] == MIXTURE and axes[k] & LAST:
                factor -= 2 * numbers[error] * (phase & 1)
                phase, error = 0, error + 1
        if phase & 1:
            cosine, sine = numbers[offset], numbers[offset + 1] * ((phase & 3) - 2)
            norm = abs(cosine) + abs(sine)
            turns = random_uniform(batch.random, 0) * norm < abs(sine)
            factor = np.copysign(norm, sine if turns else cosine)
            for k in range(begin, end if turns else begin):
                held[sites[k], path] ^= axes[k] & 3
        if factor != 1:
            batch.logs[path] += np.log(abs(factor))
            batch.angles[path] += np.pi * (factor < 0)


@subroutine
def _resample(batch: GeneralBatch) -> float:
    """Redraw the paths in proportion to their squared weights, and return log of the mean."""
    logs, parents, spare = batch.logs, batch.indices, batch.reals[1]
    mean = resample(logs, random_uniform(batch.random, 0), spare, parents)
    if mean == -np.inf:
        return mean
    for site in range(len(batch.held)):
        held = batch.held[site]
        for path in range(len(logs)):
            spare[path] = held[parents[path]]
        for path in range(len(logs)):
            held[path] = spare[path]
    return mean
