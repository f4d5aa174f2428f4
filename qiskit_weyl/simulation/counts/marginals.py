"""The distribution of a few qubits of a wide circuit, from the estimator's engines."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.counts.splitting import Subcircuit
from qiskit_weyl.simulation.estimate import Estimate, Request
from qiskit_weyl.simulation.program.steps import pack_strings
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.methods import solve
from qiskit_weyl.simulation.solver.plan import BoundPlan, CompiledCircuit, Plan

# The largest error of a value, as a fraction of its shot noise. It adds 2% to the total error.
_FRACTION_OF_SHOT_NOISE = 0.2
_SECONDS = 60.0
_LEAST_SECONDS_A_STRING = 10.0


def estimated_z_values(
    part: Subcircuit, shots: int, rng: np.random.Generator, stop: threading.Event
) -> tuple[NDArray[np.float64], bool]:
    """Return what :func:`.z_values` does and whether that is exact, or refuse.

    Any errors are well under the shot noise.
    """
    sites = [measure.sites[0] for measure in part.measures]
    masks = np.arange(1, 2 ** len(sites))
    z = LETTERS.index("Z")
    strings = [sorted((s, z) for k, s in enumerate(sites) if mask >> k & 1) for mask in masks]
    plan = Plan(CompiledCircuit(part.operations, len(part.qubits)), pack_strings(strings))
    bound = BoundPlan(plan, np.zeros(0))
    overall = Control.from_options(stop=stop).restarted(_SECONDS)
    seconds = max(_SECONDS / len(masks), _LEAST_SECONDS_A_STRING)
    values, exact = np.ones(2 ** len(sites)), True
    # The longest string tends to be the hardest, so starting there makes a refusal quick.
    for mask in masks[::-1]:
        control = overall.restarted(min(seconds, overall.remaining))
        found = _value(bound, (masks == mask).astype(float), shots, rng, control)
        values[mask], exact = found.value, exact and found.guarantee == "exact"
    return values, exact


def _value(
    bound: BoundPlan, string: NDArray, shots: int, rng: np.random.Generator, control: Control
) -> Estimate:
    precision = _allowed_error(0.0, shots)
    while True:
        control.check()
        seed = np.random.SeedSequence(int(rng.integers(2**63)))
        found = solve([(bound, string)], Request("auto", precision), seed, control)
        if found.std <= _allowed_error(found.value, shots):
            return found
        if found.std > precision:
            raise SimulationCostError(f"An expectation value has the error {found.std:.2g}.")
        # A value near ±1 has little shot noise, and so needs another, finer pass.
        precision = _allowed_error(found.value, shots) / 2


def _allowed_error(value: float, shots: int) -> float:
    """The shot noise of a value v is √((1 − v²) / shots), and at least that of one shot."""
    return _FRACTION_OF_SHOT_NOISE * math.sqrt(max(1 - value**2, 1 / shots) / shots)
