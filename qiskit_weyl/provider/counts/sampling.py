"""The choice of a sampler for each circuit, and for each independent piece of it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.provider.counts.density import draw, z_values
from qiskit_weyl.provider.counts.splitting import Piece, split
from qiskit_weyl.provider.counts.stabilizer import sample_stabilizer
from qiskit_weyl.provider.counts.steps import Step
from qiskit_weyl.simulation.operations import Evolution

MAX_ACTIVE_QUBITS = 12
# Up to this width the whole distribution costs less than a call to Aer.
_ALWAYS_DENSE = 7

# The name of a method, some classical bits, and their values in each shot.
Samples = tuple[str, list[int], NDArray[np.bool_]]


def sample(
    steps: Sequence[Step], shots: int, rng: np.random.Generator, check: Callable[[], None]
) -> Iterator[Samples]:
    """Yield the results of a circuit, piece by piece."""
    if (found := sample_stabilizer(steps, shots, rng, check)) is not None:
        yield "stabilizer", *found
        return
    # The widest piece goes first, so that a refusal comes at once.
    for piece in sorted(split(steps), key=lambda piece: -len(piece.qubits)):
        check()
        yield _sample_piece(piece, shots, rng, check)


def _sample_piece(
    piece: Piece, shots: int, rng: np.random.Generator, check: Callable[[], None]
) -> Samples:
    width, measures = len(piece.qubits), piece.measures
    clbits = [measure.clbit for measure in measures]
    if piece.dynamic or width > _ALWAYS_DENSE:
        if (found := sample_stabilizer(piece.steps, shots, rng, check)) is not None:
            return "stabilizer", *found
        if width > MAX_ACTIVE_QUBITS:
            raise SimulationCostError(f"It entangles {width} qubits. Use WeylEstimator.")
        from qiskit_weyl.provider.counts.trajectories import is_unitary, sample_trajectories

        continuous = any(isinstance(step, Evolution) for step in piece.steps)
        cheaper = shots < 2**width / 8 or all(map(is_unitary, piece.operations))
        if piece.dynamic or (cheaper and not continuous):
            return "trajectories", *sample_trajectories(piece, shots, rng, check)
    return "density_matrix", clbits, draw(z_values(piece, check), measures, shots, rng)
