"""Find planted crosstalk in a wide layer of CZ gates, and time the experiment's two halves.

The targets for 100 qubits: circuits built in 10 s and analysed in 10 s, within 2 GB, with every
planted term found. The simulator's time is not ours, and is shown apart.
"""

import argparse
import resource
import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import NoiseModel, ReadoutError

from qiskit_weyl import WeylNoiseModel, WeylRBExperiment, WeylSamplerBackend

FOUND = 5  # standard errors


def noisy_device(layer, rng):
    width = layer.num_qubits
    terms = [
        (pauli, [qubit, qubit + 1], rng.uniform(2e-4, 1e-3))
        for qubit in range(0, width, 2)
        for pauli in ("ZZ", "XX", "ZI", "IZ")
    ]
    planted = {
        ("".join(rng.choice(list("XYZ"), 2)), (qubit, qubit + 1)): rng.uniform(5e-4, 2e-3)
        for qubit in range(1, width - 1, 8)
    }
    # A sparse list gives its letters in the order of its qubits; a label, in reverse.
    terms += [(label[::-1], list(qubits), rate) for (label, qubits), rate in planted.items()]
    readout = NoiseModel()
    readout.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
    noise = PauliLindbladMap.from_sparse_list(terms, width)
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, layer).merge(readout)
    return WeylSamplerBackend(model), planted


def timed(what, work):
    start, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{what}: {wall:.1f} s ({cpu:.1f} s of CPU), peak memory so far {peak:.0f} MB", flush=True
    )
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="6 qubits, short sequences")
    parser.add_argument("--shots", type=int, default=200)
    args = parser.parse_args()
    width = 6 if args.smoke else 100
    layer = QuantumCircuit(width)
    layer.cz(range(0, width, 2), range(1, width, 2))
    backend, planted = noisy_device(layer, np.random.default_rng(0))
    experiment = WeylRBExperiment(
        layer,
        range(width),
        backend,
        lengths=[8, 48] if args.smoke else None,
        locality=[(qubit, qubit + 1) for qubit in range(width - 1)],
        seed=0,
    )
    count = timed("build", lambda: len(experiment.circuits()))
    print(f"{count} circuits of {args.shots} shots on {width} qubits")
    data = timed(
        "build again and simulate",
        lambda: experiment.run(analysis=None, shots=args.shots).block_for_results(),
    )
    data = timed("analyse", lambda: experiment.analysis.run(data).block_for_results())

    rows = data.analysis_results("crosstalk", dataframe=True)
    rates = zip(zip(rows.pauli, rows.qubits, strict=True), rows.value, strict=True)
    rates = {term: rate for term, rate in rates if rate.n > FOUND * rate.s}
    scores = [abs(rate.n - planted.get(term, 0)) / rate.s for term, rate in rates.items()]
    print(f"found {len(rates.keys() & planted.keys())} of {len(planted)} planted terms")
    absent = 9 * (width // 2 - 1) - len(planted)
    print(f"found {len(rates.keys() - planted.keys())} of {absent} absent terms")
    print(f"the worst rate is {max(scores):.1f} standard errors from the truth")
    fit = data.analysis_results("layer_fit", dataframe=True).iloc[0]
    print(fit.value, f"quality {fit.quality}")


if __name__ == "__main__":
    main()
