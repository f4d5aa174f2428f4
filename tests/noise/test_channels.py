import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import PTM, Kraus, PauliLindbladMap, QubitSparsePauli, SuperOp
from qiskit.quantum_info import random_quantum_channel as random_channel
from qiskit_aer.noise import PauliLindbladError, pauli_error

from qiskit_weyl import WeylError, WeylWarning
from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel
from qiskit_weyl.noise.convert.instructions import error_channel, instruction_channel
from tests.noise.examples import X, Z, full_model

terms = st.lists(st.tuples(st.text("IXYZ", min_size=4, max_size=4), st.floats(0, 0.2)), max_size=8)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(terms, st.permutations(range(4)))
def test_lindblad_fidelities_and_marginals_match_qiskit(terms, order):
    reference = PauliLindbladMap.from_list(terms, num_qubits=4)
    channel = SparsePauliChannel.from_pauli_lindblad_map(reference)
    marginal = channel.marginal(order[:2])
    for label in pauli_labels(2):
        pauli = QubitSparsePauli((label[::-1], order[:2]), num_qubits=4)
        expected = pytest.approx(reference.pauli_fidelity(pauli))
        assert marginal.fidelity(label).n == expected
        assert channel.fidelity(pauli.to_pauli().to_label()).n == expected
        assert channel.to_pauli_lindblad_map().pauli_fidelity(pauli) == expected


def test_mixture_matches_aer():
    error = pauli_error([("III", 0.7), ("XIZ", 0.2), ("IYY", 0.1)])
    channel = error_channel(error)
    assert channel.form == "mixture"
    assert channel.marginal([0, 1, 2]).to_ptm() == PTM(error.to_quantumchannel())
    probabilities = channel.marginal([2, 0]).error_probabilities()
    assert probabilities["ZX"].n == pytest.approx(0.2)
    assert probabilities["YI"].n == pytest.approx(0.1)


def test_a_phase_of_an_aer_generator_is_dropped():
    channel = error_channel(PauliLindbladError(["-XIZ", "IYI", "XIZ"], [0.1, 0.2, 0.3]))
    assert channel.to_sparse_list() == [("ZX", [0, 2], 0.4), ("Y", [1], 0.2)]


@pytest.mark.parametrize("form", [Kraus, SuperOp])
def test_any_channel_matches_qiskit(form):
    reference = random_channel(4, seed=3)
    channel = instruction_channel(form(reference).to_instruction())
    assert channel.to_ptm() == PTM(reference)
    assert not channel.is_pauli
    assert channel.element("IY", "XZ").n == pytest.approx(PTM(reference).data[2, 7].real)


@pytest.mark.filterwarnings("error")
def test_error_bars_are_correlated_and_exact_values_have_none():
    learned = full_model().channel("sx", (3,))
    assert (learned.fidelity("X") - learned.fidelity("Z")).s ** 2 == pytest.approx(11e-6)
    assert sum(learned.error_probabilities().values()).s < 1e-12
    assert learned.element("Z", "X").s == 0.003
    assert full_model().channel("measure").fidelity("Z").s == 0


def test_error_bars_of_rates_reach_fidelities_and_marginals():
    channel = full_model().layers[0].channel
    expected = 2 * np.exp(-2 * 0.006) * np.sqrt(7e-8)
    assert channel.fidelity("IIIXI").s == pytest.approx(expected)
    assert channel.marginal([1]).fidelity("X").s == pytest.approx(expected)


def test_error_bars_of_a_mixtures_probabilities_reach_fidelities_and_marginals():
    weights, covariance = [0.02, 0.05], 1e-6 * np.array([[4, -1], [-1, 9]])
    errors = ((0, X),), ((0, X), (1, Z))
    channel = SparsePauliChannel(2, errors, weights, "mixture", covariance=covariance)
    # The fidelity of IZ is 1 − 2 (p₁ + p₂), and that of XZ is 1 − 2 p₁.
    assert channel.fidelity("IZ").s == pytest.approx(2 * np.sqrt(11e-6))
    assert channel.fidelity("XZ").s == pytest.approx(2 * 0.002)
    assert channel.marginal([0, 1]).error_probabilities()["ZX"].s == pytest.approx(0.003)


def test_values_are_frozen_and_pickle():
    model = full_model()
    for channel in (model.channel("sx", (3,)), model.layers[0].channel):
        channel.fidelity("X" * channel.num_qubits)
        copy = pickle.loads(pickle.dumps(channel))
        assert copy == channel
        assert hash(copy) == hash(channel)
    with pytest.raises(ValueError, match="read-only"):
        copy.weights[0] = 1


def test_dense_channel_gives_its_rates():
    reference = PauliLindbladMap.from_list([("XY", 0.01), ("IZ", 0.02)])
    dense = SparsePauliChannel.from_pauli_lindblad_map(reference).marginal([0, 1])
    found = {(a, *b): rate for a, b, rate in dense.to_pauli_lindblad_map().to_sparse_list()}
    assert found == pytest.approx({("YX", 0, 1): 0.01, ("Z", 0): 0.02})


def test_negative_rates_are_clipped_with_a_warning():
    with pytest.warns(WeylWarning, match="1 negative rates were clipped"):
        assert full_model().layers[0].channel.to_pauli_lindblad_map().rates.min() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Channel(np.eye(3)), "4\\^n rows"),
        (lambda: Channel(0.9 * np.eye(4)), "preserve the trace"),
        (lambda: Channel(np.diag([1, np.nan, 1, 1])), "finite"),
        (lambda: Channel(np.eye(4)).fidelity("XX"), "1 letters"),
        (lambda: Channel(np.eye(4), provenance={"a": object()}), "plain JSON"),
        (lambda: SparsePauliChannel(2, (((2, X),),), [0.1]), "sites below 2"),
        (lambda: SparsePauliChannel(2, (((0, X), (0, Z)),), [0.1]), "distinct"),
        (lambda: SparsePauliChannel(9, (), []).marginal(range(6)), "1 to 5"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(WeylError, match=message):
        build()
