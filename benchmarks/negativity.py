"""The negativity report: its speed, and cost against noise and depth beside measured variances."""

import argparse
import time
from itertools import combinations

import numpy as np
import rustworkx as rx
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp
from workloads import Workload

from qiskit_weyl import (
    WeylEstimator,
    WeylSamplerBackend,
    maxcut_ansatz,
    maxcut_hamiltonian,
    negativity,
)


def noise_on(circuit, rate):
    return Workload(circuit, None, {"ry": rate, "cx": rate}).noise


def speed(width, depth):
    """Time the report with distinct and with unbound angles, for few terms and for many."""
    ansatz, rng = maxcut_ansatz(width, depth, entanglement="brickwork"), np.random.default_rng(0)
    bound, noise = ansatz.assign_parameters(rng.normal(size=width * depth)), noise_on(ansatz, 0.01)
    negativity(maxcut_ansatz(2, 2), "ZZ", noise)
    pairs, slowest = list(combinations(range(width), 2)), 0.0
    for count in (1, width, len(pairs)):
        terms = [("ZZ", pairs[k], 1) for k in rng.permutation(len(pairs))[:count]]
        observable = SparsePauliOp.from_sparse_list(terms, width)
        for name, circuit in (("distinct", bound), ("unbound", ansatz)):
            started = time.process_time()
            negativity(circuit, observable, noise)
            seconds = time.process_time() - started
            slowest = max(slowest, seconds)
            print(f"{len(circuit)} gates, {name} angles, {count} terms: {seconds:.2f} s of CPU")
    return slowest


def costs(width, depth, rate, paths):
    """Return both bounds and the variance of a path, as logarithms, with all angles at π/4."""
    graph = rx.generators.path_graph(width)
    ansatz = maxcut_ansatz(graph, depth, entanglement="brickwork")
    circuit = ansatz.assign_parameters(np.full(ansatz.num_parameters, np.pi / 4))
    observable, noise = maxcut_hamiltonian(graph) / (width - 1), noise_on(circuit, rate)
    report = negativity(circuit, observable, noise)
    estimator = WeylEstimator(WeylSamplerBackend(noise), samples=paths, seed=0)
    values = estimator.run([(circuit, [observable] * 24)]).result()[0].data.evs
    variance = paths * values.var(ddof=1)
    return report.log10_gatewise, report.log10_bound, np.log10(variance) if variance else np.nan


def plot(path, width, depths, rates, paths):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    by_noise, by_depth = figure.subplots(1, 2)
    depth, rate = 6, 0.1
    panels = (
        (by_noise, rates, [costs(width, depth, r, paths) for r in rates]),
        (by_depth, depths, [costs(width, d, rate, paths) for d in depths]),
    )
    for axes, positions, rows in panels:
        gatewise, bound, variance = np.transpose(rows)
        axes.plot(positions, gatewise, label="$M_B$, gate by gate")
        axes.plot(positions, bound, label="$M_B$, after light cone and fusion")
        axes.plot(positions, variance, "ko", markersize=4, label="measured variance of a path")
        axes.grid(alpha=0.3)
        assert not (variance > bound).any()
    by_noise.axvline(1 - 0.5 ** (1 / 3), color="grey", linestyle=":", label="$p_C p_Y^2 = 1/2$")
    by_noise.set(xlabel="depolarizing rate a gate", title=f"{width} qubits, depth {depth}")
    by_depth.set(xlabel="depth", title=f"{width} qubits, rate {rate}")
    by_noise.set_ylabel(r"$\log_{10}$ of the cost")
    by_noise.legend(fontsize="small", framealpha=1)
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    parser.add_argument("--plot", metavar="FILE", help="draw the costs into this file instead")
    arguments = parser.parse_args()
    if arguments.plot and arguments.smoke:
        plot(arguments.plot, 4, [1, 2], [0.01, 0.3], 1000)
    elif arguments.plot:
        plot(arguments.plot, 8, range(1, 11), np.linspace(0.001, 0.34, 13), 200_000)
    else:
        slowest = speed(12, 4) if arguments.smoke else speed(127, 53)
        print(f"Slowest: {slowest:.2f} s (target: under 2 s)")


if __name__ == "__main__":
    main()
