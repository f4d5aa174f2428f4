"""The sampler's rate beside that of Stim's frame simulator, and its memory."""

import resource

import stim
from qiskit.quantum_info import SparsePauliOp
from workloads import brickwork, estimate, smoke_requested, timed

BATCH = 4096


def stim_seconds(workload, shots):
    """Time the same circuit with H in place of RY. Stim carries no weights."""
    circuit = stim.Circuit()
    for layer in range(8):
        pairs = [qubit + k for qubit in range(layer % 2, 49, 2) for k in (0, 1)]
        circuit.append("H", range(50))
        circuit.append("DEPOLARIZE1", range(50), workload.rates["ry"] * 3 / 4)
        circuit.append("CX", pairs)
        circuit.append("DEPOLARIZE2", pairs, workload.rates["cx"] * 15 / 16)
    simulator = stim.FlipSimulator(batch_size=BATCH, num_qubits=50)

    def run():
        for _ in range(shots // BATCH):
            simulator.clear()
            simulator.do(circuit)

    return timed(run, 3)[0]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    samples = BATCH * (100 if smoke_requested(__doc__) else 4000)
    workload = brickwork()._replace(observable=SparsePauliOp("Z" * 50))
    steps = samples * len(workload.circuit.data)
    estimate(workload, method="sample", samples=samples // 100, threads=2)
    before = peak_megabytes()
    yardstick = steps / stim_seconds(workload, samples)
    print(f"Stim: {yardstick:.2e} path-steps a second")
    for threads in (1, 2):
        seconds, _ = timed(
            lambda n=threads: estimate(workload, method="sample", samples=samples, threads=n), 3
        )
        print(
            f"threads={threads}: {steps / seconds:.2e}, {steps / seconds / yardstick:.2f} of Stim"
        )
    print(f"Peak memory: {before:.0f} MB, and {peak_megabytes():.0f} MB with 100 times the samples")
