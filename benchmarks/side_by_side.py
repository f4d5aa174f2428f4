"""Time the workloads of the other benchmarks on this tree and on another, such as the last release.

Each tree runs in a process of its own. After a warm-up they take turns, each going first in every
other round, so that a drift of the machine meets both alike. The ratio is the median over rounds.
"""

import argparse
import multiprocessing
import os
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np


def value_cases():
    from qiskit.quantum_info import SparsePauliOp
    from workloads import brickwork, estimate, ising_5, ising_20, small_vqe

    from qiskit_weyl import WeylEstimator, WeylSamplerBackend

    def vqe_steps(count, *shape):
        workload, rng = small_vqe(*shape), np.random.default_rng(0)
        estimator = WeylEstimator(WeylSamplerBackend(workload.noise))
        rows = rng.uniform(0, 6, (count, workload.circuit.num_parameters))
        return lambda: [estimator.run([(*workload[:2], row)]).result() for row in rows]

    yield "small VQE, 4 qubits", vqe_steps(100, 4)
    yield "small VQE, 12 qubits", vqe_steps(30, 12)
    yield "small VQE, 10 qubits, all pairs", vqe_steps(1, 10, "full")
    yield "brickwork", partial(estimate, brickwork(), 1e-3)
    yield "brickwork, 1,000 qubits", partial(estimate, brickwork(1000), 1e-3)
    yield "ising-5", partial(estimate, ising_5(np.pi / 4)[0], 1e-3)
    yield "brickwork, cutoff 2e-5", partial(estimate, brickwork(), cutoff=2e-5, threads=1)
    yield "ising-20, precision 0.03", partial(estimate, ising_20(0.6), 0.03, threads=1)
    paths = brickwork()._replace(observable=SparsePauliOp("Z" * 50))
    for n in (1, 2):
        yield f"ising-20, {n} threads", partial(estimate, ising_20(0.6), cutoff=1e-4, threads=n)
        yield f"paths, {n} threads", partial(estimate, paths, samples=2_000_000, threads=n)


def gradient_cases():
    import gradient
    import rustworkx as rx
    from workloads import heavy_hex_edges, small_vqe

    from qiskit_weyl import negativity

    kicked, path = gradient.kicked(heavy_hex_edges(), 20, 62), rx.generators.path_graph(50)
    for name, workload, options in [
        ("MaxCut, depth 4", gradient.maxcut(path, 4), {}),
        ("MaxCut, depth 8", gradient.maxcut(path, 8), {}),
        ("10 qubits, all pairs", small_vqe(10, "full"), {"method": "exact"}),
        ("kicked Ising, cutoff 1e-4", kicked, {"cutoff": 1e-4}),
        ("kicked Ising, precision 0.05", kicked, {"default_precision": 0.05}),
    ]:
        values = np.random.default_rng(0).uniform(0.2, 0.6, workload.circuit.num_parameters)
        estimator = gradient.estimator_for(workload, **options)
        yield f"gradient, {name}", partial(gradient.differentiate, estimator, workload, values)
    deep = gradient.maxcut(rx.generators.path_graph(127), 53)
    yield "negativity", partial(negativity, deep.circuit, deep.observable, deep.noise)


def qudit_cases():
    import qudits
    from qiskit import QuantumCircuit

    from qiskit_weyl import LindbladEvolution, WeylEstimator, qudit

    problem = qudits.clifford_t(100, 20)[0], [(qudits.SHIFT, [0])]
    yield "qutrits, ten T gates", partial(qudit.estimate, *problem, seed=1, threads=1)
    yield "qutrits, paths", partial(qudit.estimate, *problem, samples=100_000, threads=1)
    (hamiltonian, jumps, observable), circuit = qudits.chain(50), QuantumCircuit(50)
    circuit.append(LindbladEvolution(hamiltonian, jumps, 0.2), range(50))
    estimator = partial(WeylEstimator, default_precision=0.001, seed=1, threads=1)
    yield "damped chain", lambda: estimator().run([(circuit, observable)]).result()


def device_cases():
    import backend_counts
    import learn_predict
    import learn_two_pairs
    import learn_wide_layer
    from qiskit import QuantumCircuit
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    from qiskit_weyl import WeylRBExperiment, WeylSamplerBackend, learn_noise

    def counts(backend, circuits):
        return backend.run(circuits, shots=200).result()

    rng = np.random.default_rng(0)
    yield "from_backend", lambda: WeylSamplerBackend.from_backend(FakeSherbrooke())
    device, noise, circuit, _ = learn_predict.pauli_device(3, rng)
    for width, model, number in [(100, backend_counts.crosstalk(100), 20), (2, noise, 300)]:
        circuits = [backend_counts.twirled(width, 30, rng) for _ in range(number)]
        yield f"counts, {width} qubits", partial(counts, WeylSamplerBackend(model), circuits)
    yield "learning two pairs", partial(learn_two_pairs.errors, 0, [8, 48])
    yield "learning a device", partial(learn_noise, device, circuit, 100_000, 0, lengths=[8])
    layer = QuantumCircuit(30)
    layer.cz(range(0, 30, 2), range(1, 30, 2))
    backend, edges = learn_wide_layer.noisy_device(layer, rng)[0], [(q, q + 1) for q in range(29)]
    experiment = WeylRBExperiment(
        layer, range(30), backend, lengths=[8, 48], locality=edges, seed=0
    )
    yield "learning a wide layer", lambda: experiment.run(shots=200).block_for_results()


@cache
def cases():
    warnings.simplefilter("ignore")
    return dict([*value_cases(), *gradient_cases(), *qudit_cases(), *device_cases()])


def use_tree(tree):
    sys.path.insert(0, os.fspath(tree))


def names():
    import qiskit_weyl

    if not Path(qiskit_weyl.__file__).is_relative_to(sys.path[0]):
        raise SystemExit(f"{sys.path[0]} holds no qiskit_weyl.")
    return list(cases())


def seconds(name):
    work, started = cases()[name], time.perf_counter()
    work()
    return time.perf_counter() - started


def rounds(pools, name, budget):
    """Return a row of both trees' times for each round: at least four, and an even number."""
    for pool in pools:
        pool.submit(seconds, name).result()
    times = []
    while len(times) < 4 or np.sum(times) < budget:
        for step in (1, -1):
            times.append([pool.submit(seconds, name).result() for pool in pools[::step]][::step])
    return np.array(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other tree")
    parser.add_argument("--seconds", type=float, default=20, help="the least time for each case")
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    arguments, context = parser.parse_args(), multiprocessing.get_context("spawn")
    trees = arguments.other.resolve(), Path(__file__).resolve().parents[1]
    with (
        ProcessPoolExecutor(1, context, use_tree, trees[:1]) as other,
        ProcessPoolExecutor(1, context, use_tree, trees[1:]) as this,
    ):
        listed = [pool.submit(names).result() for pool in (other, this)]
        print("| case | other | this | ratio | rounds |\n| --- | --- | --- | --- | --- |")
        for name in (name for name in listed[0] if re.search(arguments.only, name)):
            times = rounds([other, this], name, arguments.seconds)
            (theirs, ours), ratio = np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])
            row = f"| {name} | {theirs:.3g} s | {ours:.3g} s | {ratio:.2f} | {len(times)} |"
            print(row, flush=True)


if __name__ == "__main__":
    main()
