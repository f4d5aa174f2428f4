"""The estimate of a tensor network's error, from runs at several bond dimensions."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.network.circuit import NetworkRun

#: The number of runs that an estimate is drawn from.
LEVELS = 3
WEIGHTS = np.array([1.0, 0.04, 1.0])


def indicators(runs: Sequence[NetworkRun], norm: float) -> NDArray:
    """Return three indicators of the last run's error, for an observable of this 1-norm."""
    *earlier, last = runs[-LEVELS:]
    root = math.sqrt(last.discarded)
    slopes = [
        abs(run.value - last.value) / max(math.sqrt(run.discarded) - root, 0.1 * root, 1e-300)
        for run in earlier
    ]
    return np.array([root * max(slopes), root * norm, last.loops])


def network_error(runs: Sequence[NetworkRun], norm: float) -> float:
    """Return the error bar of the last run."""
    if len(runs) < LEVELS:
        return math.inf
    return float(np.linalg.norm(WEIGHTS * indicators(runs, norm))) + 1e-12 * norm
