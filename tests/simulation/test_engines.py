"""Every engine against dense matrices, on every kind of step."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, pauli_basis

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylNoiseModel, WeylWarning
from qiskit_weyl.circuits.compiler import Compiler
from qiskit_weyl.circuits.observables import collect_terms
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import TermGroup, term_groups
from tests.oracles import (
    GATES,
    aer_state,
    aer_value,
    dense_value,
    depolarizing,
    estimate,
    exotic_circuit,
    pauli_on,
    random_circuit,
    random_label,
    random_noise,
    random_observable,
    standard_gate,
)

seeds = given(st.integers(0, 2**32))
quick = settings(max_examples=40, derandomize=True, deadline=None)
UNITARY_GATES = sorted(set(GATES) - {"measure", "reset", "delay"})


def assert_all_engines_give(expected, circuit, observable, noise=None):
    for options in ({"method": "exact"}, {"method": "propagate", "cutoff": 0}):
        result = estimate(circuit, observable, noise, **options)
        assert result.data.evs == pytest.approx(expected, abs=1e-9)
        assert (result.data.stds, result.metadata["guarantee"]) == (0, "exact")
    sampled = estimate(circuit, observable, noise, samples=200_000, seed=1)
    assert abs(sampled.data.evs - expected) <= 5 * sampled.data.stds + 1e-12


@pytest.mark.parametrize("name", UNITARY_GATES)
def test_standard_gate(name):
    rng = np.random.default_rng(list(name.encode()))
    gate = standard_gate(name, rng)
    width = max(gate.num_qubits, 1)
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.append(standard_gate("u", rng), [qubit])
    # The second copy is not fused with the input state, nor with the first on three qubits.
    for _ in range(2):
        circuit.append(gate, rng.permutation(width)[: gate.num_qubits].tolist())
    observable = random_observable(rng, width, 6)
    assert_all_engines_give(dense_value(circuit, observable), circuit, observable)


@quick
@seeds
def test_random_noisy_circuit(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 7))
    circuit, noise = random_circuit(rng, width, 25), random_noise(rng)
    observable = random_observable(rng, width, int(rng.integers(1, 5)))
    assert_all_engines_give(aer_value(circuit, observable, noise), circuit, observable, noise)


@quick
@seeds
def test_wide_rotations_channels_and_resets(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(3, 6))
    circuit, state = exotic_circuit(rng, width, 12)
    observable = random_observable(rng, width, int(rng.integers(1, 5)))
    assert_all_engines_give(state.expectation_value(observable).real, circuit, observable)


@pytest.mark.parametrize("seed", range(3))
def test_sums_large_enough_to_be_sharded(seed):
    rng = np.random.default_rng(seed)
    circuit, noise = random_circuit(rng, 9, 160), random_noise(rng)
    observable = random_observable(rng, 9)
    results = [estimate(circuit, observable, noise, cutoff=0, threads=n).data.evs for n in (1, 3)]
    assert results[0] == results[1]
    assert results[0] == pytest.approx(aer_value(circuit, observable, noise), abs=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_runs_made_side_by_side_give_the_result_of_one_thread(seed):
    rng = np.random.default_rng(seed)
    circuit, noise = QuantumCircuit(9), depolarizing(rx=1e-3, rzz=1e-3)
    for _ in range(9):
        circuit.rx(rng.uniform(0.4, 0.6), range(9))
        circuit.rzz(rng.uniform(0.4, 0.6), range(9), [*range(1, 9), 0])
    observable = pauli_on("Z", [4], 9)
    one, *others = (estimate(circuit, observable, noise, cutoff=5e-6, threads=n) for n in (1, 2, 7))
    assert 0 < abs(one.data.evs - aer_value(circuit, observable, noise)) < 5 * one.data.stds < 0.01
    for other in others:
        assert (other.data.evs, other.data.stds) == (one.data.evs, one.data.stds)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 31, 100])
def test_sums_of_any_length_on_several_words(count):
    """Small circuits on interleaved qubits have a product state, and strings in all words."""
    rng = np.random.default_rng(count)
    parts, noise = [random_circuit(rng, 3, 12) for _ in range(24)], random_noise(rng)
    circuit = QuantumCircuit(72)
    for index, part in enumerate(parts):
        circuit.compose(part, range(index, 72, 24), inplace=True)
    states = [aer_state(part, noise) for part in parts]
    terms, expected = [], 0.0
    for _ in range(count):
        first, second = rng.permutation(24)[:2]
        labels = [random_label(rng, 3, 0) for _ in range(2)]
        values = [
            states[k].expectation_value(SparsePauliOp(label[::-1])).real
            for k, label in zip((first, second), labels, strict=True)
        ]
        terms.append(("".join(labels), [*range(first, 72, 24), *range(second, 72, 24)], 1))
        expected += values[0] * values[1]
    observable = collect_terms([SparseObservable.from_sparse_list(terms, 72)])
    compiler = Compiler(WeylNoiseModel.from_aer(noise), readout=False)
    plans, _ = compiler.compile(circuit, observable).bound(np.zeros(0))
    ((key, weights),) = observable.coefficients(0)
    whole = TermGroup(plans[key], plans[key].plan.whole, weights)
    assert whole.propagator().run(0.0, Control.from_options()).value == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_probes_find_the_value_of_the_dropped_terms(seed):
    rng = np.random.default_rng(seed)
    circuit, state = exotic_circuit(rng, 3, 6)
    for _ in range(5):
        rotation = PauliEvolutionGate(SparsePauliOp(random_label(rng, 3, 0)), rng.uniform(-1, 1))
        circuit.append(rotation, range(3))
        state = state.evolve(rotation.definition)
    observable = SparsePauliOp(
        max(pauli_basis(3)[1:], key=lambda p: abs(state.expectation_value(p)))
    )
    terms = collect_terms([SparseObservable(observable)])
    plans, _ = Compiler(WeylNoiseModel(), readout=False).compile(circuit, terms).bound(np.zeros(0))
    parts = [(plans[key], weights) for key, weights in terms.coefficients(0)]
    (group,) = term_groups(parts, "propagate")
    # This cutoff drops every term that branches, and the solver asks for as many probes.
    propagate = partial(group.propagator().run, 0.999, Control.from_options())
    run = propagate(probe=propagate().dropped / 4096)
    missing = state.expectation_value(observable).real - run.value
    assert abs(run.probed - missing) < 5 * np.sqrt(run.probed_squares) < abs(missing)


def noiseless_circuit(rng, width):
    circuit = random_circuit(rng, width, 40 * width)
    for _ in range(6):
        qubits = rng.permutation(width)[:4].tolist()
        rotation = SparsePauliOp(random_label(rng, 4, 0))
        circuit.append(PauliEvolutionGate(rotation, rng.uniform(-2, 2)), qubits)
        circuit.ccx(*qubits[:3])
        circuit.u(*rng.uniform(0, 6, 3), qubits[0])
    return circuit


@pytest.mark.parametrize("width", [7, 13, 19])
def test_noiseless_circuits_are_exact_past_the_reach_of_a_density_matrix(width):
    rng = np.random.default_rng(width)
    circuit, observable = noiseless_circuit(rng, width), random_observable(rng, width, 5)
    result = estimate(circuit, observable)
    assert result.metadata["guarantee"] == "exact"
    expected = Statevector(circuit.decompose("PauliEvolution")).expectation_value(observable)
    assert result.data.evs == pytest.approx(expected.real, abs=1e-11)


def test_a_little_noise_keeps_a_circuit_from_the_statevector():
    rng = np.random.default_rng(8)
    circuit, observable = random_circuit(rng, 7, 200), random_observable(rng, 7, 5)
    noise = depolarizing(cx=1e-6)
    with warnings.catch_warnings(action="ignore", category=WeylWarning):
        value = estimate(circuit, observable, noise).data.evs
    assert value == pytest.approx(aer_value(circuit, observable, noise), abs=1e-11)
    assert value != pytest.approx(aer_value(circuit, observable), abs=1e-9)


def test_the_statevector_gives_the_gradient_of_finite_differences():
    rng, angles = np.random.default_rng(9), ParameterVector("a", 4)
    circuit = QuantumCircuit(14)
    circuit.ry(angles[0], range(14))
    circuit.compose(noiseless_circuit(rng, 14), inplace=True)
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZY"), angles[1]), [3, 1, 8, 5])
    circuit.cu(angles[2], angles[3], 0.3, 0, 3, 2)
    circuit.compose(random_circuit(rng, 14, 100), inplace=True)
    observable, point = random_observable(rng, 14, 4), rng.uniform(0, 1, 4)
    job = WeylEstimatorGradient(WeylEstimator()).run([circuit], [observable], [point])
    plain = circuit.decompose("PauliEvolution")
    ahead, behind = (
        [Statevector(plain.assign_parameters(p)).expectation_value(observable).real for p in points]
        for points in (point + 1e-5 * np.eye(4), point - 1e-5 * np.eye(4))
    )
    expected = np.subtract(ahead, behind) / 2e-5
    assert np.abs(expected).min() > 1e-5
    assert job.result().gradients[0] == pytest.approx(expected, abs=1e-8)
