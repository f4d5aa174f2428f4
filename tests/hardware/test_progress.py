"""What learning shows on a terminal while it works."""

import io
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest

from qiskit_weyl import validate_model
from qiskit_weyl.learning import plan as plan_module
from qiskit_weyl.learning.untwirled import analysis
from qiskit_weyl.simulation.runtime import progress_bar
from tests.hardware.plans import chain, small_plan, small_server


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def wait_for(self, text):
        with self.written:
            assert self.written.wait_for(lambda: text in self.getvalue(), 20), self.getvalue()

    def screen(self):
        """Return the lines that remain once every carriage return has acted."""
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return lines


@pytest.fixture
def attach(monkeypatch):
    """A function that attaches a terminal. Pytest would undo that between fixture and test."""
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress_bar, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(progress_bar, "_SECONDS_BETWEEN_LINES", 0.01)

    def attached():
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attached


def hold(monkeypatch, owner, name, terminal, text, then=lambda: None):
    """Make a function take until the terminal has shown a text."""
    function = getattr(owner, name)

    def held(*args, **options):
        terminal.wait_for(text)
        then()
        return function(*args, **options)

    monkeypatch.setattr(owner, name, held)


def test_each_stage_is_shown_and_then_erased(attach, monkeypatch, capsys):
    terminal, server = attach(), small_server()
    server.status = "Queued"
    hold(monkeypatch, plan_module, "untwirled_experiments", terminal, "Planning")
    hold(monkeypatch, server, "_run", terminal, "sending job 1 of 2")
    hold(monkeypatch, analysis, "GateSetFit", terminal, "Fitting")
    run = small_plan(server).submit()
    server.records[run.job_ids[1]].status = "Running"
    waiting = "Waiting for 2 jobs: 1 queued, 1 running [00:0"

    def finish():
        for record in server.records.values():
            record.status = "Completed"

    hold(monkeypatch, run._ledger, "wait", terminal, waiting, finish)
    model = run.result()
    assert ("cx", (0, 1)) in model.gates
    assert not any(terminal.screen())
    assert capsys.readouterr().out == ""


def test_validation_shows_its_job(attach, monkeypatch):
    terminal, server = attach(), small_server()
    hold(monkeypatch, server, "job_results", terminal, "Fetching the results")
    validate_model(None, server.device, chain(), shots=100, seed=1)
    assert not any(terminal.screen())


def test_nothing_is_shown_in_a_file_or_for_short_work(attach, monkeypatch, capsys):
    small_plan(small_server()).submit().result()
    assert capsys.readouterr().err == ""
    terminal = attach()
    monkeypatch.setattr(progress_bar, "_SECONDS_BEFORE_BAR", 1000)
    small_plan(small_server()).submit().result()
    assert terminal.getvalue() == ""


def test_ctrl_c_leaves_only_the_advice(attach, monkeypatch):
    terminal, server = attach(), small_server()
    server.status = "Queued"
    run = small_plan(server).submit()

    def interrupt(*_):
        terminal.wait_for("2 queued")
        raise KeyboardInterrupt

    monkeypatch.setattr(run._ledger.jobs[0], "_pause", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run.result()
    advice = f"qiskit-weyl stopped waiting. {run._ledger.submission.advice()}\n"
    assert terminal.screen() == advice.split("\n")
    assert not progress_bar._SCREEN.locked()


def test_the_warning_of_a_lost_job_has_its_own_line(attach, monkeypatch):
    terminal, server = attach(), small_server()
    run = small_plan(server).submit()
    server.records[run.job_ids[0]].status = "Failed"
    hold(monkeypatch, run._ledger, "wait", terminal, "Fetching")
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: print(message, file=terminal)
        run.data()
    assert terminal.screen()[0].startswith("A job failed")


def test_ctrl_c_in_block_for_results_advises_once_and_learning_needs_no_numba():
    script = """
import sys
from qiskit.circuit.library import CXGate
from qiskit_experiments.framework import ExperimentData
from qiskit_weyl import WeylRBExperiment
from tests.hardware.plans import small_server

def interrupt(*_):
    raise KeyboardInterrupt

server = small_server()
server.status = "Queued"
experiment = WeylRBExperiment(CXGate(), (0, 1), lengths=[2], num_samples=2)
experiment.set_experiment_options(max_circuits=len(experiment.circuits()) // 2)
data = experiment.run(server.device)
ExperimentData.block_for_results = interrupt
print(len(server.records) > 1, "numba" in sys.modules)
data.block_for_results()
"""
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parents[2]}
    done = subprocess.run([sys.executable, "-c", script], timeout=120, **options)
    assert done.stdout == "True False\n"
    assert done.stderr.count("were not cancelled") == 1, done.stderr
