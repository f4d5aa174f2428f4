"""The time of one noisy VQE evaluation, beside Aer's estimator with a density matrix."""

import numpy as np
from qiskit_aer.primitives import EstimatorV2
from workloads import small_vqe, smoke_requested, timed

from qiskit_weyl import WeylEstimator, WeylSamplerBackend


def compare(width, entanglement):
    workload = small_vqe(width, entanglement)
    options = {"backend_options": {"method": "density_matrix", "noise_model": workload.noise}}
    estimators = EstimatorV2(options=options), WeylEstimator(WeylSamplerBackend(workload.noise))
    calls = 21 if width < 10 else 3 if width < 12 else 2
    points = np.random.default_rng(width).uniform(0, 6, (calls, workload.circuit.num_parameters))
    aer, ours = (
        np.array(
            [
                timed(lambda e=e, p=p: e.run([(*workload[:2], p)]).result()[0].data.evs)
                for p in points
            ]
        )
        for e in estimators
    )
    # The first call is the warm-up.
    slow, fast = np.median(aer[1:, 0]), np.median(ours[1:, 0])
    print(
        f"{entanglement:14} {width:2} qubits: Aer {slow:8.4f} s, qiskit-weyl {fast:8.5f} s, "
        f"{slow / fast:6.1f} times as fast; largest difference {abs(aer - ours)[:, 1].max():.0e}"
    )


if __name__ == "__main__":
    widths = (4, 6) if smoke_requested(__doc__) else (4, 8, 10, 12)
    for width in widths:
        compare(width, "reverse_linear")
    # With all pairs entangled, no order of the gates is narrower than the whole circuit.
    for width in widths[:3]:
        compare(width, "full")
