"""The circuits, noise and observables of deep_cases.py. Each recipe draws them from a seed."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import deep_cases_references as references
import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import amplitude_damping_error, coherent_unitary_error, depolarizing_error
from workloads import ISING_5_VALUES, heavy_hex_edges, ising_5, kicked_ising

NOISES = ("noiseless", "depolarizing", "damping")


class Problem(NamedTuple):
    """A circuit, the error after each kind of gate, observables, and the way to their values."""

    family: str
    circuit: QuantumCircuit
    errors: dict
    observables: list[SparsePauliOp]
    reference: Callable


def kicked_chain(rng, seed):
    width = int(rng.integers(40, 101))
    return _diagonal(rng, seed, "chain", _chain(width), width // 2, rng.integers(9, 11))


def xxz_chain(rng, seed):
    width, kind = int(rng.integers(40, 61)), _kind(seed)
    circuit = QuantumCircuit(width)
    circuit.x(range(width // 2) if seed % 4 < 2 else range(0, width, 2))
    steps = rng.integers(10, 21) if seed % 4 < 2 else rng.integers(7, 11)
    _xxz(circuit, _chain(width), steps, rng.uniform(0.14, 0.26), rng.uniform(0.3, 1.6))
    errors = _errors(rng, kind, [], ["rzz"])
    observables = _observables(rng, _chain(width), width // 2, "Z")
    return Problem(f"chain, {kind}", circuit, errors, observables, references.by_matrix_products)


def brickwork_chain(rng, seed):
    width, kind = int(rng.integers(40, 61)), _kind(seed)
    circuit, spread = QuantumCircuit(width), rng.uniform(0.3, 0.7)
    for layer in range(rng.integers(18, 27)):
        _random_layer(rng, circuit, spread)
        for a in range(layer % 2, width - 1, 2):
            circuit.cz(a, a + 1) if seed % 4 < 2 else circuit.rxx(rng.uniform(-0.7, 0.7), a, a + 1)
    errors = _errors(rng, kind, ["u"], ["cz" if seed % 4 < 2 else "rxx"])
    observables = _observables(rng, _chain(width), width // 2)
    return Problem(f"chain, {kind}", circuit, errors, observables, references.by_matrix_products)


def free_fermions(rng, seed):
    """A quench of the Ising chain, an XY chain from the Néel state, or random matchgates."""
    width, model = int(rng.integers(40, 81)), seed // 2 % 3
    circuit, (xx, field) = QuantumCircuit(width), rng.uniform(0.2, 0.9, 2)
    if model:
        circuit.x(range(0, width, 2) if model == 1 else range(width // 2))
    for _ in range(rng.integers(12, 31)):
        for pair in _chain(width):
            circuit.rxx(rng.uniform(-xx, xx) if model == 2 else xx, *pair)
            if model:
                circuit.ryy(rng.uniform(-xx, xx) if model == 2 else 0.8 * xx, *pair)
        for qubit in range(width):
            circuit.rz(field * (rng.normal(), (-1) ** qubit, 1)[2 - model], qubit)
    k = width // 2
    terms = [
        [("ZZZ", [k - 1, k, k + 2], 1)],
        [("XX", [k - 2, k + 2], 1)] if model == 0 else [("ZZZZ", range(k - 2, k + 2), 1)],
        [("ZZ", [q, q + 1], 1 / 4) for q in range(k - 2, k + 2)],
    ]
    observables = [SparsePauliOp.from_sparse_list(own, width) for own in terms]
    return Problem("free fermions", circuit, {}, observables, references.by_fermions)


def heavy_hex(rng, seed):
    """The whole lattice, as deep as the light cones hold no loop."""
    return _diagonal(rng, seed, "heavy hex", heavy_hex_edges(), 62, 5)


def heavy_hex_tree(rng, seed):
    """A part of the lattice, with each loop cut at its far side."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list(heavy_hex_edges())
    distances = rx.distance_matrix(graph)[62]
    order = sorted(graph.node_indices(), key=lambda qubit: (distances[qubit], qubit))
    order = order[: rng.integers(40, 128)]
    edges = [
        (min(order.index(other) for other in graph.neighbors(qubit) if other in order), k)
        for k, qubit in enumerate(order[1:], 1)
    ]
    return _diagonal(rng, seed, "heavy hex", edges, 0, rng.integers(8, 11))


def hexagons(rng, seed):
    """One hexagon with four tails, or two hexagons. The last seeds have one hexagon, with noise."""
    kind = "noiseless" if seed < 12 else NOISES[1 + seed % 2]
    edges = [*_chain(12), (11, 0)]
    if seed < 6:
        edges += [(0, 12), (4, 13), (8, 14), (12, 15)]
    elif seed < 12:
        edges += [(0, 12), *((k, k + 1) for k in range(12, 20)), (20, 2)]
    circuit = QuantumCircuit(1 + max(map(max, edges)))
    if seed < 12 and seed // 2 % 3 == 2:
        circuit.x(range(0, circuit.num_qubits, 2))
        _xxz(circuit, edges, rng.integers(6, 11), rng.uniform(0.15, 0.3), rng.uniform(0.3, 1.6))
    else:
        layers = rng.integers(12, 21) if seed < 12 else 8
        _kicks(rng, circuit, edges, layers, seed // 2 % 3 * 2 + seed % 2)
    errors = _errors(rng, kind, [], ["rzz"])
    return Problem("hexagons", circuit, errors, _observables(rng, edges, 0), references.by_aer)


def published(_, seed):
    """Kicked Ising on 127 qubits, by Begušić, Gray and Chan (arXiv:2308.05077).

    Their values for five steps are exact. Those for twenty are not, and are given 0.01.
    """
    if seed < 4:
        theta, values = list(ISING_5_VALUES.items())[seed]
        workloads = ising_5(theta * np.pi / 32)
        circuit, observables = workloads[0].circuit, [own.observable for own in workloads]
        found = [(value, 5e-7) for value in values]
    else:
        circuit = kicked_ising((seed + 1) * np.pi / 32, 20)
        observables = [SparsePauliOp.from_sparse_list([("Z", [62], 1)], 127)]
        found = [((0.797, 0.681, 0.511, 0.269)[seed - 4], 0.01)]
    return Problem("published", circuit, {}, observables, lambda *_: found)


#: The recipes, with the number of circuits from each.
RECIPES = {
    kicked_chain: 12,
    xxz_chain: 12,
    brickwork_chain: 12,
    free_fermions: 12,
    heavy_hex: 12,
    heavy_hex_tree: 30,
    hexagons: 14,
    published: 8,
}


@cache
def problem(name, seed):
    index, recipe = next((k, own) for k, own in enumerate(RECIPES) if own.__name__ == name)
    return recipe(np.random.default_rng([index, seed]), seed)


def _kind(seed):
    return NOISES[seed // 2 % 3]


def _chain(width):
    return [(a, a + 1) for first in (0, 1) for a in range(first, width - 1, 2)]


def _diagonal(rng, seed, graph, edges, centre, layers):
    """Return a problem with single-qubit noise and diagonal couplings, for ``by_histories``."""
    circuit, kind = QuantumCircuit(1 + max(map(max, edges))), _kind(seed)
    _kicks(rng, circuit, edges, layers, seed // 6 % 5 if graph != "chain" else seed // 6 * 2 + 1)
    errors = _errors(rng, kind, ["rx", "u"], [])
    if errors and rng.random() < 0.4:
        errors["rzz"] = coherent_unitary_error(RZZGate(rng.normal() * 0.05).to_matrix())
    observables = _observables(rng, edges, centre, whole=layers <= 8)
    return Problem(f"{graph}, {kind}", circuit, errors, observables, references.by_histories)


def _kicks(rng, circuit, edges, layers, model):
    """Alternate kicks with RZZ: at −π/2 (models 0, 4), in a tilted field (1, 2), or at random."""
    kick = rng.uniform(0.3, 0.9)
    coupling = -np.pi / 2 if model % 4 == 0 else -rng.uniform(0.3, 1.2)
    tilt = rng.uniform(0, 0.6) * (model % 4 != 0)
    for layer in range(layers + 1):
        if model in (3, 5):
            _random_layer(rng, circuit, kick)
        else:
            circuit.rx(kick, circuit.qubits)
        if tilt:
            circuit.rz(tilt, circuit.qubits)
        for edge in edges * int(layer < layers):
            circuit.rzz(rng.uniform(-1.6, 1.6) if model in (3, 5) else coupling, *edge)


def _xxz(circuit, edges, steps, angle, anisotropy):
    for edge in edges * int(steps):
        circuit.rxx(angle, *edge)
        circuit.ryy(angle, *edge)
        circuit.rzz(angle * anisotropy, *edge)


def _random_layer(rng, circuit, spread):
    for qubit in circuit.qubits:
        circuit.u(rng.uniform(-spread, spread), *rng.uniform(-np.pi, np.pi, 2), qubit)


def _errors(rng, kind, singles, pairs):
    """Return the errors after the named gates. Four in ten have a coherent part."""
    if kind == "noiseless":
        return {}
    rate = 10 ** rng.uniform(-2.7, -1.6)
    one = depolarizing_error(rate, 1) if kind == "depolarizing" else amplitude_damping_error(rate)
    two = depolarizing_error(rate, 2) if kind == "depolarizing" else one.expand(one)
    if rng.random() < 0.4:
        one = one.compose(coherent_unitary_error(RXGate(rng.normal() * 0.03).to_matrix()))
        two = two.compose(coherent_unitary_error(RZZGate(rng.normal() * 0.03).to_matrix()))
    return dict.fromkeys(singles, one) | dict.fromkeys(pairs, two)


def _observables(rng, edges, centre, letters="XYZZZ", whole=False):
    """Return Z on the centre, a Pauli on an edge there, and a local energy or the mean Z."""
    width, near = 1 + max(map(max, edges)), [edge for edge in edges if centre in edge]
    qubits = sorted({qubit for edge in near for qubit in edge})
    energy = [("ZZ", edge, rng.uniform(0.1, 0.4)) for edge in near]
    energy += [(rng.choice(list(letters)), [qubit], rng.normal() / 4) for qubit in qubits]
    mean = [("Z", [qubit], 1 / width) for qubit in range(width)]
    terms = [
        [("Z", [centre], 1)],
        [(rng.choice(list(letters)) + "Z", near[rng.integers(len(near))], 1)],
        mean if whole and rng.random() < 0.6 else energy,
    ]
    return [SparsePauliOp.from_sparse_list(own, width) for own in terms]
