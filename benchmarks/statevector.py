"""Exact noiseless values beside Aer's statevector, and the time of a transpiled noisy QAOA.

Both simulators get one thread, one warm-up and the same repeats. Each call starts from the Qiskit
circuit on a new estimator. Times are the process's CPU seconds.
"""

import argparse
import time

import deep_workloads as deep
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, quantum_volume
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer import AerSimulator
from workloads import brickwork

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend


def chain(width):
    """Random one-qubit gates and CZ on a chain, until one Z's cone spans it."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)
    for _ in range(2 * width):
        for qubit in range(width):
            circuit.u(*rng.uniform(0, 3, 3), qubit)
        for bond in deep.chain_bonds(width):
            circuit.cz(*bond)
    return circuit, deep.z_on(width // 2, width)


def volume(width):
    """Random two-qubit matrices on random pairs."""
    return quantum_volume(width, seed=0), deep.z_on(0, width)


def spin_glass(width):
    """Three layers of QAOA with couplings between all pairs."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)
    terms = [("ZZ", [a, b], rng.normal() / width) for a in range(width) for b in range(a)]
    circuit.h(circuit.qubits)
    for cost, mixer in deep.qaoa_angles(3).reshape(-1, 2):
        for _, pair, coupling in terms:
            circuit.rzz(4 * cost * coupling, *pair)
        circuit.rx(mixer, circuit.qubits)
    return circuit, SparsePauliOp.from_sparse_list(terms, width)


def rotations(width):
    """Rotations about Jordan-Wigner strings, and 1,000 such terms that share no X part."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)

    def term():
        a, b, c, d = np.sort(rng.permutation(width)[:4]).tolist()
        between = [*range(a + 1, b), *range(c + 1, d)]
        letters = "".join(rng.choice(["X", "Y"], 4)) + "Z" * len(between)
        return letters, [a, b, c, d, *between], rng.normal() / 10

    circuit.ry(0.7, circuit.qubits)
    for _ in range(100):
        axis = SparsePauliOp.from_sparse_list([term()], width)
        circuit.append(PauliEvolutionGate(axis), circuit.qubits)
    observable = SparsePauliOp.from_sparse_list([term() for _ in range(1000)], width)
    return circuit.decompose("PauliEvolution"), observable


def all_pairs(width):
    return deep.all_pairs(width)[:2]


def projector(width):
    return deep.all_pairs(width).circuit, SparseObservable("0" * width)


def aer_value(circuit, observable):
    circuit = circuit.copy()
    if isinstance(observable, SparseObservable):
        circuit.save_amplitudes_squared([0], label="value")
    else:
        circuit.save_expectation_value(observable, circuit.qubits, label="value")
    simulator = AerSimulator(method="statevector", max_parallel_threads=1)
    return np.sum(simulator.run(circuit, shots=1).result().data()["value"])


def our_value(circuit, observable):
    return WeylEstimator(threads=1).run([(circuit, observable)], precision=0).result()[0].data.evs


def cpu_times(function, repeats):
    """Return the CPU seconds of each call, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return np.array(seconds), result


def spread(seconds):
    return f"{np.median(seconds):.3f} s ({seconds.min():.3f} to {seconds.max():.3f})"


def against_aer(widths, repeats):
    ratios = {}
    for build in (all_pairs, projector, chain, volume, spin_glass, rotations):
        for simulate in (aer_value, our_value):
            simulate(*build(12))
        for width in widths:
            pub, name = build(width), f"{build.__name__}({width})"
            (slow, expected), (fast, found) = (
                cpu_times(lambda f=f, pub=pub: f(*pub), repeats) for f in (aer_value, our_value)
            )
            ratios[name] = np.median(slow) / np.median(fast)
            print(
                f"{name:15} Aer {spread(slow)}, qiskit-weyl {spread(fast)}, "
                f"{ratios[name]:.1f} times as fast; difference {abs(found - expected):.0e}"
            )
    for word, pick in (("Worst", min), ("Best", max)):
        name = pick(ratios, key=ratios.get)
        print(f"{word}: {name}, {ratios[name]:.1f} times as fast")


def gradient(width, repeats):
    circuit, observable, _ = deep.all_pairs(width, bound=False)
    point = np.random.default_rng(0).uniform(-0.5, 0.5, circuit.num_parameters)
    rule = WeylEstimatorGradient(WeylEstimator(threads=1, method="exact"))
    seconds, _ = cpu_times(lambda: rule.run([circuit], [observable], [point]).result(), repeats + 1)
    print(f"The gradient of all_pairs({width}): {spread(seconds[1:])}")


def noisy(name, backend, pub, precision, repeats, angles=None):
    """Time first calls, on new estimators, and for a circuit with parameters also later calls."""
    rng = np.random.default_rng(0)

    def new():
        return WeylEstimator(backend, threads=1, seed=1)

    def run(estimator):
        values = None if angles is None else angles + rng.uniform(-0.05, 0.05, len(angles))
        return estimator.run([(*pub, values)], precision=precision).result()[0]

    run(kept := new())
    first, result = cpu_times(lambda: run(new()), repeats)
    later = "" if angles is None else f", later {spread(cpu_times(lambda: run(kept), repeats)[0])}"
    print(f"{name}: first {spread(first)}{later}; {result.data.evs:.6f} ± {result.data.stds:.0e}")


def transpiled_qaoa(width, repeats):
    from qiskit_ibm_runtime.fake_provider import FakeFez

    device = FakeFez()
    circuit, observable, _ = deep.qaoa(width, bound=False)
    circuit = transpile(circuit, device, seed_transpiler=1)
    pub = circuit, observable.apply_layout(circuit.layout)
    backend = WeylSamplerBackend.from_backend(device)
    noisy(f"qaoa({width}) on FakeFez", backend, pub, 3e-3, repeats, deep.qaoa_angles())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--widths", type=int, nargs="+", default=[14, 17, 20])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--molecule", help="the path of a molecule's JSON file")
    options = parser.parse_args()
    widths, repeats = ([12], 1) if options.smoke else (options.widths, options.repeats)
    against_aer(widths, repeats)
    gradient(max(widths), repeats)
    transpiled_qaoa(10 if options.smoke else 100, repeats)
    layers = brickwork(10 if options.smoke else 50)
    noisy("brickwork", WeylSamplerBackend(layers.noise), layers[:2], None, repeats)
    if options.molecule:
        molecule = deep.molecule(options.molecule)
        noisy("molecule", WeylSamplerBackend(molecule.noise), molecule[:2], None, repeats)
