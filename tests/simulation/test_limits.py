"""Results do not depend on how the memory is divided, or on whether it is limited at all."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_weyl import SimulationCostError, WeylEstimator, WeylEstimatorGradient, qudit


@pytest.mark.parametrize("method", ["exact", "propagate"])
def test_the_memory_may_be_unlimited(method):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("θ"), 0)
    estimator = WeylEstimator(method=method, max_memory_mb=math.inf)
    assert estimator.run([(circuit, "Z", [0.4])]).result()[0].data.evs == pytest.approx(np.cos(0.4))
    found = WeylEstimatorGradient(estimator).run([circuit], ["Z"], [[0.4]]).result()
    assert found.gradients[0] == pytest.approx([-np.sin(0.4)])
    observable = [(np.diag([1.0, 0, -1]), [0])]
    found = qudit.estimate(qudit.QuditCircuit(1), observable, precision=0, max_memory_mb=math.inf)
    assert found.value == pytest.approx(1)


def test_threads_do_not_take_memory_from_an_exact_qudit_sum():
    # The cone of 8 qutrits is too wide for a dense vector, and its sum has thousands of strings.
    circuit = qudit.QuditCircuit(8)
    for site in range(8):
        circuit.fourier(site).t(site)
    for site in range(7):
        circuit.sum(site, site + 1)
    for site in range(8):
        circuit.t(site).fourier(site).t(site)
    for site in range(7):
        circuit.sum(site, site + 1)
    shift = np.roll(np.eye(3), 1, axis=0)
    observable = [(1, [(shift, [0]), (np.diag(d), [7])]) for d in ([1, 0, 0], [0, 1, 0], [1, 2, 4])]

    def value(megabytes, threads):
        limits = {"max_memory_mb": megabytes, "threads": threads}
        try:
            return qudit.estimate(circuit, observable, precision=0, **limits).value
        except SimulationCostError:
            return None

    limits = 2.0 ** np.arange(1, 7)
    alone = [value(megabytes, 1) for megabytes in limits]
    assert alone[0] is None
    assert alone[-1] is not None
    assert [value(megabytes, 3) for megabytes in limits] == alone
