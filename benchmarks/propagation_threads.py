"""Truncated propagation at a fixed cutoff, on two threads against one."""

from propagation_runs import medians, truncated, xxz_chain
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from workloads import brickwork, ising_20, smoke_requested

if __name__ == "__main__":
    coarser = 30 if smoke_requested(__doc__) else 1
    damping, decay = NoiseModel(), amplitude_damping_error(7e-4)
    damping.add_all_qubit_quantum_error(decay.tensor(decay), ["rxx", "ryy", "rzz"])
    for name, workload, cutoff, noise, repeats in (
        ("ising-20 at θ = 0.6", ising_20(0.6), 1e-4, None, 9),
        ("ising-20 at θ = 0.6", ising_20(0.6), 4e-5, None, 3),
        ("brickwork", brickwork(), 2e-6, None, 5),
        ("XXZ chain with damping", xxz_chain(40, 8), 4e-5, damping, 5),
    ):
        calls = [truncated(workload, cutoff * coarser, threads, noise) for threads in (1, 2)]
        first, second = (call().data for call in calls)
        assert (first.evs, first.stds) == (second.evs, second.stds)
        one, two = medians(calls, repeats)
        print(
            f"{name}, cutoff {cutoff * coarser:g}: {first.evs:.5f} ± {first.stds:.5f} in "
            f"{one:.3f} s on one thread and {two:.3f} s on two, ratio {one / two:.2f}"
        )
