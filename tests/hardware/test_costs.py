"""What a plan costs, what it sends, and what it refuses to send."""

import copy
import re
from math import pi

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, RXGate, RZZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime import SamplerV2

from qiskit_weyl import (
    LearningPlan,
    WeylError,
    WeylEstimator,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
    learn_noise,
)
from qiskit_weyl.learning.hardware import cost
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS
from tests.hardware.plans import chain, manila, small_plan, small_server
from tests.hardware.server import Server


def fractional_server(noise=None):
    target = copy.deepcopy(manila().target)
    timing = InstructionProperties(duration=1e-7, error=1e-3)
    target.add_instruction(RZZGate(Parameter("a")), dict.fromkeys(target["cx"], timing))
    target.add_instruction(RXGate(Parameter("a")), dict.fromkeys(target["sx"], timing))
    return Server(manila(), noise, target)


def seconds_used(server):
    """Return IBM's formula for the jobs that arrived, with Qiskit's durations of their circuits."""
    seconds, target = 0, server.device.target
    for record in server.records.values():
        program, options = record.program()
        delay = options.execution.rep_delay or server.device.default_rep_delay
        delay += target["reset"][(0,)].duration
        durations = [item.size() * item.circuit.estimate_duration(target) for item in program.items]
        circuits = sum(item.size() for item in program.items)
        seconds += 2 + program.shots * (sum(durations) + circuits * delay)
    return seconds


@pytest.mark.parametrize(
    "options",
    [{}, {"twirled": True, "lengths": [8]}, {"rep_delay": 5e-4}, {"locality": "coupling"}],
)
def test_a_budget_is_kept_and_mostly_goes_to_shots(options):
    server = small_server()
    plan = LearningPlan(server.device, chain(3), qpu_seconds=30, **options)
    plan.submit()
    assert len(server.records) == plan.num_jobs == 1
    assert seconds_used(server) == pytest.approx(plan.qpu_seconds, rel=1e-3)
    assert 28.5 < plan.qpu_seconds <= 30
    program = next(iter(server.records.values())).program()[0]
    assert program.shots * sum(item.size() for item in program.items) == plan.total_shots
    assert len(program.items) < plan.num_circuits / 10
    assert re.search(rf"1 job of [\d.]+ MB, {plan.qpu_seconds:.1f} QPU seconds", str(plan))


@pytest.mark.parametrize("rep_delay", [None, 5e-4, 0])
def test_too_small_a_budget_is_refused_with_the_least_that_does(rep_delay):
    with pytest.raises(WeylError, match="least that would do") as refusal:
        LearningPlan(manila(), chain(5), qpu_seconds=1, rep_delay=rep_delay)
    least = float(re.search(r"do is ([\d.]+)", str(refusal.value))[1])
    plan = LearningPlan(manila(), chain(5), qpu_seconds=least, rep_delay=rep_delay)
    assert 2 * 2 * plan.num_jobs < plan.qpu_seconds <= least
    with pytest.raises(WeylError, match="least that would do"):
        LearningPlan(manila(), chain(5), qpu_seconds=least - 0.11, rep_delay=rep_delay)


def test_a_budget_that_needs_several_jobs_pays_for_each():
    plan = LearningPlan(manila(), chain(), qpu_seconds=10_000, lengths=[2])
    assert plan.total_shots / MAX_EXECUTIONS <= plan.num_jobs > 1
    assert 9_990 < plan.qpu_seconds <= 10_000


@pytest.mark.parametrize(
    ("backend", "options", "cause"),
    [
        (manila, {"total_shots": 1_000_000, "qpu_seconds": 60}, "one budget"),
        (manila, {"qpu_seconds": float("nan")}, "qpu_seconds"),
        (manila, {"rep_delay": 250}, "in seconds"),
        (AerSimulator, {"qpu_seconds": 60}, "needs the timing"),
    ],
)
def test_unusable_budgets_are_refused(backend, options, cause):
    with pytest.raises(WeylError, match=cause):
        LearningPlan(backend(), chain(), **options)


def test_no_option_takes_a_plan_past_its_budget():
    server = small_server()
    plan = LearningPlan(server.device, chain(), qpu_seconds=10, lengths=[2])
    slow = SamplerV2(server.device, {"execution": {"rep_delay": 5e-4}})
    for options in ({"rep_delay": 5e-4}, {"sampler": slow}):
        with pytest.raises(WeylError, match="budget is 10"):
            plan.submit(**options)
    for options in ({"shots": 5}, {"max_execution_time": "long"}, {"meas_level": 1}):
        with pytest.raises(WeylError, match=next(iter(options))):
            plan.submit(**options)
    assert not server.records


@pytest.mark.parametrize("route", ["submit", "sampler", "learn_noise", "experiment"])
def test_run_options_reach_the_jobs(route):
    server, sampler = small_server(), None
    options = {"max_execution_time": 77, "job_tags": ["mine"], "rep_delay": 1e-4}
    if route == "learn_noise":
        learn_noise(server.device, chain(), 200, lengths=[1], **options)
    elif route == "experiment":
        experiment = WeylRBExperiment(CXGate(), (0, 1), lengths=[2], num_samples=2)
        experiment.run(server.device, analysis=None, shots=2, **options).block_for_results()
    else:
        sampler = SamplerV2(server.device) if route == "sampler" else None
        small_plan(server).submit(sampler=sampler, **options)
    assert server.records
    for record in server.records.values():
        assert record.options["max_execution_time"] == 77
        assert record.options["job_tags"][:2] == ["mine", "qiskit-weyl"]
        assert record.program()[1].execution.rep_delay == 1e-4
    assert sampler is None or sampler.options == SamplerV2(server.device).options


def test_options_that_have_no_effect_or_change_the_circuits_are_named():
    server = small_server()
    with pytest.warns(WeylWarning, match="memory"):
        small_plan(server).submit(memory=True)
    sampler = SamplerV2(server.device, {"dynamical_decoupling": {"enable": True}})
    with pytest.warns(WeylWarning, match="decoupling"):
        small_plan(server).submit(sampler=sampler)


@pytest.mark.parametrize("angle", [-0.3, 0, 2.0])
def test_an_angle_that_the_device_lacks_is_refused_before_anything_is_sent(angle):
    server = fractional_server()
    with pytest.raises(WeylError, match=r"\(0, π/2\]"):
        WeylRBExperiment(RZZGate(angle), (0, 1)).run(server.device)
    assert not server.records


@pytest.mark.parametrize("twirled", [False, True])
def test_templates_and_tables_are_the_circuits_that_a_rehearsal_runs(twirled):
    server, circuit = fractional_server(), chain()
    circuit.rzz(-2, 1, 2)
    circuit.rx(0.3, 0)
    plan = LearningPlan(server.device, circuit, 3000, 1, lengths=[2], twirled=twirled)
    plan.submit()
    (record,) = server.records.values()

    def listed(circuit):
        return [(i.name, [circuit.qubits.index(q) for q in i.qubits], i.params) for i in circuit]

    sent = sorted(listed(circuit) for item in record.circuits() for circuit in item)
    assert sent == sorted(listed(c) for e in plan.experiments for c in e._transpiled_circuits())
    assert all(0 < at[0] <= pi / 2 for each in sent for name, _, at in each if name == "rzz")


def test_coherent_errors_are_learned_through_templates():
    noise = NoiseModel()
    turn = coherent_unitary_error(RZZGate(0.05).to_matrix())
    noise.add_all_qubit_quantum_error(turn.compose(depolarizing_error(0.01, 2)), "cx")
    noise.add_all_qubit_quantum_error(coherent_unitary_error(RXGate(0.02).to_matrix()), "sx")
    server, circuit = Server(manila(), noise), chain()
    model = learn_noise(server.device, circuit, qpu_seconds=30, seed=1, lengths=[16])
    deep = circuit.repeat(8).decompose(gates_to_decompose=[circuit.name])
    paulis = [SparsePauliOp("III" + a + b) for a in "XYZ" for b in "XYZ"]
    estimator = WeylEstimator(WeylSamplerBackend(model), model_error=True)
    found = estimator.run([(deep, paulis)]).result()[0].data
    deep.save_density_matrix()
    truth, ideal = (
        np.array([state.expectation_value(pauli).real for pauli in paulis])
        for each in (noise, None)
        for state in [AerSimulator(noise_model=each, method="density_matrix").run(deep)]
        for state in [state.result().data()["density_matrix"]]
    )
    assert (abs(found.evs - truth) < 5 * found.stds).all()
    assert (abs(ideal - truth) > 10 * found.stds).any()


workloads = st.builds(
    cost.Workload,
    st.integers(1, 20_000),
    st.floats(1, 1e8),
    st.floats(1e3, 1e7),
    st.floats(0, 2e7),
    st.none(),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(workloads, min_size=1, max_size=4), st.integers(1, 10**5), st.integers(50, 9000))
def test_jobs_hold_every_sequence_once_and_keep_the_limits(works, shots, most):
    jobs = cost.divide_into_jobs(works, shots, [most] * len(works), [{}] * len(works))
    seen = [[] for _ in works]
    for job in jobs:
        parts = [share.of(range(works[share.experiment].circuits)) for share in job]
        assert 0 < sum(map(len, parts)) <= min(most, MAX_EXECUTIONS // shots)
        assert cost.payload_bytes(works, [job]) <= cost.MAX_JOB_BYTES * (1 + 1e-12)
        for share, part in zip(job, parts, strict=True):
            seen[share.experiment] += part
    assert seen == [list(range(work.circuits)) for work in works]
