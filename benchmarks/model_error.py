"""The cost of the model's error in evaluations, and the time of an error budget on 127 qubits."""

import statistics
import time
import warnings

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from rustworkx import graph_greedy_edge_color
from scipy.linalg import expm
from scipy.sparse import diags_array
from workloads import smoke_requested

from qiskit_weyl import Channel, WeylEstimator, WeylSamplerBackend, WeylWarning, error_budget
from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts, readout_matrix


def layers_of(coupling):
    graph = coupling.graph.to_undirected(multigraph=False)
    colours, layers = graph_greedy_edge_color(graph), {}
    for index, (a, b, _) in graph.edge_index_map().items():
        layers.setdefault(colours[index], []).append((min(a, b), max(a, b)))
    return list(layers.values())


def coherent_model(width, layers, rng):
    """Return a model as learning gives one: dense channels, and one banded joint covariance."""
    places = [("sx", (q,)) for q in range(width)] + [("cz", e) for each in layers for e in each]
    gates, terms = {}, []
    for name, qubits in sorted(places, key=lambda place: place[1]):
        size, labels = len(qubits), pauli_labels(len(qubits))[1:]
        own = [("rotation", label, rng.normal(0, 0.005)) for label in labels]
        own += [("pauli", label, rng.uniform(0, 2e-4 * size**2)) for label in labels]
        own += [("damping", "Z".rjust(k + 1, "I").ljust(size, "I"), 1e-3) for k in range(size)]
        gates[name, qubits] = Channel(expm(sum(x * error_generator(k, p) for k, p, x in own)))
        terms += [Term(name, qubits, kind, label) for kind, label, _ in own]
        if size == 1:
            terms += [Term("readout", qubits, "flip", bit) for bit in "01"]
    band = range(-40, 41)
    information = diags_array(
        [1e5 + 1e7 * (k == 0) for k in band], offsets=band, shape=(len(terms),) * 2
    )
    readout = dict.fromkeys(range(width), readout_matrix(0.01, 0.02))
    fit = JointCovariance(tuple(terms), information)
    return model_from_parts(NoiseParts(gates=gates, readout=readout, covariances=(fit,)))


def workload(coupling, depth):
    """Return ``depth`` layers of CZ gates between random rotations, an energy and a model."""
    rng, layers, width = np.random.default_rng(0), layers_of(coupling), coupling.size()
    circuit = QuantumCircuit(width)
    for step in range(depth + 1):
        for qubit in range(width):
            for _ in range(2):
                circuit.rz(rng.uniform(-np.pi, np.pi), qubit)
                circuit.sx(qubit)
        for edge in layers[step % len(layers)] if step < depth else ():
            circuit.cz(*edge)
    terms = [("ZZ", edge, 1) for each in layers for edge in each]
    return circuit, SparsePauliOp.from_sparse_list(terms, width), coherent_model(width, layers, rng)


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def costs(circuit, observable, model, repeats):
    """Return the seconds of a first and of a later value, without the model's error and with it."""
    found = []
    for model_error in (False, True):

        def new(model_error=model_error):
            options = {"readout": True, "model_error": model_error, "threads": 1}
            estimator = WeylEstimator(WeylSamplerBackend(model), method="exact", **options)
            return lambda: estimator.run([(circuit, observable)]).result()

        (evaluate := new())()
        first = statistics.median(seconds(new()) for _ in range(repeats))
        found.append([first, statistics.median(seconds(evaluate) for _ in range(repeats))])
    return np.array(found)


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    print("chain, layers of CZ: processor seconds of one value, and times that with model_error")
    for width, depth in [(4, 3)] if smoke else [(3, 12), (8, 12), (100, 3), (100, 6)]:
        plain, carried = costs(*workload(CouplingMap.from_line(width), depth), 1 if smoke else 3)
        first, later = carried / plain
        print(
            f"{width:3} qubits, {depth:2} layers: first {plain[0]:.3f} s × {first:.1f}, "
            f"later {plain[1]:.4f} s × {later:.1f}"
        )
    device = CouplingMap.from_line(4) if smoke else FakeSherbrooke().coupling_map
    for depth in [2] if smoke else [3, 4, 6]:
        problem = workload(device, depth)
        start = time.perf_counter()
        table = error_budget(*problem, readout=True).table
        print(
            f"error_budget, {device.size()} qubits, {depth} layers, {len(problem[1])} terms: "
            f"{len(table)} sources in {time.perf_counter() - start:.1f} s"
        )
