"""In a merge, the later model wins for each gate."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, PauliLindbladMap, SuperOp
from qiskit_aer import noise as aer

from qiskit_weyl import WeylError, WeylEstimator, WeylNoiseModel, WeylSamplerBackend, WeylWarning
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel
from qiskit_weyl.noise.parts import Layer
from tests.noise.examples import X, Z, layer_of, model_of, placed_state

A, B, C = ("cz", (0, 1)), ("cz", (2, 3)), ("cz", (4, 5))
# With qubit 0 rightmost: errors within A, within B, across both, and on the idle qubit 4.
WITHIN_A = [("IIIIX", 0.05), ("IIIYZ", 0.02)]
REST = [("IXIII", 0.03), ("IIZYI", 0.04), ("YIIII", 0.06)]
DAMPING = aer.amplitude_damping_error(0.2).tensor(aer.depolarizing_error(0.1, 1))


def layer_model(terms, gates):
    return WeylNoiseModel.from_pauli_lindblad_map(PauliLindbladMap.from_list(terms), gates)


def aer_model(error, qubits):
    noise = aer.NoiseModel()
    if qubits is None:
        noise.add_all_qubit_quantum_error(error, "cz")
    else:
        noise.add_quantum_error(error, "cz", qubits)
    return noise


def depolarizing(fidelity):
    return Channel(np.diag([1, *[fidelity] * 15]))


def probe(*pairs):
    circuit = QuantumCircuit(5)
    for qubit in range(5):
        circuit.u(0.4 + qubit, 0.7, 0, qubit)
    for pair in pairs:
        circuit.cz(*pair)
    return circuit


def evolved(state, terms):
    for label, rate in terms:
        flip = -np.expm1(-2 * rate) / 2
        error = aer.pauli_error([(label.strip("I"), flip), ("I" * len(label.strip("I")), 1 - flip)])
        qubits = [qubit for qubit, letter in enumerate(reversed(label)) if letter != "I"]
        state = state.evolve(SuperOp(error), qubits)
    return state.data


@pytest.mark.parametrize("qubits", [(0, 1), None])
def test_a_later_gate_beats_an_older_layer(qubits):
    old = layer_model([("IX", 0.05)], [A])
    model = old.merge(aer_model(aer.depolarizing_error(0.01, 2), qubits))
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    result = WeylEstimator(WeylSamplerBackend(model)).run([(circuit, "IZ")]).result()
    assert result[0].data.evs == pytest.approx(0.99)
    assert model.layers == ()


@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_the_rest_of_the_layer_stays(pair):
    model = layer_model(WITHIN_A + REST, [A, B]).merge(aer_model(DAMPING, pair))
    circuit = probe(pair, (2, 3))
    expected = evolved(DensityMatrix(circuit).evolve(SuperOp(DAMPING), pair), REST)
    np.testing.assert_allclose(placed_state(circuit, model), expected, atol=1e-12)
    # The later model says nothing of the other spelling, which keeps its noise.
    circuit = probe(pair[::-1], (2, 3))
    expected = evolved(DensityMatrix(circuit), WITHIN_A + REST)
    np.testing.assert_allclose(placed_state(circuit, model), expected, atol=1e-12)
    alone = DensityMatrix(probe(pair)).evolve(SuperOp(DAMPING), pair)
    np.testing.assert_allclose(placed_state(probe(pair), model), alone.data, atol=1e-12)


def test_a_layer_can_lose_all_its_gates_and_keep_its_crosstalk():
    model = layer_model(WITHIN_A + REST, [A, B]).merge(aer_model(DAMPING, None))
    circuit = probe((1, 0), (2, 3))
    state = DensityMatrix(circuit).evolve(SuperOp(DAMPING), (1, 0)).evolve(SuperOp(DAMPING), (2, 3))
    np.testing.assert_allclose(placed_state(circuit, model), evolved(state, REST[1:]), atol=1e-12)
    with pytest.warns(WeylWarning, match="crosstalk is left out"):
        model.to_aer()


def test_a_later_layer_within_an_older_one_wins():
    model = layer_model(WITHIN_A + REST, [A, B]).merge(layer_model([("ZX", 0.1)], [A]))
    circuit = probe((0, 1), (2, 3))
    expected = evolved(DensityMatrix(circuit), [("IIIZX", 0.1), *REST])
    np.testing.assert_allclose(placed_state(circuit, model), expected, atol=1e-12)


def test_layers_that_only_overlap_both_stay_and_the_latest_gives_the_marginal():
    first, second = model_of(layers=(layer_of(A, B),)), model_of(layers=(layer_of(B, C),))
    assert first.merge(second).layers == first.layers + second.layers
    assert first.merge(second).channel(*B) == second.channel(*B) != first.channel(*B)
    assert first.merge(second, first).channel(*B) == first.channel(*B)


def test_a_later_layer_or_all_qubit_channel_beats_an_older_gate():
    old = model_of(gates={A: depolarizing(0.9), ("cz", (1, 0)): depolarizing(0.8)})
    for later in (layer_model(WITHIN_A, [A]), model_of(gates={("cz", None): depolarizing(0.7)})):
        for pair in ((0, 1), (1, 0)):
            assert old.merge(later).channel("cz", pair) == later.channel("cz", pair)
            assert later.merge(old).channel("cz", pair) == old.channel("cz", pair)


def test_a_later_readout_on_all_qubits_wins():
    one, everywhere = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[1, 0], [0.05, 0.95]])
    old, later = (
        model_of(readout={0: one}, preparation={0: 0.1}),
        model_of(readout={None: everywhere}),
    )
    assert old.merge(later) == later
    np.testing.assert_allclose(later.merge(old).readout_error(0), one)


def test_the_terms_that_stay_keep_their_covariance():
    covariance = 1e-8 * np.array([[4, 1, 2], [1, 5, 3], [2, 3, 9]])
    generators = ((2, Z),), ((0, X),), ((1, Z), (2, X))
    channel = SparsePauliChannel(4, generators, np.full(3, 0.01), covariance=covariance)
    old = model_of(layers=(Layer((A, B), (0, 1, 2, 3), channel),))
    (layer,) = old.merge(model_of(gates={A: depolarizing(0.9)})).layers
    assert layer.own_noise == (A,)
    np.testing.assert_array_equal(layer.channel.covariance.toarray(), covariance[::2, ::2])
    with pytest.raises(WeylError, match="own_noise"):
        Layer((A, B), (0, 1, 2, 3), channel, (C,))


def test_a_layer_with_no_error_left_keeps_its_other_gates_perfect():
    old = layer_model([("IIIX", 0.05)], [A, B])
    model = old.merge(aer_model(aer.depolarizing_error(0.01, 2), (0, 1)))
    circuit = QuantumCircuit(4)
    circuit.cz([0, 2], [1, 3])
    result = WeylEstimator(WeylSamplerBackend(model)).run([(circuit, ["IIIZ", "ZIII"])]).result()
    np.testing.assert_allclose(result[0].data.evs, [0.99, 1])
