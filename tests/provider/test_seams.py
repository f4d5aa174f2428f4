"""Other packages get the backend's noise, and each option that they pass is honoured or named."""

import warnings

import numpy as np
import pytest
import qiskit_aer.primitives as aer_primitives
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Pauli, PauliLindbladMap, SparseObservable, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import LocalReadoutError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import (
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylNoiseModel,
    WeylSamplerBackend,
    WeylWarning,
    error_budget,
    negativity,
)

SHOTS, FLIP = 4000, 0.3
FIVE_SIGMA = 5 * np.sqrt(FLIP * (1 - FLIP) / SHOTS)


def misreading(device=None):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - FLIP, FLIP], [FLIP, 1 - FLIP]]))
    return WeylSamplerBackend.from_backend(device, noise) if device else WeylSamplerBackend(noise)


def rotation(measured=False):
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    if measured:
        circuit.measure_all()
    return circuit


@pytest.mark.parametrize("composite", [None, ParallelExperiment, BatchExperiment])
def test_stock_experiments_measure_our_noise(composite):
    parts = [LocalReadoutError([qubit]) for qubit in (0, 1)]
    experiment = composite(parts, flatten_results=True) if composite else parts[0]
    data = experiment.run(misreading(FakeManilaV2()), shots=SHOTS, seed_simulator=1)
    table = data.block_for_results().analysis_results(dataframe=True)
    assert len(table) == (2 if composite else 1)
    for mitigator in table.value:
        assert mitigator.assignment_matrix()[1, 0] == pytest.approx(FLIP, abs=FIVE_SIGMA)


@pytest.mark.parametrize("device", [None, FakeManilaV2()], ids=["open", "device"])
@pytest.mark.parametrize("kind", ["runtime", "aer", "qiskit"])
def test_samplers_give_our_counts(device, kind):
    if (device, kind) == (None, "runtime"):
        # Older releases of the runtime need a backend with a number of qubits.
        pytest.importorskip("qiskit_ibm_runtime.executor_sampler")
    backend = misreading(device)
    sampler = {
        "runtime": lambda: runtime.SamplerV2(backend, {"simulator": {"seed_simulator": 1}}),
        "aer": lambda: aer_primitives.SamplerV2.from_backend(backend, seed=1),
        "qiskit": lambda: BackendSamplerV2(backend=backend, options={"seed_simulator": 1}),
    }[kind]()
    pub = transpile(rotation(measured=True), backend), [[0.0], [np.pi]]
    bits = sampler.run([pub], shots=SHOTS).result()[0].data.meas
    assert bits.bitcount().mean(axis=1) == pytest.approx([FLIP, 1 - FLIP], abs=FIVE_SIGMA)
    assert not isinstance(backend, AerSimulator)


def test_the_runtimes_estimator_gives_our_noise():
    backend = misreading(FakeManilaV2())
    circuit = transpile(rotation(), backend)
    options = {"resilience_level": 0, "default_shots": SHOTS, "simulator": {"seed_simulator": 1}}
    pub = circuit, SparsePauliOp("Z").apply_layout(circuit.layout), [0.0]
    found = runtime.EstimatorV2(backend, options).run([pub]).result()[0].data.evs
    assert found == pytest.approx(1 - 2 * FLIP, abs=2 * FIVE_SIGMA)


@pytest.mark.parametrize(
    "copy",
    [AerSimulator.from_backend, NoiseModel.from_backend, aer_primitives.EstimatorV2.from_backend],
)
def test_aer_does_not_copy_the_backend_in_silence(copy):
    with pytest.warns(WeylWarning, match="to_aer"):
        copy(misreading(FakeManilaV2()))


def test_aer_copies_quietly_when_it_is_given_the_noise():
    backend = misreading(FakeManilaV2())
    with warnings.catch_warnings():
        warnings.simplefilter("error", WeylWarning)
        simulator = AerSimulator.from_backend(backend, noise_model=backend.noise_model.to_aer())
    assert WeylNoiseModel.from_backend(simulator).readout_error(3)[0, 1] == pytest.approx(FLIP)
    with pytest.raises(WeylError, match="BackendSamplerV2"):
        AerSimulator.from_backend(misreading())


def test_a_fake_backend_gives_the_noise_that_it_runs_with():
    device, circuit = FakeManilaV2(), QuantumCircuit(2)
    circuit.cx(0, 1)

    def value():
        estimator = WeylEstimator(WeylSamplerBackend.from_backend(device))
        return estimator.run([(circuit, "ZZ")]).result()[0].data.evs

    calibrated = value()
    device.run(circuit.measure_all(inplace=False), shots=1).result()
    assert value() == calibrated
    device.options.noise_model.add_quantum_error(depolarizing_error(0.5, 2), "cx", [0, 1])
    assert value() == pytest.approx(calibrated / 2)
    device.set_options(noise_model=None)
    assert value() == 1
    (device := FakeManilaV2()).set_options(noise_model=NoiseModel())
    with pytest.warns(WeylWarning, match="will replace"):
        assert value() == 1


def test_parameter_binds_come_in_aers_order():
    circuit, fixed = QuantumCircuit(2), rotation(measured=True).assign_parameters([np.pi])
    a, b = Parameter("a"), Parameter("b")
    circuit.rx(b, 0)
    circuit.rx(a, 1)
    circuit.measure_all()
    binds = [{b: [0, np.pi, np.pi], a: [np.pi, 0, np.pi]}, {}]
    ours, theirs = (
        backend.run([circuit, fixed], parameter_binds=binds, shots=5).result().get_counts()
        for backend in (WeylSamplerBackend(), AerSimulator())
    )
    assert ours == theirs
    for wrong in ([{a: [0]}], [{a: [0], b: [0, 1]}], [], {a: [0], b: [0]}):
        with pytest.raises(WeylError, match="parameter_binds"):
            WeylSamplerBackend().run(circuit, parameter_binds=wrong)


@pytest.mark.parametrize(
    "option",
    [
        {"noise_model": NoiseModel()},
        {"method": "stabilizer"},
        {"init_qubits": False},
        {"memory": "no"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_run_options_are_refused_by_name_on_every_way_in(option):
    backend, circuit = WeylSamplerBackend(), QuantumCircuit(1, 1)
    with pytest.raises(WeylError, match=next(iter(option))):
        backend.run(circuit, **option)
    with pytest.raises(WeylError, match=next(iter(option))):
        backend.set_options(**option)
        backend.run(circuit)
    backend.options.update_options(**option)
    with pytest.raises(WeylError, match=next(iter(option))):
        backend.run(circuit)


@pytest.mark.parametrize("option", [{"rep_delay": 1e-4}, {"meas_return": "avg"}])
def test_options_without_an_effect_are_named(option):
    with pytest.warns(WeylWarning, match=next(iter(option))):
        job = WeylSamplerBackend().run(QuantumCircuit(1, 1), job_tags=["mine"], **option)
    assert job.tags == ["mine"]


def test_the_estimator_names_what_it_would_ignore():
    with pytest.warns(WeylWarning, match="Setting seed"):
        WeylEstimator().seed = 3
    with pytest.raises(WeylError, match="readout"):
        WeylEstimator(readout="False")
    with pytest.warns(WeylWarning, match="model_error"):
        WeylEstimatorGradient(WeylEstimator(model_error=True))
    with pytest.raises(WeylError, match="complex"):
        WeylEstimator().run([(rotation(), "Z", np.array([0.3 + 1j]))])


ZEROS = [
    SparsePauliOp(["Z", "X"], [0, 0]),
    SparsePauliOp(["Z", "Z"], [1, -1]),
    SparseObservable.zero(1),
    {"Z": 0.0},
]


@pytest.mark.parametrize("method", ["auto", "exact", "propagate", "network", "sample"])
def test_zero_observables_alone_and_in_an_array(method):
    estimator = WeylEstimator(method=method, seed=1, readout=True, model_error=True)
    pubs = [(rotation(), [*ZEROS, "Z"], [0.0]), *((rotation(), zero, [0.3]) for zero in ZEROS)]
    mixed, *alone = (result.data for result in estimator.run(pubs).result())
    assert mixed.evs == pytest.approx([0, 0, 0, 0, 1])
    assert not mixed.stds[:4].any()
    assert all(data.evs == 0 and data.stds == 0 for data in alone)


@pytest.mark.parametrize("zero", ZEROS)
def test_zero_observables_in_the_other_tools(zero):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "rx")
    gradient = WeylEstimatorGradient(WeylEstimator(WeylSamplerBackend(noise)))
    assert gradient.run([rotation()], [zero], [[0.3]]).result().gradients[0] == [0]
    assert not error_budget(rotation(), zero, noise, [0.3]).table.effect.any()
    assert str(negativity(rotation().assign_parameters([0.3]), zero, noise))


@pytest.mark.parametrize("unit", [1e-7, 6.6e-25, 1e-90])
def test_small_coefficients_are_kept(unit):
    observable = SparsePauliOp(["Z", "Y"], [unit, unit / 100])
    found = WeylEstimator().run([(rotation(), observable, [0.3])]).result()[0].data.evs
    assert found / unit == pytest.approx(np.cos(0.3) - np.sin(0.3) / 100)
    with pytest.raises(WeylError, match="Hermitian"):
        WeylEstimator().run([(rotation(), 1j * observable, [0.3])])


def test_a_paulis_phase_counts_in_a_dictionary():
    found = WeylEstimator().run([(QuantumCircuit(1), [{Pauli("iZ"): 1j}, {Pauli("-Z"): 2}])])
    assert found.result()[0].data.evs == pytest.approx([-1, -2])


@pytest.mark.parametrize("method", ["auto", "exact", "propagate", "network", "sample"])
def test_empty_circuits(method):
    pubs = [(QuantumCircuit(3), ["ZZI", "XII", "0+0"]), (QuantumCircuit(), {"": 2.0})]
    three, none = WeylEstimator(method=method, seed=1).run(pubs).result()
    assert (np.abs(three.data.evs - [1, 0, 0.5]) <= 5 * three.data.stds + 1e-12).all()
    assert none.data.evs == 2


@pytest.mark.parametrize("values", [[], np.array([1j]), [np.nan], None, [[0, 0], [1, 1]]])
def test_malformed_parameter_binds_are_refused(values):
    circuit = QuantumCircuit(1)
    circuit.rx(angle := Parameter("angle"), 0)
    with pytest.raises(WeylError, match="finite real values"):
        WeylSamplerBackend().run(circuit, parameter_binds=[{angle: values}])


def test_a_sweep_may_run_into_the_tail_of_a_gaussian():
    couplings = [SparsePauliOp("Z", np.exp(-(time**2))) for time in (0, 20)]
    with pytest.warns(WeylWarning, match="taken as zero"):
        (result,) = WeylEstimator().run([(QuantumCircuit(1), couplings)]).result()
    assert result.data.evs.tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:These gates got no noise", "ignore:No noise found for tag")
def test_pec_cancels_our_noise_or_is_told_that_it_acts_twice():
    pytest.importorskip("qiskit_ibm_runtime.executor_estimator")
    noise = PauliLindbladMap.from_list([("IX", 0.1)])
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, [("cx", (0, 1))])
    estimator = runtime.EstimatorV2(WeylSamplerBackend.from_backend(FakeManilaV2(), model))
    circuit, options = QuantumCircuit(5), estimator.options
    circuit.cx(0, 1)
    pubs = [(circuit, "IIIZZ")]
    options.resilience.pec_mitigation, options.simulator.seed_simulator = True, 1
    options.twirling.num_randomizations, options.twirling.shots_per_randomization = 2000, 4
    boxes = [box for box in estimator.find_unique_layers(pubs) if "cx" in box.params[0].count_ops()]
    options.resilience.layer_noise_model = model.to_layer_noise_model(boxes)
    options.simulator.layer_noise_model = []
    data = estimator.run(pubs).result()[0].data
    assert abs(data.evs - 1) < 5 * data.stds < 1 - np.exp(-0.2)
    options.simulator.layer_noise_model, options.twirling.num_randomizations = None, 2
    with pytest.warns(WeylWarning, match="simulator.layer_noise_model"):
        estimator.run(pubs).result()
