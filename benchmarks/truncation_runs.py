"""The runs of the propagation engine at falling cutoffs, recorded for its calibration."""

import argparse
import warnings
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from calibration import recorded
from deep_cases import cases as deep_cases
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel
from truncation_cases import FAMILIES, exact_value, make_case

from qiskit_weyl import SimulationCostError, WeylEstimator, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.solver import truncation_error
from qiskit_weyl.simulation.solver.groups import Quantity
from qiskit_weyl.simulation.solver.truncation import TruncationEngine

SMALL_SEEDS = {"fit": range(1000, 1005), "report": range(5)}
# A recording ends before a run that is forecast to take more nominal seconds than these, or when
# the error bar is well below the finest precision that is reported.
DEEP_SECONDS, SMALL_SECONDS, LAST_PRECISION = 0.5, 0.12, 3e-4


class SmallCase(NamedTuple):
    """A circuit of truncation_cases.py, in the form of a deep case."""

    name: str
    circuit: QuantumCircuit
    observable: SparsePauliOp
    noise: NoiseModel | None
    value: float
    family: str = "small circuits"
    uncertainty: float = 0.0


class Recording(NamedTuple):
    """For each cutoff and group its run, each group's coefficients, and the exact groups' value."""

    runs: list
    coefficients: list
    known: float


def small_case(family, seed, small=False):
    case = make_case(family, seed, small)
    return SmallCase("-".join([*family, str(seed)]), *case, exact_value(case))


def record(case):
    """Run the engine at falling cutoffs."""
    seconds = SMALL_SECONDS if isinstance(case, SmallCase) else DEEP_SECONDS
    runs, coefficients, run = [], [], TruncationEngine.run

    def spy(engine, groups):
        if 1e-9 * sum(map(engine._next_cost, groups)) > seconds:
            raise SimulationCostError("The recording is long enough.")
        run(engine, groups)
        runs.append([engine._runs[group][-1] for group in groups])
        coefficients[:] = [group.weights for group in groups]

    backend = WeylSamplerBackend(case.noise)
    estimator = WeylEstimator(
        backend, method="propagate", default_precision=LAST_PRECISION, threads=1, max_seconds=600
    )
    with (
        patch.object(TruncationEngine, "run", spy),
        warnings.catch_warnings(action="ignore", category=WeylWarning),
    ):
        result = estimator.run([(case.circuit, case.observable)]).result()[0]
    truncated = sum(own.value for own in runs[-1]) if runs else 0.0
    return Recording(runs, coefficients, float(result.data.evs) - truncated)


def recordings(split, description):
    """Return the cases of a split and their recordings, as the command line asks for them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--runs", help="a folder that keeps the runs, while the engine is the same")
    options = parser.parse_args()
    keys = [(family, seed) for seed in SMALL_SEEDS[split] for family in FAMILIES]
    stride = 20 if options.smoke else 1
    cases = deep_cases(split)[::stride] + [small_case(*key) for key in keys[::stride]]
    return cases, recorded(cases, record, options.runs)


def indicators(recording, ratio=truncation_error.BRANCH_RATIO):
    """Return a row for each cutoff with an estimate: the value, a bound, and the indicators."""
    runs, coefficients, known = recording
    rows, norm = [], sum(np.abs(own).sum() for own in coefficients)
    for end in range(Quantity.levels, len(runs) + 1):
        by_group = list(zip(*runs[end - Quantity.levels : end], strict=True))
        value = sum(run.value for run in runs[end - 1])
        bound = min(sum(run.dropped for run in runs[end - 1]), norm + abs(value))
        found = truncation_error.value_indicators(by_group, coefficients, ratio)
        rows.append([known + value, bound, *found])
    return np.reshape(rows, (-1, 2 + len(truncation_error.VALUE_WEIGHTS)))


def ladder(rows, weights=truncation_error.VALUE_WEIGHTS):
    """Return the values and the error bars that some weights give."""
    bars = np.minimum(rows[:, 1], np.linalg.norm(weights * rows[:, 2:], axis=1))
    return list(zip(rows[:, 0], bars, strict=True))
