"""Deep circuits with default options, beside Aer and quimb (extra ``benchmark``).

All run on one thread, from the Qiskit circuit, with one warm-up and the same repeats. Times are CPU
seconds. Ours include the choice of the engine and all runs for the error bar. A peer makes one run,
at the least power of two as its bond that is within the precision of the reference.
"""

import argparse
import warnings

import deep_peers as peers
import numpy as np
from deep_workloads import DeepWorkload, mixed_field, wall, z_on
from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import SparsePauliOp
from statevector import cpu_times, spread
from threadpoolctl import threadpool_limits
from workloads import kicked_ising

from qiskit_weyl import WeylEstimator, WeylSamplerBackend, WeylWarning


def ising(turns, steps=20):
    return DeepWorkload(kicked_ising(turns * np.pi / 32, steps), z_on(62, 127))


def compared():
    """Yield a name, the workload, the precision, the reference, and the peers."""
    chain, graph = [peers.quimb_chain], [peers.quimb_graph]
    yield "wall(0)", wall(0), 1e-4, 0.403346, [peers.aer_matrix_product, *chain]
    yield "wall()", wall(), 1e-3, 0.22887, chain
    yield "mixed_field()", mixed_field(), 2e-3, -0.1219, chain
    # Begušić, Gray and Chan's best values (arXiv:2308.05077), which are not exact.
    yield "ising-20, 5π/32", ising(5), 0.01, 0.797, graph
    yield "ising-20, 6π/32", ising(6), 0.01, 0.681, graph


def others():
    yield "wall, 80 qubits, 30 steps", wall(0.02, 80, 30, site=42), 1e-3
    yield "wall, weak noise, anisotropy 2", wall(0.003, anisotropy=2), 1e-3
    yield "mixed_field, 24 steps", mixed_field(0.01, steps=24), 2e-3
    yield "mixed_field, other angles", mixed_field(0.002, kick=0.8, coupling=-0.4), 2e-3
    for steps in (8, 11, 14, 17):
        yield f"ising, 6π/32, {steps} steps", ising(6, steps), 0.01


def ours(workload, precision, **options):
    estimator = WeylEstimator(WeylSamplerBackend(workload.noise), threads=1, **options)
    return estimator.run([workload[:2]], precision=precision).result()[0]


def report(name, workload, precision, repeats, **options):
    seconds, result = cpu_times(lambda: ours(workload, precision, **options), repeats)
    facts = result.metadata
    print(
        f"{name}: {result.data.evs:.6f} ± {result.data.stds:.2g} in {spread(seconds)}, by "
        f"{facts['method']}, {'' if facts['converged'] else 'not '}converged",
        flush=True,
    )


def compare(name, workload, precision, reference, functions, repeats):
    ours(workload, 1e3 * precision)
    report(f"{name}, reference {reference}", workload, precision, repeats)
    if peers.aer_matrix_product in functions:
        seconds, value = cpu_times(lambda: peers.aer_matrix_product(workload, None), repeats)
        print(f"  Aer with its default options: {value:.6f} in {spread(seconds)}", flush=True)
    for function in functions:
        for bond in 2 ** np.arange(2, 8):
            if abs(function(workload, int(bond)) - reference) <= precision:
                break
        seconds, value = cpu_times(lambda f=function, b=int(bond): f(workload, b), repeats)
        print(f"  {function.__name__}, bond {bond}: {value:.6f} in {spread(seconds)}", flush=True)


def echo(path, states):
    """⟨Z52 Z59 Z72⟩ times its initial value, averaged over random basis states."""
    circuit, rng, qubits = qasm3.load(path), np.random.default_rng(0), [52, 59, 72]

    def one():
        start, bits = QuantumCircuit(circuit.num_qubits), rng.integers(2, size=circuit.num_qubits)
        start.x(np.flatnonzero(bits).tolist())
        term = "ZZZ", qubits, (-1) ** bits[qubits].sum()
        observable = SparsePauliOp.from_sparse_list([term], circuit.num_qubits)
        return ours(DeepWorkload(start.compose(circuit), observable), 0.005).data

    seconds, found = cpu_times(lambda: [one() for _ in range(states)], 1)
    values = [data.evs for data in found]
    print(
        f"echo, reference 0.8217: {np.mean(values):.4f} in {seconds[0]:.0f} s for {states} states, "
        f"with the mean error bar {np.mean([data.stds for data in found]):.4f}, and "
        f"± {np.std(values, ddof=1) / np.sqrt(states):.4f} from the choice of states"
    )


def floquet(path):
    circuit = qasm3.load(path)
    width = circuit.num_qubits
    mean = sum(z_on(qubit, width) for qubit in range(width)) / width
    report("floquet, reference 0.390 ± 0.021", DeepWorkload(circuit, mean), 0.01, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--echo", help="the path of the Quantum Advantage Tracker's 49-qubit echo")
    parser.add_argument("--floquet", help="that of its 51-qubit Floquet circuit with 16 cycles")
    options = parser.parse_args()
    warnings.simplefilter("ignore", WeylWarning)
    threadpool_limits(1)
    if options.smoke:
        compare(*next(compared()), 1)
        return
    for case in compared():
        compare(*case, options.repeats)
    for case in others():
        report(*case, 1)
    if options.echo:
        echo(options.echo, 8)
    if options.floquet:
        floquet(options.floquet)


if __name__ == "__main__":
    main()
