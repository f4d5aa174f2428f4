"""The exact distribution of a small circuit whose measurements all come last."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.simulation.counts.splitting import Piece, renumbered
from qiskit_weyl.simulation.counts.steps import Measure, misread
from qiskit_weyl.simulation.counts.vectors import apply, operation_matrix
from qiskit_weyl.simulation.program.fusion import Block, fuse
from qiskit_weyl.simulation.program.operations import Operation, table

_Z = LETTERS.index("Z")
# Up to this width one product with a cached matrix beats any handling of axes.
_TINY = 3


def z_values(piece: Piece, check: Callable[[], None]) -> NDArray[np.float64]:
    """Return the value of each string of Z. Bit k of its index stands for measurement k."""
    width = len(piece.qubits)
    if width <= _TINY:
        vector = np.zeros(4**width)
        vector[_z_strings(list(range(width)))] = 1
        for operation in piece.operations:
            vector = operation_matrix(operation, width).dot(vector)
    else:
        # The first block on each site prepares it, from any state.
        vector = np.zeros((4,) * width)
        vector.flat[0] = 1
        for block in fuse(piece.operations, width, coarse=True):
            check()
            vector = apply(_product(block), vector, check)
    return vector.ravel()[_z_strings([measure.sites[0] for measure in piece.measures])]


def _product(block: Block) -> Operation:
    if len(block.factors) == 1:
        return block.factors[0]
    width = len(block.sites)
    place = {site: k for k, site in enumerate(block.sites)}
    matrix: NDArray = np.eye(4**width)
    for factor in block.factors:
        matrix = operation_matrix(renumbered(factor, place), width) @ matrix
    return table(matrix, block.sites)


def _z_strings(sites: list[int]) -> NDArray[np.int64]:
    return _bits(np.arange(2 ** len(sites)), len(sites)) @ (_Z << 2 * np.array(sites))


def draw(
    values: NDArray[np.float64], measures: list[Measure], shots: int, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Sample measurements, with their readout error, from the values of their strings of Z."""
    weights = values
    for _ in measures:
        even, odd = weights.reshape(-1, 2).T
        weights = np.concatenate([even + odd, even - odd])
    weights = np.maximum(weights, 0)
    outcomes = rng.choice(len(weights), shots, p=weights / weights.sum())
    bits = _bits(np.arange(len(weights)), len(measures))[outcomes]
    misread(bits, measures, rng)
    return bits


def _bits(numbers: NDArray[np.int64], width: int) -> NDArray[np.bool_]:
    return (numbers[:, None] >> np.arange(width) & 1).astype(bool)
