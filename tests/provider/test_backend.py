"""The backend as Qiskit's tools use it."""

import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Clbit, Parameter
from qiskit.circuit.library import CXGate
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers import JobStatus, JobV1
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer

from qiskit_weyl import (
    WeylError,
    WeylNoiseModel,
    WeylProvider,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
)


@pytest.fixture(params=["open", "device"])
def backend(request):
    if request.param == "open":
        return WeylProvider().get_backend("weyl_sampler")
    device = GenericBackendV2(5, coupling_map=[[0, 1], [1, 2], [2, 3], [3, 4]], seed=1)
    return WeylSamplerBackend.from_backend(device, WeylNoiseModel())


def coin():
    circuit = QuantumCircuit(8)
    circuit.h(range(8))
    return circuit.measure_all(inplace=False)


def test_results_are_formatted_as_aers():
    circuit = QuantumCircuit(3, name="registers", metadata={"length": 4})
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(70, "high")
    circuit.add_register(low, high)
    circuit.x([0, 2])
    circuit.measure([0, 1, 2], [high[68], low[0], low[1]])
    job = WeylSamplerBackend().run(circuit, shots=3, memory=True)
    circuit_then = circuit.copy()
    circuit.clear()
    ours, theirs = job.result(), AerSimulator().run(circuit_then, shots=3, memory=True).result()
    assert ours.get_counts("registers") == theirs.get_counts()
    assert ours.get_memory() == theirs.get_memory()
    assert ours.results[0].header["metadata"] == {"length": 4}
    assert isinstance(job, JobV1)
    assert (job.status(), job.backend().name) == (JobStatus.DONE, "weyl_sampler")


def test_loose_bits_and_circuits_without_measurements():
    loose = QuantumCircuit(1, 1)
    loose.add_bits([Clbit()])
    loose.x(0)
    loose.measure(0, 1)
    result = WeylSamplerBackend().run([loose, QuantumCircuit(2, 2), QuantumCircuit(2)]).result()
    assert [result.get_counts(k) for k in (0, 1)] == [{"10": 1024}, {"00": 1024}]
    assert result.data(2) == {}


@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_seed_repeats_a_job_but_its_circuits_are_independent(angle):
    circuit = QuantumCircuit(8)
    circuit.rx(angle, range(8))
    circuit = coin().compose(circuit, front=True)
    backend = WeylSamplerBackend()
    backend.set_options(seed_simulator=5, shots=2000, memory=True)
    first, again = (backend.run([circuit] * 2, seed_simulator=None).result() for _ in range(2))
    assert first.get_memory(1) == again.get_memory(1)
    assert first.get_memory(1) != backend.run(circuit, seed_simulator=6).result().get_memory()
    a, b = (np.array([int(shot, 2) for shot in first.get_memory(k)]) for k in (0, 1))
    assert abs(np.corrcoef(a, b)[0, 1]) < 5 / np.sqrt(2000)


def test_qiskits_primitives(backend):
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("angle"), 0)
    circuit.h(1)
    circuit.ccx(0, 1, 2)
    observable = SparsePauliOp(["ZIZ", "IXI", "XIX"], [1, 0.5, -0.3])
    expected = Statevector(circuit.assign_parameters([0.9]))
    ready = transpile(circuit, backend, seed_transpiler=1)
    estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    data = estimator.run([(ready, observable.apply_layout(ready.layout), [0.9])]).result()[0].data
    assert abs(data.evs - expected.expectation_value(observable).real) < 5 * data.stds
    ready = transpile(circuit.measure_all(inplace=False), backend, seed_transpiler=1)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 1})
    bits = sampler.run([(ready, [[0.0], [np.pi]])], shots=100).result()[0].data.meas
    assert [set(bits.get_counts(k)) for k in (0, 1)] == [{"000", "010"}, {"001", "111"}]


def test_without_a_target_any_width_and_gate_transpiles():
    circuit = QuantumCircuit(200, 2)
    circuit.x(range(4))
    circuit.mcx([0, 1, 2, 3], 199)
    circuit.append(Kraus(aer.amplitude_damping_error(1)), [0])
    circuit.append(aer.pauli_error([("X", 1)]), [0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.z(199)
    circuit.measure(199, 1)
    backend = pickle.loads(pickle.dumps(WeylSamplerBackend()))
    ready = transpile(circuit, backend)
    assert ready.num_qubits == 200
    assert backend.run(ready, shots=5).result().get_counts() == {"11": 5}


def test_gates_without_noise_are_reported():
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(0.1, 2), "ecr")
    with pytest.warns(WeylWarning, match=r"no noise: h\(0\)"):
        WeylSamplerBackend(noise).run(coin()).result()
    entangling = QuantumCircuit(2)
    entangling.ecr(0, 1)
    with np.testing.assert_no_warnings():
        WeylSamplerBackend(noise).run([coin(), entangling]).result()


def test_benchmarking_finds_the_backends_noise(backend):
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(0.02, 2), "cx")
    noisy = WeylSamplerBackend.from_backend(backend, noise)
    experiment = WeylRBExperiment(CXGate(), (1, 2), noisy, num_samples=3, seed=1)
    model = WeylNoiseModel.from_experiments(experiment.run(shots=500))
    fidelity = model.channel("cx", (1, 2)).fidelity("IZ")
    assert abs(fidelity.n - 0.98) < 5 * fidelity.s < 0.01


def test_a_job_can_be_cancelled():
    job = WeylSamplerBackend().run([coin()] * 20, shots=10**7)
    assert job.cancel()
    with pytest.raises(WeylError, match="cancelled"):
        job.result(timeout=30)


def test_bad_input_is_refused_at_once():
    free = QuantumCircuit(1)
    free.rx(Parameter("theta"), 0)
    backend = WeylSamplerBackend()
    small = WeylSamplerBackend.from_backend(GenericBackendV2(2, seed=1))
    for call, message in [
        (lambda: backend.run(free), "theta"),
        (lambda: backend.run([(coin(),)]), "not tuple"),
        (lambda: backend.run(coin(), shots=0), "shots"),
        (lambda: backend.run(QuantumCircuit(1, 500), shots=10**7), "limit"),
        (lambda: backend.run(coin(), seed_simulator=-1), "seed_simulator"),
        (lambda: backend.run(coin(), noise_model=None), "Unknown option 'noise_model'"),
        (lambda: backend.run(coin(), meas_level=1), "meas_level"),
        (lambda: small.run(coin()), "device has 2"),
        (lambda: WeylProvider().get_backend("ibm_kyiv"), "weyl_sampler"),
    ]:
        with pytest.raises(WeylError, match=message):
            call()
