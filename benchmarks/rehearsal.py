"""The time and peak memory of learning a whole simulated device with ``learn_noise``.

Each case runs in a process of its own, so that the peak is its own too.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RXGate, RZGate, RZZGate, SXGate, XGate
from qiskit.transpiler import Target
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_weyl import LearningPlan, WeylSamplerBackend, WeylWarning


def fez(smoke):
    """Return the calibrated device, and its edges that work."""
    device = FakeFez()
    edges = {tuple(sorted(edge)) for edge, cz in device.target["cz"].items() if cz.error < 1}
    return WeylSamplerBackend.from_backend(device), sorted(edges)[: 2 if smoke else None]


def chain(smoke):
    """Return a chain whose gates all have coherent errors and relaxation, and its edges."""
    width, rng = 3 if smoke else 100, np.random.default_rng(0)
    edges = [(qubit, qubit + 1) for qubit in range(width - 1)]
    noise, lifetimes = aer.NoiseModel(), rng.uniform(100e-6, 300e-6, width)

    def relaxation(qubit, duration):
        return aer.thermal_relaxation_error(lifetimes[qubit], 0.7 * lifetimes[qubit], duration)

    for qubit in range(width):
        for name in ("sx", "x"):
            error = aer.coherent_unitary_error(RXGate(rng.normal(0, 0.01)).to_matrix())
            noise.add_quantum_error(error.compose(relaxation(qubit, 32e-9)), name, [qubit])
        noise.add_readout_error([[0.99, 0.01], [0.03, 0.97]], [qubit])
    for first, second in edges:
        error = aer.coherent_unitary_error(RZZGate(rng.normal(0, 0.03)).to_matrix())
        error = error.compose(relaxation(first, 300e-9).expand(relaxation(second, 300e-9)))
        noise.add_quantum_error(error, "cz", [first, second])
    target = Target(num_qubits=width)
    for gate in (RZGate(Parameter("angle")), SXGate(), XGate(), Measure()):
        target.add_instruction(gate, {(qubit,): None for qubit in range(width)})
    target.add_instruction(CZGate(), dict.fromkeys(edges))
    return WeylSamplerBackend.from_backend(SimpleNamespace(target=target), noise), edges


def ansatz(width, edges):
    circuit = QuantumCircuit(width)
    qubits = sorted({qubit for edge in edges for qubit in edge})
    circuit.sx(qubits)
    circuit.rz(0.3, qubits)
    circuit.sx(qubits)
    for edge in edges:
        circuit.cz(*edge)
    return circuit


def report(stage, started):
    wall, cpu = time.perf_counter() - started[0], time.process_time() - started[1]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"  {stage}: {wall:.0f} s, {cpu:.0f} s of CPU, peak {peak:.2f} GB", flush=True)


def rehearse(device, twirled, options):
    warnings.simplefilter("ignore", WeylWarning)
    backend, edges = DEVICES[device](options.smoke)
    shots, lengths = (20_000, [2, 8]) if options.smoke else (2_000_000, None)
    started = time.perf_counter(), time.process_time()
    circuit = ansatz(backend.num_qubits, edges)
    plan = LearningPlan(backend, circuit, shots, seed=1, lengths=lengths, twirled=twirled)
    print(f"{device}, twirled={twirled}: {plan}", flush=True)
    data = plan.run()
    report("until submitted", started)
    for item in data:
        item.block_for_results()
    report("until sampled", started)
    if not options.no_fit:
        plan.analyze(data)
        report("until fitted", started)


DEVICES = {"fez": fez, "chain": chain}
EXPERIMENTS = {"default": False, "twirled": True}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    parser.add_argument("--device", choices=DEVICES)
    parser.add_argument("--experiment", choices=EXPERIMENTS)
    parser.add_argument("--no-fit", action="store_true", help="stop once the counts are there")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    for device in [options.device] if options.device else DEVICES:
        for name in [options.experiment] if options.experiment else EXPERIMENTS:
            with ProcessPoolExecutor(1, mp_context=context) as pool:
                pool.submit(rehearse, device, EXPERIMENTS[name], options).result()


if __name__ == "__main__":
    main()
