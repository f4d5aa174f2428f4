"""Truncated propagation at a fixed cutoff, beside two Rust libraries (the `benchmark` extra)."""

import os

os.environ["RAYON_NUM_THREADS"] = "1"

import paulistrings
import ppvm
from workloads import BRICKWORK_VALUE, brickwork, estimate, ising_20, smoke_requested, timed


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
    print(f"\n{name}, cutoff {cutoff:g}; reference {reference}")
    times = []
    for peer, run in (("paulistrings-rs", run_paulistrings), ("bloqade-ppvm", run_ppvm)):
        seconds, value = timed(lambda run=run: run(workload, cutoff))
        times.append(seconds)
        print(f"  {peer:22} {value:.5f}           {seconds:7.3f} s")
    for threads in (1, 2):
        seconds, result = timed(lambda n=threads: estimate(workload, cutoff=cutoff, threads=n), 7)
        print(
            f"  qiskit-weyl, threads={threads} {result.data.evs:.5f} ± {result.data.stds:.5f} "
            f"{seconds:7.3f} s, {min(times) / seconds:.1f} times as fast as the better peer"
        )


def threads_on_longer_run(name, workload, cutoff):
    runs = [
        timed(lambda n=threads: estimate(workload, cutoff=cutoff, threads=n), 2)
        for threads in (1, 2)
    ]
    (one, result), (two, _) = runs
    print(
        f"\n{name}, cutoff {cutoff:g}: {result.data.evs:.5f} ± {result.data.stds:.5f} in "
        f"{one:.2f} s on one thread and {two:.2f} s on two ({one / two:.2f} times)"
    )


if __name__ == "__main__":
    coarser = 30 if smoke_requested(__doc__) else 1
    compare("brickwork", brickwork(), 2e-5 * coarser, BRICKWORK_VALUE)
    compare("ising-20 at θ = 0.6", ising_20(0.6), 1e-4 * coarser, "none")
    threads_on_longer_run("ising-20 at θ = 0.6", ising_20(0.6), 3e-5 * coarser)
