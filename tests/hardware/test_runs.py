"""Runs that outlast their process, outages and failed jobs."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from qiskit.circuit.library import CXGate
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_weyl import (
    LearningPlan,
    LearningRun,
    WeylError,
    WeylNoiseModel,
    WeylRBAnalysis,
    WeylRBExperiment,
    WeylWarning,
    learn_noise,
)
from qiskit_weyl.learning.hardware import waiting
from tests.hardware.plans import chain, same_model, small_plan, small_server
from tests.hardware.server import SECRET, outage

TRIES = 5


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(waiting, "RETRY_DELAYS", (0.001,) * (TRIES - 1))
    return small_server()


@pytest.fixture
def receipt(tmp_path):
    return tmp_path / "run.json"


def experiment():
    return WeylRBExperiment(CXGate(), (0, 1), lengths=[2], num_samples=2, seed=1, reference=False)


@pytest.mark.parametrize("twirled", [False, True])
def test_a_receipt_or_the_jobs_alone_give_the_same_model(server, receipt, twirled):
    server.status, threads = "Queued", threading.active_count()
    plan = LearningPlan(server.device, chain(), 1200, 1, lengths=[2], twirled=twirled)
    run = plan.submit(receipt)
    assert server.requests == ["submit"] * plan.num_jobs
    assert threading.active_count() <= threads
    assert SECRET not in receipt.read_text()
    assert json.loads(receipt.read_text())["job_ids"] == run.job_ids == list(server.records)
    others = LearningRun.load(receipt, server), LearningRun.from_jobs(server.jobs())
    assert {each.status() for each in (run, *others)} == {"QUEUED"}
    server.finish()
    model = run.result()
    assert run.status() == "DONE"
    assert model.provenance["shots"] == plan.total_shots
    for other in others:
        assert same_model(model, found := other.result())
        assert (found.provenance, found.gates) == (model.provenance, model.gates)
    stored = json.dumps(others[1].data(), cls=ExperimentEncoder)
    assert same_model(model, LearningPlan.analyze(json.loads(stored, cls=ExperimentDecoder)))


def test_a_process_exits_while_its_jobs_queue(receipt):
    script = f"""
from tests.hardware.test_runs import *
server = small_server()
server.status = "Queued"
small_plan(server).submit({str(receipt)!r})
experiment().run(server.device)
"""
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parents[2]}
    done = subprocess.run([sys.executable, "-c", script], timeout=120, **options)
    assert done.returncode == 0, done.stderr
    assert "job00000000000000002" in done.stderr
    assert "LearningRun.from_jobs" in done.stderr
    assert None not in json.loads(receipt.read_text())["job_ids"]


def test_a_crash_halfway_leaves_a_receipt_that_can_be_completed(server, receipt, capsys):
    server.faults["submit"] = [None, KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        small_plan(server).submit(receipt, job_tags=["mine"])
    (first,) = server.records
    assert first in capsys.readouterr().err
    run = LearningRun.load(receipt, server)
    assert (run.job_ids, run.status()) == ([first], "ERROR")
    (second,) = run.resubmit()
    assert "mine" in server.records[second].options["job_tags"]
    assert LearningRun.load(receipt, server).job_ids == [first, second]
    assert same_model(run.result(), small_plan(small_server()).submit().result())


@pytest.mark.parametrize("status", ["Failed", "Cancelled"])
@pytest.mark.parametrize("source", ["plan", "receipt", "jobs"])
def test_a_failed_job_costs_its_own_part_and_is_sent_again_alone(server, receipt, status, source):
    run = small_plan(server).submit(receipt)
    failed, sound = run.job_ids
    server.records[failed].status = status
    if source != "plan":
        jobs = server.jobs()
        run = LearningRun.from_jobs(jobs) if source == "jobs" else LearningRun.load(receipt, server)
    with pytest.warns(WeylWarning) as caught:
        model = run.result()
    assert any("resubmit" in str(warning.message) for warning in caught)
    assert ("sx", (0,)) in model.gates
    assert ("cx", (0, 1)) not in model.gates
    (new,) = run.resubmit()
    assert server.records[new].circuits() == server.records[failed].circuits()
    assert (run.job_ids, run.status(), run.resubmit()) == ([sound, new], "DONE", [])
    assert ("cx", (0, 1)) in run.result().gates


def test_a_job_that_is_refused_is_not_sent_twice(server):
    server.faults["submit"] = outage()
    with pytest.warns(WeylWarning, match="name resolution"):
        run = small_plan(server).submit()
    assert (server.requests, len(run.job_ids)) == (["submit"] * 2, 1)
    assert len(run.resubmit()) == 1


@pytest.mark.filterwarnings("error::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize("request_name", ["poll", "download"])
def test_outages_lose_nothing(server, request_name):
    server.faults[request_name] = outage(TRIES - 1)
    model = learn_noise(server.device, chain(), 1200, 1, lengths=[2])
    assert (
        model.provenance["shots"]
        == LearningPlan(server.device, chain(), 1200, lengths=[2]).total_shots
    )
    server.faults[request_name] += outage(TRIES - 1)
    data = experiment().run(server.device, analysis=None).block_for_results()
    assert len(data.data()) == len(experiment().circuits())
    assert not server.faults[request_name]


@pytest.mark.filterwarnings("error::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize(
    ("request_name", "faults", "raised"),
    [
        ("poll", outage(TRIES), WeylError),
        ("download", outage(TRIES), WeylError),
        ("poll", [RequestsApiError("Unauthorized", 401)], WeylError),
        ("poll", [KeyboardInterrupt()], KeyboardInterrupt),
    ],
)
def test_giving_up_says_how_to_resume(server, capsys, request_name, faults, raised):
    server.faults[request_name] = list(faults)
    with pytest.raises(raised):
        learn_noise(server.device, chain(), 1200, 1, lengths=[2])
    printed = capsys.readouterr().err
    assert printed.count(str(list(server.records))) == 1
    assert "failed" not in printed
    scope = {"QiskitRuntimeService": lambda: server, "LearningRun": LearningRun}
    exec("\n".join(line.strip() for line in printed.splitlines()[-2:]), scope)
    assert ("cx", (0, 1)) in scope["model"].gates


def test_an_experiment_that_gives_up_can_be_resumed(server, capsys):
    server.faults["download"] = outage(TRIES)
    with pytest.raises(WeylError, match="not cancelled"):
        experiment().run(server.device).block_for_results()
    printed = [line.strip() for line in capsys.readouterr().err.splitlines() if line[:4] == " " * 4]
    scope = {"QiskitRuntimeService": lambda: server, "LearningRun": LearningRun}
    exec("\n".join(printed[:2]), scope := scope | {"WeylRBAnalysis": WeylRBAnalysis})
    assert ("cx", (0, 1)) in WeylNoiseModel.from_experiments(scope["data"]).gates


@pytest.mark.parametrize("timeout", [0, 0.05])
def test_a_timeout_leaves_the_jobs_in_the_queue(server, timeout):
    server.status = "Queued"
    run = small_plan(server).submit()
    with pytest.raises(WeylError, match="time is up"):
        run.result(timeout)
    assert run.status() == "QUEUED"
    server.finish()
    assert ("cx", (0, 1)) in run.result(timeout).gates


def test_the_delays_between_tries_grow(monkeypatch):
    slept, faults = [], outage(3)
    monkeypatch.setattr(waiting.time, "sleep", slept.append)
    server = small_server()
    run, server.faults["poll"] = small_plan(server).submit(), faults
    assert run.status() == "DONE"
    assert slept == [0.25, 0.5, 1]


def test_jobs_of_other_runs_are_refused(server):
    small_plan(server).submit()
    small_plan(server).submit()
    with pytest.raises(WeylError, match="belongs to the run"):
        LearningRun.from_jobs(server.jobs()).result()
    circuit = chain()
    circuit.measure_all()
    with pytest.raises(WeylError, match="carries no design"):
        LearningRun.from_jobs([SamplerV2(server.device).run([circuit], shots=2)]).result()
    with pytest.raises(WeylError, match=r"service\.job"):
        LearningRun.from_jobs(list(server.records))


def test_no_receipt_is_overwritten_and_a_bad_path_costs_nothing(server, receipt):
    plan = small_plan(server)
    plan.submit(receipt)
    before = receipt.read_bytes()
    for path in (receipt, receipt.parent, receipt.parent / "missing" / "run.json", 3):
        with pytest.raises(WeylError):
            plan.submit(path)
    assert (receipt.read_bytes(), len(server.records)) == (before, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "format"),
        ({"job_ids": ["a"]}, "job_ids"),
        ({"job_ids": ["a", "a"]}, "distinct"),
        ({"job_ids": ["a", "b"]}, "did not give the job a"),
        ({"jobs": [[[7, 0, 1]], [[0, 0, 1]]]}, r"jobs\[0\]"),
        ({"experiments": ["AAAA", "AAAA"]}, "damaged"),
    ],
)
def test_a_damaged_receipt_is_refused_by_name(server, receipt, change, cause):
    small_plan(server).submit(receipt)
    receipt.write_text(json.dumps(json.loads(receipt.read_text()) | change))
    with pytest.raises(WeylError, match=cause):
        LearningRun.load(receipt, server)


def test_a_simulator_s_run_has_the_same_interface(server):
    plan = LearningPlan(AerSimulator(noise_model=server.noise), chain(), 1200, 1, lengths=[2])
    run = plan.submit()
    assert same_model(run.result(), plan.analyze(plan.run()))
    assert (run.status(), len(run.job_ids), plan.qpu_seconds) == ("DONE", plan.num_jobs, None)
