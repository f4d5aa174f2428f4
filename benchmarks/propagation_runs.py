"""The circuits and the timing that the benchmarks of truncated propagation share."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from workloads import Workload, timed

from qiskit_weyl import WeylEstimator, WeylSamplerBackend


def ising_grid(side, steps):
    """Trotter steps of the transverse-field Ising model on a square, and Z near a corner."""
    width = side * side
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.24, range(width))
        for qubit in range(width):
            if (qubit + 1) % side:
                circuit.rzz(-0.24, qubit, qubit + 1)
            if qubit + side < width:
                circuit.rzz(-0.24, qubit, qubit + side)
    return Workload(circuit, SparsePauliOp.from_sparse_list([("Z", [side + 1], 1)], width), {})


def xxz_chain(width, steps):
    """Trotter steps of an XXZ chain from the Néel state, and Z in the middle."""
    circuit = QuantumCircuit(width)
    circuit.rx(np.pi, range(0, width, 2))
    for _ in range(steps):
        for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.rxx(0.3, qubit, qubit + 1)
            circuit.ryy(0.3, qubit, qubit + 1)
            circuit.rzz(0.15, qubit, qubit + 1)
    return Workload(circuit, SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width), {})


def truncated(workload, cutoff, threads=1, noise=None):
    """Return a call that converts the circuit and Aer's noise model anew, and runs them."""
    noise = noise or workload.noise

    def run():
        estimator = WeylEstimator(WeylSamplerBackend(noise), cutoff=cutoff, threads=threads)
        return estimator.run([workload[:2]]).result()[0]

    return run


def medians(calls, repeats):
    """Return each call's median time. They take turns, so that a slow spell hits all alike."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(repeats)], axis=0)
