"""Truncated propagation at a fixed cutoff, beside two Rust libraries (the `benchmark` extra)."""

import os

os.environ["RAYON_NUM_THREADS"] = "1"

from functools import partial

import paulistrings
import ppvm
from propagation_runs import medians, truncated
from workloads import BRICKWORK_VALUE, brickwork, ising_20, smoke_requested, timed


def gates_of(workload):
    """Yield each gate's name, qubits and angles, and the probability of an error after it."""
    circuit = workload.circuit
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        probability = workload.rates.get(item.name, 0) * (1 - 4.0 ** -len(qubits))
        yield item.name, qubits, item.params, probability


def terms_of(workload):
    return [(label[::-1], value.real) for label, value in workload.observable.to_list()]


def run_paulistrings(workload, cutoff):
    circuit = paulistrings.Circuit(workload.circuit.num_qubits)
    for name, qubits, angles, probability in gates_of(workload):
        if name == "cx":
            circuit.cnot(*qubits)
        else:
            circuit.pauli_rotation(name[1:].upper(), qubits, *angles)
        if probability and len(qubits) == 1:
            circuit.depolarize(probability, qubits)
        elif probability:
            circuit.depolarize2(probability, [tuple(qubits)])
    observable = paulistrings.PauliSum.from_strings(dict(terms_of(workload)))
    policy = paulistrings.truncation.coeff(cutoff)
    evolved = observable.propagate(circuit, policy=policy, direction="heisenberg")
    return evolved.expectation("z+").real


def run_ppvm(workload, cutoff):
    observable = ppvm.PauliSum.new(workload.circuit.num_qubits, terms_of(workload), cutoff)
    for name, qubits, angles, probability in reversed(list(gates_of(workload))):
        if probability:
            noise = observable.depolarize1 if len(qubits) == 1 else observable.depolarize2
            noise(*qubits, p=probability, truncate=False)
        if name == "cx":
            observable.cnot(*qubits)
        else:
            getattr(observable, name)(*qubits, theta=angles[0])
    return observable.overlap_with_zero()


def compare(name, workload, cutoff, reference):
    """Run each peer once, and then the quicker one and ours in turn."""
    print(f"\n{name}, cutoff {cutoff:g}; reference {reference}")
    peers = {"paulistrings-rs": run_paulistrings, "bloqade-ppvm": run_ppvm}
    first = {}
    for peer, run in peers.items():
        first[peer], value = timed(partial(run, workload, cutoff))
        print(f"  {peer:16} {value:.5f}, in {first[peer]:.2f} s at the first run")
    best, ours = min(first, key=first.get), truncated(workload, cutoff)
    data = ours().data
    theirs, own = medians([partial(peers[best], workload, cutoff), ours], 3)
    print(f"  {'qiskit-weyl':16} {data.evs:.5f} ± {data.stds:.5f}")
    print(f"  medians: {best} {theirs:.2f} s, qiskit-weyl {own:.3f} s, ratio {theirs / own:.1f}")


if __name__ == "__main__":
    coarser = 30 if smoke_requested(__doc__) else 1
    compare("brickwork", brickwork(), 2e-5 * coarser, BRICKWORK_VALUE)
    compare("ising-20 at θ = 0.6", ising_20(0.6), 1e-4 * coarser, "none")
