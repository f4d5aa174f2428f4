"""The time of one noisy VQE evaluation, beside Aer's estimator with a density matrix."""

import argparse
import os

import numpy as np
from qiskit.quantum_info import random_unitary
from qiskit_aer import noise as errors
from qiskit_aer.primitives import EstimatorV2
from workloads import small_vqe, timed

from qiskit_weyl import WeylEstimator, WeylSamplerBackend


def compare(name, noise, pubs, threads, warm_up=None):
    """Print the median times of both estimators over some pubs, after a call that is not timed.

    Aer keeps nothing between calls, so a smaller pub ``warm_up`` may serve it.
    """
    backend = {"method": "density_matrix", "noise_model": noise, "max_parallel_threads": threads}
    aer = EstimatorV2(options={"backend_options": backend})
    ours = WeylEstimator(WeylSamplerBackend(noise), threads=threads)
    medians, values = [], []
    for estimator, first in ((aer, warm_up or pubs[0]), (ours, pubs[0])):
        estimator.run([first]).result()
        runs = [timed(lambda e=estimator, p=p: e.run([p]).result()[0].data.evs) for p in pubs[1:]]
        medians.append(np.median([seconds for seconds, _ in runs]))
        values.append(np.array([evs for _, evs in runs]))
    slow, fast = medians
    print(
        f"{name}: Aer {slow:8.4f} s, qiskit-weyl {fast:8.5f} s, {slow / fast:6.1f} times as fast; "
        f"largest difference {abs(values[0] - values[1]).max():.0e}",
        flush=True,
    )


def other_noise():
    """Yield models that make the transfer matrix of a CX denser."""
    relaxation = errors.thermal_relaxation_error(1.0, 0.8, 5e-3)
    rotation = errors.coherent_unitary_error(random_unitary(4, seed=1).power(0.02).data)
    for name, error in (("relaxation", relaxation.expand(relaxation)), ("coherent", rotation)):
        model = errors.NoiseModel()
        model.add_all_qubit_quantum_error(relaxation, ["ry", "rz"])
        model.add_all_qubit_quantum_error(errors.depolarizing_error(1e-2, 2).compose(error), "cx")
        yield name, model


def arguments(description, widths):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--threads", type=int, default=1, help="the threads of both estimators")
    parser.add_argument("--widths", type=int, nargs="+", default=widths, help="numbers of qubits")
    given = parser.parse_args()
    if int(os.environ.get("OMP_NUM_THREADS", given.threads)) < given.threads:
        parser.error("OMP_NUM_THREADS would give Aer fewer threads than us. Unset it.")
    return given


if __name__ == "__main__":
    given = arguments(__doc__, [4, 8, 10, 12])
    small = small_vqe(4)
    warm_up = *small[:2], np.ones(small.circuit.num_parameters)
    # With all pairs entangled, no order of the gates is narrower than the whole circuit.
    for entanglement in ("reverse_linear", "full"):
        for width in (4, 6) if given.smoke else given.widths:
            workload = small_vqe(width, entanglement)
            shape = 22 if width < 9 else 4 if width < 11 else 2, workload.circuit.num_parameters
            pubs = [(*workload[:2], p) for p in np.random.default_rng(width).uniform(0, 6, shape)]
            name = f"{entanglement:14} {width:2} qubits"
            compare(name, workload.noise, pubs, given.threads, warm_up)
            for kind, model in other_noise() if (entanglement, width) == ("full", 8) else ():
                compare(f"{name}, {kind}", model, pubs, given.threads, warm_up)
