"""The sampler's rate beside that of Stim's frame simulator, and its memory."""

import resource
from functools import partial
from statistics import median

import numpy as np
import stim
from qiskit.quantum_info import SparsePauliOp, pauli_basis
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error
from workloads import brickwork, ising_20, smoke_requested, timed

from qiskit_weyl import WeylEstimator, WeylSamplerBackend

BATCH = 4096
CLIFFORDS = {"ry": "H", "rx": "SQRT_X", "cx": "CX", "rzz": "SQRT_ZZ"}


def depolarized(workload):
    """Return a circuit, an observable, our noise, and Stim's channel for each noisy gate."""
    widths = {item.name: len(item.qubits) for item in workload.circuit.data}
    channels = {
        name: (f"DEPOLARIZE{widths[name]}", [rate * (1 - 4.0 ** -widths[name])])
        for name, rate in workload.rates.items()
    }
    return *workload[:2], workload.noise, channels


def cases():
    workload = brickwork()._replace(observable=SparsePauliOp("Z" * 50))
    yield "brickwork", depolarized(workload)
    yield (
        "ising-20, Z on all qubits",
        depolarized(ising_20(0.3)._replace(observable=SparsePauliOp("Z" * 127))),
    )
    noise, chances = NoiseModel(), np.random.default_rng(1).uniform(0, 1e-3, 15)
    errors = zip(pauli_basis(2).to_labels(), [1 - chances.sum(), *chances], strict=True)
    noise.add_all_qubit_quantum_error(pauli_error(list(errors)), "cx")
    yield "brickwork, 15 Pauli rates", (*workload[:2], noise, {"cx": ("PAULI_CHANNEL_2", chances)})
    # Stim has no damping, so it gets the twirled channel.
    noise, damping = NoiseModel(), amplitude_damping_error(0.01)
    noise.add_all_qubit_quantum_error(damping, "ry")
    noise.add_all_qubit_quantum_error(damping.tensor(damping), "cx")
    twirled = "PAULI_CHANNEL_1", [0.01 / 4, 0.01 / 4, (1 - 0.99**0.5) ** 2 / 4]
    yield "brickwork, damping", (*workload[:2], noise, {"ry": twirled, "cx": twirled})


def stim_simulation(circuit, channels):
    """Return a run of the same circuit with Clifford gates. Stim carries no weights."""
    layers = []
    for item in circuit.data:
        if not layers or layers[-1][0] != item.name:
            layers.append((item.name, []))
        layers[-1][1].extend(circuit.find_bit(qubit).index for qubit in item.qubits)
    clifford = stim.Circuit()
    for name, qubits in layers:
        clifford.append(CLIFFORDS[name], qubits)
        if name in channels:
            clifford.append(channels[name][0], qubits, channels[name][1])
    simulator = stim.FlipSimulator(batch_size=BATCH, num_qubits=circuit.num_qubits)

    def run(shots):
        for _ in range(shots // BATCH):
            simulator.clear()
            simulator.do(clifford)

    return run


def sample(circuit, observable, noise, samples, threads=1):
    """Sample on a new estimator, so that conversion is counted."""
    options = {"method": "sample", "samples": samples, "threads": threads, "seed": 1}
    WeylEstimator(WeylSamplerBackend(noise), **options).run([(circuit, observable)]).result()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    work, repeats = (1e8, 1) if smoke_requested(__doc__) else (8e9, 5)
    for number, (name, (*case, channels)) in enumerate(cases()):
        samples = BATCH * int(work / len(case[0].data) / BATCH)
        ours, theirs = partial(sample, *case), stim_simulation(case[0], channels)
        ours(samples // 100 + 1, 2)
        before = peak_megabytes()
        runs = [theirs, ours, *([partial(ours, threads=2)] if number == 0 else [])]
        # The runs take turns, so that a change in the machine's load meets all of them.
        seconds = [[timed(partial(run, samples))[0] for run in runs] for _ in range(repeats)]
        rates = [samples * len(case[0].data) / median(own) for own in zip(*seconds, strict=True)]
        print(
            f"{name}: Stim {rates[0]:.2e}, ours {rates[1]:.2e} ({rates[1] / rates[0]:.2f} of Stim)"
        )
        if number == 0:
            print(f"  on two threads: {rates[2]:.2e} ({rates[2] / rates[1]:.2f} times one)")
            print(f"  100 times the samples add {peak_megabytes() - before:.0f} MB")
