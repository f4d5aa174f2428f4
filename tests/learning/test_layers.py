"""Layers of simultaneous gates, and their crosstalk."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import TGate
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import PauliLindbladError, depolarizing_error, pauli_error

from qiskit_weyl import WeylNoiseModel, WeylRBExperiment, WeylSamplerBackend, WeylWarning
from qiskit_weyl.learning.design.covering import covering_bases
from tests.learning.devices import aer_device, random_pauli_error, table, true_fidelity, z_score

SHORT = {"lengths": [4, 16], "num_samples": 6, "seed": 1}


def cz_layer(width):
    layer = QuantumCircuit(width)
    layer.cz(range(0, width - 1, 2), range(1, width, 2))
    return layer


def line(width):
    return [(qubit, qubit + 1) for qubit in range(width - 1)]


def analysed_on_aer(experiment, errors, shots, **options):
    """Aer has no layer noise, so the error goes into the circuits, after each layer's last gate."""
    circuits, last = [], experiment.num_qubits // 2 * 2 - 1
    for circuit in experiment.circuits():
        circuits.append(circuit.copy_empty_like())
        for instruction in circuit.data:
            circuits[-1].append(instruction)
            if instruction.name == "cz" and circuit.find_bit(instruction.qubits[1]).index == last:
                for error, qubits in errors:
                    circuits[-1].append(error, qubits)
    job = aer_device({}).run(circuits, shots=shots, method="density_matrix", seed_simulator=1)
    data = experiment._initialize_experiment_data()
    data.add_data(job.result())
    return experiment.analysis.run(data, plot=False, **options).block_for_results()


def check_crosstalk(data, planted, limit):
    rows = table(data, "crosstalk")
    rates = dict(zip(zip(rows.pauli, rows.qubits, strict=True), rows.value, strict=True))
    assert set(rows.quality) == {"good"}
    assert all(z_score(rate, planted.get(term, 0)) < 5 for term, rate in rates.items())
    assert all(rates[term].std_dev < limit for term in planted)


def test_crosstalk_on_six_qubits_of_aer():
    rates = {
        ("XZ", (1, 2)): 0.004,
        ("YY", (3, 4)): 0.003,
        ("ZZ", (0, 1)): 0.005,
        ("X", (5,)): 0.002,
    }
    errors = [
        (PauliLindbladError([label], [rate]), qubits) for (label, qubits), rate in rates.items()
    ]
    experiment = WeylRBExperiment(cz_layer(6), range(6), locality=line(6), **SHORT)
    data = analysed_on_aer(experiment, errors, 1000)
    check_crosstalk(data, dict(list(rates.items())[:2]), 3e-4)
    summary = table(data, "layer_fit").value.iloc[0]
    assert (summary["parameters"], summary["rank"], summary["gauge"]) == (63, 57, 6)
    assert summary["unidentifiable"] == [] and summary["stability"] > 0
    model = WeylNoiseModel.from_experiments(data)
    # IIZZII anticommutes with the first two generators.
    assert z_score(model.layers[0].channel.fidelity("IIZZII"), np.exp(-0.014)) < 5
    assert z_score(model.channel("cz", (2, 3)).fidelity("ZZ"), np.exp(-0.014)) < 5


def test_the_additive_form_with_an_idle_qubit():
    error = pauli_error([("III", 0.9), ("ZXI", 0.04), ("YZI", 0.02), ("IXX", 0.04)])
    experiment = WeylRBExperiment(
        cz_layer(3), range(3), locality=line(3), **{**SHORT, "lengths": [2, 8]}
    )
    data = analysed_on_aer(experiment, [(error, range(3))], 5000, form="mixture")
    check_crosstalk(data, {("ZX", (1, 2)): 0.04, ("YZ", (1, 2)): 0.02}, 1e-3)
    assert WeylNoiseModel.from_experiments(data).layers[0].channel.form == "mixture"


def test_a_wide_layer_needs_no_more_circuits_than_a_narrow_one():
    width = 70
    terms = [("ZX", [65, 66], 0.005), ("ZZ", [0, 1], 0.01), ("X", [69], 0.004)]
    noise = PauliLindbladMap.from_sparse_list(terms, width)
    backend = WeylSamplerBackend(WeylNoiseModel.from_pauli_lindblad_map(noise, cz_layer(width)))
    options = {"lengths": [12], "num_samples": 4, "seed": 1}
    wide, narrow = (
        WeylRBExperiment(cz_layer(n), range(n), locality=line(n), **options) for n in (width, 4)
    )
    data = wide.run(backend, shots=300).block_for_results()
    assert len(data.data()) == len(narrow.circuits())
    check_crosstalk(data, {("XZ", (65, 66)): 0.005}, 5e-4)
    assert len(table(data, "fidelity")) == 15 * width // 2


def test_a_layer_can_mix_clifford_and_other_gates():
    layer = QuantumCircuit(3)
    layer.cx(2, 0)
    layer.append(TGate(), [1])
    errors = {"cx": random_pauli_error(2, 0.03, 1), "t": random_pauli_error(1, 0.02, 2)}
    data = WeylRBExperiment(layer, [4, 2, 0], **SHORT).run(aer_device(errors), shots=1000)
    model = WeylNoiseModel.from_experiments(data)
    for name, qubits, labels in [("cx", (0, 4), ["IZ", "XI", "YY"]), ("t", (2,), "XYZ")]:
        for label in labels:
            value = model.channel(name, qubits).fidelity(label)
            assert z_score(value, true_fidelity(errors[name], label)) < 5
            assert value.std_dev < 0.005


@pytest.mark.parametrize("locality", ["gates", line(4)], ids=["gates", "crosstalk"])
def test_a_dead_gate_costs_only_its_own_part(locality):
    errors = {("cz", (0, 1)): depolarizing_error(1, 2), ("cz", (2, 3)): depolarizing_error(0.02, 2)}
    experiment = WeylRBExperiment(cz_layer(4), range(4), locality=locality, **SHORT)
    with pytest.warns(WeylWarning, match=r"decays of cz\(0, 1\) had no signal"):
        data = experiment.run(aer_device(errors), shots=1000).block_for_results()
    rows = table(data, "fidelity")
    for qubits, quality, truth in [((0, 1), "bad", 0), ((2, 3), "good", 0.98)]:
        own = rows[rows.qubits == qubits]
        assert set(own.quality) == {quality}
        assert all(z_score(value, truth) < 5 for value in own.value)
    model = WeylNoiseModel.from_experiments(data)
    assert model.channel("cz", (0, 1)).provenance["quality"] == "bad"
    for layer in model.layers:
        assert z_score(layer.channel.fidelity("ZZII"), 0.98) < 5


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sets(st.integers(0, 8), min_size=1, max_size=3), min_size=1, max_size=12))
def test_every_hyperedge_sees_every_basis(edges):
    rows = covering_bases([tuple(edge) for edge in edges], 9)
    for edge in edges:
        assert len({tuple(row) for row in rows[:, list(edge)]}) == 3 ** len(edge)


def test_the_number_of_bases_follows_the_locality():
    assert len(covering_bases(list(CouplingMap.from_heavy_hex(7).get_edges()), 115)) == 9
    assert len(covering_bases(list(combinations(range(20), 2)), 20)) < 30


@pytest.mark.parametrize(("locality", "open_directions"), [(line(3), False), (3, True)])
def test_what_cannot_be_identified_is_reported(locality, open_directions):
    layer = QuantumCircuit(3)
    layer.ecr(0, 1)
    experiment = WeylRBExperiment(
        layer, range(3), locality=locality, lengths=[2], num_samples=2, seed=1
    )
    data = experiment.run(aer_device({})).block_for_results()
    # With errors on all three qubits, the gate's own gauge freedom recurs beside the idle qubit.
    assert bool(table(data, "layer_fit").value.iloc[0]["unidentifiable"]) == open_directions
    assert table(data, "crosstalk").learnable.all() != open_directions
