"""How often 95% intervals cover the truth over repeated runs, at the default settings.

The target is 92 to 98%, for Clifford and non-Clifford gates. The second table learns a process
infidelity of 1e-3 on a non-Clifford gate with 1e6 shots; the target is 10%. With ``--few``, the
runs have two to four sequences of 2,000 shots, where a coherent error is easiest to miss. The
target is at most 0.1% past five sigma. One-qubit gates have few fidelities, and get more runs.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from qiskit.circuit.library import (
    CXGate,
    CZGate,
    HGate,
    RVGate,
    RYGate,
    RZGate,
    RZZGate,
    SXGate,
    TGate,
    XGate,
)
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


def few_sequence_cases():
    def turned(gate, turn):
        noise = SuperOp(random_pauli_error(gate.num_qubits, 2e-3, seed=0).to_quantumchannel())
        return gate, noise.compose(Operator(turn))

    return {
        "CZ, Pauli noise, length 16": (*turned(CZGate(), RZZGate(0)), [16], 4),
        "CZ, ZZ angle 0.04, length 16": (*turned(CZGate(), RZZGate(0.04)), [16], 4),
        "CZ, ZZ angle 0.1, lengths 8 and 48": (*turned(CZGate(), RZZGate(0.1)), [8, 48], 4),
        "CX, ZZ angle 0.04, default lengths": (*turned(CXGate(), RZZGate(0.04)), None, 4),
        "X, Y angle 0.05, length 16": (*turned(XGate(), RYGate(0.05)), [16], 4),
        "SX, Z angle 0.1, length 16": (*turned(SXGate(), RZGate(0.1)), [16], 3),
        "H, oblique angle 0.1, length 32": (*turned(HGate(), RVGate(0.04, 0.08, -0.045)), [32], 2),
        "X, oblique angle 0.15, length 100": (*turned(XGate(), RVGate(0.1, 0.1, 0.05)), [100], 2),
    }


def coverage(gate, noise, runs, shots=200, **options):
    truth = np.array([true_element(noise, p, p) for p in pauli_labels(gate.num_qubits)])
    experiment, scores, bars = WeylRBExperiment(gate, range(gate.num_qubits), **options), [], []
    for seed in range(runs):
        fit = learn(experiment, SuperOp(Operator(gate)).compose(noise), shots, seed).gates[0]
        errors = (fit.fidelities.values - truth)[1:] / fit.fidelities.std[1:]
        scores += list(abs(errors[fit.learnable[1:]]))
        bars += list(fit.fidelities.std[1:][fit.learnable[1:]])
    scores = np.array(scores)
    return (
        f"{np.mean(scores < 1.96):.1%} of {len(scores)} intervals cover, {np.mean(scores > 5):.2%} "
        f"are past five sigma, at most {scores.max():.1f}; median bar {np.median(bars):.1e}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="two runs, short sequences on Aer")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--few", action="store_true", help="few sequences, coherent errors")
    args = parser.parse_args()
    runs = 2 if args.smoke else args.runs
    if args.few:
        for name, (gate, noise, lengths, count) in few_sequence_cases().items():
            repeats = runs * (5 if gate.num_qubits == 1 else 1)
            summary = coverage(gate, noise, repeats, 2000, lengths=lengths, num_samples=count)
            print(f"{name}, {count} sequences: {summary}", flush=True)
        return
    for name, (gate, noise) in cases().items():
        print(f"{name}: {coverage(gate, noise, runs)}", flush=True)
    for gate in (TGate(), RYGate(0.7)):
        backend = aer_device({gate.name: random_pauli_error(1, 1e-3, seed=0)})
        lengths = [8] if args.smoke else None
        experiment = WeylRBExperiment(gate, [0], backend, lengths=lengths, seed=0)
        data = experiment.run(shots=10**6 // len(experiment.circuits())).block_for_results()
        print(f"{gate.name} on Aer, 1e6 shots: {table(data, 'process_infidelity').value.iloc[0]}")


if __name__ == "__main__":
    main()
