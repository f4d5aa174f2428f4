"""The resident memory that the sparse engine takes for each term, at 127 qubits."""

import resource

from workloads import estimate, ising_20, smoke_requested

from qiskit_weyl.simulation.sparse.propagator import Propagator


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


if __name__ == "__main__":
    cutoff = 1e-4 if smoke_requested(__doc__) else 1e-5
    # The number of terms is not part of a result, so it is read off the engine.
    counts, run = [], Propagator.run
    Propagator.run = lambda *a, **k: counts.append((found := run(*a, **k)).terms) or found
    workload = ising_20(0.6)
    estimate(workload, cutoff=2e-4)
    before = peak_bytes()
    data = estimate(workload, cutoff=cutoff, max_seconds=600).data
    print(f"cutoff {cutoff:g}: {data.evs:.5f} ± {data.stds:.5f} with up to {max(counts):,} terms")
    print(f"{(peak_bytes() - before) / max(counts):.0f} bytes a term")
