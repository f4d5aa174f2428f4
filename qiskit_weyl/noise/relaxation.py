"""Thermal relaxation of one qubit."""

from dataclasses import dataclass
from functools import lru_cache
from math import exp, inf

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import Channel

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Relaxation:
    """How an idle qubit decays.

    Attributes:
        t1: The energy relaxation time in seconds. Infinite if there is none.
        t2: The coherence time in seconds, at most twice ``t1``.
        excited_population: The population of the state 1 at equilibrium.
    """

    t1: float = inf
    t2: float = inf
    excited_population: float = 0.0

    def __post_init__(self) -> None:
        if not (self.t1 > 0 and 0 < self.t2 <= 2 * self.t1):
            raise WeylError(f"Relaxation needs 0 < t2 <= 2 t1, not t1={self.t1}, t2={self.t2}.")
        _checks.real("excited_population", self.excited_population, 0, 1)

    def matrix(self, seconds: float) -> NDArray[np.float64]:
        """Return the transfer matrix of waiting for a time t.

        ⟨X⟩ and ⟨Y⟩ decay as exp(−t/T2), and ⟨Z⟩ approaches 1 − 2 excited_population as exp(−t/T1).
        """
        energy, coherence = exp(-seconds / self.t1), exp(-seconds / self.t2)
        matrix = np.diag([1, coherence, energy, coherence])
        matrix[2, 0] = (1 - energy) * (1 - 2 * self.excited_population)
        return matrix


@lru_cache(maxsize=4096)
def idle_channel(
    relaxation: Relaxation, duration: tuple[float, str], dt: float | None
) -> Channel | None:
    """Return the channel of a delay of (value, unit), or None if it takes no time."""
    value, unit = duration
    scale = dt if unit == "dt" else SECONDS.get(unit)
    if scale is None:
        raise WeylError(
            f"The noise model cannot convert a delay in the unit {unit!r} to seconds. "
            "Give the delay in seconds, or take the model from a backend that has a dt."
        )
    try:
        seconds = float(value) * scale
    except TypeError as error:
        raise WeylError(f"The delay {value} has no value yet. Bind it first.") from error
    if not 0 <= seconds < inf:
        raise WeylError(f"A delay must be finite and not negative, not {value} {unit}.")
    return Channel(relaxation.matrix(seconds)) if seconds else None
