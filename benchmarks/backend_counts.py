"""The CPU time of the backend: taking a device's noise, and sampling benchmarking circuits."""

import argparse
import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_weyl import WeylNoiseModel, WeylSamplerBackend


def twirled(width, depth, rng):
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for _ in range(depth):
        for qubit, letter in enumerate(rng.integers(3, size=width)):
            (circuit.x, circuit.y, circuit.z)[letter](qubit)
        circuit.barrier()
        circuit.cz(range(0, width, 2), range(1, width, 2))
        circuit.barrier()
    return circuit.measure_all(inplace=False)


def crosstalk(width):
    terms = [(a, [q], 1e-4) for q in range(width) for a in "XYZ"]
    terms += [(a + b, [q, q + 1], 1e-4) for q in range(width - 1) for a in "XYZ" for b in "XYZ"]
    gates = [("cz", (q, q + 1)) for q in range(0, width, 2)]
    noise = PauliLindbladMap.from_sparse_list(terms, width)
    return WeylNoiseModel.from_pauli_lindblad_map(noise, gates)


def report(name, backend, circuits):
    backend.run(circuits[0], shots=200).result()
    started = time.process_time()
    backend.run(circuits, shots=200).result()
    print(f"{name}: {1e3 * (time.process_time() - started) / len(circuits):.1f} ms a circuit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    count = 2 if parser.parse_args().smoke else 100
    rng = np.random.default_rng(0)

    started = time.process_time()
    WeylSamplerBackend.from_backend(FakeSherbrooke())
    print(f"from_backend(FakeSherbrooke()): {time.process_time() - started:.2f} s")

    wide = [twirled(100, 30, rng) for _ in range(count)]
    report("100 qubits, depth 30, crosstalk, 200 shots", WeylSamplerBackend(crosstalk(100)), wide)

    damping = aer.NoiseModel()
    error = aer.amplitude_damping_error(0.01)
    damping.add_all_qubit_quantum_error(error.tensor(error), "cz")
    small = [twirled(2, 30, rng) for _ in range(10 * count)]
    report("2 qubits, depth 30, damping, 200 shots", WeylSamplerBackend(damping), small)
    report("  the same on Aer", AerSimulator(noise_model=damping), small)


if __name__ == "__main__":
    main()
