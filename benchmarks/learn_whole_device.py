"""Learn 154 qubits of a calibrated device from 2e6 shots, and predict a shallow ansatz on them.

The observables are every Z, and ZZ on every edge, with readout error. The angles are small, so
that the values are near 1 and an error in the noise shows. The truth is our exact value for the
device's own model. The targets are an RMS error of 0.0025 and a bias below 5e-4. The sum of
all observables shows a bias that each alone would hide. The calibrated device is also learned in
120 QPU seconds, with every Clifford written as hardware gets it.
"""

import time
import warnings

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from rehearsal import chain, fez, report
from transmons import predicted, rms
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylNoiseModel, WeylSamplerBackend, WeylWarning, learn_noise


def ansatz(width, edges, rng):
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(edges)
    colours = rustworkx.graph_bipartite_edge_color(graph)
    circuit = QuantumCircuit(width)

    def turn():
        for qubit in sorted({qubit for edge in edges for qubit in edge}):
            # RY by a small angle, followed by Z.
            circuit.sx(qubit)
            circuit.rz(np.pi + rng.uniform(-0.4, 0.4), qubit)
            circuit.sx(qubit)

    turn()
    for index in sorted(colours, key=colours.get):
        circuit.cz(*edges[index])
    turn()
    return circuit


def energy(circuit, model, supports, **options):
    """Return our result for the sum of the strings of Z, as one observable."""
    terms = [("Z" * len(sites), sites, 1) for sites in supports]
    observable = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)
    estimator = WeylEstimator(WeylSamplerBackend(model), readout=True, **options)
    return estimator.run([(circuit, observable)], precision=0).result()[0].data


def compare(backend, edges, model):
    rng, supports = np.random.default_rng(0), [(q,) for q in np.unique(edges)] + edges
    circuit = ansatz(backend.num_qubits, edges, rng)
    found = predicted(circuit, model, supports, model_error=True)
    truth, ideal = (
        predicted(circuit, m, supports).evs for m in (backend.noise_model, WeylNoiseModel())
    )
    errors = found.evs - truth
    print(
        f"  RMS error {rms(errors):.4f}, "
        f"bias {errors.mean():+.5f}, z-scores of RMS {rms(errors / found.stds):.2f}; "
        f"the noise moves the values by {rms(truth - ideal):.2f}",
        flush=True,
    )
    total = energy(circuit, model, supports, model_error=True)
    print(
        f"  their sum: {total.evs:.3f} ± {total.stds:.3f}, truly {truth.sum():.3f}; "
        f"z-score {(total.evs - truth.sum()) / total.stds:+.2f}",
        flush=True,
    )


def main():
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    shots, lengths = (50_000, [8]) if smoke else (2_000_000, None)
    for name, device, budget in [
        ("fez", fez, {"total_shots": shots}),
        ("fez in QPU time", fez, {"qpu_seconds": 12 if smoke else 120, "rep_delay": 250e-6}),
        ("chain", chain, {"total_shots": shots}),
    ]:
        backend, edges = device(smoke)
        circuit = ansatz(backend.num_qubits, edges, np.random.default_rng(1))
        started = time.perf_counter(), time.process_time()
        model = learn_noise(backend, circuit, seed=1, lengths=lengths, **budget)
        report(f"{name}, sampled and fitted", started)
        compare(backend, edges, model)


if __name__ == "__main__":
    main()
