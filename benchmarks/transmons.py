"""A line of simulated transmons with coherent errors, and a Trotter circuit to predict on it."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZGate, RZZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer

from qiskit_weyl import WeylEstimator, WeylSamplerBackend

KICKS = (0.15, 0.3, 0.6, 1.0)
READOUT = np.array([[0.99, 0.01], [0.03, 0.97]])


class Line(NamedTuple):
    """A device. The two-qubit gate is ``gate``, and with ``"rzz"`` it also has ``rx``."""

    width: int = 4
    seed: int = 1
    zz: float = 0.04
    gate: str = "cz"
    pauli_only: bool = False

    @property
    def pulses(self):
        return ["sx", "x", "rx"] if self.gate == "rzz" else ["sx", "x"]

    def noise(self):
        rng = np.random.default_rng(self.seed)
        model = aer.NoiseModel(basis_gates=["rz", *self.pulses, self.gate])
        lifetimes = rng.uniform(50, 120, self.width)

        def error(depolarizing, qubits, duration, unitary):
            result = aer.depolarizing_error(depolarizing, len(qubits))
            if self.pauli_only:
                return result
            decays = [aer.thermal_relaxation_error(t, 0.8 * t, duration) for t in lifetimes[qubits]]
            result = result.compose(reduce(aer.QuantumError.expand, decays))
            # As Kraus operators, which Aer applies faster than a composition.
            result = result.compose(aer.coherent_unitary_error(unitary))
            return aer.QuantumError(result.to_quantumchannel())

        for qubit in range(self.width):
            turn = RXGate(0.01 * rng.normal()).to_matrix()
            model.add_quantum_error(error(3e-4, [qubit], 0.05, turn), self.pulses, [qubit])
            model.add_readout_error(READOUT, [qubit])
        for first in range(self.width - 1):
            pair = [first, first + 1]
            phases = np.kron(*(RZGate(0.02 * rng.normal()).to_matrix() for _ in pair))
            turn = RZZGate(self.zz).to_matrix() @ phases
            model.add_quantum_error(error(4e-3, pair, 0.15, turn), self.gate, pair)
        return model

    @property
    def bonds(self):
        return [(q, q + 1) for start in (0, 1) for q in range(start, self.width - 1, 2)]

    @property
    def supports(self):
        return [(qubit,) for qubit in range(self.width)] + self.bonds

    def trotter(self, kick, steps=6):
        circuit = QuantumCircuit(self.width)
        for _ in range(steps):
            circuit.rx(kick, range(self.width))
            for bond in self.bonds:
                circuit.rzz(0.7 if self.gate == "rzz" else -0.7, *bond)
        basis = ["rz", *self.pulses, self.gate]
        return transpile(circuit, basis_gates=basis, optimization_level=1)


def measured_exactly(circuit, noise, supports):
    """Return the mean of each string of Z as the device reports it, from Aer's density matrix."""
    run = circuit.copy()
    run.save_probabilities()
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    chances = simulator.run(run, shots=1).result().data()["probabilities"]
    read = {False: np.ones(2), True: READOUT @ [1, -1]}
    qubits = range(circuit.num_qubits)[::-1]
    return np.array([reduce(np.kron, [read[q in s] for q in qubits]) @ chances for s in supports])


def predicted(circuit, model, supports, **options):
    """Return our result for the same strings."""
    terms = [[("Z" * len(sites), sites, 1)] for sites in supports]
    observables = [SparsePauliOp.from_sparse_list(term, circuit.num_qubits) for term in terms]
    estimator = WeylEstimator(WeylSamplerBackend(model), readout=True, **options)
    return estimator.run([(circuit, observables)], precision=0).result()[0].data


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
