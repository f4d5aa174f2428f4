"""Learn a device from an ansatz, and predict that ansatz at new angles.

The devices are a 6-qubit simulator with uneven Pauli noise and readout error, and six qubits of
a fake IBM backend with thermal relaxation. The truth is Aer's density matrix. The observables are
every Z and neighbouring ZZ, with readout error. The target is 0.004 RMS with 2e6 shots.
"""

import argparse
import time
from functools import reduce
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import PTM, SparsePauliOp, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_weyl import WeylEstimator, WeylSamplerBackend, learn_noise, validate_model


def ansatz(width):
    angles = iter(ParameterVector("θ", 4 * width))
    circuit = QuantumCircuit(width)
    for repetition in range(4):
        for qubit in range(width):
            circuit.ry(next(angles), qubit)
        for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)] * (repetition < 3):
            circuit.cx(qubit, qubit + 1)
    return circuit


def pauli_device(width, rng):
    def error(num_qubits, total):
        # A few errors dominate, so that fidelities differ from their unlearnable partners.
        labels = pauli_basis(num_qubits).to_labels()
        weights = total * rng.dirichlet(np.full(len(labels) - 1, 0.3))
        return pauli_error(list(zip(labels, [1 - total, *weights], strict=True)))

    noise = NoiseModel(["rz", "sx", "x", "cx"])
    for qubit in range(width):
        for name in ("sx", "x"):
            noise.add_quantum_error(error(1, rng.uniform(3e-4, 1.5e-3)), name, [qubit])
        up, down = rng.uniform(0.005, 0.02), rng.uniform(0.02, 0.05)
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    for qubit in range(width - 1):
        noise.add_quantum_error(error(2, rng.uniform(0.01, 0.03)), "cx", [qubit, qubit + 1])
    circuit = transpile(ansatz(width), basis_gates=["rz", "sx", "x", "cx"], optimization_level=1)
    return AerSimulator(noise_model=noise), noise, circuit, list(range(width))


def fake_device(width):
    backend, qubits = FakeGuadalupeV2(), [0, 1, 2, 3, 5, 8][:width]
    circuit = transpile(ansatz(width), backend, initial_layout=qubits, optimization_level=1)
    # The noise that a fake backend runs with is not quite that of NoiseModel.from_backend.
    simulator = backend.run(QuantumCircuit(1), shots=1).backend()
    return backend, simulator.options.noise_model, circuit, qubits


def twirled(noise, circuit):
    """Return the noise that ideal Pauli twirls around every gate would leave."""
    result = NoiseModel(noise.basis_gates)
    used = {(g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in circuit.data}
    for name, qubits in used:
        if error := noise._local_quantum_errors.get(name, {}).get(qubits):
            paulis = pauli_basis(len(qubits))
            signs = np.array([1 - 2 * paulis.anticommutes(pauli) for pauli in paulis])
            weights = signs @ PTM(error.to_quantumchannel()).data.diagonal().real / len(paulis)
            terms = zip(paulis.to_labels(), weights.clip(0), strict=True)
            result.add_quantum_error(pauli_error(list(terms)), name, qubits)
    return result


def exact(noise, readout, circuit, qubits, supports):
    run = circuit.copy()
    run.save_probabilities(qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    chances = simulator.run(run, shots=1).result().data()["probabilities"]
    matrices = [readout._local_readout_errors[(qubit,)].probabilities for qubit in qubits]
    chances = chances @ reduce(np.kron, matrices[::-1])
    bits = dict(
        zip(qubits, np.arange(len(chances)) >> np.arange(len(qubits))[:, None], strict=True)
    )
    return [chances @ (-1) ** sum(bits[qubit] & 1 for qubit in sites) for sites in supports]


def report(name, device, seed, smoke):
    backend, noise, circuit, qubits = device
    start = time.perf_counter()
    shots, lengths = (100_000, [8]) if smoke else (2_000_000, None)
    model = learn_noise(backend, circuit, shots, seed, lengths=lengths)
    print(f"{name}: learned in {time.perf_counter() - start:.0f} s")
    supports = [(qubit,) for qubit in qubits] + list(pairwise(qubits))
    terms = [[("Z" * len(sites), sites, 1)] for sites in supports]
    observables = [SparsePauliOp.from_sparse_list(term, circuit.num_qubits) for term in terms]
    rng = np.random.default_rng(seed)
    # Small angles leave the values near 1, where an error in the noise shows most.
    for spread in (np.pi, 0.4):
        angles = rng.uniform(-spread, spread, (2 if smoke else 10, circuit.num_parameters))
        pubs = [(circuit.assign_parameters(row), observables) for row in angles]
        learned, noiseless = (
            np.array([r.data.evs for r in estimator.run(pubs, precision=0).result()])
            for estimator in (
                WeylEstimator(WeylSamplerBackend(model), readout=True),
                WeylEstimator(),
            )
        )
        truth, pauli_only = (
            np.array([exact(gates, noise, bound, qubits, supports) for bound, _ in pubs])
            for gates in (noise, twirled(noise, circuit))
        )
        errors = [learned - truth, pauli_only - truth, noiseless - truth]
        print(
            "  angles within ±{:.2f}: RMS error {:.4f}; {:.4f} for the best Pauli model; "
            "{:.4f} with no model".format(spread, *np.sqrt(np.mean(np.square(errors), axis=(1, 2))))
        )
    print(" ", validate_model(model, backend, circuit, seed=seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="2 qubits, few shots")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    width = 2 if args.smoke else 6
    device = pauli_device(width, np.random.default_rng(args.seed))
    report("uneven Pauli noise", device, args.seed, args.smoke)
    report("fake backend", fake_device(width), args.seed, args.smoke)


if __name__ == "__main__":
    main()
