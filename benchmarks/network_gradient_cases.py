"""Circuits with parameters on chains and on graphs with loops, small enough for exact gradients."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from deep_workloads import pair_noise
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, amplitude_damping_error

FAMILIES = ("pure chain", "noisy chain", "pure loops", "noisy loops", "pure wide", "noisy wide")


class GradientCase(NamedTuple):
    circuit: QuantumCircuit
    observable: SparsePauliOp
    values: np.ndarray
    noise: NoiseModel | None


def coloured(edges):
    """Return edges in an order in which neighbouring ones can act at once."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list([tuple(edge) for edge in edges])
    colours = rx.graph_greedy_edge_color(graph)
    return [tuple(edges[k]) for k in sorted(colours, key=colours.get)]


def trotter(edges, steps, gates, sharing, rng=None, scatter=0.0):
    """Return steps of some gates, each with its angle, and the values of the parameters.

    `sharing` is "all" for a parameter for each kind of gate, "step" for one for each kind and step,
    and "none" for one for each gate.
    """
    width, values, known = max(map(max, edges)) + 1, {}, {}
    circuit = QuantumCircuit(width)
    for step in range(steps):
        for name, angle in gates.items():
            for qubits in edges if len(name) == 3 else [(qubit,) for qubit in range(width)]:
                key = {"all": name, "step": (name, step), "none": len(known)}[sharing]
                if key not in known:
                    known[key] = Parameter(f"p{len(known)}")
                    values[known[key]] = angle + (scatter and scatter * rng.normal())
                getattr(circuit, name)(known[key], *qubits)
    return circuit, np.array([values[parameter] for parameter in circuit.parameters])


def random_case(family, seed):
    """Return a case of one of the `FAMILIES`."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    noisy, loops = family.startswith("noisy"), family.endswith("loops")
    width = 10 if noisy else int(rng.integers(14, 18))
    edges = list(pairwise(range(int(rng.integers(40, 80)) if family.endswith("wide") else width)))
    if loops and noisy:
        edges += [(9, 0), (2, 7)][: rng.integers(1, 3)]
    elif loops:
        ring = [*pairwise(range(12)), (11, 0)]
        edges = [
            [*ring, (0, 12), (4, 13), (8, 14), (14, 15)],
            [*ring, (0, 12), (12, 13), (13, 14), (14, 6)],
            list(rx.generators.hexagonal_lattice_graph(2, 2).edge_list()),
        ][rng.integers(3)]
    kick, coupling = rng.uniform(0.2, 0.9), -rng.uniform(0.3, 1.2)
    gates = [
        {"rx": kick, "rzz": coupling},
        {"rx": kick, "rzz": -np.pi / 2},
        {"rx": kick, "rzz": coupling, "rz": 0.3},
        {"ry": kick, "rxx": coupling / 3, "rzz": coupling / 2},
    ][rng.integers(4)]
    steps, sharing = rng.integers(3, 8) if loops else rng.integers(6, 15), rng.integers(3)
    if family == "pure wide":
        gates, steps, sharing = {"rxx": coupling, "rz": kick}, steps + 2, 0
    elif family == "noisy wide":
        gates, steps = {"rx": kick * 0.8, "rzz": coupling * 0.7, "rz": 0.3}, rng.integers(8, 12)
    circuit, values = trotter(
        coloured(edges), steps, gates, ("all", "step", "none")[sharing], rng, 0.15 * sharing
    )
    width, site = circuit.num_qubits, rng.integers(circuit.num_qubits)
    if loops and sharing == 2 and rng.random() < 0.7:
        # One link of a loop is weak, or is missing at these angles.
        weak, factor = set(edges[rng.integers(10)]), rng.choice([0, 0.05])
        for gate in circuit.data:
            if {circuit.find_bit(qubit).index for qubit in gate.qubits} == weak:
                values[circuit.parameters.data.index(gate.params[0])] *= factor
    energy = [("ZZ", edge, 1 / width) for edge in edges] + [("X", [site], 0.3)]
    terms = [
        [("Z", [site], 1)],
        [(rng.choice(["X", "Y"]), [site], 1)],
        [("ZZ", edges[rng.integers(len(edges))], 1)],
        energy[-3:] if noisy and loops else energy,
    ][rng.integers(4)]
    if family == "pure wide":
        terms = [(letters.replace("X", "Z").replace("Y", "Z"), *rest) for letters, *rest in terms]
    noise = None
    if noisy:
        noise = pair_noise("rzz", rng.uniform(0.002, 0.03))
        damping = amplitude_damping_error(rng.uniform(0, 0.01))
        noise.add_all_qubit_quantum_error(damping, ["rx", "ry", "rz"])
    return GradientCase(circuit, SparsePauliOp.from_sparse_list(terms, width), values, noise)
