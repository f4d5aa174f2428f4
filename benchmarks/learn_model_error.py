"""Do the model's error bars cover? Learn many devices, and predict each with ``model_error=True``.

Each device is another line of three transmons, with its own ZZ error and kind of gate, and is
learned from 300,000 shots. Our own backend draws the shots, and Aer's density matrix is the truth.
The z-scores should have an RMS between 0.8 and 1.25, and the median bar should be under 0.02.
"""

import numpy as np
from transmons import KICKS, Line, measured_exactly, predicted, rms
from workloads import smoke_requested

from qiskit_weyl import WeylSamplerBackend, learn_noise

GATES = ("cz", "cx", "ecr", "rzz")


def errors_and_bars(line, **options):
    noise = line.noise()
    model = learn_noise(WeylSamplerBackend(noise), line.trotter(0.3), 300_000, line.seed, **options)
    circuits = [line.trotter(kick) for kick in KICKS]
    results = [predicted(circuit, model, line.supports, model_error=True) for circuit in circuits]
    truth = [measured_exactly(circuit, noise, line.supports) for circuit in circuits]
    return np.array([each.evs for each in results]) - truth, [each.stds for each in results]


def report(name, count, *, pauli_only, **options):
    angles = np.random.default_rng(0).uniform(-0.06, 0.06, count)
    gates = GATES[:3] if options else GATES
    lines = [Line(3, k, zz, gates[k % len(gates)], pauli_only) for k, zz in enumerate(angles)]
    errors, bars = np.swapaxes([errors_and_bars(line, **options) for line in lines], 0, 1)
    scores = errors / bars
    print(
        f"{name}, {count} devices: z-scores of RMS {rms(scores):.2f}, "
        f"{np.mean(np.abs(scores) < 2):.1%} within 2, the worst {np.abs(scores).max():.1f}; "
        f"median bar {np.median(bars):.4f}",
        flush=True,
    )


def main():
    count = 2 if smoke_requested(__doc__) else 60
    report("coherent errors and relaxation", count, pauli_only=False)
    report("Pauli noise alone", count, pauli_only=True)
    report("Pauli noise alone, twirled=True", count, pauli_only=True, twirled=True)


if __name__ == "__main__":
    main()
