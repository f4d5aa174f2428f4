"""``learn`` on an in-process stand-in for IBM's service. The real service is never constructed."""

import copy
import io
import json
import logging
import os
import shlex
from functools import partial
from pathlib import Path

import pytest
import qiskit_ibm_runtime
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import transpile
from qiskit.circuit.random import random_circuit
from qiskit.providers import QiskitBackendNotFoundError
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.accounts import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMInputValueError
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qiskit_weyl import LearningPlan
from qiskit_weyl.cli import learn
from qiskit_weyl.cli.snapshot import restore, take_snapshot
from qiskit_weyl.learning.hardware import cost, waiting
from tests.hardware.server import SECRET, Server, outage

LEARN = "learn", "c.qasm", "--backend", "ibm_test", "--twirled", "--seed", 1
SMALL = *LEARN, "--shots", 20_000, "-o", "m.json"
RESUME = "learn", "--resume", "m.receipt.json", "-o", "m.json"
COST = "circuits", "shots", "jobs", "qpu_seconds", "megabytes"


def write_circuit(gates, width=1):
    Path("c.qasm").write_text(f'include "qelib1.inc"; qreg q[{width}]; {gates}')


def raising(error):
    def call(*args, **options):
        raise error

    return call


@pytest.fixture
def serve(cli, monkeypatch):
    """Return a function that puts a server for a fake backend in the place of the service."""

    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.002, 1), "sx")
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")

    def start(fake, target=None):
        server = Server(fake, noise, target)
        server.device.name, server.logins = "ibm_test", []
        service = lambda **options: server.logins.append(options) or server  # noqa: E731
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", service)
        return server

    # The server binds and simulates every circuit, which is slow for long sequences.
    monkeypatch.setattr(learn, "LearningPlan", partial(LearningPlan, lengths=[2, 4, 16]))
    monkeypatch.setattr(waiting, "RETRY_DELAYS", (0, 0))
    monkeypatch.setattr(os, "_exit", lambda status: raising(SystemExit(status))())
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    write_circuit("sx q[0];")
    return start


@pytest.fixture(autouse=True)
def server(serve):
    return serve(FakeManilaV2())


def printed_command(text):
    (line,) = [line for line in text.splitlines() if "learn --resume" in line]
    return shlex.split(line)[1:]


def test_a_model_from_a_receipt_is_used_offline_on_the_same_qubits(cli, serve, monkeypatch):
    write_circuit("h q[0]; cx q[0], q[2];", 3)
    usual = cli("learn", "c.qasm", "--backend", "manila", "--dry-run", "--json").data["layout"]
    # Today the pair that the fake backend prefers is bad.
    target = copy.deepcopy(FakeManilaV2().target)
    for pair in ((usual[0], usual[2]), (usual[2], usual[0])):
        target.update_instruction_properties("cx", pair, InstructionProperties(3e-7, 0.5))
    server = serve(FakeManilaV2(), target)
    options = "--account", "lab", "--job-tags", "a", "b", "--max-execution-time", 99
    sent = cli(*SMALL, *options, "--rep-delay", 1e-4, "--yes", "--no-wait", "--json").data
    assert set(sent["layout"][::2]) != set(usual[::2]) and sent["job_ids"] == list(server.records)
    assert "poll" not in server.requests and not Path("m.json").exists()
    (record,) = server.records.values()
    program, settings = record.program()
    assert {"a", "b"} < set(record.options["job_tags"]) and settings.execution.rep_delay == 1e-4
    assert record.options["max_execution_time"] == 99
    assert sum(item.size() for item in program.items) * program.shots == sent["shots"]

    os.rename("c.qasm", "moved.qasm")
    worst = cli(*printed_command(sent["resume"]), "--json").data["gates"][0]
    true = 15 / 16 * 0.02
    assert abs(worst["infidelity"] - true) < 5 * worst["std"] < true
    later = cli("estimate", "moved.qasm", "-o", "XIX", "--noise", "m.json", "--json")
    assert later.data["layout"] == sent["layout"] and "no noise" not in later.err
    assert 0.9 < later.value < 1 and server.logins == [{"name": "lab"}] * 2
    assert SECRET not in Path("m.json").read_text() + Path("m.receipt.json").read_text()

    stored = Path("m.json").read_text()
    Path("m.json").write_text(stored.replace('"rep_delay"', '"delay"'))
    assert "damaged" in cli("estimate", "moved.qasm", "-o", "XIX", "--noise", "m.json").refusal


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_snapshot_transpiles_as_its_device(width, seed):
    device, circuit = FakeManilaV2(), random_circuit(width, 4, max_operands=2, seed=seed)
    restored = restore(json.loads(json.dumps(take_snapshot(device))))
    ours, theirs = (
        transpile(circuit, target=each.target, optimization_level=1, seed_transpiler=0)
        for each in (restored, device)
    )
    assert ours == theirs


def test_a_rehearsal_shows_the_same_cost(cli, server):
    words = "learn", "c.qasm", "--qpu-seconds", 10, "--dry-run", "--backend"
    real, fake = (cli(*words, name, "--json").data for name in ("ibm_test", "manila"))
    assert [real[key] for key in COST] == [fake[key] for key in COST]
    assert 2 + 250e-6 * real["shots"] < real["qpu_seconds"] <= 10 and real["megabytes"] > 0
    assert f"MB, about {real['qpu_seconds']:.1f} QPU seconds" in cli(*words, "ibm_test").out
    assert not server.records and os.listdir() == ["c.qasm"] and server.logins == [{}, {}]


@pytest.mark.parametrize("answer", ["", "\n", "no\n", "yes please\n", " Yes\n"])
def test_only_a_yes_submits(cli, server, monkeypatch, answer):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    done, agreed = cli(*SMALL, "--no-wait", "--max-execution-time", 1), answer == " Yes\n"
    assert done.err.index("QPU seconds") < done.err.index("would cancel") < done.err.index("[y/N]")
    assert (done.status == 0) == bool(server.records) == Path("m.receipt.json").exists() == agreed
    assert ("--yes" in done.err) == (not answer)


def test_a_receipt_is_never_overwritten(cli, server):
    assert cli(*SMALL, "--yes", "--no-wait").status == 0
    receipt = Path("m.receipt.json").read_text()
    assert "--resume" in cli(*SMALL).refusal
    assert "overwrite the receipt" in cli(*LEARN, "-o", "m.receipt.json").refusal
    assert "overwrite the receipt" in cli(*RESUME[:-1], "m.receipt.json").refusal
    assert Path("m.receipt.json").read_text() == receipt and len(server.logins) == 1


@pytest.mark.parametrize(
    ("faults", "status"),
    [([KeyboardInterrupt()], 130), ([RequestsApiError(f"No route to {SECRET}")] * 3, 1)],
)
def test_stopping_prints_the_command_once(cli, server, faults, status):
    server.faults["poll"] = list(faults)
    done = cli(*LEARN, "--shots", 2000, "-o", "my  model.json", "--yes")
    (job_id,) = server.records
    assert done.status == status and job_id in done.err
    assert "LearningRun" not in done.err and SECRET not in done.err
    assert cli(*printed_command(done.err)).status == 0 and Path("my  model.json").exists()


def test_failed_jobs_are_sent_again_after_a_yes(cli, server, monkeypatch):
    monkeypatch.setattr(cost, "MAX_CIRCUITS", 30)
    first = cli(*SMALL, "--yes", "--no-wait", "--json").data
    server.records[first["job_ids"][0]].status = "Failed"
    partial = cli(*RESUME, "--json")
    assert partial.data["failed_jobs"] == 1 < first["jobs"]
    again = printed_command(partial.err)
    assert "--yes" in cli(*again).err and len(server.records) == first["jobs"]
    whole = cli(*again, "--yes", "--json").data
    assert (whole["jobs"], whole["failed_jobs"], len(server.records)) == (1, 0, first["jobs"] + 1)
    assert sum(map(len, list(server.records.values())[-1].circuits())) == whole["circuits"]
    share = (first["qpu_seconds"] - 2 * first["jobs"]) * whole["shots"] / first["shots"]
    assert whole["qpu_seconds"] == pytest.approx(2 + share)
    assert "none is sent again" in cli(*again, "--no-wait").err


def test_ctrl_c_between_two_jobs_leaves_a_way_to_send_the_rest(cli, server, monkeypatch):
    monkeypatch.setattr(cost, "MAX_CIRCUITS", 30)
    server.faults["submit"] = [None, KeyboardInterrupt()]
    done = cli(*SMALL, "--yes")
    assert done.status == 130 and len(server.records) == 1
    rest = cli(*printed_command(done.err), "--yes", "--no-wait", "--json").data
    assert sorted(rest["job_ids"]) == list(server.records) and rest["jobs"] >= 1


def test_a_refused_submission_can_be_repeated(cli, server):
    server.faults["submit"] = [RequestsApiError(f"{SECRET} is over its quota, apikey=abc")]
    done = cli(*SMALL, "--yes")
    assert done.status == 1 and "[hidden] is over its quota, [hidden]" in done.err
    assert "--resubmit" in cli(*RESUME).refusal
    assert cli(*SMALL, "--yes", "--no-wait").status == 0


def test_the_log_of_the_runtime_is_masked(cli, server, monkeypatch):
    logger, log = logging.getLogger("qiskit_ibm_runtime"), io.StringIO()
    monkeypatch.setattr(logger, "handlers", [logging.StreamHandler(log)])
    warn = logger.getChild("service").warning
    server.backend = lambda name: warn("Invalid instance %s", SECRET) or server.device
    assert cli(*LEARN, "--dry-run").status == 0
    assert log.getvalue() == "Invalid instance [hidden]\n" and not logger.handlers[0].filters


def test_fractional_gates_are_asked_for(cli, serve):
    write_circuit("rzz(0.3) q[0], q[1];", 2)
    server, asked = serve(FakeFractionalBackend()), []
    server.backend = lambda name, **options: asked.append(options) or server.device
    server.status = "Failed"
    assert not cli(*SMALL, "--yes", "--no-wait", "--json").data["transpiled"]
    assert cli(*RESUME, "--resubmit", "--yes", "--no-wait").status == 0
    assert asked == [{"use_fractional_gates": True}] * 2

    plain = serve(FakeManilaV2())
    refuse = raising(IBMInputValueError("no fractional gates"))
    plain.backend = lambda name, **options: refuse() if options else plain.device
    assert cli(*LEARN, "--dry-run", "--json").data["transpiled"]


@pytest.mark.parametrize(
    ("step", "error", "remedy"),
    [
        ("login", AccountNotFoundError("hunter2"), "save_account"),
        ("login", InvalidAccountError("got 'hunter2'"), "still valid"),
        ("login", RequestsApiError("hunter2", 401), "still valid"),
        ("login", ConnectionError("hunter2"), "cannot be reached"),
        ("backend", QiskitBackendNotFoundError("hunter2"), "no backend 'ibm_test'"),
        ("backend", *outage(), "cannot be reached"),
    ],
)
def test_no_access_gets_a_remedy(cli, server, monkeypatch, step, error, remedy):
    place = (qiskit_ibm_runtime, "QiskitRuntimeService") if step == "login" else (server, step)
    monkeypatch.setattr(*place, raising(error))
    line = cli(*SMALL, "--yes").refusal
    assert remedy in line and "hunter2" not in line and os.listdir() == ["c.qasm"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("learn -o m.json", "circuit"),
        ("learn c.qasm -o m.json --backend ibm_test --shots 1e6 --qpu-seconds 9", "--shots"),
        ("learn c.qasm -o m.json --backend ibm_test --noise manila", "--noise"),
        ("learn c.qasm -o m.json --backend ibm_test --resubmit", "--resume"),
        ("learn c.qasm -o m.json --backend ibm_test --receipt m.json", "overwrite"),
        ("learn c.qasm -o m.json --backend ibm_test --receipt c.qasm", "exists"),
        ("learn c.qasm -o m.json --backend ibm_test --receipt no/r.json", "folder"),
        ("learn c.qasm -o m.json --backend manila --no-wait --job-tags a", "--no-wait, --job-tags"),
        ("learn c.qasm -o m.json --backend manila --qpu-seconds 1", "--qpu-seconds=1 is too"),
        ("learn c.qasm -o m.json --resume r.json --seed 0", "a circuit, --seed"),
        ("learn -o m.json --resume r.json --no-wait", "--resubmit"),
        ("learn -o m.json --resume c.qasm", "not a usable receipt"),
        ("estimate c.qasm -o Z --backend ibm_test", "real device"),
        ("negativity c.qasm -o Z --noise ibm_test", "real device"),
    ],
)
def test_a_mistake_is_refused_without_the_service(cli, server, words, cause):
    assert cause in cli(*words.split()).refusal and not server.logins
