"""Simulated devices whose noise is known, built from Qiskit and Aer alone."""

import numpy as np
from qiskit.quantum_info import PTM, Clifford, Pauli, SuperOp, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error


def random_pauli_error(num_qubits, total, seed):
    labels = pauli_basis(num_qubits).to_labels()
    weights = total * np.random.default_rng(seed).dirichlet(np.full(len(labels) - 1, 0.5))
    return pauli_error(list(zip(labels, [1 - total, *weights], strict=True)))


def aer_device(errors, readout=(0.02, 0.05)):
    """Return a simulator with each error after the gate of its name, or of its (name, qubits)."""
    model = NoiseModel()
    for key, error in errors.items():
        if isinstance(key, str):
            model.add_all_qubit_quantum_error(error, key)
        else:
            model.add_quantum_error(error, *key)
    up, down = readout
    if up or down:
        model.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(noise_model=model, max_parallel_threads=1)


def true_element(channel, output, input):
    labels = pauli_basis(len(output)).to_labels()
    return PTM(SuperOp(channel)).data[labels.index(output), labels.index(input)].real


def true_fidelity(error, label):
    return true_element(error.to_quantumchannel(), label, label)


def partner(gate, label):
    """Return the Pauli that a Clifford gate turns into this one."""
    return Pauli(label).evolve(Clifford(gate), frame="h").to_label().lstrip("-")


def table(data, name):
    assert not data.errors()
    return data.analysis_results(name, dataframe=True)


def by_pauli(data, name="fidelity"):
    rows = table(data, name)
    return dict(zip(rows.pauli, rows.value, strict=True))


def z_score(value, truth):
    return abs(value.nominal_value - truth) / value.std_dev
