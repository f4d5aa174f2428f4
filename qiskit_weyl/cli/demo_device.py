"""The demo's device: a line of qubits with uneven noise, whose values Aer computes."""

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, depolarizing_error, pauli_error

from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.noise.parts import PlacedGate

GateErrors = dict[PlacedGate, QuantumError]


def draw_errors(num_qubits: int, rng: np.random.Generator) -> GateErrors:
    """Return the error after each RY and CX."""
    errors: GateErrors = {}
    for qubit in range(num_qubits):
        errors["ry", (qubit,)] = depolarizing_error(rng.uniform(1e-3, 4e-3), 1)
    for qubit in range(num_qubits - 1):
        chances = dict(zip(("IZ", "ZI", "XI", "XX", "YZ"), rng.uniform(1e-3, 8e-3, 5), strict=True))
        chances["II"] = 1 - sum(chances.values())
        errors["cx", (qubit, qubit + 1)] = pauli_error(list(chances.items()))
    return errors


def aer_model(errors: GateErrors) -> NoiseModel:
    """Return the errors as Aer's noise model, with readout error."""
    model = NoiseModel()
    for (name, qubits), error in errors.items():
        model.add_quantum_error(error, name, qubits)
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
    return model


def aer_energy(errors: GateErrors, circuit: QuantumCircuit, hamiltonian: SparsePauliOp) -> float:
    """Return the exact energy, from Aer's density matrix on the light cone of each term."""
    gates = list(instructions_as_written(circuit))
    cones = []
    for letters, support, coefficient in hamiltonian.to_sparse_list():
        place, kept = {qubit: k for k, qubit in enumerate(support)}, []
        for name, qubits, _, instruction in reversed(gates):
            if any(qubit in place for qubit in qubits):
                sites = [place.setdefault(qubit, len(place)) for qubit in qubits]
                kept += [(errors[name, qubits], sites), (instruction.operation, sites)]
        cone = QuantumCircuit(len(place))
        for operation, sites in reversed(kept):
            cone.append(operation, sites)
        term = SparsePauliOp(letters[::-1], coefficient)
        cone.save_expectation_value(term, range(len(support)))
        cones.append(cone)
    result = AerSimulator(method="density_matrix").run(cones, shots=1).result()
    return float(sum(result.data(k)["expectation_value"] for k in range(len(cones))))
