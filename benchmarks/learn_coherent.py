"""Learn transmons with coherent errors from 2e6 shots, and predict untwirled Trotter circuits.

Aer is the device, and its density matrix the truth. The model is learned from the circuit at one
kick, and predicts every Z and neighbouring ZZ at four, with readout error. Each seed is another
device and another experiment. The target is an RMS error of 0.004, and 0.006 for larger circuits.
"""

import numpy as np
from qiskit_aer import AerSimulator
from transmons import KICKS, Line, measured_exactly, predicted, rms
from workloads import smoke_requested

from qiskit_weyl import learn_noise

CASES = {
    "4 qubits, 6 steps": (Line(), 6),
    "the other sign of ZZ": (Line(zz=-0.04), 6),
    "6 qubits, 10 steps": (Line(6), 10),
    "CX": (Line(gate="cx"), 6),
    "ECR": (Line(gate="ecr"), 6),
    "fractional RZZ and RX": (Line(gate="rzz"), 6),
    "Pauli noise alone": (Line(pauli_only=True), 6),
}


def errors(line, steps, shots, **options):
    noise = line.noise()
    device = AerSimulator(noise_model=noise)
    model = learn_noise(device, line.trotter(0.3, steps), shots, line.seed, **options)
    circuits = [line.trotter(kick, steps) for kick in KICKS]
    truth = [measured_exactly(circuit, noise, line.supports) for circuit in circuits]
    return np.array([predicted(circuit, model, line.supports).evs for circuit in circuits]) - truth


def report(name, line, steps, seeds, shots, **options):
    found = np.array([errors(line._replace(seed=s), steps, shots, **options) for s in seeds])
    print(
        f"{name}: RMS error {rms(found):.4f}; {max(map(rms, found)):.4f} for the worst seed; "
        f"{np.abs(found).max():.4f} for the worst value",
        flush=True,
    )


def main():
    if smoke_requested(__doc__):
        report("2 qubits", Line(2), 2, [1], 100_000, lengths=[8])
        return
    for name, case in CASES.items():
        report(name, *case, range(1, 6), 2_000_000)
    for name in ("4 qubits, 6 steps", "Pauli noise alone"):
        report(f"{name}, twirled=True", *CASES[name], range(1, 6), 2_000_000, twirled=True)


if __name__ == "__main__":
    main()
