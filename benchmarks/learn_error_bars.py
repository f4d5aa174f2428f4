"""How often 95% intervals cover the truth over repeated runs, at the default settings.

The target is 92 to 98%, for Clifford and non-Clifford gates. The second table learns a process
infidelity of 1e-3 on a non-Clifford gate with 1e6 shots; the target is 10%.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from qiskit.circuit.library import CXGate, CZGate, RYGate, RZZGate, TGate
from qiskit.quantum_info import Operator, SuperOp
from qiskit_aer.noise import thermal_relaxation_error

from qiskit_weyl import WeylRBExperiment
from qiskit_weyl.algebra.paulis import pauli_labels

# Hundreds of runs need the tests' dense oracle: Aer takes seconds for each.
sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.learning.devices import aer_device, random_pauli_error, table, true_element
from tests.learning.oracle import learn


def cases():
    def pauli(num_qubits, total):
        return SuperOp(random_pauli_error(num_qubits, total, seed=0).to_quantumchannel())

    relaxation = SuperOp(thermal_relaxation_error(100, 60, 0.3).to_quantumchannel())
    return {
        "CX, Pauli noise": (CXGate(), pauli(2, 1e-2)),
        "CZ, over-rotated": (CZGate(), pauli(2, 2e-3).compose(Operator(RZZGate(0.03)))),
        "T, Pauli noise": (TGate(), pauli(1, 1e-3)),
        "RY(0.7), relaxing and over-rotated": (RYGate(0.7), relaxation @ Operator(RYGate(0.05))),
    }


def coverage(gate, noise, runs):
    truth = np.array([true_element(noise, p, p) for p in pauli_labels(gate.num_qubits)])
    experiment, scores = WeylRBExperiment(gate, range(gate.num_qubits)), []
    for seed in range(runs):
        fit = learn(experiment, SuperOp(Operator(gate)).compose(noise), 200, seed).gates[0]
        errors = (fit.fidelities.values - truth)[1:] / fit.fidelities.std[1:]
        scores += list(abs(errors[fit.learnable[1:]]))
    return np.array(scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="two runs, short sequences on Aer")
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    for name, (gate, noise) in cases().items():
        scores = coverage(gate, noise, 2 if args.smoke else args.runs)
        covered = f"{np.mean(scores < 1.96):.1%} of {len(scores)} intervals cover"
        print(f"{name}: {covered}; the worst is {scores.max():.1f} sigma off", flush=True)
    for gate in (TGate(), RYGate(0.7)):
        backend = aer_device({gate.name: random_pauli_error(1, 1e-3, seed=0)})
        lengths = [8] if args.smoke else None
        experiment = WeylRBExperiment(gate, [0], backend, lengths=lengths, seed=0)
        data = experiment.run(shots=10**6 // len(experiment.circuits())).block_for_results()
        print(f"{gate.name} on Aer, 1e6 shots: {table(data, 'process_infidelity').value.iloc[0]}")


if __name__ == "__main__":
    main()
