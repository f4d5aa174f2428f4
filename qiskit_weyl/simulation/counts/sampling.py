"""The choice of a sampler for each circuit, and for each independent piece of it."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.counts.density import draw, z_values
from qiskit_weyl.simulation.counts.splitting import Piece, split
from qiskit_weyl.simulation.counts.stabilizer import MAX_STABILIZER_QUBITS, sample_stabilizer
from qiskit_weyl.simulation.counts.steps import Step
from qiskit_weyl.simulation.program.operations import Evolution

MAX_ACTIVE_QUBITS = 12
MAX_MEASURED_QUBITS = 10
# Up to this width the whole distribution costs less than a call to Aer.
_ALWAYS_DENSE = 7
# Up to this width one state vector is a safer bet than a sum of Pauli strings.
_ONE_STATE_VECTOR = 20

# The name of a method, some classical bits, and their values in each shot.
Samples = tuple[str, list[int], NDArray[np.bool_]]


@dataclass(frozen=True)
class Shots:
    """The sampling of one circuit.

    Attributes:
        count: The number of shots.
        rng: The circuit's own random stream.
        stop: Set when the user cancels.
    """

    count: int
    rng: np.random.Generator
    stop: threading.Event

    def sample(self, steps: Sequence[Step]) -> Iterator[Samples]:
        """Yield the results of the circuit, piece by piece."""
        self._check()
        if (found := self._stabilizer(steps)) is not None:
            yield found
            return
        # The widest piece goes first, so that a refusal comes at once.
        for piece in sorted(split(steps), key=lambda piece: -len(piece.qubits)):
            self._check()
            yield self._piece(piece)

    def _check(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def _piece(self, piece: Piece) -> Samples:
        width = len(piece.qubits)
        if width <= _ALWAYS_DENSE and not piece.dynamic:
            return self._drawn("density_matrix", piece, z_values(piece, self._check))
        if (found := self._stabilizer(piece.steps)) is not None:
            return found
        if width > MAX_ACTIVE_QUBITS:
            return self._wide(piece)
        continuous = any(isinstance(step, Evolution) for step in piece.steps)
        if piece.dynamic or piece.unitary or (self.count < 2**width / 8 and not continuous):
            return self._trajectories(piece)
        return self._drawn("density_matrix", piece, z_values(piece, self._check))

    def _wide(self, piece: Piece) -> Samples:
        if piece.dynamic:
            raise _refusal(piece, "It measures some of them in mid-circuit.")
        if len(piece.measures) > MAX_MEASURED_QUBITS:
            raise _refusal(piece, f"It measures {len(piece.measures)} of them.")
        if len(piece.qubits) <= _ONE_STATE_VECTOR and piece.unitary:
            return self._trajectories(piece)
        from qiskit_weyl.simulation.counts.marginals import estimated_z_values

        try:
            values = estimated_z_values(piece, self.count, self.rng, self.stop)
        except SimulationCostError as error:
            reason = f"Its distribution is out of reach at the precision of {self.count:,} shots."
            raise _refusal(piece, reason) from error
        return self._drawn("marginal", piece, values)

    def _stabilizer(self, steps: Sequence[Step]) -> Samples | None:
        found = sample_stabilizer(steps, self.count, self.rng, self._check)
        return None if found is None else ("stabilizer", *found)

    def _trajectories(self, piece: Piece) -> Samples:
        from qiskit_weyl.simulation.counts.trajectories import sample_trajectories

        return "trajectories", *sample_trajectories(piece, self.count, self.rng, self._check)

    def _drawn(self, method: str, piece: Piece, values: NDArray[np.float64]) -> Samples:
        measures = piece.measures
        return method, [m.clbit for m in measures], draw(values, measures, self.count, self.rng)


def _refusal(piece: Piece, reason: str) -> SimulationCostError:
    return SimulationCostError(
        f"No counts can be had for a circuit that joins {len(piece.qubits)} qubits. {reason} "
        f"Counts need Clifford gates with Pauli noise (on up to {MAX_STABILIZER_QUBITS:,} qubits), "
        f"at most {MAX_ACTIVE_QUBITS} active qubits, or at most {MAX_MEASURED_QUBITS} final "
        "measurements. Use WeylEstimator for expectation values."
    )
