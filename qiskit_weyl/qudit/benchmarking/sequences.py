"""Twirled sequences of a qudit operation, and the signals in their counts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl import _checks
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.statistics.doubling import next_length
from qiskit_weyl.qudit.benchmarking.cliffords import covering_settings, eigenbasis, partner, powers
from qiskit_weyl.qudit.circuit import QuditCircuit, circuit_of
from qiskit_weyl.qudit.instructions import AnyInstruction, QuditInstruction, shared, weyl_gate

#: Runs circuits for some shots each, and returns their counts.
QuditDevice = Callable[[list[QuditCircuit], int], Sequence[Mapping[Any, int]]]

MAX_LENGTH = 100_000


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The lengths, sequences and shots that a qudit benchmark runs.

    Pass a schedule to :func:`benchmark`, :func:`transfer_element` or :func:`learn_channel`. Each
    argument is also an attribute.

    Args:
        lengths: The numbers of repetitions of the operation. By default they are 0, 1, 2, 4 and so
            on, doubling until the squared modulus of every signal has fallen to a third.
        max_length: The length at which that doubling stops at the latest.
        num_samples: The number of samples for each length and measurement basis. A sample is d
            random sequences, which between them start every qudit on each of its d levels.
        shots: The number of shots of each sequence.
        noisy_twirls: Whether to benchmark the random Weyl gates alone too, and divide out their
            decay.

    Raises:
        WeylError: If a number is out of range, or there are fewer than two distinct lengths.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit, Schedule, SimulatedDevice, benchmark
        >>> schedule = Schedule(lengths=[0, 2, 8], num_samples=4, shots=100)
        >>> gate, device = QuditCircuit(1).clock(0), SimulatedDevice(seed=1)
        >>> decays = benchmark(gate, device, strings=[(1, 0)], schedule=schedule, seed=1)
        >>> decays[((1, 0),)].lengths.tolist()
        [0, 2, 8]
    """

    lengths: Sequence[int] | None = None
    max_length: int = 64
    num_samples: int = 10
    shots: int = 200
    noisy_twirls: bool = False

    def __post_init__(self) -> None:
        self.__dict__.update(
            max_length=_checks.whole("max_length", self.max_length, 2, MAX_LENGTH),
            num_samples=_checks.whole("num_samples", self.num_samples, 2),
            shots=_checks.whole("shots", self.shots, 1),
        )
        if self.lengths is not None:
            listed = np.ravel(self.lengths).tolist()
            if len({_checks.whole("A length", m, 0, MAX_LENGTH) for m in listed}) < 2:
                raise WeylError(f"A decay needs two lengths or more, but got {self.lengths}.")


class SampleSignals(NamedTuple):
    """For each sample, its length, its shots, and its signal for each string or NaN."""

    lengths: NDArray[np.int64]
    shots: NDArray[np.int64]
    values: NDArray


def measure(
    step: QuditCircuit,
    strings: NDArray,
    device: QuditDevice,
    schedule: Schedule,
    rng: np.random.Generator,
) -> SampleSignals:
    """Run sequences of ``step``. The mean signal of a string W is A μ(W)^m at length m."""
    twirls = [
        [
            QuditInstruction("twirl", (qudit,), weyl_gate(step.dim, *divmod(letter, step.dim)))
            for letter in range(step.dim**2)
        ]
        for qudit in range(step.num_qudits)
    ]
    settings = [
        _ProductBasis(step, twirls, s, strings) for s in covering_settings(strings, step.dim)
    ]
    adaptive = schedule.lengths is None
    lengths = [0, 1, 2] if schedule.lengths is None else sorted(map(int, set(schedule.lengths)))
    # Both parts of a missing complex entry are NaN, so that neither counts as a zero.
    missing = np.nan if step.dim == 2 else complex(np.nan, np.nan)
    rows = []
    while lengths:
        plan = [(s, m) for _ in range(schedule.num_samples) for m in lengths for s in settings]
        drawn = [(s, m, opening) for s, m in plan for opening in s.openings(rng)]
        circuits = [setting.sequence(length, opening, rng) for setting, length, opening in drawn]
        results = list(device(circuits, schedule.shots))
        if len(results) != len(drawn):
            raise WeylError(f"The device gave {len(results)} results for {len(drawn)} circuits.")
        found = (s.signals(o, counts) for (s, _, o), counts in zip(drawn, results, strict=True))
        for setting, length in plan:
            shots, signals = zip(*islice(found, step.dim), strict=True)
            values = np.full(len(strings), missing)
            values[setting.columns] = np.mean(signals, axis=0)
            rows.append((length, sum(shots), values))
        samples = SampleSignals(*map(np.array, zip(*rows, strict=True)))
        # The samples go through the settings in turn.
        own = [slice(k, None, len(settings)) for k in range(len(settings)) if adaptive]
        wanted = {next_length(samples.lengths[k], samples.values[k]) for k in own}
        lengths = [m for m in wanted if m is not None and m <= schedule.max_length]
    return samples


class _ProductBasis:
    """One product basis to prepare and measure in, and the strings that are diagonal in it."""

    def __init__(
        self, step: QuditCircuit, twirls: list[list], generators: NDArray, strings: NDArray
    ) -> None:
        self._step, self._twirls, dim = step, twirls, step.dim
        table = np.array([powers(dim)[generator] for generator in generators.tolist()])
        exponents = table[np.arange(len(table)), strings]
        self.columns = np.flatnonzero((exponents >= 0).all(axis=1))
        self._strings, self._exponents = strings[self.columns], exponents[self.columns]
        self._commutation = commutation_exponents(dim, 1)
        self._partners = np.array([divmod(partner(dim, g), dim) for g in generators.tolist()])
        self._roots = np.exp(-2j * np.pi * np.arange(dim) / dim) if dim > 2 else np.array([1.0, -1])
        gates = [eigenbasis(dim, generator).gate for generator in generators.tolist()]
        self._prepare, self._rotate = (
            [QuditInstruction(name, (q,), shared(turn(gate)[None])) for q, gate in enumerate(gates)]
            for name, turn in (("prepare", np.array), ("rotate", lambda gate: gate.conj().T))
        )

    def openings(self, rng: np.random.Generator) -> NDArray:
        """Return d random Weyl strings, as pairs, that move each qudit to each of its levels.

        Readout errors differ from level to level. Their sum over all levels is constant to first
        order, whereas independent strings would give a spread far above the shot noise.
        """
        dim, width = self._step.dim, self._step.num_qudits
        turns = rng.permuted(np.tile(np.arange(dim)[:, None], width), axis=0)
        return (rng.integers(dim, size=(width, 2)) + turns[..., None] * self._partners) % dim

    def sequence(self, length: int, opening: NDArray, rng: np.random.Generator) -> QuditCircuit:
        """Return a circuit with each step between a random string and its inverse, merged."""
        dim, width, step = self._step.dim, self._step.num_qudits, self._step.instructions
        around = rng.integers(dim, size=(length, width, 2))
        layers = np.diff(around, axis=0, prepend=[-opening], append=0) % dim @ [dim, 1]
        instructions: list[AnyInstruction] = list(self._prepare)
        for index, layer in enumerate(layers.tolist()):
            instructions += step if index else ()
            instructions += [gates[k] for gates, k in zip(self._twirls, layer, strict=True)]
        return circuit_of(instructions + self._rotate, width, dim)

    def signals(self, opening: NDArray, counts: Mapping[Any, int]) -> tuple[int, NDArray]:
        """Return the shots, and the mean of each W† times the character that projects on W."""
        dim = self._step.dim
        levels, weights = _outcomes(counts, self._step.num_qudits, dim)
        character = self._commutation[opening @ [dim, 1], self._strings].sum(axis=1)
        phases = self._roots[(levels @ self._exponents.T + character) % dim]
        return int(weights.sum()), weights @ phases / weights.sum()


def _outcomes(counts: Mapping[Any, int], width: int, dim: int) -> tuple[NDArray, NDArray]:
    try:
        keys = [[int(c, 36) for c in key[::-1]] if isinstance(key, str) else key for key in counts]
        levels = np.array(keys).reshape(len(keys), width)
        weights = np.array(list(counts.values()), dtype=float)
        valid = levels.dtype.kind in "iu" and 0 <= levels.min() <= levels.max() < dim
        if valid and weights.min() >= 0 and 1 <= weights.sum() < np.inf:
            return levels, weights
    except (AttributeError, TypeError, ValueError):
        pass
    raise WeylError(
        f"The device must return, for each circuit, a dictionary of counts whose keys are tuples "
        f"of {width} level(s) below {dim}, or strings with qudit 0 on the right, but it returned "
        f"{counts!r:.200}."
    )
