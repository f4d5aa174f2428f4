"""The first job after an installation, and the command that compiles ahead of time."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error

from qiskit_weyl import WeylEstimator, WeylSamplerBackend, WeylWarning
from qiskit_weyl.provider import estimator, first_job, pub_run
from qiskit_weyl.simulation.runtime.alongside import PROPAGATION


@pytest.fixture
def first(monkeypatch):
    """Make every job the first, and fail if it reaches an engine."""
    monkeypatch.setattr(first_job, "claim", lambda: True)
    monkeypatch.setattr(pub_run, "solve", None)
    monkeypatch.setattr(pub_run, "ExactBatch", None)


@pytest.mark.parametrize("seed", range(12))
def test_small_circuits_agree_with_density_matrices(first, seed):
    width, angle = 3 + seed % 4, Parameter("angle")
    circuit = random_circuit(width, 4, max_operands=3, seed=seed)
    circuit.append(amplitude_damping_error(0.3).to_quantumchannel().to_instruction(), [1])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZ"), 2 * angle + 0.1), range(3))
    circuit.compose(random_circuit(width, 2, seed=seed + 100), inplace=True)
    labels = [label.rjust(width, "I") for label in ("ZXY", "0+Z", "III")]
    observables, values = [SparseObservable(label) for label in labels], [[0.3], [1.2]]
    result = WeylEstimator().run([(circuit, [[o] for o in observables], values)]).result()[0]
    states = [DensityMatrix(circuit.assign_parameters(row)) for row in values]
    operators = map(SparsePauliOp.from_sparse_observable, observables)
    expected = [[state.expectation_value(o).real for state in states] for o in operators]
    assert result.data.evs == pytest.approx(np.array(expected), abs=1e-12)
    assert result.metadata["guarantee"] == "exact"
    assert not result.data.stds.any()


def test_a_few_qubits_of_a_wide_noisy_circuit_with_feed_forward(first):
    noise, circuit = NoiseModel(), QuantumCircuit(100, 1)
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.2), "x")
    noise.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    circuit.x(range(50))
    circuit.h(99)
    circuit.measure(7, 0)
    with circuit.if_test((0, 1)):
        circuit.x(70)
    observable = SparsePauliOp.from_sparse_list([("Z", [70], 1)], 100)
    job = WeylEstimator(WeylSamplerBackend(noise), readout=True).run([(circuit, observable)])
    with pytest.warns(WeylWarning, match="got no noise"):
        found = job.result()[0].data.evs
    assert found == pytest.approx(0.8 * (1 - 2 * 0.8 * (0.8 * 0.9 + 0.2 * 0.1)))


@pytest.mark.parametrize(("threads", "started"), [(1, 0), (2, 1)])
def test_a_large_first_job_leaves_no_process_behind(monkeypatch, threads, started):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(estimator.first_job, "claim", lambda: True)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    circuit = QuantumCircuit(12)
    circuit.h(0)
    circuit.cx(0, range(1, 12))
    found = WeylEstimator(threads=threads).run([(circuit, "X" * 12)]).result()[0].data.evs
    assert found == pytest.approx(1)
    assert [process.returncode is not None for process in processes] == [True] * started


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_a_first_small_estimate_compiles_nothing(tmp_path):
    code = """
from qiskit.circuit.library import efficient_su2
from qiskit_weyl import WeylEstimator
print(WeylEstimator().run([(efficient_su2(6), "IIIIZZ", [0.0] * 48)]).result()[0].data.evs)
"""
    done = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert float(done.stdout) == pytest.approx(1)
    assert not done.stderr
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_compile_command_reaches_every_kernel():
    code = """
import json, pkgutil, importlib, qiskit_weyl
from qiskit_weyl.cli import main
from qiskit_weyl.simulation.runtime.cache import KernelCache

assert main(["compile"]) == 0
names = [each.name for each in pkgutil.walk_packages(qiskit_weyl.__path__, "qiskit_weyl.")]
modules = [importlib.import_module(name) for name in names if "simula" in name]
things = [thing for module in modules for thing in vars(module).values()]
kernels = {thing for thing in things if isinstance(getattr(thing, "_cache", 0), KernelCache)}
print(json.dumps({f"{k.__module__}.{k.__name__}": len(k.overloads) for k in kernels}))
"""
    loaded = json.loads(python(code).stdout.splitlines()[-1])
    assert len(loaded) > 20
    assert [name for name, found in loaded.items() if not found] == []
    # One version leaves out the code for wide rotations and mixtures.
    assert loaded[PROPAGATION] == 2
