"""The commands, from their arguments to their output."""

import json
import signal
import subprocess
import sys
from math import cos, log, log10, sin
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import WeylNoiseModel, maxcut_ansatz
from qiskit_weyl.cli import demo, demo_device
from qiskit_weyl.cli.devices import find_device
from qiskit_weyl.noise.model import parts_of


@pytest.fixture
def circuit(cli):
    """Save a circuit that a line of qubits cannot run as it is, and a model for it."""
    circuit, noise = QuantumCircuit(3), NoiseModel()
    circuit.ry(0.7, 0)
    circuit.x(2)
    for pair in ((0, 1), (1, 2), (0, 2)):
        circuit.cx(*pair)
    qasm2.dump(circuit.measure_all(inplace=False), "c.qasm")
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.05, 0.95]]))
    WeylNoiseModel.from_aer(noise).save("model.json")
    return circuit


def aer_value(circuit, observable, noise):
    circuit = circuit.copy()
    circuit.save_expectation_value(observable, circuit.qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    return simulator.run(circuit).result().data()["expectation_value"]


def test_estimate_prints_a_row_for_each_observable(cli, circuit):
    Path("h.txt").write_text("# field\r\n2 z0\r\n", encoding="utf-16")
    rows = cli("estimate", "c.qasm", "-o", "-Z2", "-o", "h.txt").out.splitlines()
    assert rows[1].split() == ["-Z2", "1", "exact", "exact"]
    assert float(rows[2].split()[1]) == pytest.approx(2 * cos(0.7))


def test_options_reach_the_estimator(cli, circuit):
    words = "estimate", "c.qasm", "-o", "Z0", "--noise", "model.json", "--json"
    expected = cos(0.7) * 0.98**2
    assert cli(*words).value == pytest.approx(expected)
    assert cli(*words, "--readout").value == pytest.approx(0.9 * expected)
    first, again = (cli(*words, "--samples", "2e4", "--seed", 1).data["results"] for _ in range(2))
    assert first == again and first[0]["guarantee"] == "unbiased"
    assert abs(first[0]["value"] - expected) <= 5 * first[0]["std"] + 1e-12


def test_warnings_stay_out_of_the_json(cli, circuit):
    Path("d.qasm").write_text(Path("c.qasm").read_text().replace("cx", "cz"))
    result = cli("estimate", "d.qasm", "-o", "Z0", "--noise", "model.json", "--json")
    assert result.value == pytest.approx(cos(0.7))
    assert "warning: These gates got no noise" in result.err


def test_a_circuit_is_transpiled_for_a_fake_backend(cli, circuit):
    result = cli("estimate", "c.qasm", "-o", "Z0 - 2 Z2", "--noise", "manila", "--json")
    assert "was transpiled" in result.err and result.data["transpiled"]
    device = FakeManilaV2()
    fitted = transpile(qasm2.load("c.qasm"), device, optimization_level=1, seed_transpiler=0)
    observable = SparsePauliOp(["IIZ", "ZII"], [1, -2]).apply_layout(fitted.layout)
    fitted.remove_final_measurements()
    expected = aer_value(fitted, observable, NoiseModel.from_backend(device))
    assert result.value == pytest.approx(expected)
    assert 0 < cos(0.7) + 2 - result.value < 0.4


def test_a_transpiled_circuit_runs_as_it_is(cli, circuit):
    device = FakeManilaV2()
    fitted = transpile(circuit, device, initial_layout=[3, 1, 2], seed_transpiler=1)
    observable = SparsePauliOp("IIZ").apply_layout(fitted.layout)
    expected = aer_value(fitted, observable, NoiseModel.from_backend(device))
    with open("c.qpy", "wb") as file:
        qpy.dump(fitted, file)
    Path("c.qasm").write_text(qasm3.dumps(fitted))
    physical = f"Z{fitted.layout.final_index_layout()[0]}"
    for words in (
        ("c.qpy", "-o", "IIZ"),
        ("c.qpy", "-o", observable.paulis[0].to_label()),
        ("c.qpy", "-o", "Z0", "--qubits", "virtual"),
        ("c.qasm", "-o", physical),
    ):
        result = cli("estimate", *words, "--backend", "FakeManilaV2", "--json")
        assert result.value == pytest.approx(expected) and not result.data["transpiled"]
    assert "--qubits virtual" in cli("estimate", "c.qpy", "-o", "Z0").refusal


@pytest.mark.parametrize(("pair", "transpiled"), [((2, 1), False), ((2, 4), True)])
def test_gates_in_a_branch_must_fit_the_backend_too(pair, transpiled):
    circuit = QuantumCircuit(5, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x(3, label="echo")
    with otherwise:
        circuit.cx(*pair)
    assert find_device("manila", None).fit(circuit).transpiled == transpiled


@pytest.mark.parametrize("name", ["manila", "FAKE_MANILA", "FakeManila", "FakeManilaV2"])
def test_names_of_a_fake_backend(name):
    assert find_device(name, None).fake.name == "fake_manila"


def test_a_learned_model_predicts_its_device(cli):
    device, gates = FakeManilaV2(), "h q[0];" + "cx q[0], q[1]; barrier q;" * 21
    Path("c.qasm").write_text(f'include "qelib1.inc"; qreg q[2]; {gates}')
    words = "learn", "c.qasm", "--backend", "manila", "--shots", "2e5", "--seed", 1, "--json"
    plan = cli(*words, "--dry-run").data
    assert cli(*words, "--dry-run", "--twirled").data["circuits"] != plan["circuits"]
    learned = cli(*words, "--output", "learned.json").data
    assert learned["shots"] == plan["shots"] <= 200_000
    worst = learned["gates"][0]
    true = 5 / 4 * device.target["cx"][tuple(worst["qubits"])].error
    assert abs(worst["infidelity"] - true) < 5 * worst["std"] < true / 2
    # The model names its device, and so the circuit gets the same layout again.
    ours = cli("estimate", "c.qasm", "-o", "XX", "--readout", "--json", "--noise", "learned.json")
    assert ours.data["layout"] == learned["layout"] and "no noise" not in ours.err

    circuit, shots = qasm2.load("c.qasm"), 10**6
    circuit.h([0, 1])
    circuit.measure_all()
    circuit = transpile(circuit, device, initial_layout=learned["layout"], seed_transpiler=0)
    counts = device.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    measured = sum((-1) ** key.count("1") * n for key, n in counts.items()) / shots
    # The gates turn XX into X on the control, and back. Each readout's contrast is 1 − p₀₁ − p₁₀.
    model = WeylNoiseModel.load("learned.json")
    channel = model.channel("cx", worst["qubits"])
    survival = channel.fidelity("XX") ** 11 * channel.fidelity("IX") ** 10
    readouts = [parts_of(model).readout[qubit].stds for qubit in learned["layout"]]
    std = np.linalg.norm([survival.s, *np.sum(readouts, axis=1), shots**-0.5])
    # The last bound shows that a model without gate noise would fail.
    assert abs(ours.value - measured) < 5 * std < measured * (1 / survival.n - 1) / 2


def test_negativity(cli):
    Path("c.qasm").write_text("OPENQASM 3; qubit q; U(0.7, 0, 0) q;")
    words = "negativity", "c.qasm", "-o", "Z", "--epsilon", 0.1
    (report,) = cli(*words, "--json").data["results"]
    assert report["log10_gatewise"] == pytest.approx(2 * log10(cos(0.7) + sin(0.7)))
    assert report["log10_samples"] == pytest.approx(report["log10_bound"] + log10(200 * log(40)))
    assert f"{report['log10_gatewise']:.3f}" in cli(*words).out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "required"),
        ("simulate", "invalid choice"),
        ("estimate c.qasm", "--observable"),
        ("estimate missing.qasm -o Z0", "Cannot read missing.qasm"),
        ("estimate . -o Z0", "Cannot read"),
        ("estimate c.qasm -o missing.txt", "Cannot read missing.txt"),
        ("estimate c.qasm -o ZZ", "3 qubits"),
        ("estimate c.qasm -o zzz", "./zzz"),
        ("estimate c.qasm -o Z0 --values 1", "0 parameters"),
        ("estimate free.qasm -o Z0", "--values is needed"),
        ("estimate free.qasm -o Z0 --values 0", "angle"),
        ("estimate c.qasm -o Z0 --precision nan", "not a number"),
        ("estimate c.qasm -o Z0 --threads 1.5", "whole number"),
        ("estimate c.qasm -o Z0 --samples 9 --cutoff 0.1", "Set one"),
        ("estimate c.qasm -o Z0 --noise missing.json", "Cannot read missing.json"),
        ("estimate c.qasm -o Z0 --noise c.qasm", "JSON"),
        ("estimate c.qasm -o Z0 --noise manilla", "Did you mean manila?"),
        ("estimate c.qasm -o Z0 --noise armonk", "only 1"),
        ("negativity c.qasm -o Z0 --delta 2", "probability"),
        ("learn c.qasm -o m.json", "Name the device"),
        ("learn c.qasm --noise model.json", "--output"),
        ("learn c.qasm --noise model.json -o model.json", "overwrite"),
        ("learn c.qasm --noise model.json -o missing/m.json", "folder"),
        ("learn c.qasm --noise model.json -o m.json --shots 10", "too few"),
    ],
)
def test_a_mistake_gets_one_line(cli, circuit, words, cause):
    Path("zzz").write_text("Z0")
    Path("free.qasm").write_text("OPENQASM 3; input float a; qubit q; U(1 / a, 0, 0) q;")
    assert cause in cli(*words.split()).refusal


@pytest.mark.parametrize("words", [["--help"], ["estimate", "--help"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "qiskit_weyl", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "estimate" in result.stdout and "argparse" in imported
    assert imported.isdisjoint({"qiskit", "numpy", "numba"})


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_ctrl_c_exits_cleanly():
    with subprocess.Popen(
        [sys.executable, "-m", "qiskit_weyl", "demo"],
        stderr=subprocess.PIPE,
        text=True,
        # A test runner in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert "[1/4]" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "qiskit-weyl: interrupted\n"
    assert process.returncode == 130


def test_light_cones_give_the_demo_devices_whole_energy():
    rng = np.random.default_rng(0)
    errors, ansatz = demo_device.draw_errors(7, rng), maxcut_ansatz(7, 2, entanglement="brickwork")
    bound = ansatz.assign_parameters(rng.normal(size=14))
    hamiltonian = SparsePauliOp(["IIIIIZZ", "IIXZIII", "ZIIIIIZ"], [1, -2, 0.5])
    expected = aer_value(bound, hamiltonian, demo_device.aer_model(errors))
    assert demo_device.aer_energy(errors, bound, hamiltonian) == pytest.approx(expected)


def test_the_demo_predicts_its_devices(cli, monkeypatch):
    monkeypatch.setattr(demo, "_SMALL", 2)
    monkeypatch.setattr(demo, "_WIDE", 12)
    result = cli("demo", "--seed", 1, "--json")
    assert "warning" not in result.err
    for part in json.loads(result.out).values():
        shift = abs(part["device"] - part["noiseless"])
        assert 0 < part["model_std"] <= part["std"]
        assert abs(part["value"] - part["device"]) < 5 * part["std"] < shift
        assert all(abs(g["infidelity"] - g["true"]) < 5 * g["std"] for g in part["gates"])
