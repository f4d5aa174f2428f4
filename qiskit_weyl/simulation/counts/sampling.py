"""The choice of a method for the counts of a circuit, and of each independent part of it."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.counts.density import z_values
from qiskit_weyl.simulation.counts.pairs import InstructionSet
from qiskit_weyl.simulation.counts.reuse import with_reuse
from qiskit_weyl.simulation.counts.splitting import Subcircuit, split
from qiskit_weyl.simulation.counts.stabilizer import MAX_STABILIZER_QUBITS, sample_stabilizer
from qiskit_weyl.simulation.counts.tableau import sample_tableau
from qiskit_weyl.simulation.program.operations import Measure, ShotOperation

MAX_ACTIVE_QUBITS = 12
MAX_MEASURED_QUBITS = 10
_ESTIMATED = (
    "Some counts were drawn from an estimate of the circuit's distribution, whose error bars are "
    "at most a fifth of the shot noise. WeylEstimator gives values with their error bars."
)


class SampledBits(NamedTuple):
    """Some classical bits, their values with a row for each shot, and the method that gave them."""

    method: str
    clbits: list[int]
    values: NDArray[np.bool_]


@dataclass(frozen=True)
class Shots:
    """The sampling of one circuit.

    Attributes:
        count: The number of shots.
        rng: The circuit's own random stream.
        stop: Set when the user cancels.
        warnings: Takes what the user should be told.
    """

    count: int
    rng: np.random.Generator
    stop: threading.Event
    warnings: list[str] = field(default_factory=list)

    def sample(self, steps: Sequence[ShotOperation]) -> Iterator[SampledBits]:
        """Yield the results of the circuit, part by part."""
        self._check()
        if (found := self._stabilizer(steps)) is not None:
            yield found
            return
        # The widest part goes first, so that a refusal comes at once.
        for part in sorted(split(steps), key=lambda part: -len(part.qubits)):
            self._check()
            yield self._part(part)

    def sample_numbered(
        self, instructions: InstructionSet, numbers: NDArray[np.intp]
    ) -> Iterator[SampledBits]:
        """Yield the results of a circuit that is given by the numbers of its instructions."""
        if (pairs := instructions.distributions(numbers, self._check)) is None:
            yield from self.sample(instructions.steps(numbers))
        else:
            bits = pairs.draw(self.count, self.rng, self._check)
            yield SampledBits("density_matrix", pairs.clbits, bits)

    def _check(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def _part(self, part: Subcircuit) -> SampledBits:
        """Sample a part by the cheapest method that can take it."""
        width = len(part.qubits)
        if width > costs.COUNTS_DENSE_QUBITS or part.dynamic:
            if (found := self._stabilizer(part.steps)) is not None:
                return found
            if width > MAX_ACTIVE_QUBITS:
                return self._wide(part)
            few_shots = self.count * costs.COUNTS_SHOT < 2**width
            continuous = any(isinstance(step, Evolution) for step in part.steps)
            if part.dynamic or part.unitary or (few_shots and not continuous):
                return self._trajectories(part)
        return self._drawn("density_matrix", part.measures, z_values(part, self._check))

    def _wide(self, part: Subcircuit) -> SampledBits:
        if part.dynamic:
            if (found := sample_tableau(part, self.count, self.rng, self._check)) is not None:
                return SampledBits("stabilizer", *found)
            if len((narrow := with_reuse(part)).qubits) <= MAX_ACTIVE_QUBITS:
                return self._trajectories(narrow)
            raise _refusal(part, "It measures some of them in mid-circuit.")
        if len(part.measures) > MAX_MEASURED_QUBITS:
            raise _refusal(part, f"It measures {len(part.measures)} of them.")
        if len(part.qubits) <= costs.COUNTS_PURE_QUBITS and part.unitary:
            return self._trajectories(part)
        from qiskit_weyl.simulation.counts.marginals import estimated_z_values

        try:
            values, exact = estimated_z_values(part, self.count, self.rng, self.stop)
        except SimulationCostError as error:
            reason = f"Its distribution is out of reach at the precision of {self.count:,} shots."
            raise _refusal(part, reason) from error
        if not exact and _ESTIMATED not in self.warnings:
            self.warnings.append(_ESTIMATED)
        return self._drawn("marginal", part.measures, values)

    def _stabilizer(self, steps: Sequence[ShotOperation]) -> SampledBits | None:
        found = sample_stabilizer(steps, self.count, self.rng, self._check)
        return None if found is None else self._misread("stabilizer", *found)

    def _trajectories(self, part: Subcircuit) -> SampledBits:
        from qiskit_weyl.simulation.counts.trajectories import sample_trajectories

        found = sample_trajectories(part, self.count, self.rng, self._check)
        return SampledBits("trajectories", *found)

    def _drawn(self, method: str, measures: list[Measure], values: NDArray) -> SampledBits:
        """Sample from p(x) ∝ Σ_s (−1)^(s·x) ⟨Z_s⟩, given the values of the strings of Z."""
        for _ in measures:
            even, odd = values.reshape(-1, 2).T
            values = np.concatenate([even + odd, even - odd])
        weights = np.maximum(values, 0)
        outcomes = self.rng.choice(len(weights), self.count, p=weights / weights.sum())
        bits = np.arange(len(weights))[:, None] >> np.arange(len(measures)) & 1
        return self._misread(method, measures, bits.astype(bool)[outcomes])

    def _misread(self, method: str, measures: list[Measure], bits: NDArray) -> SampledBits:
        """Apply readout error in place to true outcomes, which have a column for each measure."""
        rates = np.array([measure.misread for measure in measures]).reshape(-1, 2).T
        if rates.any():
            rows = max(2**20 // len(measures), 1)
            for start in range(0, len(bits), rows):
                chunk = bits[start : start + rows]
                chunk ^= self.rng.random(chunk.shape) < np.where(chunk, rates[1], rates[0])
        return SampledBits(method, [measure.clbit for measure in measures], bits)


def _refusal(part: Subcircuit, reason: str) -> SimulationCostError:
    return SimulationCostError(
        f"No counts can be had for a circuit that joins {len(part.qubits)} qubits. {reason} "
        f"Counts need Clifford gates with Pauli noise (on up to {MAX_STABILIZER_QUBITS:,} qubits), "
        f"at most {MAX_ACTIVE_QUBITS} active qubits, or at most {MAX_MEASURED_QUBITS} final "
        "measurements. Use WeylEstimator for expectation values."
    )
