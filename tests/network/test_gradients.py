"""The tensor-network engine's derivatives, against finite differences of Aer and statevectors."""

import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from qiskit_weyl import (
    SimulationCostError,
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    WeylWarning,
    error_budget,
)
from qiskit_weyl.simulation.network.evolving import Evolving
from qiskit_weyl.simulation.sensitivity import effects
from qiskit_weyl.simulation.sensitivity import gradient as noise_gradient
from tests import oracles
from tests.network.test_values import chain, kicked
from tests.oracles import aer_value, depolarizing, pauli_on
from tests.provider.test_model_error import ansatz, joint_case, run

seeds = st.integers(0, 2**32 - 1)
few = settings(derandomize=True, max_examples=12, deadline=None)
ANGLES, VALUES, NOISE = ParameterVector("a", 2), np.array([0.6, -0.8]), depolarizing(rzz=0.01)
DEEP = kicked(chain(14), 12, *ANGLES), pauli_on("Z", [7], 14), np.array([0.9, -1.2]), NOISE
pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")


def submit(circuit, observable, values, noise=None, precision=0, method="network", **options):
    estimator = WeylEstimator(WeylSamplerBackend(noise), method=method, **options)
    return WeylEstimatorGradient(estimator, precision).run([circuit], [observable], [values])


def gradient(*arguments, **options):
    result = submit(*arguments, **options).result()
    return result.gradients[0], result.metadata[0]


def differences(circuit, observable, values, noise=None, step=1e-5):
    def value(point):
        bound = circuit.assign_parameters(point)
        if noise is not None:
            return aer_value(bound, observable, noise)
        return Statevector(bound).expectation_value(observable).real

    shifts = step * np.eye(len(values))
    return np.array([value(values + own) - value(values - own) for own in shifts]) / (2 * step)


def assert_exact(circuit, observable, values, noise=None, oracle=None):
    found, metadata = gradient(circuit, observable, values, noise)
    assert (metadata["guarantee"], metadata["rule"]) == ("exact", "reverse")
    assert not metadata["stds"].any()
    expected = differences(oracle or circuit, observable, values, noise)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def with_parameters(circuit, rng, count):
    """Return a circuit in which most angles are multiples of a few parameters."""
    parameters, found = ParameterVector("p", count), circuit.copy_empty_like()
    for parameter in parameters:
        found.ry(parameter, rng.integers(circuit.num_qubits))
    for instruction in circuit.data:
        gate = instruction.operation
        if gate.params and rng.random() < 0.8:
            angles = [rng.normal() * parameters[rng.integers(count)] for _ in gate.params]
            gate = gate.base_class(*angles)
        found.append(gate, instruction.qubits)
    return found


@few
@given(seeds, st.integers(1, 5), st.booleans(), st.booleans())
def test_random_circuits_are_exact_also_at_zero_angles(seed, width, noisy, zero):
    rng = np.random.default_rng(seed)
    circuit = with_parameters(oracles.random_circuit(rng, width, 25), rng, 4)
    observable, noise = oracles.random_observable(rng, width, 5), oracles.random_noise(rng)
    values = np.zeros(4) if zero else rng.normal(size=4)
    assert_exact(circuit, observable, values, noise if noisy else None)


@pytest.mark.parametrize("noise", [None, depolarizing(rx=0.05, rzz=0.02)])
@pytest.mark.parametrize("values", [[0.0, 0.0, 0.0], [0.4, -0.7, 1.1]])
def test_wide_rotations_swaps_and_a_vanishing_value(noise, values):
    angles, circuit = ParameterVector("a", 3), QuantumCircuit(5)
    circuit.h([1, 2])
    circuit.rx(angles[0], [0, 3, 4])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XIZY"), angles[1]), [0, 1, 2, 4])
    circuit.ccx(1, 2, 3)
    for pair in ((0, 1), (1, 2), (2, 3), (3, 4)):
        circuit.rzz(angles[2], *pair)
        circuit.swap(*pair)
    observable = SparsePauliOp(["IIIYI", "IIIIY", "YXIII", "YZIZX", "IYIII"], [1, 2, 3, 4, 5])
    assert_exact(circuit, observable, np.array(values), noise, circuit.decompose("PauliEvolution"))


def ring(width):
    return [*chain(width), (width - 1, 0)]


@pytest.mark.parametrize("terms", [[("Z", [3], 1)], [("ZZ", [2, 3], 0.5), ("Y", [6], -1)]])
@pytest.mark.parametrize(
    ("edges", "steps", "noise", "bond"),
    [
        (chain(12), 8, None, 32),
        (chain(8), 7, NOISE, 32),
        ([*ring(10), (0, 10), (5, 11)], 5, None, 16),
        (ring(8), 4, NOISE, 16),
    ],
)
def test_error_bars_cover_and_are_of_use(edges, steps, noise, bond, terms):
    circuit = kicked(edges, steps, *ANGLES)
    observable = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)
    found, metadata = gradient(circuit, observable, VALUES, noise, max_bond=bond)
    errors = np.abs(found - differences(circuit, observable, VALUES, noise))
    assert (errors < 5 * metadata["stds"] + 1e-7).all()
    assert metadata["stds"].max() < 0.2 * np.abs(found).max()


@pytest.mark.parametrize("weak", [0.0, 0.02])
def test_the_bar_covers_a_loop_that_only_a_derivative_closes(weak):
    link, circuit = Parameter("link"), QuantumCircuit(6)
    for _ in range(4):
        circuit.rx(0.9, circuit.qubits)
        for edge in ring(6):
            circuit.rzz(link if edge == (2, 3) else -1.2, *edge)
    arguments = circuit, pauli_on("Z", [0], 6), np.array([weak])
    found, metadata = gradient(*arguments, max_bond=64)
    assert metadata["guarantee"] == "truncated"
    assert 1e-3 < abs(found - differences(*arguments)) < 5 * metadata["stds"]
    with pytest.raises(SimulationCostError, match="loops"):
        gradient(*arguments)


def test_threads_executors_and_checkpoints_change_nothing(monkeypatch):
    arguments = kicked(chain(8), 9, *ANGLES), pauli_on("Z", [4], 8), VALUES, NOISE
    with ThreadPoolExecutor(2) as pool:
        options = {"threads": 1}, {"threads": 3}, {"executor": pool}
        found = [gradient(*arguments, max_bond=16, **each) for each in options]
    layers, apply = [], Evolving.apply
    monkeypatch.setattr(Evolving, "apply", lambda *a, **k: layers.append(apply(*a, **k)))
    counts = []
    for memory in (4096, 0.3):
        found.append(gradient(*arguments, max_bond=16, max_memory_mb=memory))
        counts.append(len(layers) - sum(counts))
    assert counts[1] > counts[0]
    assert len({(*values, *metadata["stds"]) for values, metadata in found}) == 1


def test_a_limit_gives_the_best_so_far_or_an_error():
    with pytest.warns(WeylWarning, match="did not reach"):
        _, metadata = gradient(*DEEP, precision=1e-6, max_memory_mb=0.3)
    assert not metadata["converged"]
    for name in ("max_seconds", "max_memory_mb"):
        with pytest.raises(SimulationCostError, match=name):
            gradient(*DEEP, **{name: 0.3})


def test_a_job_can_be_cancelled():
    job = submit(*DEEP)
    time.sleep(0.2)
    job.cancel()
    with pytest.raises((CancelledError, WeylError), match=r"(?i)cancel|^$"):
        job.result()


def test_auto_takes_the_network_where_it_wins_and_stays_exact_where_that_is_cheap():
    values, observable = np.array([0.5, -0.4]), pauli_on("Z", [20], 40)
    circuit = kicked(chain(40), 14, *ANGLES)
    found, metadata = gradient(circuit, observable, values, precision=1e-3, method="auto")
    assert (metadata["method"], metadata["converged"]) == ("network", True)
    simulator = AerSimulator(method="matrix_product_state", max_parallel_threads=1)
    circuit.save_expectation_value(Pauli("Z"), [20])
    shifted = [circuit.assign_parameters(values + step * np.eye(2)[0]) for step in (1e-3, -1e-3)]
    up, down = (simulator.run(c, shots=1).result().data()["expectation_value"] for c in shifted)
    assert abs(found[0] - (up - down) / 2e-3) < 5e-3
    small = kicked(chain(8), 6, *ANGLES), pauli_on("Z", [4], 8), values, NOISE
    assert gradient(*small, precision=1e-3, method="auto")[1]["guarantee"] == "exact"


@pytest.mark.parametrize("options", [{"method": "network"}, {"cutoff": 0.05}])
def test_the_models_error_from_a_network(monkeypatch, options):
    parts = joint_case(6, 7, zero=("rotation",))[3]
    circuit, observable = ansatz(6, 7, 10), SparsePauliOp(["IIZZII", "IXIIII"], [1, 0.5])
    expected = run(parts, circuit, observable, model_error=True, method="exact", readout=True)
    # A circuit small enough to check would otherwise be contracted, or propagated.
    monkeypatch.setattr(noise_gradient, "cheap_results", lambda *_, **__: {})
    monkeypatch.setattr(noise_gradient, "by_cutoff", lambda *_: (step for step in ()))
    found = run(parts, circuit, observable, model_error=True, readout=True, **options)
    assert found.model_stds == pytest.approx(expected.model_stds, rel=0.05)


def test_the_effects_of_wide_noise_from_a_network(monkeypatch):
    circuit, noise = QuantumCircuit(5), depolarizing(ccx=0.05, swap=0.1, ry=0.01)
    for qubit in range(5):
        circuit.ry(0.4 + qubit / 3, qubit)
    circuit.ccx(3, 0, 1)
    circuit.swap(1, 4)
    circuit.cx(4, 2)
    observable = SparsePauliOp(["ZIXZI", "IZIIX", "XIIII"], [1, 2, 3])
    monkeypatch.setattr(noise_gradient, "cheap_results", lambda *_, **__: {})
    monkeypatch.setattr(effects, "_EVALUATIONS", np.inf)
    monkeypatch.setattr(noise_gradient, "by_cutoff", lambda *_: (step for step in ()))
    with pytest.warns(WeylWarning, match="first order"):
        table = error_budget(circuit, observable, noise).table.set_index("source")
    for name, others in (("ccx", {"swap": 0.1}), ("swap", {"ccx": 0.05})):
        without = aer_value(circuit, observable, depolarizing(ry=0.01, **others))
        expected = aer_value(circuit, observable, noise) - without
        assert table.effect[name] == pytest.approx(expected, abs=1e-10)
