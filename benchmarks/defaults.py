"""The estimator with default options: accuracy and time, and how cost grows with the problem."""

import tracemalloc

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from workloads import (
    BRICKWORK_VALUE,
    ISING_5_VALUES,
    brickwork,
    estimate,
    ising_5,
    smoke_requested,
    timed,
)


def against(name, workload, reference):
    seconds, result = timed(lambda: estimate(workload, 1e-3), 2)
    print(
        f"{name:28} error {result.data.evs - reference:+.1e}, stds {result.data.stds:.1e}, "
        f"{result.metadata['guarantee']:9} {seconds:.2f} s"
    )


def cost(workload):
    seconds, _ = timed(lambda: estimate(workload, 1e-3), 3)
    tracemalloc.start()
    estimate(workload, 1e-3)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return np.array([seconds, peak])


def tenfold(name, small, large):
    before, after = cost(small), cost(large)
    print(
        f"{name:28} {before[0]:.2f} s to {after[0]:.2f} s ({after[0] / before[0]:.1f} times), "
        f"{before[1]:.0f} MB to {after[1]:.0f} MB ({after[1] / before[1]:.1f} times)"
    )


def with_terms(count):
    """Return brickwork with distinct random terms on three neighbouring qubits."""
    letters = [a + b + c for a in "XYZ" for b in "IXYZ" for c in "IXYZ"]
    chosen = np.random.default_rng(2).permutation(48 * len(letters))[:count]
    terms = [(letters[k // 48], k % 48 + np.arange(3), 1 / count) for k in chosen]
    return brickwork()._replace(observable=SparsePauliOp.from_sparse_list(terms, 50))


if __name__ == "__main__":
    size = 1 if smoke_requested(__doc__) else 10
    against("brickwork", brickwork(), BRICKWORK_VALUE)
    for theta, references in list(ISING_5_VALUES.items())[:size]:
        cases = zip(("mean Z", "weight 10"), ising_5(theta * np.pi / 32), references, strict=True)
        for name, workload, reference in cases:
            against(f"ising-5, {theta}π/32, {name}", workload, reference)
    tenfold(f"width {10 * size} to {100 * size}", brickwork(10 * size), brickwork(100 * size))
    tenfold(f"terms {20 * size} to {200 * size}", with_terms(20 * size), with_terms(200 * size))
