"""The experiment as a citizen of qiskit-experiments, and on devices with real targets."""

import json
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import CCXGate, CXGate, CZGate, ECRGate, HGate, RXGate, SXGate, TGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import WeylError, WeylNoiseModel, WeylRBAnalysis, WeylRBExperiment, WeylWarning
from qiskit_weyl.learning.design.cliffords import NAMED_GATES, decompose
from qiskit_weyl.learning.hardware import backends, jobs, routes
from tests.learning.devices import aer_device, by_pauli, table, z_score
from tests.learning.oracle import word_operator

SHORT = {"lengths": [4, 16], "num_samples": 4, "seed": 1}
NOISE = {"cz": depolarizing_error(0.02, 2), "h": depolarizing_error(0.01, 1)}


def numbers(data):
    return [(value.n, value.s) for value in by_pauli(data).values()]


def device(gate):
    edges = [[1, 0], [1, 2]]
    return GenericBackendV2(3, [gate, "rz", "sx", "x"], coupling_map=edges, seed=1)


@pytest.mark.parametrize("native", ["cx", "cz", "ecr"])
@pytest.mark.parametrize("qubits", [(1, 0), (0, 1)])
def test_circuits_fit_the_target_and_equal_the_abstract_ones(native, qubits):
    backend = device(native)
    experiment = WeylRBExperiment(ECRGate(), qubits, backend, lengths=[2], num_samples=2, seed=1)
    pairs = zip(experiment.circuits(), experiment._transpiled_circuits(), strict=True)
    for abstract, circuit in list(pairs)[::5]:
        for gate in circuit.data:
            where = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
            assert gate.name == "barrier" or backend.target.instruction_supported(gate.name, where)
        placed = QuantumCircuit(3, 2).compose(abstract, qubits)
        assert Operator(placed.remove_final_measurements(False)).equiv(
            Operator(circuit.remove_final_measurements(False))
        )


@pytest.mark.parametrize("gates", [["rz", "sx"], ["rx", "ry"], ["u"], ["r"], ["h", "s"]])
def test_cliffords_are_decomposed_in_any_universal_set(gates):
    for word, named in zip(decompose(gates), decompose(NAMED_GATES), strict=True):
        assert {gate.name for gate in word} <= set(gates)
        assert word_operator(word).equiv(word_operator(named))


def test_twirls_survive_a_second_transpilation():
    circuit = WeylRBExperiment(CZGate(), [1, 0], device("cz"), **SHORT)._transpiled_circuits()[3]
    optimized = transpile(circuit, basis_gates=["cz", "rz", "sx", "x"], optimization_level=2)
    assert optimized.count_ops()["cz"] == circuit.metadata["xval"] == 16


def test_a_one_way_ecr_device_gives_its_calibrated_error():
    backend = device("ecr")
    data = WeylRBExperiment(ECRGate(), (1, 0), lengths=[8, 64], seed=1).run(backend, shots=1000)
    value = table(data.block_for_results(), "process_infidelity").value.iloc[0]
    assert z_score(value, 5 / 4 * backend.target["ecr"][1, 0].error) < 5
    assert value.std_dev < 3e-4


@pytest.mark.filterwarnings("ignore:.*SamplerV2.*:DeprecationWarning")
def test_hardware_is_reached_through_the_runtime_sampler():
    backend = FakeManilaV2()
    experiment = WeylRBExperiment(CXGate(), (0, 1), lengths=[24], num_samples=2, seed=1)
    with (
        patch("qiskit_weyl.learning.hardware.routes.needs_sampler", return_value=True),
        patch.object(SamplerV2, "run", autospec=True, side_effect=SamplerV2.run) as submitted,
    ):
        data = experiment.run(backend, shots=500, seed_simulator=1).block_for_results()
    assert submitted.call_count == 1
    value = table(data, "process_infidelity").value.iloc[0]
    assert z_score(value, 5 / 4 * backend.target["cx"][0, 1].error) < 5
    assert value.std_dev < 0.003


def test_only_ibm_hardware_needs_the_sampler():
    from qiskit_ibm_runtime import IBMBackend

    assert backends.needs_sampler(object.__new__(IBMBackend))
    assert not backends.needs_sampler(FakeManilaV2()) and not backends.needs_sampler(AerSimulator())


def test_jobs_keep_the_limits():
    circuit = QuantumCircuit(1)
    circuit.x([0] * 40_000)
    assert [len(job) for job in jobs.split_jobs([circuit] * 7, 3_000_000, None)] == [3, 3, 1]
    assert [len(job) for job in jobs.split_jobs([circuit] * 60, 10, None)] == [25, 25, 10]
    assert [len(job) for job in jobs.split_jobs([circuit] * 3, 10, 2)] == [2, 1]


def test_the_jobs_of_one_seeded_run_have_independent_shot_noise():
    coin, shots = QuantumCircuit(1), 2000
    coin.h(0)
    coin.measure_all()
    run = routes.backend_runner(AerSimulator(), {"shots": shots, "memory": True}, 1, seed=1)
    first, second = (np.array(run([coin]).result().get_memory(), dtype=int) for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 5 / np.sqrt(shots)


def test_the_same_seed_gives_the_same_result():
    def run(seed):
        experiment = WeylRBExperiment(HGate(), [0], **{**SHORT, "seed": seed})
        experiment.set_experiment_options(max_circuits=20)
        return experiment.run(aer_device(NOISE), shots=100).block_for_results()

    first = run(5)
    assert len(first.job_ids) > 1 and first.figure(0).figure.axes[0].lines
    assert numbers(first) == numbers(run(5)) != numbers(run(6))


@pytest.mark.parametrize("when", ["submitted", "running"])
def test_a_failed_job_costs_only_its_circuits(when):
    backend, calls = aer_device(NOISE), []

    def run(circuits, **options):
        calls.append(len(circuits))
        if len(calls) == 2 and when == "submitted":
            raise RuntimeError("queue is full")
        job = AerSimulator.run(backend, circuits, **options)
        if len(calls) == 2:
            job.result = lambda: 1 / 0
        return job

    experiment = WeylRBExperiment(CZGate(), [0, 1], **SHORT)
    experiment.set_experiment_options(max_circuits=50)
    with patch.object(backend, "run", run), pytest.warns(WeylWarning, match="A job failed"):
        data = experiment.run(backend, shots=500).block_for_results()
    assert table(data, "missing_circuits").value.iloc[0] == 50
    assert all(z_score(value, 0.98) < 5 and value.s < 0.02 for value in by_pauli(data).values())


@pytest.mark.filterwarnings("ignore::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize("gate", [CZGate(), TGate()], ids=["cz", "t"])
@pytest.mark.parametrize("fault", ["decayed", "stuck"])
def test_counts_without_signal_are_bad_and_do_not_crash(gate, fault):
    width = gate.num_qubits
    backend = aer_device({gate.name: depolarizing_error(1, width)})
    backend = backend if fault == "decayed" else aer_device({}, readout=(0, 1))
    data = WeylRBExperiment(gate, range(width), **SHORT).run(backend).block_for_results()
    rows = table(data, "fidelity")
    assert set(rows.quality) == {"bad"}
    assert all(z_score(value, fault == "stuck") < 5 for value in rows.value)
    WeylNoiseModel.from_experiments(data)


@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composite_experiments(composite):
    parts = [WeylRBExperiment(CZGate(), (2, 0), **SHORT), WeylRBExperiment(HGate(), [1], **SHORT)]
    data = composite(parts).run(aer_device(NOISE), shots=500, backend_run=True, seed_simulator=1)
    model = WeylNoiseModel.from_experiments(data)
    assert z_score(model.channel("cz", (2, 0)).fidelity("ZZ"), 0.98) < 5
    assert z_score(model.channel("h", (1,)).fidelity("X"), 0.99) < 5
    assert model.channel("cz", (2, 0)).fidelity("ZZ").std_dev < 0.003


def test_the_experiment_survives_json():
    experiment = WeylRBExperiment(
        CXGate(label="mine"),
        range(2),
        lengths=np.array([2, 4]),
        num_samples=2,
        seed=np.random.default_rng(1),
        elements=[("XI", "YI")],
    )
    experiment.analysis.set_options(split="even")
    again, analysis = json.loads(
        json.dumps([experiment, experiment.analysis], cls=ExperimentEncoder), cls=ExperimentDecoder
    )
    assert again.circuits() == experiment.circuits()
    assert again._metadata()["weyl_design"] == experiment._metadata()["weyl_design"]
    assert analysis.options.split == "even"


def test_raw_data_are_analysed_again_in_another_process(tmp_path):
    experiment = WeylRBExperiment(CZGate(), [0, 1], aer_device(NOISE), **SHORT)
    data = experiment.run().block_for_results()
    (tmp_path / "data.json").write_text(json.dumps(data, cls=ExperimentEncoder))
    script = """
import json, sys
from qiskit_experiments.framework import ExperimentDecoder
from qiskit_weyl import WeylNoiseModel, WeylRBAnalysis
data = json.load(open(sys.argv[1]), cls=ExperimentDecoder)
again = WeylRBAnalysis().run(data, plot=False)
for source in (data, again):
    print(WeylNoiseModel.from_experiments(source).channel("cz", (0, 1)).fidelity("XY").n)
"""
    command = [sys.executable, "-c", script, tmp_path / "data.json"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert list(map(float, output.split())) == pytest.approx(
        [by_pauli(data)["XY"].n] * 2, abs=1e-12
    )


@pytest.mark.parametrize("gate", [SXGate(), TGate()], ids=["sx", "t"])
def test_adaptive_lengths_reach_the_requested_precision(gate):
    backend = aer_device({gate.name: depolarizing_error(0.01, 1)})
    experiment = WeylRBExperiment(gate, [0], num_samples=6, seed=1)
    data = experiment.run_adaptive(backend, precision=0.03, shots=200)
    value = table(data, "process_infidelity").value.iloc[0]
    assert value.s <= 0.03 * value.n and z_score(value, 0.0075) < 5
    lengths = {datum["metadata"]["xval"] for datum in data.data()}
    assert {2, 4, 8, 16, 32} <= lengths and max(lengths) < 300
    assert z_score(table(data, "spectral_gap").value.iloc[0], 0.01) < 5


def test_adaptive_lengths_keep_the_budget():
    experiment = WeylRBExperiment(HGate(), [0], aer_device(NOISE), num_samples=4, seed=1)
    with pytest.warns(WeylWarning, match="max_shots"):
        data = experiment.run_adaptive(precision=1e-3, shots=100, max_shots=15_000)
    assert sum(datum["shots"] for datum in data.data()) <= 15_000


def with_gates(width, *steps):
    circuit = QuantumCircuit(width, 1)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


@pytest.mark.parametrize(
    ("operation", "qubits", "options", "message"),
    [
        ("cz", [0, 1], {}, "Gate or a QuantumCircuit"),
        (CZGate(), [0], {}, "2 distinct"),
        (CZGate(), [1, 1], {}, "2 distinct"),
        (CZGate(), [0, -1], {}, "physical_qubits"),
        (CCXGate(), [0, 1, 2], {}, "too wide"),
        (RXGate(Parameter("a")), [0], {}, "without values: a"),
        (Gate("opaque", 1, []), [0], {}, "'opaque' has no matrix"),
        (with_gates(1, ("measure", 0, 0)), [0], {}, "'measure'"),
        (with_gates(3, ("cz", 0, 1), ("cz", 1, 2)), [0, 1, 2], {}, "overlap"),
        (with_gates(2, ("t", 0)), [0, 1], {"locality": 2}, "only for Clifford"),
        (QuantumCircuit(3), [0, 1, 2], {"elements": "all"}, "one or two qubits"),
        (QuantumCircuit(200), range(200), {"locality": 3}, "too many"),
        (CZGate(), [0, 1], {"lengths": []}, "lengths"),
        (CZGate(), [0, 1], {"lengths": [2.5]}, "lengths"),
        (CZGate(), [0, 1], {"lengths": [90_000], "num_samples": 1000}, "limit"),
        (CZGate(), [0, 1], {"num_samples": 1}, "num_samples"),
        (CZGate(), [0, 1], {"elements": [("X", "ZZ")]}, "2 letters"),
        (CZGate(), [0, 1], {"elements": [("XQ", "ZZ")]}, "Pauli label"),
        (CZGate(), [0, 1], {"locality": [(0, 7)]}, "hyperedge"),
        (CZGate(), [0, 1], {"locality": "coupling"}, "coupling map"),
        (TGate(), [0], {"insertion": "entangling"}, "only for Clifford"),
        (CZGate(), [0, 2], {"backend": device("cz")}, "coupled"),
        (CZGate(), [0, 9], {"backend": device("cz")}, "has 3"),
    ],
)
def test_bad_input_is_refused_with_its_cause(operation, qubits, options, message):
    with pytest.raises(WeylError, match=message):
        WeylRBExperiment(operation, qubits, **options)._transpiled_circuits()


def test_bad_run_and_analysis_options_are_refused():
    experiment = WeylRBExperiment(HGate(), [0], **SHORT)
    with pytest.raises(WeylError, match="no backend"):
        experiment.run()
    with pytest.raises(WeylError, match="shots"):
        experiment.run(AerSimulator(), shots=0)
    with pytest.raises(WeylError, match="split"):
        WeylRBAnalysis().set_options(split="odd")
