"""The progress bar, the pausing of the collector, and the cache of kernels."""

import gc
import os
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2

from benchmarks.workloads import kicked_ising
from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, qudit
from qiskit_weyl.simulation.runtime import cache, jit
from qiskit_weyl.simulation.runtime.collector import collector_paused
from tests.oracles import depolarizing, estimate, pauli_on
from tests.qudit.dense import random_circuit, weyl


def truncated_value():
    case = kicked_ising(0.6, 20), pauli_on("Z", [62], 127), depolarizing(rzz=1e-2)
    estimate(*case, cutoff=2e-4)


def truncated_gradient():
    circuit = efficient_su2(10, reps=6)
    tool = WeylEstimatorGradient(WeylEstimator(cutoff=1e-3))
    tool.run([circuit], ["IIIIZIIIII"], [np.full(circuit.num_parameters, 0.3)]).result()


def qudit_value():
    circuit = random_circuit(3, 3, 12, np.random.default_rng(1))
    qudit.estimate(circuit, [(1, [(weyl(3, 1, 0), [site])]) for site in range(3)], precision=0)


@pytest.mark.parametrize(
    ("run", "label"),
    [
        (truncated_value, "Propagating"),
        (truncated_gradient, "Differentiating"),
        (qudit_value, "Contracting"),
    ],
)
def test_a_long_run_draws_a_bar_on_a_terminal_only(run, label, monkeypatch, capsys):
    monkeypatch.setattr("qiskit_weyl.simulation.runtime.progress_bar._SECONDS_BEFORE_BAR", 0)
    run()
    assert "%|" not in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run()
    assert label in capsys.readouterr().err


def test_a_pause_that_begins_as_another_ends_leaves_the_collector_on(monkeypatch):
    # The second thread has looked at the collector, but not yet acted, when the first resumes it.
    looked, resumed, isenabled = threading.Event(), threading.Event(), gc.isenabled

    def slow_look():
        enabled = isenabled()
        looked.set()
        resumed.wait(10)
        return enabled

    thread = threading.Thread(target=collector_paused()(lambda: None))
    with collector_paused():
        assert not gc.isenabled()
        monkeypatch.setattr(gc, "isenabled", slow_look)
        thread.start()
        assert looked.wait(10)
    resumed.set()
    thread.join()
    assert isenabled()


def test_a_collector_that_the_user_switched_off_stays_off():
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()


def test_a_cached_kernel_is_not_used_after_another_file_has_changed(tmp_path):
    code = """
from constants import FACTOR
from qiskit_weyl.simulation.runtime.jit import kernel
@kernel
def scaled(x):
    return FACTOR * x
"""
    (tmp_path / "kernels.py").write_text(code)
    command = [sys.executable, "-B", "-c", "import kernels; print(kernels.scaled(2))"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    for factor in (3, 5):
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert int(done.stdout) == 2 * factor


def test_kernels_are_read_from_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    def doubled(x):
        return 2 * x

    # Root may write anywhere, so the refusal has to be imitated.
    def refuse(*arguments, **options):
        raise PermissionError

    monkeypatch.setattr(cache, "cache_folders", lambda source: [tmp_path])
    assert not jit.is_compiled(first := jit.kernel(doubled))
    assert first(3) == 6
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert jit.is_compiled(second := jit.kernel(doubled))
    assert (second(4), second(0.25)) == (8, 0.5)
    assert (second.stats.cache_hits.total(), second.stats.cache_misses.total()) == (1, 1)
