"""The sampler's kernel for qubits: thousands of paths side by side, one bit each in a plane.

Wire k has its x bits in plane 2k and its z bits in plane 2k + 1, and the last plane holds the
signs. Weights are kept as logarithms, so they neither overflow nor underflow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import ROTATION, Steps, Strings
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sampler.paths import random_uniform, record, resample, search
from qiskit_weyl.simulation.sampler.planes import (
    LANES,
    WORD_BITS,
    WORDS,
    any_set,
    filled,
    load,
    store,
)
from qiskit_weyl.simulation.sampler.qubit_moves import Moves
from qiskit_weyl.simulation.sampler.qubit_steps import branch_each, mix, move, rotate
from qiskit_weyl.simulation.sampler.qubit_weights import Increments, LogWeights, settle, weigh


class QubitRoute(NamedTuple):
    """A cone and the sum of strings that paths start from.

    Attributes:
        steps: The steps, with the input state last.
        values: The program's values.
        moves: The tables as moves.
        increments: What those tables add to the log weights.
        strings: The strings.
        coefficients: Their coefficients.
        running: The running sum of the coefficients' moduli.
        closing: The first step of the input state.
    """

    steps: Steps
    values: NDArray[np.float64]
    moves: Moves
    increments: Increments
    strings: Strings
    coefficients: NDArray[np.float64]
    running: NDArray[np.float64]
    closing: int


class QubitBatch(NamedTuple):
    """Paths that run side by side: their planes, log weights and generators, and scratch space."""

    planes: NDArray[np.int64]
    weights: LogWeights
    random: NDArray[np.uint64]
    saved: NDArray[np.float64]
    spare: NDArray[np.float64]
    parents: NDArray[np.int64]
    words: NDArray[np.int64]


@kernel
def walk(route: QubitRoute, batch: QubitBatch, paths: int, stops: NDArray, tally: NDArray) -> float:
    """Add ``paths`` paths to a tally. Or, if there are ``stops``, estimate log E[w²].

    For the latter, one batch is resampled before each of the ``stops``, the last of which is the
    input state. Both jobs share this function so that the steps are compiled only once.
    """
    return _walk(route, batch, paths, stops, tally)


@subroutine
def _walk(
    route: QubitRoute, batch: QubitBatch, paths: int, stops: NDArray, tally: NDArray
) -> float:
    """Do the work of :func:`walk`, where counting references would take a quarter of the time."""
    planes, weights, random, saved, spare, parents, words = batch
    steps, values, moves, logs = route.steps, route.values, route.moves, weights.logs
    moment, stop = 0.0, 0
    for done in range(0, paths, LANES):
        count = min(LANES, paths - done)
        _start(planes, logs, random, count, route.strings, route.coefficients, route.running)
        for step in range(len(steps.kinds) + 1):
            stopping = stop < len(stops) and step == stops[stop]
            if stopping or step == route.closing or step == len(steps.kinds):
                settle(weights, route.increments.worths)
            if stopping:
                moment += _resample(planes, logs, random_uniform(random, 0), spare, parents, words)
                stop += 1
                if stop == len(stops) or moment == -np.inf:
                    return moment
            if step == route.closing:
                for lane in range(LANES):
                    saved[lane] = logs[lane]
            if step == len(steps.kinds):
                break
            begin, end, offset = steps.starts[step], steps.starts[step + 1], steps.offsets[step]
            first, last = moves.starts[step], moves.starts[step + 1]
            sites, norms = steps.sites[begin:end], moves.log_norms[moves.rows[step] :]
            if first < last:
                weigh(planes, weights, route.increments, step, sites, norms)
                move(planes, random, sites, moves.truths, moves.chances, first, last)
            elif moves.rows[step] < moves.rows[step + 1]:
                table, sums = values[offset:], moves.sums[offset:]
                branch_each(planes, logs, random, count, sites, table, sums, norms)
            elif steps.kinds[step] == ROTATION:
                rotate(planes, weights, random, sites, steps.axes[begin:end], values[offset:])
            else:
                mix(planes, weights, spare, sites, steps.axes[begin:end], values[offset:])
        for lane in range(count):
            spare[lane] = 1 - 2 * (planes[-1, lane & WORDS - 1] >> (lane >> WORD_BITS) & 1)
        record(tally, saved[:count], logs, spare)
    return moment


@subroutine
def _start(
    planes: NDArray,
    logs: NDArray,
    random: NDArray,
    count: int,
    strings: Strings,
    coefficients: NDArray,
    running: NDArray,
) -> None:
    """Start each path on a string, with a probability in proportion to its coefficient."""
    for row in range(len(planes)):
        store(planes, row, filled(False))
    log_norm = np.log(running[-1])
    for lane in range(LANES):
        logs[lane] = log_norm
    # With one string to start from, a whole word of paths is set at once.
    lanes, ones = (WORDS, -1) if len(running) == 1 else (count, 1)
    for lane in range(lanes):
        word, bits = lane & WORDS - 1, ones << (lane >> WORD_BITS)
        string = search(running, running[-1] * random_uniform(random, word))
        planes[-1, word] |= bits * (coefficients[string] < 0)
        for entry in range(strings.starts[string], strings.starts[string + 1]):
            planes[2 * strings.sites[entry], word] |= bits * (strings.letters[entry] & 1)
            planes[2 * strings.sites[entry] + 1, word] |= bits * (strings.letters[entry] >> 1)


@subroutine
def _resample(
    planes: NDArray, logs: NDArray, uniform: float, spare: NDArray, parents: NDArray, old: NDArray
) -> float:
    """Redraw the paths in proportion to their squared weights, and return log of the mean."""
    moment = resample(logs, uniform, spare, parents)
    for row in range(len(planes) - 1 if moment > -np.inf else 0):
        if any_set(load(planes, row)):
            store(old, 0, load(planes, row))
            for word in range(WORDS):
                bits = 0
                for bit in range(64):
                    parent = parents[bit * WORDS + word]
                    bits |= (old[parent & WORDS - 1] >> (parent >> WORD_BITS) & 1) << bit
                planes[row, word] = bits
    return moment
