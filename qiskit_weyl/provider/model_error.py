"""The standard error that the uncertainty of a learned model gives to expectation values."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.circuits.compiler import CompiledPub, DeferredPub
from qiskit_weyl.circuits.observables import ObservableTerms
from qiskit_weyl.circuits.variation.uncertainty import UncertainNumbers
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sensitivity.gradient import NoiseGradient

# The covariance is applied to this many gradients at once.
_BATCH = 64
_UNSETTLED = (
    "The model's error did not settle within max_seconds and max_memory_mb, so model_stds is "
    "rough, and infinite where nothing is known of it. Raise those limits."
)


def model_stds(
    task: CompiledPub | DeferredPub,
    values: NDArray[np.float64],
    terms: ObservableTerms,
    wanted: Sequence[tuple[int, Estimate]],
    control: Control,
) -> tuple[list[float], list[str]]:
    """Return √(gᵀCg) for some observables at one set of parameter values, and the warnings.

    Args:
        task: The circuit, compiled with :class:`.UncertainNumbers`.
        values: The values of its parameters.
        terms: The observables.
        wanted: The index of each observable, and its value, whose method is tried first.
        control: The limits on each.
    """
    compiled, values = task.assigned(values)
    numbers = compiled.numbering
    assert isinstance(numbers, UncertainNumbers)
    warnings, stds = numbers.warnings(), np.zeros(len(wanted))
    plans, gradient = compiled.bound(values)[0], NoiseGradient(numbers.size)
    for start in range(0, len(wanted) if numbers.size else 0, _BATCH):
        found = [
            gradient.solve(
                gradient.groups([(plans[key], own) for key, own in terms.coefficients(observable)]),
                lambda change: float(numbers.stds(change[None])[0]),
                control.restarted(),
                exactly=value.guarantee == "exact" and value.method != "network",
                network=value.method == "network",
            )
            for observable, value in wanted[start : start + _BATCH]
        ]
        rows, settled = map(np.array, zip(*found, strict=True))
        own = numbers.stds(rows)
        stds[start : start + _BATCH] = np.where(settled | (own > 0), own, np.inf)
        warnings += [] if settled.all() else [_UNSETTLED]
    return stds.tolist(), warnings
