"""Validation on the in-process server: faults, resuming, and angles that the device takes."""

import copy
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import RZZGate, UGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from qiskit_weyl import WeylError, WeylWarning, validate_model
from qiskit_weyl.circuits.walk import Walk
from qiskit_weyl.learning.hardware import jobs, waiting
from qiskit_weyl.validation.angles import draw_angles
from tests.hardware.plans import manila, small_server
from tests.hardware.server import Server, outage

THETA, PHI = Parameter("θ"), Parameter("φ")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(waiting, "RETRY_DELAYS", (0.001,) * 3)
    monkeypatch.setattr(jobs, "MAX_CIRCUITS", 2)
    return small_server()


@cache
def fractional():
    target = copy.deepcopy(manila().target)
    target.add_instruction(RZZGate(THETA), dict.fromkeys(target["cx"]))
    return Server(manila(), small_server().noise, target)


def ansatz():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.rz(THETA, 0)
    circuit.sx(0)
    circuit.cx(0, 1)
    return circuit


def rotations(*angles):
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    for angle in angles:
        circuit.rzz(angle, 0, 1)
    circuit.sx([0, 1])
    return circuit


def validate(server, circuit=None, **options):
    options = {"num_samples": 4, "shots": 500} | options
    return validate_model(server.noise, server.device, circuit or ansatz(), **options)


def bound(circuit, backend, count, seed=0):
    walk, rng = Walk(lambda gate: True), np.random.default_rng(seed)
    drawn = draw_angles(circuit, walk, backend, count, rng)
    return [circuit.assign_parameters(values) for values in drawn]


def angles(circuits, name="rzz"):
    return np.array([[g.params for g in each.data if g.name == name] for each in circuits], float)


def test_all_jobs_go_out_first_with_their_options_and_outlast_an_outage(server):
    server.faults.update(poll=outage(3), download=outage(3))
    report = validate(server, seed=1, max_execution_time=77, job_tags=["mine"], rep_delay=1e-4)
    assert np.abs(report.z_scores).max() < 5
    assert server.requests[:2] == ["submit"] * 2 == [r for r in server.requests if r == "submit"]
    for record in server.records.values():
        assert record.options["max_execution_time"] == 77
        assert {"mine", "qiskit-weyl"} <= set(record.options["job_tags"])
        assert record.program()[1].execution.rep_delay == 1e-4


@pytest.mark.parametrize(
    ("name", "faults", "raised"),
    [
        ("submit", [None, KeyboardInterrupt()], KeyboardInterrupt),
        ("poll", [KeyboardInterrupt()], KeyboardInterrupt),
        ("download", [None, *outage(4)], WeylError),
    ],
)
def test_the_advice_resumes_without_paying_twice(server, capsys, name, faults, raised):
    server.faults[name] = list(faults)
    with pytest.raises(raised):
        validate(server)
    printed = capsys.readouterr().err
    assert printed.count(str(list(server.records))) == 1
    assert "failed" not in printed
    scope = {"QiskitRuntimeService": lambda: server}
    scope["validate_model"] = lambda _, **options: validate(server, **options)
    exec("\n".join(line.strip() for line in printed.splitlines()[-2:]), scope)
    assert len(scope["report"].measured) == 12
    assert np.abs(scope["report"].z_scores).max() < 5
    # The jobs carry their seed, and their order does not matter.
    again = validate(server, jobs=server.jobs()[::-1])
    assert (again.measured == scope["report"].measured).all()
    assert [record.status for record in server.records.values()] == ["Completed"] * 2


def test_a_failed_job_costs_its_own_circuits_and_is_sent_again_alone(server):
    whole = validate(server, seed=1)
    failed, sound = server.records.values()
    failed.status, server.status = "Failed", "Failed"
    with pytest.warns(WeylWarning) as caught:
        report = validate(server, seed=1, jobs=server.jobs())
    assert any("jobs=jobs" in str(warning.message) for warning in caught)
    assert (report.missing_circuits, report.observables) == (2, whole.observables[6:])
    assert (report.measured == whole.measured[6:]).all()
    assert "2 circuits gave no counts" in repr(report)
    server.status = "Completed"
    report = validate(server, seed=1, jobs=server.jobs())
    assert (report.missing_circuits, len(server.records)) == (0, 4)
    assert list(server.records.values())[-1].circuits() == failed.circuits() != sound.circuits()
    server.status = "Failed"
    with pytest.warns(WeylWarning), pytest.raises(WeylError, match="4 of the validation's 4"):
        validate(server)


def test_a_twirled_run_goes_on_with_the_randomizations_that_arrived(server, monkeypatch):
    samplomatic = pytest.importorskip("samplomatic")
    monkeypatch.setattr(jobs, "MAX_CIRCUITS", 8)
    circuit = QuantumCircuit(2)
    with circuit.box([samplomatic.Twirl()]):
        circuit.x(0)
        circuit.cx(0, 1)
    with circuit.box([samplomatic.Twirl()]):
        circuit.measure_all()
    server.faults["submit"] = outage()
    with pytest.warns(WeylWarning):
        report = validate(server, circuit, seed=1, num_randomizations=24, shots=2400)
    assert report.missing_circuits == 8
    assert np.all(np.abs(report.measured - [-0.98, -0.98, 0.98]) < 5 * report.stds)
    assert report.stds.max() < 0.02
    assert not validate(
        server, circuit, num_randomizations=24, shots=2400, jobs=server.jobs()
    ).missing_circuits
    assert len(server.records) == 3


def test_wrong_jobs_and_options_are_refused_before_anything_is_sent(server):
    validate(server, seed=1, num_samples=2)
    other = ansatz()
    other.x(1)
    for change in ({"seed": 2}, {"shots": 501}, {"circuit": other}, {"num_samples": 3}):
        with pytest.raises(WeylError, match=r"ran other circuits.*seed=1"):
            validate(server, **{"num_samples": 2, "jobs": server.jobs()} | change)
    other.h(0)
    for options, message in [
        ({"jobs": list(server.records)}, "list of jobs"),
        ({"rep_delay": 1.0}, "rep_delay is in seconds"),
        ({"shot": 5}, "no run option 'shot'"),
        ({"circuit": other}, "has no 'h'"),
    ]:
        with pytest.raises(WeylError, match=message):
            validate(server, **options)
    assert len(server.records) == 1
    with pytest.warns(WeylWarning, match="rep_delay"):
        validate_model(server.noise, AerSimulator(), ansatz(), num_samples=1, rep_delay=1e-4)


def test_fractional_gates_are_sent_at_angles_that_the_device_takes():
    server = fractional()
    for circuit, message in [
        (rotations(2.0), r"'rzz' on the qubits \[0, 1\] at the angle 2"),
        (rotations(THETA, -THETA), r"rzz\(θ\) on the qubits \[0, 1\] and rzz\("),
    ]:
        with pytest.raises(WeylError, match=message):
            validate(server, circuit)
    assert not server.records
    report = validate(server, rotations(2 * THETA, -PHI), seed=1)
    assert np.abs(report.z_scores).max() < 5
    (record,) = server.records.values()
    sent = angles([item[0] for item in record.circuits()])
    assert 0 < sent.min() < sent.max() <= np.pi / 2


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.01, 300), st.sampled_from([-1, 1]), st.floats(-20, 20), st.integers(0, 99))
def test_the_angle_of_a_linear_expression_covers_its_range(size, sign, offset, seed):
    circuit = rotations(sign * size * THETA + offset, THETA - PHI)
    drawn = angles(bound(circuit, fractional().device, 6, seed))
    assert 0 < drawn.min() < drawn.max() <= np.pi / 2 + 1e-10
    assert len(np.unique(drawn)) == drawn.size


def test_angles_are_uniform_and_may_be_coupled_or_not_linear():
    device, chain = fractional().device, ParameterVector("c", 30)
    drawn = angles(bound(rotations(-2 * THETA), device, 300)).ravel() / (np.pi / 2)
    assert abs(drawn.mean() - 1 / 2) < 5 / np.sqrt(12 * 300)
    assert abs(np.mean(drawn < 0.25) - 0.25) < 5 * np.sqrt(3 / 16 / 300)
    differences = [a - b for a, b in pairwise(chain)]
    for circuit in rotations(*differences), rotations(THETA * PHI - 9, PHI.log(), 1 / THETA):
        drawn = angles(bound(circuit, device, 2))
        assert 0 < drawn.min() < drawn.max() <= np.pi / 2 + 1e-10


def test_bounds_that_a_target_declares_are_kept():
    backend = GenericBackendV2(2, ["cz", "rz", "sx"], seed=1)
    gate, limits = UGate(THETA, PHI, Parameter("λ")), [(0.2, 0.25), None, (-2.0, -1.0)]
    backend.target.add_instruction(gate, {(0,): None}, angle_bounds=limits)
    circuit = QuantumCircuit(1)
    circuit.append(UGate(3 * THETA, PHI, PHI + THETA, label="mine"), [0])
    drawn = angles(bound(circuit, backend, 10), "u")[:, 0]
    assert np.all((drawn[:, ::2] >= [0.2, -2]) & (drawn[:, ::2] <= [0.25, -1]))
