"""The framework's composite experiments, on the in-process server and on simulators."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import (
    AnalysisResultData,
    BaseAnalysis,
    BaseExperiment,
    BatchExperiment,
    CompositeAnalysis,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)

from qiskit_weyl import (
    LearningRun,
    WeylError,
    WeylNoiseModel,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
)
from qiskit_weyl.learning.hardware import jobs, waiting
from qiskit_weyl.learning.storage.components import component_results, with_placeholders
from tests.hardware.plans import manila
from tests.hardware.server import Server, outage

# The noise of "id" differs so much between qubits that counts in the wrong place would show.
ERRORS = (0.02, 0.15, 0.28)


def noise():
    model = NoiseModel()
    for qubit, error in enumerate(ERRORS):
        model.add_quantum_error(depolarizing_error(error, 1), "id", [qubit])
    return model


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(waiting, "RETRY_DELAYS", (0.001,) * 3)
    return Server(manila(), noise())


def part(qubit):
    (gate := QuantumCircuit(1)).id(0)
    options = {"lengths": [2], "num_samples": 4, "seed": qubit, "reference": False}
    experiment = WeylRBExperiment(gate, [qubit], **options)
    experiment.analysis.set_options(plot=False, details=False)
    return experiment


def separate(parts, **options):
    batch = BatchExperiment(parts, **options)
    batch.set_experiment_options(separate_jobs=True)
    return batch


def assert_learned(model, qubits):
    assert sorted(model.gates) == [("id", (qubit,)) for qubit in qubits]
    for qubit in qubits:
        fidelity = model.channel("id", (qubit,)).fidelity("Z")
        assert abs(fidelity.n - 1 + ERRORS[qubit]) < 5 * fidelity.s < ERRORS[1] - ERRORS[0]


class Flip(BaseExperiment):
    """An experiment of another kind, whose result is its counts."""

    class Analysis(BaseAnalysis):
        def _run_analysis(self, data):
            return [AnalysisResultData("counts", dict(data.data(0)["counts"]))], []

    def __init__(self, qubit):
        super().__init__([qubit], self.Analysis())

    def circuits(self):
        circuit = QuantumCircuit(1, 1)
        circuit.append(XGate(), [0])
        circuit.measure(0, 0)
        return [circuit]


def flips(data):
    return list(data.block_for_results().analysis_results("counts", dataframe=True).value)


def test_jobs_are_split_retried_and_carry_the_options(server, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_CIRCUITS", 10)
    server.faults.update(poll=outage(2), download=outage(2))
    options = {"max_execution_time": 77, "job_tags": ["mine"], "rep_delay": 1e-4}
    data = ParallelExperiment([part(0), part(2)]).run(server.device, shots=1000, **options)
    assert_learned(WeylNoiseModel.from_experiments(data), [0, 2])
    assert len(server.records) == -(-len(part(0).circuits()) // 10) > 1
    for record in server.records.values():
        assert len(record.circuits()) <= 10
        assert record.options["max_execution_time"] == 77
        assert {"mine", "qiskit-weyl"} <= set(record.options["job_tags"])
        assert record.program()[1].execution.rep_delay == 1e-4


@pytest.mark.parametrize(
    ("flatten", "fault"), [(True, "fails"), (False, "fails"), (True, "refused")]
)
def test_a_lost_component_costs_only_itself(server, flatten, fault):
    inner = separate([part(0), ParallelExperiment([part(1), Flip(3)])], flatten_results=flatten)
    experiment = separate([inner, part(2)], flatten_results=flatten)
    server.status = "Queued"
    server.faults["submit"] = outage() if fault == "refused" else []
    with pytest.warns(WeylWarning) as caught:
        data = experiment.run(server.device, shots=1000)
        if fault == "fails":
            next(iter(server.records.values())).status = "Failed"
        server.finish()
        assert_learned(WeylNoiseModel.from_experiments(data), [1, 2])
    assert any("add nothing to the model" in str(warning.message) for warning in caught)
    assert flips(data if flatten else data.child_data(0).child_data(1)) == [{"1": 1000}]
    with pytest.warns(WeylWarning, match=r"qubits \[0\] gave no data"):
        assert_learned(LearningRun.from_jobs(server.jobs()).result(), [1, 2])


def test_the_advice_on_giving_up_works(server, capsys):
    def composite():
        return BatchExperiment([ParallelExperiment([part(0), part(1)]), Flip(3)])

    server.faults["download"] = outage(4)
    with pytest.raises(WeylError, match="not cancelled"):
        composite().run(server.device, shots=1000).block_for_results()
    lines = [line.strip() for line in capsys.readouterr().err.splitlines() if line[:4] == " " * 4]
    scope = {"QiskitRuntimeService": lambda: server, "LearningRun": LearningRun}
    exec("\n".join(lines[:3]), scope := scope | {"experiment": composite()})
    assert_learned(scope["model"], [0, 1])
    assert_learned(WeylNoiseModel.from_experiments(scope["data"]), [0, 1])
    assert flips(scope["data"]) == [{"1": 1000}]
    assert len(server.records) == 1


def test_ctrl_c_and_exit_print_the_ids_and_cancel_nothing():
    script = """
import atexit, os, signal, threading
from tests.hardware.test_composites import *
server = Server(manila())
server.status = "Queued"
atexit.register(lambda: print({record.status for record in server.records.values()}))
data = separate([part(0), part(1)]).run(server.device)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    data.block_for_results()
except KeyboardInterrupt:
    print("exit", file=sys.stderr)
"""
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parents[2]}
    done = subprocess.run([sys.executable, "-c", script], timeout=120, **options)
    assert (done.returncode, done.stdout.strip()) == (0, "{'Queued'}"), done.stderr
    for printed in done.stderr.split("exit\n", 1):
        assert str([f"job{k:017}" for k in range(2)]) in printed
        assert "LearningRun.from_jobs" in printed


def test_a_simulator_runs_with_its_own_noise_and_the_data_are_compact():
    backend = WeylSamplerBackend(noise())
    experiment = ParallelExperiment([part(1), part(2)], backend, flatten_results=False)
    experiment.set_run_options(shots=1000)
    before = set(vars(experiment))
    data = experiment.run().block_for_results()
    assert_learned(WeylNoiseModel.from_experiments(data), [1, 2])
    assert set(vars(experiment)) == before
    text = json.dumps(data, cls=ExperimentEncoder)
    assert '"counts"' not in text
    again = json.loads(text, cls=ExperimentDecoder)
    assert again.data() == data.data()
    assert_learned(WeylNoiseModel.from_experiments(again), [1, 2])


@pytest.mark.parametrize("route", ["default", "direct", "sampler", "runtime"])
def test_the_route_can_be_chosen_and_other_kinds_keep_their_shots(route):
    backend = AerSimulator(shots=300)
    sampler = BackendSamplerV2(backend=backend, options={"default_shots": 70})
    options = {"default": {}, "sampler": {"sampler": sampler}, "runtime": {"backend_run": False}}
    options["direct"] = {"backend_run": True}
    data = separate([part(0), Flip(1)]).run(backend, **options[route])
    alone = Flip(1).run(backend, **options[route])
    assert flips(data) == flips(alone)
    assert {"memory" in entry for entry in data.data()} == {route in ("sampler", "runtime")}


def test_a_run_that_raises_leaves_the_experiment_usable():
    inner = separate([part(1)])
    experiment = BatchExperiment([part(0), inner], AerSimulator(noise_model=noise()))
    with pytest.raises(Exception, match="separate jobs"):
        experiment.run()
    inner.set_experiment_options(separate_jobs=False)
    experiment.set_run_options(shots=10)
    experiment.analysis = None
    for again in (pickle.loads(pickle.dumps(experiment)), experiment.copy(), experiment):
        data = again.run().block_for_results()
        assert data.experiment is again
        assert not {"_run_jobs", "_initialize_experiment_data"} & set(vars(again))


def test_a_subclass_keeps_its_own_way_to_send_jobs():
    class Own(Flip):
        def _run_jobs(self, circuits, sampler=None, **options):
            return [self.backend.run(circuits, shots=7)]

    assert flips(separate([part(0), Own(1)]).run(AerSimulator())) == [{"1": 7}]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), min_size=2, max_size=5).filter(any), st.integers(0, 2**32))
def test_components_get_their_own_counts_whichever_are_lost(arrived, seed):
    rng, results = np.random.default_rng(seed), []
    for index in np.flatnonzero(arrived).tolist():
        inner = {
            "composite_index": [0, 1],
            "composite_metadata": [{"of": index}] * 2,
            "composite_clbits": [[0], [1, 2]],
        }
        counts = {f"{k:03b}": int(rng.integers(1, 99)) for k in range(8)}
        metadata = {"composite_index": [index], "composite_metadata": [inner]}
        results.append({"counts": counts, "metadata": metadata})
    design = {"component_metadata": [{"component_metadata": [{}, {}]}] * len(arrived)}
    split = CompositeAnalysis([])._marginalized_component_data
    filled = ExperimentData()
    filled.add_data(with_placeholders(design, results))
    for index, outer in zip(range(len(arrived)), split(filled.data()), strict=True):
        for place, theirs in zip(range(2), split(outer), strict=True):
            expected = [entry for entry in theirs if "counts" in entry]
            assert [entry["metadata"] for entry in expected] == [{"of": index}] * arrived[index]
            assert component_results(results, (index, place)) == expected
