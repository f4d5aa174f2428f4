"""The time of 1,000 parameter sets, as in machine learning, beside Aer's estimator."""

import numpy as np
from qiskit.circuit.library import real_amplitudes, zz_feature_map
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error, thermal_relaxation_error
from small_vqe import arguments, compare
from workloads import small_vqe


def classifier(width):
    """Return a feature map with an ansatz, Z on each qubit, and noise with relaxation."""
    circuit = zz_feature_map(width, entanglement="linear").compose(real_amplitudes(width))
    each_z = [[SparsePauliOp.from_sparse_list([("Z", [k], 1)], width)] for k in range(width)]
    noise, short = NoiseModel(), thermal_relaxation_error(1.0, 0.8, 1e-3)
    long = thermal_relaxation_error(1.0, 0.8, 5e-3)
    noise.add_all_qubit_quantum_error(short, ["h", "ry"])
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-2, 2).compose(long.expand(long)), "cx")
    return circuit, each_z, noise


def cases(width):
    for name, entanglement in (("chain", "reverse_linear"), ("all pairs", "full")):
        workload = small_vqe(width, entanglement)
        yield name, *workload[:2], workload.noise
    circuit, each_z, noise = classifier(width)
    yield "classifier, parity", circuit, SparsePauliOp("Z" * width), noise
    yield "classifier, each Z", circuit, each_z, noise


if __name__ == "__main__":
    given = arguments(__doc__, [4, 6, 8])
    for width in [4] if given.smoke else given.widths:
        # Aer takes minutes for 1,000 sets on 8 qubits. Fewer sets only lower our ratio.
        sets, calls = (20, 2) if given.smoke else (1000, 4) if width < 6 else (1000, 2)
        sets = sets if width < 7 else 100
        for name, circuit, observables, noise in cases(width):
            shape = calls, sets, circuit.num_parameters
            points = np.random.default_rng(width).uniform(0, 6, shape)
            pubs = [(circuit, observables, rows) for rows in points]
            warm_up = circuit, observables, points[0, :1]
            compare(f"{name:18} {width} qubits, {sets} sets", noise, pubs, given.threads, warm_up)
