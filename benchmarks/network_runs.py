"""The runs of the tensor-network engine at growing bonds, recorded for its calibration."""

import warnings
from typing import NamedTuple
from unittest.mock import patch

from qiskit_weyl import SimulationCostError, WeylEstimator, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.solver.network import NetworkEngine
from qiskit_weyl.simulation.solver.network_error import LAWS, network_error


class NetworkRecording(NamedTuple):
    """A case's runs, the 1-norm of its coefficients, and whether its graph has loops."""

    runs: list
    norm: float
    pure: bool
    has_loops: bool


def record(case, seconds=2.0):
    """Raise the bond until the next run is forecast to take more than some nominal seconds."""
    engines, run = [], NetworkEngine._run

    def spy(engine, bond):
        engines[:] = [engine]
        if len(engine.runs) >= 3 and 1e-9 * engine._forecast(bond) > seconds:
            raise SimulationCostError("The recording is long enough.")
        run(engine, bond)

    backend = WeylSamplerBackend(case.noise)
    estimator = WeylEstimator(backend, method="network", threads=1, max_seconds=600)
    with (
        patch.object(NetworkEngine, "_run", spy),
        warnings.catch_warnings(action="ignore", category=WeylWarning),
    ):
        estimator.run([(case.circuit, case.observable)], precision=2e-4).result()
    ((circuit,), runs) = engines[0]._circuits, engines[0].runs
    norm = float(abs(case.observable.coeffs).sum())
    return NetworkRecording(runs, norm, circuit.pure, circuit.has_loops)


def ladder(recording, laws=LAWS):
    """Return the value and the error bar after each run."""
    runs, norm, pure, _ = recording
    return [
        (run.value, 0 if run.exact else min(error, norm + abs(run.value)))
        for end, run in enumerate(runs, 1)
        for error in [network_error(runs[:end], norm, laws[pure])]
    ]
