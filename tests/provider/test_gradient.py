import subprocess
import sys
import warnings
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
import rustworkx as rx
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Gate, Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import (
    CCXGate,
    CRYGate,
    PauliEvolutionGate,
    RXGate,
    RYGate,
    efficient_su2,
)
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import DensityMatrix, Pauli, SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, pauli_error
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import BaseEstimatorGradient, ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import L_BFGS_B
from scipy.linalg import expm

from qiskit_weyl import (
    LindbladEvolution,
    SimulationCostError,
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    WeylWarning,
    maxcut_ansatz,
    maxcut_hamiltonian,
)
from qiskit_weyl.simulation.program.chain_rule import Jacobian
from qiskit_weyl.simulation.solver.truncation_error import gradient_indicators
from tests.oracles import (
    GATES,
    ONE_QUBIT,
    TWO_QUBIT,
    aer_state,
    aer_value,
    depolarizing,
    random_label,
    random_noise,
    random_observable,
)

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")
ENGINES = [{"method": "exact"}, {"method": "propagate", "cutoff": 0}]


def gradient(circuit, observable, values, noise=None, parameters=None, precision=None, **options):
    tool = WeylEstimatorGradient(WeylEstimator(WeylSamplerBackend(noise), **options))
    result = tool.run([circuit], [observable], [values], [parameters], precision=precision).result()
    return result.gradients[0], result.metadata[0]


def differences(function, values, step=2e-3):
    """Differentiate by a five-point rule, whose error here is about 1e-10."""
    rule = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    return [
        sum(weight * function(values + k * step * unit) for k, weight in rule.items()) / step
        for unit in np.eye(len(values))
    ]


def aer_gradient(circuit, observable, values, noise=None):
    return differences(lambda x: aer_value(circuit.assign_parameters(x), observable, noise), values)


def assert_aers_slope(found, circuit, observable, values, noise):
    """Check a long gradient along one random direction, which takes Aer only four runs."""
    direction = np.random.default_rng(0).normal(size=len(values)) / np.sqrt(len(values))
    (slope,) = differences(
        lambda t: aer_value(circuit.assign_parameters(values + t * direction), observable, noise),
        np.zeros(1),
    )
    assert found @ direction == pytest.approx(slope, rel=1e-7)


def random_ansatz(rng, width, length, count=3):
    symbols, circuit = ParameterVector("x", count), QuantumCircuit(width)

    def angle():
        a, b = rng.choice(count, 2)
        a, b = symbols[a], symbols[b]
        return [a, a, 0.7 * a - b, a * b / 2, a.sin(), rng.uniform(-3, 3)][rng.integers(6)]

    for k in range(count):
        circuit.ry(symbols[k], k % width)
    for _ in range(length):
        gate = GATES[rng.choice(ONE_QUBIT + TWO_QUBIT)]
        gate = gate.base_class(*(angle() for _ in gate.params))
        circuit.append(gate, rng.permutation(width)[: gate.num_qubits].tolist())
    return circuit


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 1.0, np.pi / 2]))
def test_noisy_circuits_with_shared_parameters_match_aer(seed, scale):
    rng = np.random.default_rng(seed)
    circuit, noise = random_ansatz(rng, 4, 25), random_noise(rng)
    observable = random_observable(rng, 4)
    values = scale * (rng.normal(size=3) if scale == 1 else rng.integers(3, size=3))
    expected = aer_gradient(circuit, observable, values, noise)
    for options in ENGINES:
        found, metadata = gradient(circuit, observable, values, noise, **options)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
        assert (metadata["guarantee"], metadata["rule"]) == ("exact", "reverse")
        assert metadata["converged"] and not metadata["stds"].any()


@pytest.mark.parametrize("name", [name for name in GATES if GATES[name].params and name != "delay"])
def test_every_gate_with_parameters(name):
    gate, rng = GATES[name], np.random.default_rng(3)
    circuit = QuantumCircuit(2)
    circuit.u(0.3, 0.4, 0.5, 0)
    circuit.u(1.3, 0.2, 0.9, 1)
    circuit.append(gate, range(gate.num_qubits))
    observable, values = random_observable(rng, 2, 12), rng.normal(size=len(gate.params))
    estimator = StatevectorEstimator()
    expected = differences(
        lambda x: estimator.run([(circuit, observable, x)]).result()[0].data.evs, values
    )
    for options in ENGINES:
        found, _ = gradient(circuit, observable, values, **options)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
    found, metadata = gradient(circuit, observable, values, samples=20_000, seed=1)
    assert (np.abs(found - expected) <= 5 * metadata["stds"] + 1e-8).all()


@pytest.mark.parametrize("options", ENGINES)
def test_matches_parameter_shift(options):
    rng, circuit = np.random.default_rng(0), efficient_su2(4, reps=2)
    observable, values = random_observable(rng, 4, 6), rng.normal(size=circuit.num_parameters)
    noise = depolarizing(ry=0.01, rz=0.02, cx=0.05)
    shifter = ParamShiftEstimatorGradient(WeylEstimator(WeylSamplerBackend(noise), method="exact"))
    expected = shifter.run([circuit], [observable], [values]).result().gradients[0]
    found, _ = gradient(circuit, observable, values, noise, **options)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    ahead, behind = (
        [aer_value(circuit.assign_parameters(values + step), observable, noise) for step in steps]
        for steps in np.multiply.outer([np.pi / 2, -np.pi / 2], np.eye(len(values)))
    )
    np.testing.assert_allclose(found, np.subtract(ahead, behind) / 2, rtol=0, atol=1e-12)


@pytest.mark.parametrize("options", ENGINES)
@pytest.mark.parametrize("scale", [0, 1])
def test_wide_rotations_mixtures_and_feed_forward(options, scale):
    rng, x = np.random.default_rng(5), ParameterVector("x", 5)
    circuit = QuantumCircuit(6, 1)
    for qubit in range(6):
        circuit.u(*rng.normal(size=3), qubit)
    start, layers = DensityMatrix(circuit), []
    for k in range(4):
        generator, error = SparsePauliOp(random_label(rng, 6, 0.1)), random_label(rng, 6)
        layers.append((generator.to_matrix(), Pauli(error), rng.permutation(6)[:3].tolist()))
        circuit.append(PauliEvolutionGate(generator, x[k]), range(6))
        circuit.append(pauli_error([("I" * 6, 0.9), (error, 0.1)]), range(6))
        circuit.ccx(*layers[-1][2])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.ry(x[4], 1)
    observable, values = random_observable(rng, 6, 40), scale * rng.normal(size=5)
    found, _ = gradient(circuit, observable, values, **options)
    assert np.abs(found).min() > 1e-4

    def dense(angles):
        state = start
        for angle, (generator, error, qubits) in zip(angles[:4], layers, strict=True):
            state = state.evolve(expm(-1j * angle * generator))
            state = (0.9 * state + 0.1 * state.evolve(error)).evolve(CCXGate(), qubits)
        state = (state + state.evolve(Pauli("Z"), [0])) / 2
        return state.evolve(CRYGate(angles[4]), [0, 1]).expectation_value(observable).real

    np.testing.assert_allclose(found, differences(dense, values), rtol=0, atol=1e-8)


def test_readout_and_projectors():
    rng, circuit = np.random.default_rng(1), maxcut_ansatz(11, 2, entanglement="brickwork")
    noise, confusion = depolarizing(ry=0.01, cx=0.02), np.array([[0.95, 0.05], [0.1, 0.9]])
    noise.add_all_qubit_readout_error(ReadoutError(confusion))
    terms = [("0000+0IIIZ0", 20), ("IIIIIIIII1Z", 1), ("I" * 11, 3)]
    values, direction = rng.normal(size=(2, 22)) / 2
    scores = {"0": [1, 0], "+": [1, 0], "1": [0, 1], "I": [1, 1], "Z": [1, -1]}
    score = sum(c * reduce(np.kron, [confusion @ scores[s] for s in label]) for label, c in terms)

    def measured(step):
        bound = circuit.assign_parameters(values + step * direction)
        bound.h(6)
        return aer_state(bound, noise).probabilities() @ score

    expected = (measured(1e-5) - measured(-1e-5)) / 2e-5
    for options in ENGINES:
        observable = SparseObservable.from_list(terms)
        found, _ = gradient(circuit, observable, values, noise, readout=True, **options)
        assert found @ direction == pytest.approx(expected, abs=1e-8)


def test_labelled_and_composite_gates_keep_their_noise():
    x, noise = ParameterVector("x", 2), NoiseModel()
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.3), ["slow", "pulse"])
    inner = QuantumCircuit(1, name="pulse")
    inner.rx(x[1], 0)
    circuit = QuantumCircuit(1)
    circuit.append(RYGate(x[0], label="slow"), [0])
    twin = circuit.copy()
    circuit.append(inner.to_gate(), [0])
    twin.append(RXGate(x[1], label="pulse"), [0])
    values = np.array([0.4, 0.9])
    found, _ = gradient(circuit, "Z", values, noise)
    np.testing.assert_allclose(found, aer_gradient(twin, "Z", values, noise), rtol=0, atol=1e-8)


@pytest.mark.parametrize("options", ENGINES)
def test_a_subset_comes_in_the_order_asked_for(options):
    rng = np.random.default_rng(2)
    circuit, observable = random_ansatz(rng, 3, 30, count=6), random_observable(rng, 3, 8)
    values, chosen = rng.normal(size=6), [4, 0, 4, 2]
    parameters = [circuit.parameters[k] for k in chosen]
    found, metadata = gradient(circuit, observable, values, parameters=parameters, **options)
    np.testing.assert_allclose(found, gradient(circuit, observable, values)[0][chosen], atol=1e-12)
    expected = np.take(aer_gradient(circuit, observable, values), chosen)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert metadata["parameters"] == parameters


def chain_problem(width, depth, scale=0.6):
    circuit = maxcut_ansatz(width, depth, entanglement="brickwork")
    values = np.random.default_rng(1).uniform(-scale, scale, circuit.num_parameters)
    observable = maxcut_hamiltonian(rx.generators.path_graph(width)) / (width - 1)
    return circuit, observable, values, depolarizing(ry=1e-3, cx=1e-2)


def test_checkpoints_change_nothing():
    circuit, _, _, noise = chain_problem(7, 16)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    expected, _ = gradient(circuit, "IIZZXII", values, noise, method="exact")
    assert_aers_slope(expected, circuit, "IIZZXII", values, noise)
    for megabytes in (0.52, 0.7, 1.1, 2):  # One vector takes 0.125, and a little padding.
        found, _ = gradient(
            circuit, "IIZZXII", values, noise, method="exact", max_memory_mb=megabytes
        )
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
    found, _ = gradient(circuit, "IIZZXII", values, noise, cutoff=0, max_memory_mb=12)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_threads_change_nothing():
    problem = chain_problem(14, 6)
    for options in ({"method": "exact"}, {"cutoff": 1e-3}):
        one, two = (gradient(*problem, threads=threads, **options)[0] for threads in (1, 2))
        np.testing.assert_array_equal(one, two)


def test_terms_of_zero_size_keep_their_derivatives_past_64_qubits():
    width = 70
    circuit, x = QuantumCircuit(width), ParameterVector("x", width)
    for qubit in range(width):
        circuit.ry(x[qubit], qubit)
    for pair in pairwise(range(width)):
        circuit.cz(*pair)
    circuit.x(range(width))
    circuit.append(PauliEvolutionGate(SparsePauliOp("Z" * width), 0.3), range(width))
    observable = SparsePauliOp.from_sparse_list([("X", [q], q + 1) for q in range(width)], width)
    found, metadata = gradient(circuit, observable, np.zeros(width), cutoff=1e-3)
    np.testing.assert_allclose(found, np.cos(0.6) * np.arange(1, width + 1), rtol=1e-12)
    assert metadata["guarantee"] == "exact"


@pytest.mark.parametrize("scale", [0.1, 0.6, 3.0])
def test_truncation_errors_cover(scale):
    problem = chain_problem(16, 8, scale)
    expected, _ = gradient(*problem, method="exact")
    for cutoff in (3e-4, 3e-5):
        found, metadata = gradient(*problem, cutoff=cutoff)
        assert metadata["guarantee"] == "truncated"
        assert (np.abs(found - expected) <= 3 * metadata["stds"]).all()
        assert np.mean(np.abs(found - expected) <= metadata["stds"]) > 0.68
        assert metadata["stds"].max() < 0.5 * np.abs(expected).max()


def test_a_truncated_gradient_covers_tiny_phases_that_add_up():
    # The terms of each order in the angle have one size, so neighbouring cutoffs all agree.
    ghz, width, tilt = QuantumCircuit(100), 100, Parameter("tilt")
    ghz.h(0)
    ghz.cx(0, range(1, width))
    circuit = ghz.copy()
    circuit.rz(0.02, range(width))
    circuit.compose(ghz.inverse(), inplace=True)
    circuit.ry(tilt, 0)
    found, metadata = gradient(circuit, "I" * 99 + "X", [0.0], cutoff=1e-4)
    assert abs(found[0] - np.cos(0.02 * width)) <= 3 * metadata["stds"][0]


def test_propagation_reaches_the_precision():
    problem = chain_problem(10, 12, 0.15)
    found, metadata = gradient(*problem, method="propagate", precision=5e-3)
    assert metadata["guarantee"] == "truncated" and metadata["converged"]
    expected, _ = gradient(*problem, method="exact")
    assert_aers_slope(expected, *problem)
    assert np.abs(found - expected).max() < 5e-3


def kicked_chain(steps, sharing):
    """Return a problem in which so many kicks share an angle, and its exact gradient."""
    circuit, kicks = QuantumCircuit(24), ParameterVector("x", 24 * steps // sharing)
    for step in range(steps):
        for qubit in range(24):
            circuit.rx(kicks[(24 * step + qubit) // sharing], qubit)
        for qubit in (*range(0, 23, 2), *range(1, 23, 2)):
            circuit.rzz(0.9, qubit, qubit + 1)
    values = np.random.default_rng(3).uniform(0.5, 0.9, circuit.num_parameters)
    observable = SparsePauliOp.from_sparse_list([("Z", [12], 1)], 24)
    problem = circuit, observable, values, depolarizing(rzz=0.01)
    return problem, gradient(*problem, method="exact")[0]


def test_auto_stops_at_a_few_values_with_bars_that_cover_and_says_how_to_get_more():
    problem, expected = kicked_chain(9, 24)
    # This much memory rules out the dense vectors, with which there is no limit.
    with pytest.warns(WeylWarning, match='finer precision.*method="propagate" or "network"'):
        found, metadata = gradient(*problem, precision=0.03, max_memory_mb=24)
    assert not metadata["converged"] and metadata["stds"].max() > 0.03
    assert (np.abs(found - expected) <= 2 * metadata["stds"]).all()
    for options in ({"precision": 2e-3}, {"precision": 0.03, "method": "network"}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WeylWarning)
            found, metadata = gradient(*problem, max_memory_mb=24, **options)
        assert metadata["stds"].max() < 0.03 and np.abs(found - expected).max() < 0.03
    assert gradient(*problem, precision=0.03)[1]["converged"]


def test_angles_outside_the_light_cone_have_no_error():
    problem, expected = kicked_chain(8, 1)
    found, metadata = gradient(*problem, cutoff=3e-4)
    stds = metadata["stds"].reshape(8, 24)
    outside = np.abs(np.arange(24) - 12) > np.arange(8, 0, -1)[:, None]
    assert stds[outside].max() < 1e-11 and np.abs(expected.reshape(8, 24)[outside]).max() < 1e-14
    assert (np.abs(found - expected) <= 2 * metadata["stds"]).all()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 1.0, np.pi / 2]))
def test_a_bar_of_rounding_size_is_given_only_to_a_derivative_that_is_right(seed, scale):
    rng = np.random.default_rng(seed)
    circuit, observable = random_ansatz(rng, 6, 25, count=20), random_observable(rng, 6, 2)
    values = scale * (rng.normal(size=20) if scale == 1 else rng.integers(3, size=20))
    expected, _ = gradient(circuit, observable, values, method="exact")
    found, metadata = gradient(circuit, observable, values, cutoff=0.3)
    assert np.abs(found - expected)[metadata["stds"] < 1e-9].max(initial=0) < 1e-9


def test_an_angle_inherits_the_largest_change_by_its_own_change_or_size():
    # The angles have the largest change, the largest derivative, a 16th of that, and neither.
    slopes = np.array([[0.1, 0.8, 0.05, 0.0], [0.0, 0.8, 0.05, 0.0]])
    jacobian = Jacobian(np.arange(4), np.arange(4), np.ones(4), 4, 4)
    changes, common = gradient_indicators(slopes, np.ones(2), [0.3], jacobian, 0.25)
    np.testing.assert_allclose(changes, [0.1 * np.sqrt(2), 0.1, 0.05, 0])
    np.testing.assert_allclose(common, 0.3)


def test_sampling_is_unbiased_and_says_so():
    rng = np.random.default_rng(4)
    circuit, noise = random_ansatz(rng, 3, 12), random_noise(rng)
    observable, values = random_observable(rng, 3, 6), rng.normal(size=3)
    expected, scores = aer_gradient(circuit, observable, values, noise), []
    for seed in range(12):
        found, metadata = gradient(circuit, observable, values, noise, method="sample", seed=seed)
        assert (metadata["guarantee"], metadata["rule"]) == ("unbiased", "parameter-shift")
        assert metadata["converged"] and metadata["samples"] > 0
        scores += list((found - expected) / metadata["stds"])
    assert np.abs(scores).max() < 5 and 0.4 < np.std(scores) < 1.6
    again, _ = gradient(circuit, observable, values, noise, method="sample", seed=seed)
    np.testing.assert_array_equal(again, found)


def test_the_error_bars_of_sampled_derivatives_have_their_closed_form():
    circuit, (a, b), samples = QuantumCircuit(1), ParameterVector("x", 2), 100_000
    circuit.ry(3 * a - b / 2, 0)
    observable, slopes = SparsePauliOp(["X", "Z"]), np.array([-0.5, 3, -0.5])
    options = {"parameters": [b, a, b], "samples": samples, "seed": 1}
    found, metadata = gradient(circuit, observable, [0.2, 0.4], **options)
    # A path gives 2 sin θ or 2 cos θ, so at θ ± π/2 its standard deviation is sin θ + cos θ.
    # The derivative is half the difference of two such means.
    stds = np.abs(slopes) * (np.sin(0.4) + np.cos(0.4)) / np.sqrt(2 * samples)
    np.testing.assert_allclose(metadata["stds"], stds, rtol=1e-3)
    assert (np.abs(found - slopes * (np.cos(0.4) - np.sin(0.4))) < 5 * stds).all()


@pytest.mark.parametrize("time", [0.0, 0.01, 0.4])
def test_the_time_of_an_evolution(time):
    circuit, angle, duration = QuantumCircuit(1), Parameter("a"), Parameter("t")
    circuit.ry(angle, 0)
    circuit.append(LindbladEvolution(None, [SparsePauliOp("Z")], duration), [0])
    found, metadata = gradient(circuit, "X", [0.7, time])
    np.testing.assert_allclose(found, np.exp(-2 * time) * np.array([np.cos(0.7), -2 * np.sin(0.7)]))
    assert (metadata["guarantee"], metadata["rule"]) == ("truncated", "finite-difference")


def test_angles_around_a_wide_evolution():
    rng, circuit, x = np.random.default_rng(0), QuantumCircuit(6), ParameterVector("x", 3)
    terms = [("XX", pair, 0.5) for pair in pairwise(range(5))] + [("Z", [q], 0.3) for q in range(5)]
    circuit.ry(x[0], range(6))
    hamiltonian, twin = SparsePauliOp.from_sparse_list(terms, 5), circuit.copy()
    circuit.append(LindbladEvolution(hamiltonian, None, 0.4), range(5))
    twin.unitary(expm(-0.4j * hamiltonian.to_matrix()), range(5))
    for each in (circuit, twin):
        each.crx(x[1], 1, 2)
        each.rx(x[2], 5)
    observable, values = SparsePauliOp(["IIIZII", "ZIIIII"]), rng.normal(size=3)
    found, metadata = gradient(circuit, observable, values, precision=0)
    np.testing.assert_allclose(
        found, aer_gradient(twin.decompose("crx"), observable, values), rtol=0, atol=1e-8
    )
    assert (metadata["guarantee"], metadata["rule"]) == ("exact", "parameter-shift")


class MatrixOnly(Gate):
    def __init__(self, angle):
        super().__init__("matrix_only", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return RYGate(float(self.params[0]) ** 2).to_matrix()


def test_a_gate_with_a_matrix_only():
    circuit, (a, b) = QuantumCircuit(1), ParameterVector("x", 2)
    circuit.append(MatrixOnly(a), [0])
    circuit.ry(a + b, 0)
    found, _ = gradient(circuit, "Z", [0.6, 0.2])
    np.testing.assert_allclose(found, -np.sin(0.36 + 0.8) * np.array([2.2, 1]), rtol=0, atol=1e-8)


def test_limits_are_honoured():
    circuit, _, values, _ = chain_problem(40, 40, 3.0)
    observable = SparsePauliOp.from_sparse_list([("Z", [20], 1)], 40)
    with pytest.raises(SimulationCostError, match=r"exact gradient.*max_memory_mb=30"):
        gradient(circuit, observable, values, precision=0, max_memory_mb=30)
    with pytest.warns(WeylWarning, match="did not reach the precision"):
        _, metadata = gradient(circuit, observable, values, precision=1e-7, max_memory_mb=8)
    assert not metadata["converged"] and metadata["guarantee"] == "truncated"
    job = WeylEstimatorGradient(precision=1e-9).run([circuit], [observable], [values])
    assert job.cancel()
    with pytest.raises(WeylError, match="cancelled"):
        job.result()


def test_vqe_finds_the_maximum_cut():
    graph, estimator = rx.generators.cycle_graph(6), WeylEstimator()
    tool, ansatz = WeylEstimatorGradient(estimator), maxcut_ansatz(graph, 2)
    assert isinstance(tool, BaseEstimatorGradient)
    start = np.random.default_rng(0).normal(size=12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # From the optimizer's SciPy options.
        vqe = VQE(estimator, ansatz, L_BFGS_B(), gradient=tool, initial_point=start)
        result = vqe.compute_minimum_eigenvalue(maxcut_hamiltonian(graph))
    assert result.eigenvalue == pytest.approx(-6, abs=1e-6)
    assert result.cost_function_evals < 100


def test_several_circuits_and_precisions():
    first, second = maxcut_ansatz(1, 1), maxcut_ansatz(1, 2)
    arguments = [first, second, first], ["Z", "X", "I"], [[0.3], [0.1, 0.4], [1]]
    result = WeylEstimatorGradient().run(*arguments, precision=[0, 0.1, 0]).result()
    expected = [-np.sin(0.3), np.cos(0.5), np.cos(0.5), 0]
    np.testing.assert_allclose(np.concatenate(result.gradients), expected)
    assert [entry["target_precision"] for entry in result.metadata] == [0, 0.1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["Z", "X"], [[0.1]]), "observables must be a list"),
        ((["ZZ"], [[0.1]]), "apply_layout"),
        ((["Z"], [[0.1, 0.2]]), "shape|parameter"),
        ((["Z"], [[np.nan]]), "not finite"),
        ((["Z"], [[0.1]], [[Parameter("other")]]), "does not have the parameters"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(WeylError, match=message):
        WeylEstimatorGradient().run([maxcut_ansatz(1, 1)], *arguments).result()


def test_an_angle_without_a_derivative_and_a_foreign_estimator():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("x") ** 0.5, 0)
    with pytest.raises(WeylError, match="no derivative"):
        gradient(circuit, "Z", [0.0])
    with pytest.raises(WeylError, match="Pass a WeylEstimator"):
        WeylEstimatorGradient(StatevectorEstimator())


def test_the_package_works_without_the_extra():
    code = """
import sys
sys.modules["qiskit_algorithms"] = None
from qiskit_weyl import *
try:
    WeylEstimatorGradient(WeylEstimator())
except WeylError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "qiskit-weyl[algorithms]" in done.stdout
