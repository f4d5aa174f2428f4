"""The circuits that the simulation benchmarks share."""

import argparse
import time
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_weyl import WeylEstimator, WeylSamplerBackend

BRICKWORK_VALUE = 0.15596995  # From an untruncated matrix-product contraction.
# Begušić, Gray and Chan (arXiv:2308.05077): θ in units of π/32, mean Z and the weight-10 string.
ISING_5_VALUES = {
    4: (0.904843, -0.007715),
    8: (0.452804, -0.012841),
    12: (0.037263, 0.317475),
    14: (0.002936, 0.749026),
}


class Workload(NamedTuple):
    """A circuit, an observable, and the depolarizing parameter after each kind of gate."""

    circuit: QuantumCircuit
    observable: SparsePauliOp
    rates: dict[str, float]

    @property
    def noise(self):
        noise = NoiseModel()
        widths = {item.name: len(item.qubits) for item in self.circuit.data}
        for name, rate in self.rates.items():
            noise.add_all_qubit_quantum_error(depolarizing_error(rate, widths[name]), name)
        return noise


def brickwork(width=50, layers=8):
    angles = np.random.default_rng(1).uniform(-0.6, 0.6, (layers, width))
    circuit = QuantumCircuit(width)
    for layer in range(layers):
        for qubit in range(width):
            circuit.ry(angles[layer, qubit], qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
    terms = [("ZZ", [k, k + 1], 1 / (width - 1)) for k in range(width - 1)]
    return Workload(circuit, SparsePauliOp.from_sparse_list(terms, width), {"ry": 1e-3, "cx": 1e-2})


@cache
def heavy_hex_edges():
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    return sorted({tuple(sorted(edge)) for edge in FakeSherbrooke().coupling_map.get_edges()})


def kicked_ising(theta, steps):
    circuit = QuantumCircuit(127)
    for _ in range(steps):
        circuit.rx(theta, range(127))
        for edge in heavy_hex_edges():
            circuit.rzz(-np.pi / 2, *edge)
    return circuit


def ising_5(theta):
    """Return the workloads for mean Z and for the weight-10 string."""
    mean_z = [("Z", [qubit], 1 / 127) for qubit in range(127)]
    string = [("XXXYYZZZZZ", [13, 29, 31, 9, 30, 8, 12, 17, 28, 32], 1)]
    circuit = kicked_ising(theta, 5)
    return [Workload(circuit, SparsePauliOp.from_sparse_list(t, 127), {}) for t in (mean_z, string)]


def ising_20(theta):
    observable = SparsePauliOp.from_sparse_list([("Z", [62], 1)], 127)
    return Workload(kicked_ising(theta, 20), observable, {"rzz": 1e-2})


def small_vqe(width, entanglement="reverse_linear"):
    terms = [("ZZ", [k, k + 1], 1) for k in range(width - 1)]
    terms += [("X", [k], 1) for k in range(width)]
    return Workload(
        efficient_su2(width, reps=3, entanglement=entanglement),
        SparsePauliOp.from_sparse_list(terms, width),
        {"ry": 1e-3, "rz": 1e-3, "cx": 1e-2},
    )


def smoke_requested(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    return parser.parse_args().smoke


def timed(function, repeats=1):
    """Return the best wall time of some calls, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def estimate(workload, precision=None, **options):
    """Run a workload on a new estimator, so that conversion and compilation are counted."""
    estimator = WeylEstimator(WeylSamplerBackend(workload.noise), seed=1, **options)
    return estimator.run([workload[:2]], precision=precision).result()[0]
