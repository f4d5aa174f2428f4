"""LindbladEvolution against QuTiP."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SparsePauliOp
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_weyl import LindbladEvolution, SimulationCostError, WeylError, WeylSamplerBackend
from tests.oracles import depolarizing, estimate


def pauli(width, *terms):
    return SparsePauliOp.from_sparse_list(terms, width)


def chain(width, field=1.0, damping=0.4):
    bonds = [("ZZ", [q, q + 1], 1.0) for q in range(width - 1)]
    hamiltonian = pauli(width, *bonds, *(("X", [q], field) for q in range(width)))
    root = np.sqrt(damping) / 2
    return hamiltonian, [
        pauli(width, ("X", [q], root), ("Y", [q], 1j * root)) for q in range(width)
    ]


def mesolve(state, hamiltonian, jumps, time):
    def sparse(operator):
        return qutip.Qobj(operator.to_matrix(sparse=True))

    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 100_000}
    start, collapses = qutip.Qobj(DensityMatrix(state).data), [sparse(jump) for jump in jumps]
    result = qutip.mesolve(sparse(hamiltonian), start, [0, time], collapses, options=options)
    return DensityMatrix(result.final_state.full())


def tilted(width):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(0.4 + 0.3 * qubit, 0.5 * qubit, 0, qubit)
    return circuit


def values(state, observables):
    return [state.expectation_value(observable).real for observable in observables]


def agree(result, expected, method):
    assert result.metadata["guarantee"] == ("unbiased" if method == "sample" else "exact")
    assert np.all(abs(result.data.evs - expected) <= 5 * result.data.stds + 1e-7)
    assert np.all(result.data.stds <= 0.004)


@pytest.mark.parametrize("method", ["auto", "exact", "sample"])
@pytest.mark.parametrize("width", [1, 3, 6])
def test_damped_chain(method, width):
    hamiltonian, jumps = chain(width)
    circuit = tilted(width)
    state = mesolve(circuit, hamiltonian, jumps, 0.25)
    circuit.append(LindbladEvolution(hamiltonian, jumps, 0.25), range(width))
    observables = [pauli(width, (letter, [width // 2], 1)) for letter in "XYZ"]
    observables.append(pauli(width, ("Y", [0], -0.5), ("Z", [width - 1], 0.7)))
    result = estimate(circuit, observables, precision=0.004, method=method, seed=1)
    agree(result, values(state, observables), method)


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_among_wide_gates_and_noise_on_shuffled_qubits(method):
    order, (hamiltonian, jumps) = [3, 0, 4, 1, 2], chain(5, 0.7)
    hamiltonian += pauli(5, ("XYZ", [4, 0, 2], 0.5))
    circuit = tilted(5)
    rotation = PauliEvolutionGate(SparsePauliOp("XYZ"), 0.3)
    error = pauli_error([("III", 0.7), ("XZY", 0.2), ("ZZI", 0.1)])
    damping = amplitude_damping_error(0.2)
    placed = [operator.apply_layout(order) for operator in (hamiltonian, *jumps)]
    state = mesolve(circuit, placed[0], placed[1:], 0.15)
    circuit.append(LindbladEvolution(hamiltonian, jumps, 0.15), order)
    for step, qubits in [(rotation, [1, 2, 4]), (error, [0, 1, 2]), (damping, [1])]:
        circuit.append(step, qubits)
        exact = Operator(step.definition) if step is rotation else Kraus(step.to_quantumchannel())
        state = state.evolve(exact, qubits)
    observables = [SparsePauliOp(label) for label in ("IIIXI", "IIZYI", "YIIIZ", "ZIXZI")]
    result = estimate(circuit, observables, precision=0.004, method=method, seed=2)
    agree(result, values(state, observables), method)


def test_collective_jump_and_long_time():
    hamiltonian, jumps = chain(6)
    collective = [sum(jumps[1:], jumps[0]) + pauli(6, ("", [], 0.3j))]
    circuit = tilted(6)
    state = mesolve(circuit, hamiltonian, collective, 2.5)
    circuit.append(LindbladEvolution(hamiltonian, collective, 2.5), range(6))
    observables = [SparsePauliOp(label) for label in ("IIIIIZ", "IXYIII")]
    agree(estimate(circuit, observables), values(state, observables), "auto")


def test_wide_chain_matches_a_window_and_its_error_bars_cover():
    circuit = QuantumCircuit(50)
    circuit.append(LindbladEvolution(*chain(50), 0.3), range(50))
    (exact,) = values(mesolve(QuantumCircuit(7), *chain(7), 0.3), [pauli(7, ("Y", [3], 1))])
    result = estimate(circuit, [pauli(50, ("Y", [25], 1))] * 40, precision=0.02, seed=3)
    scores = (result.data.evs - exact) / result.data.stds
    assert result.metadata["guarantee"] == "unbiased"
    assert abs(scores.mean()) < 5 / np.sqrt(40)
    assert 0.4 < scores.std() < 1.5


def test_a_hopeless_evolution_is_not_reported_as_precise():
    circuit = QuantumCircuit(30)
    circuit.append(LindbladEvolution(*chain(30), 3.0), range(30))
    observable = pauli(30, ("Z", [15], 1))
    assert estimate(circuit, observable, samples=5000, seed=4).data.stds > 1
    with pytest.raises(SimulationCostError):
        estimate(circuit, observable, method="sample", seed=4)


def test_commuting_terms_are_exact_at_any_width():
    dephasing = [pauli(60, ("Z", [q], 0.5)) for q in range(60)]
    circuit = QuantumCircuit(60)
    circuit.h(range(60))
    circuit.append(LindbladEvolution(chain(60, field=0)[0], dephasing, 4.0), range(60))
    result = estimate(circuit, pauli(60, ("X", [30], 1)), precision=0)
    assert result.data.evs == pytest.approx(np.cos(8.0) ** 2 * np.exp(-2.0))


def test_swept_time_and_no_warning_about_noise():
    time, times = Parameter("t"), np.array([0.0, 0.5, 3.0])
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.append(LindbladEvolution(None, chain(1)[1], 2 * time), [0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = estimate(circuit, "Z", depolarizing(x=0.2), values=times[:, None])
    assert result.data.evs == pytest.approx(1 - 1.8 * np.exp(-0.8 * times))
    with pytest.raises(WeylError, match="negative"):
        estimate(circuit, "Z", values=[-1.0])


def test_survives_the_transpiler_and_gives_counts():
    circuit, backend, shots = QuantumCircuit(1), WeylSamplerBackend(), 20_000
    circuit.x(0)
    circuit.append(LindbladEvolution(None, [SparsePauliOp(["X", "Y"], [0.5, 0.5j])], 0.7), [0])
    circuit.measure_all()
    job = backend.run(transpile(circuit, backend), shots=shots, seed_simulator=1)
    assert abs(job.result().get_counts()["1"] / shots - np.exp(-0.7)) < 5 * 0.5 / shots**0.5


def test_behaves_as_an_instruction():
    evolution = LindbladEvolution(SparsePauliOp("X"), [], np.pi / 2)
    assert pickle.loads(pickle.dumps(evolution)) == evolution
    assert evolution != LindbladEvolution(SparsePauliOp("Y"), None, np.pi / 2)
    assert evolution.inverse() == LindbladEvolution(SparsePauliOp("-X"), None, np.pi / 2)
    circuit = QuantumCircuit(1)
    circuit.append(evolution, [0])
    circuit.measure_all()
    assert WeylSamplerBackend().run(circuit, shots=20).result().get_counts() == {"1": 20}


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "time", "message"),
    [
        (SparsePauliOp("X"), [], -0.1, "negative"),
        (SparsePauliOp("X"), [], np.nan, "finite"),
        (SparsePauliOp("X", 1j), [], 1, "not Hermitian"),
        (SparsePauliOp("X", np.nan), [], 1, "not finite"),
        (SparsePauliOp("X"), [SparsePauliOp("XX")], 1, "same number of qubits"),
        (None, None, 1, "needs a Hamiltonian or jump"),
        (SparsePauliOp("XXXXXX"), [], 1, "limit of 5"),
        (None, [SparsePauliOp(["XXXIII", "IIIZZZ"])], 1, "limit of 5"),
        (object(), [], 1, "must be a SparsePauliOp"),
    ],
)
def test_bad_input(hamiltonian, jumps, time, message):
    with pytest.raises(WeylError, match=message):
        LindbladEvolution(hamiltonian, jumps, time)


def test_an_evolution_may_be_renamed():
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(SparsePauliOp("X"), None, 0.3).copy(name="drive"), [0])
    assert estimate(circuit, "Z").data.evs == pytest.approx(np.cos(0.6))
