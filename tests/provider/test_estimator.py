"""The estimator as users meet it: the pub contract, and the faults seen in other tools."""

import _thread
import gc
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, Gate, Parameter, PowerModifier
from qiskit.circuit.classical import expr
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PermutationGate,
    RXGate,
    efficient_su2,
    real_amplitudes,
)
from qiskit.primitives import StatevectorEstimator
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_clifford
from qiskit.synthesis import QDrift
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import SLSQP
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from benchmarks.workloads import kicked_ising
from qiskit_weyl import WeylError, WeylEstimator, WeylSamplerBackend, WeylWarning
from tests.oracles import (
    aer_state,
    aer_value,
    depolarizing,
    estimate,
    pauli_on,
    random_circuit,
)

ENGINES = [{}, {"cutoff": 0}, {"samples": 100_000, "seed": 1}]


def assert_close(result, expected):
    assert (np.abs(result.data.evs - expected) <= 5 * result.data.stds + 1e-10).all()
    assert (result.data.stds < 0.05).all()


@pytest.mark.parametrize("options", ENGINES)
def test_broadcasting(options):
    circuit = real_amplitudes(3, reps=1)
    observables = [["ZZI"], [SparsePauliOp(["XIZ", "III"], [0.5, 2])], [{"IYY": -1.0}]]
    values = np.random.default_rng(1).uniform(0, 6, (4, circuit.num_parameters))
    result = estimate(circuit, observables, values=values, **options)
    assert result.data.evs.shape == result.data.stds.shape == result.data.shape == (3, 4)
    assert_close(
        result, StatevectorEstimator().run([(circuit, observables, values)]).result()[0].data.evs
    )


def test_scalar_pubs_and_the_order_of_precisions():
    circuit = QuantumCircuit(1, metadata={"name": "idle"})
    estimator = WeylEstimator(default_precision=0.3)
    results = [
        *estimator.run([(circuit, "Z", None, 0.1), (circuit, "I")], precision=0.2).result(),
        *estimator.run([(circuit, "Z")]).result(),
    ]
    assert [result.metadata["target_precision"] for result in results] == [0.1, 0.2, 0.3]
    for result in results:
        assert (result.data.evs.shape, result.data.evs, result.data.stds) == ((), 1, 0)
        assert result.metadata["circuit_metadata"] == {"name": "idle"}


@pytest.mark.parametrize("method", ["auto", "exact", "propagate", "sample"])
def test_the_identity_needs_no_engine(method):
    result = estimate(QuantumCircuit(2), SparsePauliOp("II", 2.5), method=method)
    assert (result.data.evs, result.data.stds, result.metadata["guarantee"]) == (2.5, 0, "exact")


def test_a_pub_has_the_weakest_guarantee_of_its_values():
    circuit = random_circuit(np.random.default_rng(2), 3, 20)
    result = estimate(circuit, ["III", "ZXZ", "III"], samples=1000, seed=1)
    assert (result.data.stds > 0).tolist() == [False, True, False]
    assert (result.metadata["guarantee"], result.metadata["samples"]) == ("unbiased", 1000)


def test_a_gate_defined_in_openqasm_has_the_noise_of_its_parts():
    text = "gate twice(t) a, b { rx(t) a; cx a, b; cx a, b; } qreg q[2]; twice(0.3) q[0], q[1];"
    circuit = QuantumCircuit.from_qasm_str(f'OPENQASM 2.0; include "qelib1.inc"; {text}')
    assert_close(estimate(circuit, "IZ", depolarizing(cx=0.1)), 0.81 * np.cos(0.3))


def test_expressions_and_values_by_name():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.rx(a * b + 0.3, 0)
    circuit.cu(a, b.sin(), 2 * a, 0.1, 0, 1)
    circuit.ry(a, 1)
    expected = Statevector(circuit.assign_parameters([0.4, 1.1])).expectation_value(
        SparsePauliOp("XY")
    )
    assert_close(estimate(circuit, "XY", values={b: 1.1, "a": 0.4}), expected.real)


def test_one_estimator_follows_a_circuit_that_changes():
    estimator, circuit = WeylEstimator(), QuantumCircuit(1)
    jobs = []
    for angle in (0.3, np.pi / 2, 0.3, 0.0, 1.0):
        circuit.rx(angle, 0)
        jobs.append(estimator.run([(circuit, "Z")]))
    values = [job.result()[0].data.evs for job in jobs]
    assert values == pytest.approx(np.cos(np.cumsum([0.3, np.pi / 2, 0.3, 0.0, 1.0])))


@pytest.mark.parametrize("options", ENGINES)
@pytest.mark.parametrize("padding", [0, 20])
def test_projectors(options, padding):
    circuit = random_circuit(np.random.default_rng(3), 6, 14)
    noise = depolarizing(cx=0.05)
    labels = ["0+rXl1", "-IIIIZ", "010101"]
    wide = QuantumCircuit(6 + padding).compose(circuit, range(6))
    observables = [SparseObservable.from_label("I" * padding + label) for label in labels]
    with warnings.catch_warnings(action="ignore", category=WeylWarning):
        result = estimate(wide, observables, noise, **options)
    state = aer_state(circuit, noise)
    operators = [SparsePauliOp.from_sparse_observable(SparseObservable(label)) for label in labels]
    assert_close(result, [state.expectation_value(operator).real for operator in operators])


def test_a_projector_on_127_qubits():
    circuit = QuantumCircuit(127)
    circuit.h(0)
    circuit.cx(range(126), range(1, 127))
    assert estimate(circuit, ["0" * 127, "0" * 126 + "1"]).data.evs == pytest.approx([0.5, 0])


@pytest.mark.parametrize("options", ENGINES)
def test_x_on_each_of_127_qubits(options):
    circuit = QuantumCircuit(127)
    circuit.x(circuit.qubits)
    observables = [pauli_on("Z", [qubit], 127) for qubit in range(127)]
    assert_close(estimate(circuit, [*observables, SparsePauliOp("Z" * 127)], **options), -1)


def test_a_laid_out_circuit_on_a_device_agrees_with_aer():
    device = FakeSherbrooke()
    circuit = random_circuit(np.random.default_rng(4), 4, 14)
    circuit.delay(4000, circuit.qubits)
    isa = transpile(circuit, device, initial_layout=[100, 101, 102, 92], seed_transpiler=1)
    observable = SparsePauliOp(["ZZII", "IXYZ", "IIIZ"]).apply_layout(isa.layout)
    with warnings.catch_warnings(action="error", category=WeylWarning):
        ours = WeylEstimator(WeylSamplerBackend.from_backend(device)).run([(isa, observable)])
        value = ours.result()[0].data.evs
    used = [100, 101, 102, 92]
    isa.save_density_matrix(isa.layout.final_index_layout())
    aer = AerSimulator.from_backend(device, method="density_matrix")
    state = aer.run(isa, shots=1).result().data()["density_matrix"]
    assert sorted(isa.layout.final_index_layout()) == sorted(used)
    assert value == pytest.approx(
        state.expectation_value(SparsePauliOp(["ZZII", "IXYZ", "IIIZ"])).real, abs=1e-9
    )


def test_twelve_qubits_laid_out_on_127_give_the_same_paths():
    circuit, noise = efficient_su2(12, reps=2), depolarizing(cx=0.01)
    values = np.random.default_rng(5).uniform(-0.3, 0.3, circuit.num_parameters)
    layout, observable = list(range(5, 125, 10)), pauli_on("ZZ", [5, 6], 12)
    wide = QuantumCircuit(127).compose(circuit, layout), observable.apply_layout(layout, 127)
    for options in ({}, {"method": "sample", "seed": 1}):
        ours = [estimate(*case, noise, values, **options) for case in ((circuit, observable), wide)]
        assert ours[0].data.evs == pytest.approx(ours[1].data.evs, abs=1e-12)
        assert ours[0].metadata["samples"] == ours[1].metadata["samples"]


def test_noise_on_another_gate_gives_a_warning_that_names_the_gate():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    with pytest.warns(WeylWarning, match="cx"):
        estimate(circuit, "ZZ", depolarizing(ecr=0.1))


def test_a_labelled_noisy_gate_with_a_swept_angle():
    circuit, noise = QuantumCircuit(1), NoiseModel()
    circuit.append(RXGate(Parameter("t"), label="slow"), [0])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), "slow")
    angles = np.array([0, 0.4, np.pi])
    assert_close(estimate(circuit, "Z", noise, angles[:, None]), 0.8 * np.cos(angles))


class Branching(Gate):
    def __init__(self, angle):
        super().__init__("branching", 1, [angle])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.rx(abs(float(self.params[0])) * (2 if self.params[0] > 0 else 1), 0)


class MatrixOnly(Gate):
    def __init__(self, angle):
        super().__init__("matrix_only", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return RXGate(3 * float(self.params[0])).to_matrix()


def test_custom_gates_with_unbound_parameters():
    angle = Parameter("t")
    inner = QuantumCircuit(1)
    inner.rx(angle / 2, 0)
    for gate, expected in (
        (Branching(angle), [0.6, 0.3]),
        (MatrixOnly(angle), [0.9, 0.9]),
        (inner.to_gate(), [0.15, 0.15]),
    ):
        circuit = QuantumCircuit(1)
        circuit.append(gate, [0])
        assert_close(estimate(circuit, "Z", values=[[0.3], [-0.3]]), np.cos(expected))


@pytest.mark.parametrize("name", ["reset", "barrier", "measure", "delay", "kraus"])
def test_a_subcircuit_may_have_any_name(name):
    inner, circuit = QuantumCircuit(2, name=name), QuantumCircuit(2)
    inner.x(1)
    circuit.append(inner, [0, 1])
    assert_close(estimate(circuit, ["IZ", "ZI"]), [1, -1])


def test_operations_that_only_the_transpiler_can_decompose():
    circuit, hamiltonian = QuantumCircuit(6), SparsePauliOp(["XZ", "ZI", "YY"])
    circuit.ry(0.4, 0)
    circuit.append(AnnotatedOperation(RXGate(Parameter("t")), PowerModifier(0.5)), [1])
    circuit.append(PermutationGate([3, 0, 5, 1, 2, 4]), range(6))
    circuit.append(random_clifford(2, seed=1), [1, 3])
    drift = PauliEvolutionGate(hamiltonian, 0.8, synthesis=QDrift(seed=1))
    twin = circuit.assign_parameters([0.7]).compose(drift.definition, [1, 3])
    circuit.append(drift, [1, 3])
    labels = ["IIZIZI", "IIXIII", "IIIIYI"]
    expected = [Statevector(twin).expectation_value(SparsePauliOp(label)).real for label in labels]
    for _ in range(2):
        assert_close(estimate(circuit, labels, values=[0.7]), expected)


def test_readout_error_is_what_measurement_would_show():
    circuit, noise = random_circuit(np.random.default_rng(6), 2, 8), NoiseModel()
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.15, 0.85]]), [0])
    noise.add_readout_error(ReadoutError([[0.9, 0.1], [0.03, 0.97]]), [1])
    noise.add_quantum_error(amplitude_damping_error(0.1), "measure", [1])
    measured = circuit.copy()
    measured.sdg(0)
    measured.h([0, 1])
    measured.measure_all()
    shots = 400_000
    counts = (
        AerSimulator(noise_model=noise)
        .run(measured, shots=shots, seed_simulator=1)
        .result()
        .get_counts()
    )
    expected = [sum((-1) ** key.count("1") * n for key, n in counts.items()), counts["01"]]
    for options in ENGINES:
        result = estimate(circuit, ["XY", "+l"], noise, readout=True, **options)
        spread = np.hypot(result.data.stds, shots**-0.5)
        assert (abs(result.data.evs - np.divide(expected, shots)) < 5 * spread).all()
    assert_close(estimate(circuit, "XY", noise), aer_value(circuit, "XY"))


@pytest.mark.parametrize("options", ENGINES)
def test_measurements_are_ignored_at_the_end_and_dephase_before_it(options):
    circuit = QuantumCircuit(2, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    circuit.h(1)
    assert_close(estimate(circuit, ["IX", "ZI"], **options), [1, 0])


@pytest.mark.parametrize("options", ENGINES)
def test_teleportation_with_a_misread_bit(options):
    circuit, noise = QuantumCircuit(3, 2), NoiseModel()
    noise.add_readout_error(ReadoutError([[0.9, 0.1], [0.3, 0.7]]), [1])
    circuit.ry(0.7, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 0)) as otherwise:
        circuit.rz(0.2, 2)
    with otherwise:
        circuit.rz(np.pi + 0.2, 2)
    expected = [0.6 * np.cos(0.7), np.sin(0.7) * np.cos(0.2)]
    assert_close(estimate(circuit, ["ZII", "XII"], noise, **options), expected)


def bad_circuits():
    opaque, loop, register, nan = (QuantumCircuit(2, 2) for _ in range(4))
    opaque.append(Gate("mystery", 1, []), [1])
    with loop.while_loop((0, 1)):
        loop.measure(0, 0)
    with register.if_test(expr.index(register.cregs[0], 2)):
        register.x(0)
    nan.rx(np.nan, 0)
    return [(opaque, "mystery"), (loop, "while_loop"), (register, "if_else"), (nan, "finite")]


@pytest.mark.parametrize(("circuit", "named"), bad_circuits())
def test_what_cannot_be_simulated_is_refused_by_name(circuit, named):
    with pytest.raises(WeylError, match=named):
        estimate(circuit, "IZ")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"observables": "ZZZ"}, "apply_layout"),
        ({"observables": SparsePauliOp("ZZ", 1j)}, "Hermitian"),
        ({"observables": SparsePauliOp("ZZ", 1e200)}, "Rescale"),
        ({"values": None}, "values"),
        ({"values": [np.inf]}, "finite"),
        ({"precision": -1}, "precision"),
        ({"method": "fast"}, "Choose one of"),
        ({"samples": 0}, "samples"),
        ({"samples": 10, "cutoff": 0.1}, "Set one"),
        ({"cutoff": np.nan}, "cutoff"),
        ({"threads": 1.5}, "threads"),
        ({"threads": True}, "not a switch"),
        ({"seed": -1}, "seed"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"executor": "dask"}, "get_executor"),
    ],
)
def test_bad_arguments(arguments, named):
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("t"), 0)
    with pytest.raises(WeylError, match=named):
        estimate(circuit, **{"observables": "ZZ", "values": [1.0]} | arguments)


def test_a_loop_of_evaluations_keeps_memory_flat():
    circuit, rng = efficient_su2(3, reps=1), np.random.default_rng(7)
    estimator = WeylEstimator(WeylSamplerBackend(depolarizing(cx=0.01)))

    def loop(count):
        for _ in range(count):
            bound = circuit.assign_parameters(rng.choice([0, 0.3, 1], circuit.num_parameters))
            estimator.run([(bound, {"ZZI": rng.random()})]).result()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    loop(1)
    tracemalloc.start()
    try:
        assert -loop(100) + loop(300) < 200_000
    finally:
        tracemalloc.stop()


def test_vqe_finds_the_ground_state_of_hydrogen():
    # The two-qubit Hamiltonian at 0.735 Å, as in Qiskit's tutorials.
    weights = [-1.0523732, 0.3979374, -0.3979374, -0.0112801, 0.1809312]
    hamiltonian = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], weights)
    vqe = VQE(WeylEstimator(), real_amplitudes(2, reps=1), SLSQP(), initial_point=np.full(4, 0.5))
    energy = vqe.compute_minimum_eigenvalue(hamiltonian).eigenvalue
    assert energy == pytest.approx(np.linalg.eigvalsh(hamiltonian.to_matrix())[0], abs=1e-5)


def test_an_estimator_can_be_pickled_after_use():
    circuit, estimator = QuantumCircuit(1), WeylEstimator(WeylSamplerBackend(depolarizing(x=0.1)))
    circuit.x(0)
    estimator.run([(circuit, "Z")]).result()
    copy = pickle.loads(pickle.dumps(estimator))
    assert copy.run([(circuit, "Z")]).result()[0].data.evs == pytest.approx(-0.9)


@pytest.mark.parametrize("options", [{"samples": 10**14}, {"cutoff": 1e-9}])
@pytest.mark.parametrize("by_keyboard", [False, True])
def test_a_job_can_be_stopped(options, by_keyboard):
    estimator = WeylEstimator(max_seconds=1e6, threads=1, **options)
    job = estimator.run([(kicked_ising(0.6, 20), pauli_on("Z", [62], 127))])
    timer = threading.Timer(0.7, _thread.interrupt_main if by_keyboard else job.cancel)
    with pytest.raises(KeyboardInterrupt if by_keyboard else WeylError):
        timer.start()
        job.result()
    assert job._finished.wait(120)
    assert job.status() == JobStatus.CANCELLED
