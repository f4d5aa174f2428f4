"""Jobs, results, backends and estimators can be pickled and copied."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.providers import JobStatus
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import (
    LearningPlan,
    SimulationCostError,
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylProvider,
    WeylSamplerBackend,
    WeylWarning,
)


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(params=[pickled, copy.copy, copy.deepcopy], ids=lambda way: way.__name__)
def clone(request):
    return request.param


@pytest.fixture
def backend():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "rx")
    return WeylProvider(noise).get_backend()


@pytest.fixture
def circuit():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    return circuit


def test_estimators_their_jobs_and_results(clone, backend, circuit):
    estimator, pubs = WeylEstimator(clone(backend), model_error=True), [(circuit, "Z", [0.3])]
    job = estimator.run(pubs)
    results = clone(job).result(), clone(job.result()), clone(estimator).run(pubs).result()
    for result in results:
        assert result[0].data.evs == pytest.approx(0.9 * np.cos(0.3))
    assert clone(job).job_id() == job.job_id()
    assert clone(job).done()
    assert not clone(job).cancel()


def test_gradients_and_their_jobs(clone, backend, circuit):
    gradient, arguments = WeylEstimatorGradient(WeylEstimator(backend)), ([circuit], ["Z"], [[0.3]])
    job = gradient.run(*arguments)
    results = clone(job).result(), clone(job.result()), clone(gradient).run(*arguments).result()
    for result in results:
        assert result.gradients[0] == pytest.approx([-0.9 * np.sin(0.3)])


def test_counts(clone, backend, circuit):
    measured = circuit.assign_parameters([1.0]).measure_all(inplace=False)
    backend.set_options(seed_simulator=4)
    job = backend.run(measured)
    counts = job.result().get_counts()
    assert clone(job).result().get_counts() == clone(job.result()).get_counts() == counts
    assert clone(job).backend().run(measured).result().get_counts() == counts
    assert type(clone(backend)) is WeylSamplerBackend


def test_a_job_keeps_its_error_and_its_warnings(clone, backend, circuit):
    wide = efficient_su2(30, entanglement="full", reps=2)
    pub = wide, "Z" * 30, np.linspace(0.1, 1, wide.num_parameters)
    failed = clone(WeylEstimator(method="exact", max_memory_mb=1, max_seconds=1).run([pub]))
    with pytest.raises(SimulationCostError):
        failed.result()
    circuit.h(0)
    job = clone(WeylEstimator(backend).run([(circuit, "Z", [0.3])]))
    with pytest.warns(WeylWarning, match="got no noise"):
        job.result()


def test_a_cancelled_job_stays_cancelled(clone, circuit):
    job = WeylEstimator(samples=10**12, threads=1).run([(circuit, "Z", [0.3])])
    job.cancel()
    assert clone(job).status() == JobStatus.CANCELLED
    with pytest.raises(WeylError, match="cancelled"):
        clone(job).result()


def test_an_executor_is_shared_by_copies_and_left_out_of_pickles(backend, circuit):
    pubs = [(circuit, "Z", np.linspace(0, 1, 6)[:, None])]
    with ThreadPoolExecutor(1) as executor:
        estimator = WeylEstimator(backend, executor=executor)
        with pytest.warns(WeylWarning, match="executor"):
            alone = pickled(estimator)
        shared = copy.deepcopy(estimator)
        assert shared._options.executor is executor
        values = [each.run(pubs).result()[0].data.evs for each in (alone, shared)]
    assert np.array(values) == pytest.approx(np.tile(0.9 * np.cos(np.linspace(0, 1, 6)), (2, 1)))


def test_a_learning_run_on_a_simulator():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    device = WeylSamplerBackend.from_backend(FakeManilaV2())
    run = LearningPlan(device, circuit, total_shots=5000, seed=1, twirled=True).submit()
    copies = pickled(run), copy.deepcopy(run)
    expected = run.result().readout_error(0)
    for each in copies:
        assert each.job_ids == run.job_ids
        assert (each.result().readout_error(0) == expected).all()
