"""The accuracy of a learned two-gate layer on a fixed budget of shots.

The layer is CZ(0, 1) and CZ(2, 3), each with Pauli-Lindblad noise, under 1% readout error. The
score is the RMS error of √(f(P) f(CZ P CZ)) over both gates' 15 Paulis. The target is 5.5e-5.
"""

import argparse

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Pauli, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError

from qiskit_weyl import WeylNoiseModel, WeylRBExperiment

RATES = {"ZZ": 8e-4, "XX": 4e-4, "IZ": 3e-4, "ZI": 3e-4}
BUDGET = 225_280


def true_fidelity(label):
    return np.exp(-2 * sum(r for g, r in RATES.items() if Pauli(g).anticommutes(Pauli(label))))


def errors(seed, lengths):
    noise = NoiseModel()
    error = PauliLindbladError(list(RATES), list(RATES.values())).to_quantum_error()
    noise.add_all_qubit_quantum_error(error, "cz")
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]))
    layer = QuantumCircuit(4)
    layer.cz([0, 2], [1, 3])
    experiment = WeylRBExperiment(layer, range(4), seed=seed, lengths=lengths)
    circuits = len(experiment.circuits())
    data = experiment.run(AerSimulator(noise_model=noise), shots=BUDGET // circuits)
    model = WeylNoiseModel.from_experiments(data)
    found = []
    for qubits in [(0, 1), (2, 3)]:
        channel = model.channel("cz", qubits)
        for pauli in pauli_basis(2)[1:]:
            pair = pauli.to_label(), pauli.evolve(CZGate()).to_label().lstrip("-")
            learned = np.prod([channel.fidelity(label).nominal_value for label in pair])
            found.append(np.sqrt(learned) - np.sqrt(np.prod([true_fidelity(p) for p in pair])))
    return np.array(found), circuits


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="one seed, short sequences")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    squares = []
    for seed in range(1 if args.smoke else args.seeds):
        found, circuits = errors(seed, [8] if args.smoke else None)
        squares.append(np.mean(found**2))
        shots = BUDGET // circuits * circuits
        print(f"seed {seed}: RMS {squares[-1] ** 0.5:.2e}, {circuits} circuits, {shots} shots")
    print(f"RMS over {len(squares)} seeds: {np.mean(squares) ** 0.5:.2e} (target 5.5e-05)")


if __name__ == "__main__":
    main()
