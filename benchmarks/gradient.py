"""Gradients: their cost in evaluations, a wide noisy VQE, and the cover of their error estimate."""

import argparse
import time
import warnings
from itertools import islice, product
from statistics import median

import numpy as np
import rustworkx as rx
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import L_BFGS_B
from truncation_cases import FAMILIES, make_case, with_parameters
from workloads import Workload, heavy_hex_edges, small_vqe

from qiskit_weyl import (
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    WeylWarning,
    maxcut_ansatz,
    maxcut_hamiltonian,
)

CHAIN = [(k, k + 1) for odd in (0, 1) for k in range(odd, 39, 2)]


def maxcut(graph, depth):
    ansatz = maxcut_ansatz(graph, depth, entanglement="brickwork")
    return Workload(ansatz, maxcut_hamiltonian(graph), {"ry": 1e-3, "cx": 1e-2})


def kicked(edges, steps, site, *, each="kick", coupling=-np.pi / 2):
    """Return a kicked Ising circuit with an angle for each "kick", "step" or "circuit"."""
    width = 1 + max(map(max, edges))
    circuit, angles = QuantumCircuit(width), ParameterVector("x", steps * width)
    sharing = {"kick": 1, "step": width, "circuit": steps * width}[each]
    for step in range(steps):
        for qubit in range(width):
            circuit.rx(angles[(step * width + qubit) // sharing], qubit)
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


def cpu_seconds(functions, repeats):
    """Run functions in turn, first to compile them. Return their median times and their results."""
    times, results = [[] for _ in functions], [function() for function in functions]
    for _ in range(repeats):
        for function, own in zip(functions, times, strict=True):
            started = time.process_time()
            function()
            own.append(time.process_time() - started)
    return map(median, times), results


def cost(name, workload, finer=None, repeats=3, **options):
    """Time a gradient against its value, and compare it with one found with ``finer`` options."""
    estimator = estimator_for(workload, **options)
    values = np.random.default_rng(0).uniform(0.2, 0.6, workload.circuit.num_parameters)
    pub = workload.circuit, workload.observable, values
    (value, gradient), (_, (found, metadata)) = cpu_seconds(
        [lambda: estimator.run([pub]).result(), lambda: differentiate(estimator, workload, values)],
        repeats,
    )
    stds = metadata["stds"]
    print(
        f"{name}, {len(values)} parameters, {metadata['guarantee']} ({metadata['method']}): "
        f"{gradient:.3f} s, {gradient / value:.1f} evaluations (target: at most "
        f"{8 if stds.any() else 6}); median bar {np.median(stds):.2g}, largest {stds.max():.2g}"
    )
    if finer:
        reference, own = differentiate(estimator_for(workload, **finer), workload, values)
        errors = np.abs(found - reference)
        print(
            f"  against {finer}, whose largest bar is {own['stds'].max():.2g}: the largest "
            f"derivative is {np.abs(reference).max():.2g}, the largest difference "
            f"{errors.max():.2g}, and the worst {(errors / (stds + 1e-12)).max():.2f} bars"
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


def fixed_problems():
    """Yield workloads and angles of other kinds than those that the error bars were fitted to."""
    ladder, rng = list(rx.generators.grid_graph(2, 4).edge_list()), np.random.default_rng(11)
    for workload in (
        kicked(ladder, 6, 1, coupling=0.5),
        kicked(ladder, 9, 2, each="step"),
        kicked(ladder, 6, 5, each="step", coupling=1.1),
        maxcut(rx.generators.cycle_graph(8), 9),
        small_vqe(8, "circular"),
        kicked(CHAIN, 10, 20),
        kicked(CHAIN, 8, 11, each="step", coupling=0.9),
        kicked(CHAIN, 10, 20, each="circuit"),
        maxcut(rx.generators.path_graph(24), 8),
    ):
        for scale in (0.2, 0.7):
            yield workload, scale * (1 + 0.3 * rng.normal(size=workload.circuit.num_parameters))


def random_problems(shared):
    """Yield circuits of the families in the fit, with other seeds."""
    for seed, family in product(range(3), FAMILIES):
        case = make_case(family, seed, small=True)
        circuit, values = with_parameters(case.circuit, shared)
        observable = case.observable / np.abs(case.observable.coeffs).max()
        yield case._replace(circuit=circuit, observable=observable), values


def chain_problems():
    """Yield circuits whose dense vectors do not fit in 24 MB, so that the limit on work applies."""
    rng = np.random.default_rng(12)
    for coupling, each, scale in product((0.5, 1.0), ("kick", "step"), (0.3, 0.7, 1.1)):
        workload = kicked(CHAIN, 10, 20, each=each, coupling=coupling)
        yield workload, scale * (1 + 0.3 * rng.normal(size=workload.circuit.num_parameters))


def cover(name, problems, settings):
    """Compare error bars with true errors, for each of the estimator's ``settings``."""
    scores, excess, spread = [], [], []
    for workload, values in problems:
        exact, _ = differentiate(estimator_for(workload, method="exact"), workload, values)
        for options in settings:
            found, metadata = differentiate(estimator_for(workload, **options), workload, values)
            errors, stds = np.abs(found - exact), metadata["stds"]
            if errors.max() > 1e-12:
                scores.append((errors / stds).max())
                excess.append(stds.max() / errors.max())
                spread.append(np.median(stds) / errors.max())
    print(
        f"{name}, {len(scores)} truncated gradients: every derivative within its bar in "
        f"{np.mean(np.array(scores) <= 1):.0%}, the worst off by {max(scores):.1f} bars; the "
        f"largest bar is typically {median(excess):.1f} times the largest error, and the median "
        f"bar {median(spread):.1f} times"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    parser.add_argument("--only", choices=["cost", "vqe", "cover"], help="run one part")
    parser.add_argument("--finer", action="store_true", help="compare with much finer runs")
    arguments = parser.parse_args()
    smoke, parts = arguments.smoke, [arguments.only] if arguments.only else ["cost", "vqe", "cover"]
    warnings.simplefilter("ignore", WeylWarning)
    path = rx.generators.path_graph
    if "cost" in parts:
        cost("MaxCut, depth 4", maxcut(path(8 if smoke else 50), 4))
    if "cost" in parts and not smoke:
        cost("MaxCut, depth 8", maxcut(path(50), 8))
        cost("efficient_su2, 10 qubits, full", small_vqe(10, "full"), method="exact")
        finer = {"cutoff": 1e-5, "max_seconds": 600} if arguments.finer else None
        for each in ("kick", "step", "circuit"):
            cost("Kicked Ising", kicked(heavy_hex_edges(), 20, 62, each=each), finer)
        cost("Kicked Ising, cutoff 1e-4", kicked(heavy_hex_edges(), 20, 62), cutoff=1e-4)
        network = {"method": "network", "default_precision": 2e-3} if arguments.finer else None
        grid = list(rx.generators.grid_graph(6, 6).edge_list())
        cost("Kicked Ising, 6 by 6", kicked(grid, 10, 14))
        cost("Kicked Ising, a chain of 40", kicked(CHAIN, 24, 20, coupling=0.9), network)
    if "vqe" in parts:
        vqe(8 if smoke else 50)
    if "cover" in parts and smoke:
        cover("Other kinds", islice(fixed_problems(), 2), [{"cutoff": 3e-3}])
    elif "cover" in parts:
        cutoffs = [{"cutoff": cutoff} for cutoff in (1e-2, 3e-3, 1e-3, 3e-4)]
        cover("Other kinds", fixed_problems(), [*cutoffs, {"cutoff": 1e-4}])
        cover("Other seeds", random_problems(shared=False), cutoffs)
        cover("Other seeds, shared angles", random_problems(shared=True), cutoffs)
        limited = [{"default_precision": p, "max_memory_mb": 24} for p in (0.03, 0.01, 3e-3)]
        cover("Chains in auto", chain_problems(), limited)


if __name__ == "__main__":
    main()
