"""No job is paid for twice, and no id is lost, whoever else works on the run."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit.library import CXGate
from qiskit.transpiler import InstructionProperties
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

from qiskit_weyl import (
    LearningPlan,
    LearningRun,
    WeylError,
    WeylRBAnalysis,
    WeylRBExperiment,
    WeylWarning,
    learn_noise,
)
from qiskit_weyl.learning import run as run_module
from tests.hardware.plans import chain, manila, small_plan, small_server
from tests.hardware.server import Server, outage


@pytest.fixture
def server():
    return small_server()


@pytest.fixture
def receipt(tmp_path):
    return tmp_path / "run.json"


def with_a_failed_job(server, receipt=None, **options):
    run = small_plan(server).submit(receipt, **options)
    server.records[run.job_ids[0]].status = "Failed"
    return run


def after_arrival(server, action):
    """Call a function once, when the next job has arrived and before the reply to it."""

    def run(*arguments, **options):
        del server._run
        job = server._run(*arguments, **options)
        action()
        return job

    server._run = run


def lose_the_reply():
    raise outage()[0]


def stored_ids(receipt):
    return json.loads(receipt.read_text())["job_ids"]


def test_a_job_that_another_process_replaced_is_not_sent_again(server, receipt):
    first = with_a_failed_job(server, receipt)
    second, third = (LearningRun.load(receipt, SimpleNamespace(job=server.job)) for _ in range(2))
    (new,) = first.resubmit()
    assert (second.resubmit(), third.status(), len(server.records)) == ([], "DONE", 3)
    assert new in stored_ids(receipt)
    assert first.job_ids == second.job_ids == third.job_ids


def test_only_one_submits_at_a_time(server, receipt):
    def meddle():
        other = LearningRun.load(receipt, SimpleNamespace(job=server.job))
        for send in (lambda: other.resubmit(server.device), lambda: plan.submit(receipt)):
            with pytest.raises(WeylError, match="Another process"):
                send()
        refused.append(True)

    plan, refused = small_plan(server), []
    after_arrival(server, meddle)
    assert plan.submit(receipt).job_ids == stored_ids(receipt) == list(server.records)
    assert refused and list(receipt.parent.iterdir()) == [receipt]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows locks in another way.")
def test_a_killed_process_leaves_no_lock(server, receipt):
    run = with_a_failed_job(server, receipt)
    script = f"import fcntl; fcntl.flock(f := open({f'{receipt}.lock'!r}, 'a'), 2); input('held')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        assert holder.stdout.read(4) == b"held"
        with pytest.raises(WeylError, match="Another process"):
            run.resubmit()
        holder.kill()
    assert len(run.resubmit()) == 1


def test_a_job_whose_reply_was_lost_is_found_by_its_tag(server, receipt):
    plan = LearningPlan(server.device, chain(), 1200, 1, lengths=[2])
    after_arrival(server, lose_the_reply)
    with pytest.raises(Exception, match="may have arrived"):
        plan.submit(receipt)
    with pytest.raises(WeylError, match="has arrived"):
        plan.submit(receipt)
    with pytest.warns(WeylWarning, match="this run's tag"):
        assert LearningRun.load(receipt, server).resubmit() == []
    assert stored_ids(receipt) == list(server.records)


def test_a_job_left_out_of_from_jobs_is_not_sent_again(server):
    small_plan(server).submit()
    with pytest.warns(WeylWarning, match="this run's tag"):
        assert LearningRun.from_jobs(server.jobs()[:1]).resubmit() == []


def test_ctrl_c_does_not_hide_an_earlier_submission_error(server, receipt):
    server.faults["submit"] = [*outage(), KeyboardInterrupt()]
    with pytest.warns(WeylWarning, match="may have arrived"), pytest.raises(KeyboardInterrupt):
        small_plan(server).submit(receipt)
    # This service has the device as an attribute, and cannot list jobs.
    service = SimpleNamespace(job=server.job, backend=server.device)
    assert LearningRun.load(receipt, service).resubmit() == list(server.records) != []


def test_the_receipt_of_a_later_run_is_not_overwritten(server, receipt):
    old = with_a_failed_job(server, receipt)
    receipt.unlink()
    new = small_plan(server).submit(receipt)
    with pytest.raises(WeylError, match="another run"):
        old.resubmit()
    assert (stored_ids(receipt), len(server.records)) == (new.job_ids, 4)


def test_without_its_folder_the_advice_does_not_name_the_receipt(server, tmp_path):
    (folder := tmp_path / "folder").mkdir()
    server.status = "Queued"
    after_arrival(server, lambda: shutil.rmtree(folder))
    with pytest.warns(WeylWarning, match="Keep the job ids"):
        run = small_plan(server).submit(folder / "run.json")
    with pytest.raises(WeylError, match="from_jobs"):
        run.result(0)
    assert run.job_ids == list(server.records)


def test_each_sequence_counts_once(server):
    with_a_failed_job(server).resubmit()
    server.records["job9"] = list(server.records.values())[-1]
    run = LearningRun.from_jobs(server.jobs() * 2)
    with pytest.warns(WeylWarning) as caught:
        shots = sum(sum(each["counts"].values()) for data in run.data() for each in data.data())
    assert any("job9 repeats" in str(warning.message) for warning in caught)
    assert (shots, run.status()) == (small_plan(server).total_shots, "DONE")


def test_a_job_is_sent_again_under_the_same_conditions(server, receipt):
    quick = SamplerV2(server.device, {"execution": {"rep_delay": 1e-5}})
    with_a_failed_job(server, receipt, sampler=quick)
    run, other = LearningRun.load(receipt, server), Server(FakeLimaV2())
    with pytest.raises(WeylError, match="rep_delay"):
        run.resubmit(rep_delay=5e-4)
    with pytest.raises(WeylError, match="began on"):
        run.resubmit(sampler=SamplerV2(other.device))
    (new,) = run.resubmit()
    assert server.records[new].program()[1].execution.rep_delay == 1e-5


def test_a_fit_that_raises_prints_the_ids(server, monkeypatch, capsys):
    monkeypatch.setattr(run_module, "model_from_data", lambda data: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        learn_noise(server.device, chain(), 1200, 1, lengths=[2])
    assert str(list(server.records)) in capsys.readouterr().err


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), *outage()])
def test_an_adaptive_run_names_the_jobs_of_all_rounds(server, capsys, fault):
    server.faults["submit"] = [None, None, fault]
    experiment = WeylRBExperiment(CXGate(), (0, 1), num_samples=2, seed=1, reference=False)
    with pytest.raises(type(fault)):
        experiment.run_adaptive(server.device, precision=1e-3, shots=20)
    assert capsys.readouterr().err.count(str(list(server.records))) == 1
    (data,) = LearningRun.from_jobs(server.jobs()).data()
    assert {each["job_id"] for each in data.data()} == set(server.records)
    data = WeylRBAnalysis().run(data).block_for_results()
    assert data.analysis_results("missing_circuits", dataframe=True).value.tolist() == [0]


def test_a_time_limit_that_would_cancel_the_job_is_pointed_out(server):
    plan = LearningPlan(server.device, chain(), qpu_seconds=9, lengths=[2], twirled=np.False_)
    with pytest.raises(WeylError, match="max_execution_time"):
        plan.submit(max_execution_time=-1)
    with pytest.warns(WeylWarning, match="would cancel"):
        plan.submit(max_execution_time=np.int64(5), job_tags={"mine"})
    assert [record.options["job_tags"][0] for record in server.records.values()] == ["mine"]


def test_a_gate_without_a_duration_takes_the_longest_of_its_kind():
    unknown, slowest = FakeManilaV2(), FakeManilaV2()
    longest = max(each.duration for each in slowest.target["cx"].values())
    seconds = []
    for fake, duration in ((unknown, None), (slowest, longest)):
        fake.target.update_instruction_properties("cx", (0, 1), InstructionProperties(duration, 1))
        seconds.append(LearningPlan(fake, chain(), qpu_seconds=9, lengths=[8]).qpu_seconds)
    assert seconds[0] == seconds[1] <= 9
    assert unknown.target["cx"][0, 1].duration is None


def test_aer_s_sampler_runs_a_plan_for_a_fake_backend():
    plan = LearningPlan(manila(), chain(), 1200, 1, lengths=[2])
    data = plan.run(sampler=AerSampler(seed=1))
    assert sum(len(each.block_for_results().data()) for each in data) == plan.num_circuits
