"""What each method guarantees, on circuits too wide for a density matrix."""

import tracemalloc
import warnings
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector

from benchmarks.truncation_cases import FAMILIES, exact_value, make_case
from benchmarks.workloads import BRICKWORK_VALUE, ISING_5_VALUES, brickwork, ising_5, kicked_ising
from qiskit_weyl import SimulationCostError, WeylWarning
from tests.oracles import (
    aer_value,
    depolarizing,
    estimate,
    pauli_on,
    random_circuit,
    random_noise,
    random_observable,
)


def hard_case():
    return kicked_ising(0.6, 20), pauli_on("Z", [62], 127), depolarizing(rzz=1e-2)


def test_auto_contracts_the_50_qubit_brickwork_exactly():
    workload = brickwork()
    result = estimate(workload.circuit, workload.observable, workload.noise)
    assert result.data.evs == pytest.approx(BRICKWORK_VALUE, abs=1e-8)
    assert (result.metadata["guarantee"], result.data.stds) == ("exact", 0)


@pytest.mark.parametrize("theta", ISING_5_VALUES)
def test_auto_reproduces_the_published_kicked_ising_values(theta):
    workloads = ising_5(theta * np.pi / 32)
    observables = [workload.observable for workload in workloads]
    result = estimate(workloads[0].circuit, observables, precision=1e-3)
    # The published values have six decimals.
    assert result.data.evs == pytest.approx(ISING_5_VALUES[theta], abs=5e-7)
    assert result.metadata["guarantee"] == "exact"


def test_auto_is_exact_on_a_deep_cone_of_ten_qubits():
    rng = np.random.default_rng(1)
    small, noise = random_circuit(rng, 10, 150), random_noise(rng)
    circuit = QuantumCircuit(60).compose(small, range(20, 30))
    observable = random_observable(rng, 10, 2)
    result = estimate(circuit, observable.apply_layout(list(range(20, 30)), 60), noise)
    assert result.metadata["guarantee"] == "exact"
    assert result.data.evs == pytest.approx(aer_value(small, observable, noise), abs=1e-10)


def test_auto_is_exact_on_a_wide_cone_whose_sum_stays_small():
    # A mirror circuit with six T gates on 200 qubits: its value is known by construction.
    rng, circuit = np.random.default_rng(2), QuantumCircuit(200)
    for gate in range(3000):
        first, second = rng.permutation(200)[:2].tolist()
        circuit.h(first)
        circuit.cx(first, second)
        if gate % 1000 == 500:
            circuit.t(second)
    start = QuantumCircuit(200)
    start.ry(0.4, 7)
    result = estimate(start.compose(circuit).compose(circuit.inverse()), pauli_on("Z", [7], 200))
    assert result.metadata["guarantee"] == "exact"
    assert result.data.evs == pytest.approx(np.cos(0.4), abs=1e-12)


def test_auto_samples_where_many_tiny_branches_add_up():
    circuit = kicked_ising(np.pi / 2 - 0.002, 10)
    circuit.compose(kicked_ising(np.pi / 2, 10).inverse(), inplace=True)
    case = circuit, pauli_on("Z", [62], 127)
    result, reference = estimate(*case, seed=1), estimate(*case, cutoff=1e-7)
    assert result.metadata["guarantee"] == "unbiased"
    spread = np.hypot(result.data.stds, reference.data.stds)
    assert abs(result.data.evs - reference.data.evs) < 5 * spread
    # On the one large path, each RX that anticommutes with the string gives a factor cos 0.002.
    string, factors, clifford = case[1].paulis[0], 0, kicked_ising(np.pi / 2, 10)
    gates = {item.name: item.operation for item in clifford.data}
    gates = {name: Clifford(gate) for name, gate in gates.items()}
    for item in clifford.data:
        qubits = [clifford.find_bit(qubit).index for qubit in item.qubits]
        factors += int(item.name == "rx" and string.z[qubits[0]])
        string = string.evolve(gates[item.name], qubits, frame="s")
    assert reference.data.evs == pytest.approx(np.cos(0.002) ** factors, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "propagate"])
def test_truncation_reaches_the_value_that_the_peers_agree_on(method):
    case = kicked_ising(0.3, 20), pauli_on("Z", [62], 127), depolarizing(rzz=1e-2)
    result = estimate(*case, precision=1e-3, method=method)
    assert result.data.evs == pytest.approx(0.503, abs=2e-3)
    assert 0 < result.data.stds <= 1e-3
    assert (result.metadata["method"], result.metadata["guarantee"]) == ("propagate", "truncated")


@pytest.mark.filterwarnings("ignore:These gates got no noise")
def test_truncation_error_covers_and_is_not_vacuous():
    ratios = []
    for family in FAMILIES:
        for seed in range(3):
            case = make_case(family, seed, small=True)
            exact = exact_value(case)
            for cutoff in np.abs(case.observable.coeffs).max() * np.array([4e-3, 5e-4]):
                data = estimate(*case, cutoff=cutoff).data
                if data.stds > 1e-12:
                    ratios.append(abs(data.evs - exact) / data.stds)
    assert len(ratios) > 50
    assert np.mean(np.array(ratios) <= 2) >= 0.9
    # docs/benchmarks.md has 99% of the errors within two error bars. Nothing here is random, but
    # the margin leaves room for other fitted weights.
    assert max(ratios) < 4
    assert np.median(ratios) > 0.1


@pytest.mark.parametrize("method", ["auto", "propagate"])
@pytest.mark.parametrize(("width", "angle", "axis"), [(100, 0.02, 1), (30, 0.02, 1), (40, 0.03, 3)])
def test_tiny_phases_that_add_up_coherently_are_not_missed(method, width, angle, axis):
    # The terms of each order in the angle have one size, so neighbouring cutoffs all agree.
    ghz = QuantumCircuit(width + axis - 1)
    ghz.h(0)
    ghz.cx(0, range(1, width))
    circuit = ghz.copy()
    for qubit in range(width):
        generator = SparsePauliOp("Z" * axis)
        circuit.append(PauliEvolutionGate(generator, angle / 2), [qubit, *circuit.qubits[width:]])
    circuit.compose(ghz.inverse(), inplace=True)
    with warnings.catch_warnings(action="ignore", category=WeylWarning):
        observable = pauli_on("Z", [0], circuit.num_qubits)
        data = estimate(
            circuit, observable, precision=2e-3, method=method, max_seconds=1, seed=1
        ).data
    assert abs(data.evs - np.cos(width * angle)) <= 5 * data.stds + 1e-9


@pytest.mark.parametrize("method", ["auto", "exact", "propagate"])
def test_survival_probability_after_weak_dynamics(method):
    circuit = QuantumCircuit(11)
    for _ in range(4):
        circuit.rx(0.05, circuit.qubits)
        for first, second in product(range(5), range(5, 11)):
            circuit.rzz(0.1, first, second)
    expected = Statevector(circuit).probabilities()[0]
    with warnings.catch_warnings(action="ignore", category=WeylWarning):
        limit = {} if method == "exact" else {"max_seconds": 2}
        data = estimate(circuit, "0" * 11, method=method, seed=1, **limit).data
    assert abs(data.evs - expected) <= 3 * data.stds + 1e-9
    assert data.stds == 0 or method != "exact"


@pytest.mark.parametrize("limit", [{"max_seconds": 0.5}, {"max_memory_mb": 12, "threads": 1}])
@pytest.mark.parametrize("method", ["auto", "propagate"])
def test_an_unreachable_precision_gives_the_best_value_and_a_warning(method, limit):
    with pytest.warns(WeylWarning, match="precision 1e-05 was not reached"):
        result = estimate(*hard_case(), precision=1e-5, method=method, seed=1, **limit)
    assert not result.metadata["converged"]
    # Finer cutoffs give 0.297 to 0.303.
    assert abs(result.data.evs - 0.3) < 2 * result.data.stds


@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        {"method": "auto", "precision": 0},
        {"method": "propagate", "precision": 0},
        {"method": "sample", "precision": 0},
        {"cutoff": 1e-7, "max_seconds": 0.3},
        {"cutoff": 1e-7, "max_memory_mb": 20},
        {"samples": 10**13, "max_seconds": 0.3},
    ],
)
def test_work_that_cannot_be_done_is_refused_with_a_remedy(options):
    with pytest.raises(SimulationCostError, match=r"Ask for|Raise it|cutoff"):
        estimate(*hard_case(), **options)


def test_the_memory_limit_holds():
    case = hard_case()
    estimate(*case, cutoff=3e-4)
    tracemalloc.start()
    try:
        with pytest.raises(SimulationCostError, match="max_memory_mb=40"):
            estimate(*case, cutoff=1e-6, max_memory_mb=40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The compiled circuit is not working memory, and takes some 10 MB here.
    assert 20 * 2**20 < peak < 55 * 2**20


def test_auto_contracts_the_terms_that_it_can_and_truncates_the_others():
    # Beside the hard circuit, 11 qubits are scrambled. Only a dense vector can do those.
    rng, observable = np.random.default_rng(3), hard_case()[1]
    small, term = random_circuit(rng, 11, 200), random_observable(rng, 11, 1)
    # A scrambled string has a tiny value, and its part must stand far above the tolerance.
    term, noise = 20 * term, depolarizing(rzz=1e-2)
    part = aer_value(small, term, noise)
    assert abs(part) > 0.02
    circuit = kicked_ising(0.3, 20).tensor(small)
    observable = observable.apply_layout(list(range(11, 138)), 138) + term.apply_layout(None, 138)
    with warnings.catch_warnings(action="ignore", category=WeylWarning):
        result = estimate(circuit, observable, noise, precision=1e-3)
    assert (result.metadata["guarantee"], result.metadata["converged"]) == ("truncated", True)
    assert result.data.evs == pytest.approx(0.503 + part, abs=2e-3)
