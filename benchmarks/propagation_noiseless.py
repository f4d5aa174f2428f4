"""Noiseless propagation beside monoprop (the `benchmark` extra), at equal error on one thread.

Each side halves its cutoff until two runs in a row are within the tolerance, so that a value that
crosses the true one by chance does not count. The first of the two is timed. monoprop also tries
several limits on the weight of a string and keeps the quickest, and its conversion is not timed.
"""

import math
import os

os.environ["monoprop_NUM_THREADS"] = "1"  # noqa: SIM112

from functools import partial

from monoprop import PauliPropagator
from monoprop.qiskit_conversion import from_qiskit_circuit, from_qiskit_operator
from propagation_runs import ising_grid, medians, truncated, xxz_chain
from qiskit.quantum_info import Statevector
from workloads import ISING_5_VALUES, ising_5, smoke_requested, timed

FIRST_CUTOFF, MAX_SECONDS = 4e-3, 2.5


def run_monoprop(circuit, observable, weight, cutoff):
    propagator = PauliPropagator(observable, [], cutoff=weight, lower_atol=cutoff)
    propagator.propagate(circuit)
    return propagator.expectation_value()


def coarsest_cutoff(run, reference, tolerance, limit):
    """Return the time, cutoff and error of the run to be timed, or None if it passes ``limit``."""
    candidate = None
    for halvings in range(16):
        cutoff = FIRST_CUTOFF / 2**halvings
        seconds, value = timed(partial(run, cutoff))
        close = abs(value - reference) <= tolerance
        if close and candidate:
            return candidate
        if seconds > limit:
            break
        candidate = (seconds, cutoff, value - reference) if close else None
    return None


def compare(name, workload, reference, tolerance, weights):
    if reference is None:
        reference = Statevector(workload.circuit).expectation_value(workload.observable).real
    print(f"\n{name}: {reference:.6f}, to within {tolerance:g}")
    converted = from_qiskit_circuit(workload.circuit, []), from_qiskit_operator(workload.observable)
    best, limit = None, MAX_SECONDS
    for weight in (*weights, workload.circuit.num_qubits):
        run = partial(run_monoprop, *converted, weight)
        if (found := coarsest_cutoff(run, reference, tolerance, limit)) is not None:
            limit, cutoff, error = found
            best = partial(run, cutoff), f"cutoff {cutoff:.1e}, weight {weight}, error {error:.0e}"
    _, cutoff, error = coarsest_cutoff(
        lambda cutoff: truncated(workload, cutoff)().data.evs, reference, tolerance, math.inf
    )
    own, *theirs = medians([truncated(workload, cutoff), *([best[0]] if best else [])], 5)
    print(f"  qiskit-weyl {own:.3f} s: cutoff {cutoff:.1e}, error {error:.0e}")
    if best:
        print(f"  monoprop    {theirs[0]:.3f} s: {best[1]}; ratio {theirs[0] / own:.1f}")
    else:
        print(f"  monoprop    is not there after a run of {MAX_SECONDS} s")


if __name__ == "__main__":
    looser = 30 if smoke_requested(__doc__) else 1
    mean_z, string = ising_5(8 * math.pi / 32)[0], ising_5(12 * math.pi / 32)[1]
    compare("ising-5, mean Z at 8π/32", mean_z, ISING_5_VALUES[8][0], 1e-3 * looser, (8, 6, 10))
    compare("ising-5, the string at 12π/32", string, ISING_5_VALUES[12][1], 5e-3 * looser, (16, 24))
    compare("Ising model, 4 × 4, 6 steps", ising_grid(4, 6), None, 1e-4 * looser, (10, 8, 12))
    compare("XXZ chain, 16 qubits, 6 steps", xxz_chain(16, 6), None, 1e-3 * looser, (8, 6, 10))
