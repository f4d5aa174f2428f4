"""Aer and quimb on the deep circuits. Each function returns the value at a bond dimension."""

from itertools import groupby

import numpy as np
from qiskit.quantum_info import PTM, Operator
from qiskit_aer import AerSimulator


def aer_matrix_product(workload, bond):
    """Aer's matrix-product state. With noise it would draw trajectories, so there must be none."""
    circuit = workload.circuit.copy()
    circuit.save_expectation_value(workload.observable, circuit.qubits)
    options = {"matrix_product_state_max_bond_dimension": bond, "max_memory_mb": -1}
    simulator = AerSimulator(method="matrix_product_state", max_parallel_threads=1, **options)
    return simulator.run(circuit, shots=1).result().data()["expectation_value"]


def _steps(workload, matrix_of):
    """Return the sites and the matrix of each gate in the causal cone. Runs on a pair are fused."""
    ((_, reached, _),) = workload.observable.to_sparse_list()
    reached, steps, known = set(reached), [], {}
    for item in reversed(workload.circuit.data):
        sites = tuple(workload.circuit.find_bit(qubit).index for qubit in reversed(item.qubits))
        if reached.intersection(sites):
            reached.update(sites)
            if (key := (item.name, *item.params)) not in known:
                known[key] = matrix_of(item.operation)
            steps.append((sites, known[key]))
    return [
        (sites, np.linalg.multi_dot([np.eye(len(run[0])), *run]))
        for sites, group in groupby(steps, key=lambda step: step[0])
        for run in [[matrix for _, matrix in group]]
    ][::-1]


def _evolved(chain, steps, bond):
    centre = {}
    for sites, matrix in steps:
        if len(sites) == 1:
            chain.gate_(matrix, sites, contract=True)
        else:
            chain.gate_with_auto_swap_(matrix, sites, info=centre, max_bond=bond, cutoff=1e-10)
    return chain


def quimb_chain(workload, bond):
    """quimb's matrix-product states: a pure state, or Pauli vectors that meet in the middle."""
    import quimb.tensor as qtn

    width, ((_, (site,), _),) = workload.circuit.num_qubits, workload.observable.to_sparse_list()
    if workload.noise is None:
        start = qtn.MPS_computational_state("0" * width, dtype=complex)
        state = _evolved(start, _steps(workload, lambda gate: Operator(gate).data), bond)
        return state.local_expectation_canonical(np.diag([1, -1]), site).real
    errors = workload.noise._default_quantum_errors

    def transfer(gate):
        channel = PTM(Operator(gate))
        if gate.name in errors:
            channel = channel.compose(errors[gate.name].to_quantumchannel())
        return channel.data.real

    steps, letters, halves = _steps(workload, transfer), np.eye(4), []
    middle = 3 * len(steps) // 4  # The cone narrows, so that is about half of the time.
    for vectors, own in (
        ([letters[0] + letters[3]] * width, steps[:middle]),
        (
            [letters[3 * (k == site)] for k in range(width)],
            [(s, m.T) for s, m in steps[middle:]][::-1],
        ),
    ):
        halves.append(_evolved(qtn.MPS_product_state(vectors), own, bond))
    return halves[0] @ halves[1]


def quimb_graph(workload, bond):
    """quimb's simple update of a pure state on the circuit's graph, measured in that gauge."""
    import quimb.tensor as qtn

    steps = _steps(workload, lambda gate: Operator(gate).data)
    edges = sorted({tuple(sorted(sites)) for sites, _ in steps if len(sites) == 2})
    state, gauges = qtn.TN_from_edges_and_fill_fn(_zero, edges, D=1, phys_dim=2), {}
    state.gauge_all_simple_(gauges=gauges)
    for sites, matrix in steps:
        state.gate_simple_(matrix, sites, gauges, max_bond=bond, cutoff=1e-8)
    state.gauge_all_simple_(5, gauges=gauges)
    ((_, sites, _),) = workload.observable.to_sparse_list()
    return state.local_expectation_cluster(np.diag([1, -1]), tuple(sites), gauges=gauges).real


def _zero(shape):
    return np.array([1, 0], complex).reshape(shape)
