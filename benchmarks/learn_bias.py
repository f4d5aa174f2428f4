"""The bias of an energy on 20 qubits of a calibrated device, learned with ``lengths=[16]``.

The energy is the sum of ZZ over the edges, after a shallow ansatz with small angles. Three cases
tell the causes apart: the twirled experiment on the device, the same on a copy of the device whose
channels are twirled already, and the default experiment on the device. Each also prints the
z-scores of its seeds, with the error bars of ``model_error=True``.
"""

import warnings
from dataclasses import replace

import numpy as np
from learn_whole_device import ansatz, energy
from rehearsal import fez
from transmons import rms
from workloads import smoke_requested

from qiskit_weyl import Channel, WeylSamplerBackend, WeylWarning, learn_noise
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.model import model_from_parts, parts_of


def without_damping(device, width):
    parts = parts_of(device.noise_model)
    used = (key for key in parts.gates if max(key[1]) < width)
    gates = {key: Channel(np.diag(as_dense(parts.gates[key]).matrix.diagonal())) for key in used}
    return WeylSamplerBackend.from_backend(device, model_from_parts(replace(parts, gates=gates)))


def main():
    width, seeds = (3, 2) if smoke_requested(__doc__) else (20, 12)
    warnings.simplefilter("ignore", WeylWarning)
    device, edges = fez(False)
    edges = [edge for edge in edges if max(edge) < width]
    circuit = ansatz(device.num_qubits, edges, np.random.default_rng(1))
    for name, backend, twirled in [
        ("twirled=True", device, True),
        ("twirled=True, on the device's Pauli twirl", without_damping(device, width), True),
        ("default", device, False),
    ]:
        options = {"lengths": [16], "twirled": twirled}
        models = [learn_noise(backend, circuit, 200_000, s, **options) for s in range(seeds)]
        truth = energy(circuit, backend.noise_model, edges).evs
        found = [energy(circuit, model, edges, model_error=True) for model in models]
        errors, bars = np.array([(each.evs - truth, each.stds) for each in found]).T
        scores = errors / bars
        print(
            f"{name}: energy {truth:.3f}, bias {errors.mean():+.4f} ± "
            f"{errors.std(ddof=1) / np.sqrt(seeds):.4f}; median bar {np.median(bars):.4f}\n"
            f"  z-scores of mean {scores.mean():+.2f} and RMS {rms(scores):.2f}:",
            *(f"{score:+.1f}" for score in scores),
            flush=True,
        )


if __name__ == "__main__":
    main()
