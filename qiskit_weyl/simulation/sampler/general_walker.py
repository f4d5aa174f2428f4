"""The walker for any alphabet, complex tables and continuous evolutions."""

import copy
import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    MIXTURE,
    ROTATION,
    STATE,
    Program,
    Strings,
    take_steps,
)
from qiskit_weyl.simulation.sampler.bound import log_growth, possible_letters
from qiskit_weyl.simulation.sampler.general_kernel import GeneralBatch, GeneralRoute, walk
from qiskit_weyl.simulation.sampler.general_tables import compile_tables, letter_bits
from qiskit_weyl.simulation.sampler.paths import empty_tally, random_state

# A batch is no power of two, or one path's letters on different sites would share a cache set.
_BATCH, _POPULATION, _PROBES = 1000, 2000, 16
# A kernel cannot be interrupted, so a path that pays more visits to terms than this is refused.
_MAX_VISITS, _ENDLESS = 1e6, 1e30
_NANOSECONDS_A_BATCH = 1e8
_MAX_SEGMENTS = 64


class GeneralWalker:
    """Draws paths from a weighted sum of strings through a program. See :class:`.Walker`.

    The mean of the paths is the real part of the program's value.

    In an evolution with generator L, a path on the string s jumps at the rate Σ_t |L[s, t]|, over
    t ≠ s, and its log weight grows at that rate plus Re L[s, s]. The largest such growth is the
    logarithmic norm μ(L), so a path weighs at most exp(μ), and its variance is at most exp(2μ).
    The bound adds up μ over the local terms.

    Args:
        program: The program. Nothing may follow a closing step on its sites.
        strings: The strings to start from.
        coefficients: Their coefficients, which may be complex.
    """

    unit: complex = 1

    def __init__(self, program: Program, strings: Strings, coefficients: NDArray) -> None:
        closes = program.steps.kinds == STATE
        self._steps = steps = take_steps(program.steps, closes.argsort(kind="stable"))
        program = Program(steps, program.values, program.letters)
        self._terms, self._rows = compile_tables(program)
        self._closing = len(closes) - int(closes.sum())
        running = np.abs(coefficients).astype(float).cumsum()
        paulis = ((steps.kinds == ROTATION) | (steps.kinds == MIXTURE)).any()
        self._route = GeneralRoute(
            strings,
            running,
            np.angle(coefficients),
            program.values if paulis else np.zeros(0),
            program.letters,
            letter_bits(program.letters),
            math.log(running[-1]),
            float(self._terms.ranges[self._terms.firsts[self._closing] :, 1].sum()),
        )
        self.log_bound = self._route.log_start + self._log_growth(program, strings)
        self.cost = self._nominal_cost()
        self.batch = int(min(max(_NANOSECONDS_A_BATCH / self.cost, 1), _BATCH))

    def imaginary_part(self) -> "GeneralWalker":
        """Return the walker for the imaginary part of the value. It shares the tables."""
        other = copy.copy(self)
        other._route = self._route._replace(angles=self._route.angles - math.pi / 2)
        other.unit = 1j
        return other

    def tally(self, seed: np.random.SeedSequence, paths: int) -> NDArray[np.float64]:
        """Draw paths and return their tally.

        Raises:
            SimulationCostError: If an evolution is far too long.
        """
        if self.cost == _ENDLESS:
            raise SimulationCostError(
                f"A path through the continuous evolution meets its terms more than "
                f"{_MAX_VISITS:,.0f} times, which is too long to sample. Shorten the time, or ask "
                "for the exact value of a smaller system."
            )
        tally = empty_tally()
        self._walk(seed, min(paths, _BATCH), paths, self._segments(), tally)
        return tally

    def log_second_moment(self, seed: np.random.SeedSequence) -> float:
        """Estimate log E[w²] with a population that is resampled, within evolutions too."""
        moment = self._walk(
            seed, _POPULATION, _POPULATION, self._resampled_segments(), np.zeros(0)
        )[0]
        return moment if moment > -np.inf else np.inf

    def _nominal_cost(self) -> float:
        """Return the time of a path in nanoseconds, with the jumps of a few fixed paths."""
        steps, visits, budget = self._steps, 0.0, _MAX_VISITS * _PROBES
        if (steps.kinds == EVOLUTION).any():
            seed = np.random.SeedSequence(0)
            visits = self._walk(seed, _PROBES, _PROBES, self._segments(), empty_tally(), budget)[1]
        fixed = (
            costs.GENERAL_PATH
            + costs.GENERAL_STEP * len(steps.kinds)
            + costs.GENERAL_SITE * len(steps.sites)
        )
        return fixed + costs.GENERAL_TERM * visits / _PROBES if visits <= budget else _ENDLESS

    def _log_growth(self, program: Program, strings: Strings) -> float:
        """Return the logarithm of a bound on the factor that all steps give a path."""
        steps, firsts = program.steps, self._terms.firsts
        values = np.abs(program.values) if np.iscomplexobj(program.values) else program.values
        ceilings, total = possible_letters(strings, steps.num_sites, program.letters), 0.0
        evolutions = np.flatnonzero(steps.kinds == EVOLUTION).tolist()
        for step, end in pairwise([-1, *evolutions, len(steps.kinds)]):
            if step >= 0:
                total += self._terms.ranges[firsts[step] : firsts[step + 1], 1].sum()
                ceilings[steps.sites[steps.starts[step] : steps.starts[step + 1]]] = 1
            if step + 1 < end:
                between = take_steps(steps, np.arange(step + 1, end))
                total += log_growth(between, values, ceilings).sum()
        return float(total)

    def _segments(self) -> NDArray[np.int64]:
        return np.array([(0, self._closing, 1), (self._closing, len(self._steps.kinds), 1)])

    def _resampled_segments(self) -> NDArray[np.int64]:
        """End a segment whenever the log weights can have spread by about one."""
        segments, begin, spread = [], 0, 0.0
        for step, kind in enumerate(self._steps.kinds[: self._closing].tolist()):
            ranges = self._terms.ranges[self._terms.firsts[step] : self._terms.firsts[step + 1]]
            if kind == EVOLUTION:
                parts = min(1 + int(16 * np.abs(ranges).max()), _MAX_SEGMENTS)
                segments += [(begin, step, 1), *[(step, step + 1, parts)] * parts]
                begin, spread = step + 1, 0.0
                continue
            low, high = ranges[0, :2].tolist()
            spread += 0.1 if kind in (ROTATION, MIXTURE) else 1 if low < high - 1 else high - low
            if spread >= 1:
                segments.append((begin, step + 1, 1))
                begin, spread = step + 1, 0.0
        return np.array([*segments, (begin, self._closing, 1), self._segments()[-1]])

    def _walk(
        self,
        seed: np.random.SeedSequence,
        size: int,
        paths: int,
        segments: NDArray,
        tally: NDArray,
        budget: float = math.inf,
    ) -> tuple[float, float]:
        """Run :func:`.walk` with batches of ``size`` paths."""
        terms = len(self._terms.rows)
        batch = GeneralBatch(
            np.empty((self._steps.num_sites, size), dtype=np.uint16),
            np.empty(size),
            np.empty(size),
            random_state(seed, 1),
            np.empty((2, size)),
            np.empty(size, dtype=np.int64),
            np.full(terms, -1),
            np.empty(terms, dtype=np.int64),
        )
        tables = self._steps, self._terms, self._rows
        return walk(*tables, self._route, batch, segments, paths, budget, tally)
