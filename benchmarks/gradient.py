"""Gradients: their cost in evaluations, a wide noisy VQE, and the cover of their error estimate."""

import argparse
import time

import numpy as np
import rustworkx as rx
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import L_BFGS_B
from workloads import Workload, heavy_hex_edges, small_vqe

from qiskit_weyl import (
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    maxcut_ansatz,
    maxcut_hamiltonian,
)


def maxcut(graph, depth):
    ansatz = maxcut_ansatz(graph, depth, entanglement="brickwork")
    return Workload(ansatz, maxcut_hamiltonian(graph), {"ry": 1e-3, "cx": 1e-2})


def kicked(edges, steps, site, *, shared=False, coupling=-np.pi / 2):
    """Return a kicked Ising circuit with an angle for each kick, or one for each step."""
    width = 1 + max(map(max, edges))
    circuit, angles = QuantumCircuit(width), ParameterVector("x", steps * width)
    for step in range(steps):
        for qubit in range(width):
            circuit.rx(angles[step if shared else step * width + qubit], qubit)
        for edge in edges:
            circuit.rzz(coupling, *edge)
    observable = SparsePauliOp.from_sparse_list([("Z", [site], 1)], width)
    return Workload(circuit, observable, {"rzz": 1e-2})


def estimator_for(workload, **options):
    return WeylEstimator(WeylSamplerBackend(workload.noise), threads=1, **options)


def differentiate(estimator, workload, values):
    tool = WeylEstimatorGradient(estimator)
    result = tool.run([workload.circuit], [workload.observable], [values]).result()
    return result.gradients[0], result.metadata[0]


def cpu_seconds(function):
    """Return the least time of up to three runs after one that compiles, and the result."""
    times = []
    for _ in range(4):
        started = time.process_time()
        result = function()
        times.append(time.process_time() - started)
        if len(times) > 1 and times[-1] > 2:
            break
    return min(times[1:]), result


def cost(name, workload, **options):
    estimator = estimator_for(workload, **options)
    values = np.random.default_rng(0).uniform(0.2, 0.6, workload.circuit.num_parameters)
    pub = workload.circuit, workload.observable, values
    value, _ = cpu_seconds(lambda: estimator.run([pub]).result())
    gradient, (_, metadata) = cpu_seconds(lambda: differentiate(estimator, workload, values))
    guarantee = metadata["guarantee"]
    print(
        f"{name}, {len(values)} parameters, {guarantee}: {gradient:.3f} s, "
        f"{gradient / value:.1f} evaluations (target: at most 6)"
    )


def vqe(width):
    """Minimise MaxCut on a random graph of degree 3: a ring and a matching."""
    rng, graph = np.random.default_rng(0), rx.generators.cycle_graph(width)
    while True:
        matching = list(map(tuple, rng.permutation(width).reshape(-1, 2).tolist()))
        if not any(graph.has_edge(*edge) for edge in matching):
            break
    graph.add_edges_from_no_data(matching)
    workload = maxcut(graph, 4)
    estimator, start = estimator_for(workload), rng.normal(size=4 * width)
    tool, started = WeylEstimatorGradient(estimator), time.perf_counter()
    solver = VQE(estimator, workload.circuit, L_BFGS_B(), gradient=tool, initial_point=start)
    result = solver.compute_minimum_eigenvalue(workload.observable)
    seconds = time.perf_counter() - started
    slope = np.abs(differentiate(estimator, workload, result.optimal_point)[0]).max()
    print(
        f"VQE on {width} qubits: energy {result.eigenvalue:.4f} after {result.cost_function_evals} "
        f"evaluations, largest derivative {slope:.1e}, {seconds:.1f} s (target: under 60 s)"
    )


def cover(workloads, cutoffs):
    """Compare error estimates with true errors, on circuits that they were not fitted to."""
    rng, scores, excess = np.random.default_rng(11), [], []
    for workload in workloads:
        for scale in (0.2, 0.7):
            values = scale * (1 + 0.3 * rng.normal(size=workload.circuit.num_parameters))
            exact, _ = differentiate(estimator_for(workload, method="exact"), workload, values)
            for cutoff in cutoffs:
                found, metadata = differentiate(
                    estimator_for(workload, cutoff=cutoff), workload, values
                )
                errors, stds = np.abs(found - exact), metadata["stds"]
                if errors.max() > 1e-12:
                    scores.append((errors / stds).max())
                    excess.append(stds.max() / errors.max())
    print(
        f"{len(scores)} truncated gradients: every derivative within its estimate in "
        f"{np.mean(np.array(scores) <= 1):.0%}, the worst off by {max(scores):.1f} estimates; the "
        f"largest estimate is a median {np.median(excess):.1f} times the largest error"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    smoke = parser.parse_args().smoke
    path, ladder = rx.generators.path_graph, list(rx.generators.grid_graph(2, 4).edge_list())
    cost("MaxCut, depth 4", maxcut(path(8 if smoke else 50), 4))
    if not smoke:
        cost("MaxCut, depth 8", maxcut(path(50), 8))
        cost("efficient_su2, 10 qubits, full", small_vqe(10, "full"), method="exact")
        cost("Kicked Ising, precision 0.01", kicked(heavy_hex_edges(), 20, 62))
        cost("Kicked Ising, cutoff 1e-4", kicked(heavy_hex_edges(), 20, 62), cutoff=1e-4)
    vqe(8 if smoke else 50)
    workloads = [
        kicked(ladder, 6, 1, coupling=0.5),
        kicked(ladder, 9, 2, shared=True),
        kicked(ladder, 6, 5, shared=True, coupling=1.1),
        maxcut(rx.generators.cycle_graph(8), 9),
        small_vqe(8, "circular"),
    ]
    cover(
        workloads[:1] if smoke else workloads, [3e-3] if smoke else [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
    )


if __name__ == "__main__":
    main()
