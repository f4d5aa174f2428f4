"""Learn four transmons with coherent crosstalk from 2e6 shots, and predict Trotter circuits.

Every layer of CZ gates also turns the other bonds by a ZZ rotation, and gives them a ZZ or an XX
error with the probability 1e-3. Aer is the device, and its density matrix the truth.
"""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from transmons import KICKS, Line, measured_exactly, predicted, rms
from workloads import smoke_requested

from qiskit_weyl import learn_noise

BASIS = ["rz", "sx", "x", "cz"]


class CoupledDevice(AerSimulator):
    """Runs each circuit with crosstalk after every layer. Barriers end the layers."""

    def __init__(self, line, angle):
        noise = line.noise()
        for letters in ("ZZ", "XX"):
            error = pauli_error([(letters, 1e-3), ("II", 1 - 1e-3)])
            noise.add_all_qubit_quantum_error(error, letters)
        target = Target.from_configuration([*BASIS, "measure"], line.width, CouplingMap(line.bonds))
        super().__init__(target=target, noise_model=noise)
        # Aer runs only the gates of its target, which must not offer the crosstalk's RZZ.
        self.unrestricted = AerSimulator(noise_model=noise)
        self.turns = {b: RZZGate(angle, label="XX" if b[0] % 2 else "ZZ") for b in line.bonds}

    def disturbed(self, circuit):
        result, gates = circuit.copy_empty_like(), set()
        for instruction in circuit.data:
            if instruction.name == "barrier" and gates:
                for bond in sorted(self.turns.keys() - gates):
                    result._append(
                        CircuitInstruction(self.turns[bond], [result.qubits[q] for q in bond])
                    )
                gates = set()
            elif instruction.name == "cz":
                gates.add(tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits))
            result._append(instruction)
        return result

    def run(self, circuits, **options):
        return self.unrestricted.run([self.disturbed(circuit) for circuit in circuits], **options)


def trotter(line, kick):
    circuit = QuantumCircuit(line.width)
    for _ in range(6):
        circuit.rx(kick, range(line.width))
        for start in (0, 1):
            bonds = [bond for bond in line.bonds if bond[0] % 2 == start]
            controls, targets = map(list, zip(*bonds, strict=True))
            for angle in (-0.7, 0):
                circuit.h(targets)
                circuit.barrier()
                circuit.cz(controls, targets)
                circuit.barrier()
                circuit.h(targets)
                circuit.rz(angle, targets)
    return transpile(circuit, basis_gates=BASIS, optimization_level=1)


def errors_and_bars(line, angle, shots, **options):
    device = CoupledDevice(line, angle)
    model = learn_noise(device, trotter(line, 0.3), shots, line.seed, **options)
    circuits, noise = [trotter(line, kick) for kick in KICKS], device.options.noise_model
    results = [predicted(circuit, model, line.supports, model_error=True) for circuit in circuits]
    truth = [measured_exactly(device.disturbed(each), noise, line.supports) for each in circuits]
    return np.array([each.evs for each in results]) - truth, [each.stds for each in results]


def main():
    smoke = smoke_requested(__doc__)
    shots, lengths = (100_000, [6]) if smoke else (2_000_000, None)
    for angle in (0.02,) if smoke else (0.02, -0.04):
        runs = [
            errors_and_bars(Line(4, seed), angle, shots, locality="coupling", lengths=lengths)
            for seed in range(1, 2 if smoke else 4)
        ]
        errors, bars = np.swapaxes(runs, 0, 1)
        print(
            f"ZZ crosstalk of {angle}: RMS error {rms(errors):.4f}; {max(map(rms, errors)):.4f} "
            f"for the worst seed; z-scores of RMS {rms(errors / bars):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
