import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import PTM, Operator, PauliLindbladMap, SparsePauliOp, SuperOp
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error

from qiskit_weyl import (
    LindbladEvolution,
    WeylError,
    WeylNoiseModel,
    WeylWarning,
    maxcut_ansatz,
    negativity,
    noise_threshold,
)
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel
from qiskit_weyl.noise.model import as_weyl_model, model_from_parts
from qiskit_weyl.noise.parts import Layer, NoiseParts
from qiskit_weyl.simulability import path_bound
from qiskit_weyl.simulability.noisy_gates import NoisyCircuit
from qiskit_weyl.simulation.program.steps import pack_strings
from qiskit_weyl.simulation.sampler.paths import LOG_UNIT, X2
from qiskit_weyl.simulation.solver.groups import term_groups
from qiskit_weyl.simulation.solver.plan import BoundPlan, CompiledCircuit, Plan
from tests.oracles import (
    GATES,
    ONE_QUBIT,
    TWO_QUBIT,
    aer_value,
    depolarizing,
    estimate,
    random_circuit,
    random_error,
    random_noise,
    random_observable,
)

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")
seeds = given(st.integers(0, 2**32))
LOG2 = math.log10(2)


def norm(gate, error=None):
    channel = SuperOp(Operator(gate))
    channel = channel if error is None else channel.compose(error.to_quantumchannel())
    return np.abs(PTM(channel).data).sum(axis=1).max()


def clifford_t(count):
    circuit = QuantumCircuit(3)
    for k in range(count):
        circuit.h(k % 3)
        circuit.t(k % 3)
        circuit.cx(k % 3, (k + 1) % 3)
    return circuit


@settings(max_examples=15, derandomize=True, deadline=None)
@seeds
def test_the_gatewise_bound_is_that_of_theorem_1(seed):
    rng, noise = np.random.default_rng(seed), NoiseModel()
    errors = {1: random_error(rng, 1), 2: random_error(rng, 2), 3: depolarizing_error(0.1, 3)}
    for width, names in enumerate((ONE_QUBIT, TWO_QUBIT, ["ccx"]), start=1):
        noise.add_all_qubit_quantum_error(errors[width], names)
    circuit, observable = random_circuit(rng, 4, 15), random_observable(rng, 4).simplify()
    circuit.ccx(2, 0, 3)
    costs = [2 * np.log10(norm(g.operation, errors[len(g.qubits)])) for g in circuit.data]
    report = negativity(circuit, observable, noise)
    expected = 2 * np.log10(np.abs(observable.coeffs).sum()) + sum(costs)
    assert report.log10_gatewise == pytest.approx(expected, abs=1e-9)
    assert report.log10_bound <= report.log10_gatewise
    assert report.log10_bound_upper is None
    for gate, cost in zip(report.costliest, sorted(costs, reverse=True), strict=False):
        assert gate.log10_cost == pytest.approx(cost) == costs[gate.position]
        assert gate.name == circuit.data[gate.position].name


def shares_of(circuit, observable, noise):
    noisy = NoisyCircuit.read(circuit, observable, as_weyl_model(noise), None)
    compiled = CompiledCircuit(noisy.lowered.operations, circuit.num_qubits)
    plan = Plan(compiled, pack_strings(list(noisy.terms.strings[()])))
    return list(
        term_groups(
            [(BoundPlan(plan, noisy.slots), dict(noisy.terms.coefficients(0))[()])], "sample"
        )
    )


def every_path(share):
    """Yield the probability and the value of each path of a cone that has only tables."""
    (steps, strings, *_), values = share.used.cone, share.bound.fine_values

    def walk(step, letters, chance, weight):
        if step == len(steps.kinds):
            yield chance, weight
            return
        sites = steps.sites[steps.starts[step] : steps.starts[step + 1]].tolist()
        size, row = 4 ** len(sites), sum(letters.get(s, 0) * 4**k for k, s in enumerate(sites))
        entries = values[steps.offsets[step] + row * size :][:size]
        total = np.abs(entries).sum()
        for column in np.flatnonzero(entries):
            after = letters | {site: column // 4**k % 4 for k, site in enumerate(sites)}
            entry = entries[column]
            yield from walk(
                step + 1, after, chance * abs(entry) / total, weight * total * np.sign(entry)
            )

    for (a, b), weight in zip(pairwise(strings.starts), share.weights, strict=True):
        letters = dict(zip(strings.sites[a:b].tolist(), strings.letters[a:b].tolist(), strict=True))
        yield from walk(0, letters, abs(weight) / share.norm, share.norm * np.sign(weight))


@settings(max_examples=40, derandomize=True, deadline=None)
@seeds
def test_no_path_exceeds_the_bound(seed):
    rng = np.random.default_rng(seed)
    circuit, noise = random_circuit(rng, 3, 7), random_noise(rng)
    observable = random_observable(rng, 3, int(rng.integers(1, 4)))
    mean = largest = 0.0
    for share in shares_of(circuit, observable, noise):
        chances, values = np.reshape(list(every_path(share)), (-1, 2)).T
        top = np.abs(values).max(initial=0)
        mean, largest = mean + chances @ values, largest + top
        tally = share.walkers()[0].tally(np.random.SeedSequence(seed), 512)
        assert math.sqrt(tally[X2] / 512) * math.exp(tally[LOG_UNIT]) <= top * (1 + 1e-9)
    assert mean == pytest.approx(aer_value(circuit, observable, noise), abs=1e-9)
    assert largest**2 <= 10 ** negativity(circuit, observable, noise).log10_bound * (1 + 1e-9)


def test_hoeffdings_count_is_enough():
    circuit, noise, observable = clifford_t(6), depolarizing(t=0.05), SparsePauliOp("XZY")
    report = negativity(circuit, observable, noise)
    count = report.samples(0.05, 1e-6)
    assert count == math.ceil(2 * 10**report.log10_bound * math.log(2e6) / 0.05**2)
    found = estimate(circuit, observable, noise, samples=count, seed=0).data.evs
    assert abs(found - aer_value(circuit, observable, noise)) < 0.05
    assert report.seconds(0.05, 1e-6) == pytest.approx(count * report.path_seconds, rel=1e-3)


@settings(max_examples=15, derandomize=True, deadline=None)
@seeds
def test_unbound_parameters_give_the_worst_case(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    symbols = iter(ParameterVector("x", 40))
    for _ in range(8):
        gate = GATES[rng.choice(ONE_QUBIT + TWO_QUBIT)]
        angles = [next(symbols) if rng.random() < 0.8 else rng.normal() for _ in gate.params]
        circuit.append(gate.base_class(*angles), rng.permutation(3)[: gate.num_qubits].tolist())
    noise, observable = random_noise(rng), random_observable(rng, 3, 1)
    worst = negativity(circuit, observable, noise)
    for scale in (np.pi / 4, np.pi / 4, 0.9, rng.normal(size=circuit.num_parameters)):
        values = scale * rng.choice([-3, -1, 1, 3], circuit.num_parameters)
        given = negativity(circuit, observable, noise, parameter_values=values)
        bound = circuit.assign_parameters(values)
        assert given.log10_gatewise == pytest.approx(
            negativity(bound, observable, noise).log10_gatewise
        )
        assert given.log10_gatewise <= worst.log10_gatewise + 1e-9
        for share in shares_of(bound, observable, noise):
            top = max((abs(value) for _, value in every_path(share)), default=0)
            assert top**2 <= 10**worst.log10_bound * (1 + 1e-9)


def ry_pair(first, second):
    inner, circuit = QuantumCircuit(2, name="pair"), QuantumCircuit(2)
    inner.ry(first, 0)
    inner.ry(second, 1)
    circuit.append(inner.to_gate(), [0, 1])
    return circuit


def pair_noise(p_y, p_c):
    one, noise = depolarizing_error(1 - p_y, 1), NoiseModel()
    noise.add_all_qubit_quantum_error(
        one.expand(one).compose(depolarizing_error(1 - p_c, 2)), "pair"
    )
    return noise


@pytest.mark.parametrize(("p_y", "p_c"), [(1, 1), (0.95, 0.9), (0.8, 0.99), (0.6, 0.9)])
@pytest.mark.parametrize("angles", [(0.3, 1.1), (0.0, 0.7), (np.pi / 4, np.pi / 4)])
def test_the_norm_of_the_noisy_ry_pair(p_y, p_c, angles):
    a, b = (p_y * (abs(np.cos(angle)) + abs(np.sin(angle))) for angle in angles)
    report = negativity(ry_pair(*angles), "ZZ", pair_noise(p_y, p_c))
    assert 10 ** (report.log10_gatewise / 2) == pytest.approx(max(1, p_c * max(a * b, a, b)))


@pytest.mark.parametrize("p_y", [0.75, 0.9, 0.99])
def test_the_papers_boundary(p_y):
    rate = noise_threshold(ry_pair(*ParameterVector("x", 2)), "ZZ", pair_noise(p_y, 1))
    assert (1 - rate) * p_y**2 == pytest.approx(0.5)

    def growth(product):
        noise = depolarizing(ry=1 - p_y, cx=1 - product / p_y**2)
        circuits = (maxcut_ansatz(8, depth, entanglement="brickwork") for depth in (20, 40))
        shallow, deep = (negativity(c, "IIIZZIII", noise).log10_bound for c in circuits)
        return deep - shallow

    assert growth(0.5) < 1e-9 and growth(0.55) > 1


def test_the_fused_threshold_nears_the_boundary_with_depth():
    circuits = (maxcut_ansatz(6, depth, entanglement="brickwork") for depth in (4, 40))
    shallow, deep = ((1 - noise_threshold(c, "IIZZII", fused=True)) ** 3 for c in circuits)
    assert 0.5 <= deep < 0.52 < shallow


@pytest.mark.parametrize("p_t", [1.0, 0.9, 2**-0.5, 0.5])
def test_the_clifford_t_bound(p_t):
    report = negativity(clifford_t(12), "ZZZ", depolarizing(t=1 - p_t, h=0.2, cx=0.2))
    assert 10**report.log10_gatewise == pytest.approx(max(1, math.sqrt(2) * p_t) ** 24)


def test_thresholds():
    circuit = clifford_t(12)
    assert noise_threshold(circuit, "ZZZ") == pytest.approx(1 - 2**-0.5, abs=1e-9)
    assert noise_threshold(circuit, "ZZZ", depolarizing(t=0.1)) == pytest.approx(1 - 2**-0.5 / 0.9)
    assert noise_threshold(circuit, "ZZZ", depolarizing(t=0.3)) == 0
    for fused, field in ((False, "log10_gatewise"), (True, "log10_bound")):
        rate = noise_threshold(circuit, "ZZZ", samples=10**5, epsilon=0.02, fused=fused)
        reports = (
            negativity(circuit, "ZZZ", depolarizing(h=p, t=p, cx=p)) for p in (rate, rate - 1e-4)
        )
        at, below = (
            2 * 10 ** getattr(report, field) * math.log(40) / 0.02**2 for report in reports
        )
        assert at <= 10**5 < below
    with pytest.raises(WeylError, match="No depolarizing noise is enough"):
        noise_threshold(circuit, "ZZZ", samples=100)
    with pytest.raises(WeylError, match="No depolarizing noise is enough"):
        noise_threshold(circuit, "ZZZ", gates=["cx"])
    with pytest.raises(WeylError, match="has no gates"):
        noise_threshold(circuit, "ZZZ", gates="ecr")


def test_the_light_cone_and_fusion_lower_the_bound():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.t(2)
    for _ in range(8):
        circuit.t(0)
    circuit.cx(0, 1)
    report = negativity(circuit, SparsePauliOp(["IXX", "III"], [3, 1]))
    assert report.log10_gatewise == pytest.approx(2 * math.log10(4) + 9 * LOG2)
    assert report.log10_bound == pytest.approx(2 * math.log10(3))
    assert negativity(circuit, "III").samples() == negativity(circuit, "XII").samples() == 1
    assert negativity(QuantumCircuit(2), "ZZ").log10_gatewise == 0


def test_joined_clusters_only_loosen_the_bound(monkeypatch):
    circuit = maxcut_ansatz(16, 4, entanglement="brickwork")
    observable = SparsePauliOp.from_sparse_list([("ZZ", p, 1) for p in pairwise(range(16))], 16)
    apart = negativity(circuit, observable)
    monkeypatch.setattr(path_bound, "_MAX_STEPS", 1000)
    assert apart.log10_bound < negativity(circuit, observable).log10_bound < apart.log10_gatewise


def test_damping_costs_nothing_and_wide_steps_are_counted():
    circuit = QuantumCircuit(6)
    circuit.append(amplitude_damping_error(0.3), [0])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZXYZ"), Parameter("t")), range(6))
    assert negativity(circuit, "ZIIIII").log10_gatewise == pytest.approx(LOG2)
    terms = [("XX", pair, 0.5) for pair in pairwise(range(6))] + [("Z", [q], 0.3) for q in range(6)]
    circuit.append(LindbladEvolution(SparsePauliOp.from_sparse_list(terms, 6), None, 0.1), range(6))
    report = negativity(circuit, "ZIIIII")
    rate = 2 * (5 * 0.5 + 6 * 0.3)
    assert LOG2 < report.log10_gatewise <= LOG2 + 2 * 0.1 * rate / math.log(10) + 1e-9
    assert 0 <= report.log10_bound <= report.log10_gatewise


def test_a_layers_noise_joins_its_gates():
    circuit = QuantumCircuit(4)
    circuit.rzz(np.pi / 4, [0, 2], [1, 3])
    terms = [("Z", [q], 0.02) for q in range(4)] + [("XX", [1, 2], 0.5)]
    model = WeylNoiseModel.from_pauli_lindblad_map(
        PauliLindbladMap.from_sparse_list(terms, 4), circuit
    )
    expected = 4 * math.log10(math.sqrt(2) * math.exp(-0.04))
    assert negativity(circuit, "XXXX", model).log10_gatewise == pytest.approx(expected)


def test_the_edge_of_the_confidence_interval():
    def dense(fidelity, std=None):
        covariance = std and np.diag([0, *[std**2] * 3])
        channel = Channel(np.diag([1, *[fidelity] * 3]), covariance=covariance)
        return model_from_parts(NoiseParts(gates={("t", None): channel}))

    def sparse(rate, std=None):
        channel = SparsePauliChannel(1, (((0, 2),),), [rate], covariance=std and [[std**2]])
        layers = tuple(Layer((("t", (q,)),), (q,), channel) for q in range(3))
        return model_from_parts(NoiseParts(layers=layers))

    circuit = clifford_t(12)
    for model, edge in (
        (dense(0.9, 0.01), dense(0.92)),
        (dense(0.99, 0.01), dense(1.0)),
        (sparse(0.05, 0.01), sparse(0.03)),
    ):
        report = negativity(circuit, "ZZZ", model, confidence=math.erf(2**0.5))
        assert report.log10_bound_upper > report.log10_bound
        assert report.log10_bound_upper == pytest.approx(
            negativity(circuit, "ZZZ", edge).log10_bound
        )
        assert "weakest" in str(report)


def test_missing_noise_is_named():
    with pytest.warns(WeylWarning, match=r"no noise: .*cx") as caught:
        negativity(clifford_t(2), "ZZZ", depolarizing(ecr=0.1))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        ("ZZ", {}, "apply_layout"),
        (["ZZZ", "XXX"], {}, "one observable"),
        ("ZZZ", {"confidence": 95}, "between 0 and 1"),
        ("ZZZ", {"parameter_values": [0.1]}, "parameter"),
    ],
)
def test_bad_input(observable, options, message):
    with pytest.raises(WeylError, match=message):
        negativity(clifford_t(2), observable, **options)


def test_a_budget_of_paths_may_be_too_large_for_a_float():
    circuit = QuantumCircuit(1)
    circuit.t([0] * 1100)
    # Each T gate doubles M_B, and 2¹¹⁰⁰ is about 1e331.
    assert noise_threshold(circuit, "X", samples=10**400) == 0
    assert noise_threshold(circuit, "X", samples=10**320) > 0
