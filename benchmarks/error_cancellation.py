"""The bias of each export of a learned model, and the runtime's error cancellation with it.

For the bias, the device is a line with sparse Pauli noise, so that most true rates are zero and
many learned ones are negative. For the cancellation it is three transmons on Aer, with coherent
errors and relaxation.
"""

import time
import warnings
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauli, Statevector
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.executor_estimator import Estimator
from transmons import Line, rms
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylNoiseModel, WeylSamplerBackend, WeylWarning, learn_noise
from qiskit_weyl.noise.channels import as_lindblad
from qiskit_weyl.noise.model import model_from_parts, parts_of

WIDTH = 5
LAYER = [("cz", (0, 1)), ("cz", (2, 3))]
CZ_RATES = {"ZZ": 2e-3, "IZ": 1.5e-3, "ZI": 1e-3, "IX": 5e-4, "YI": 5e-4}
BEYOND_GATES = [("ZZ", [1, 2], 1e-3), ("Z", [4], 1e-3)]
SINGLES = ["I" * (WIDTH - 1 - q) + p + "I" * q for q in range(WIDTH) for p in "XYZ"]


def pauli_device(*, crosstalk):
    """Return a simulated device, and the true noise of its layer."""
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(4e-4, 1), ["sx", "x"])
    noise.add_all_qubit_quantum_error(
        aer.PauliLindbladError(list(CZ_RATES), list(CZ_RATES.values())), "cz"
    )
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.03, 0.97]])
    model = WeylNoiseModel.from_aer(noise)
    terms = [(p[::-1], pair, rate) for _, pair in LAYER for p, rate in CZ_RATES.items()]
    truth = PauliLindbladMap.from_sparse_list(terms + BEYOND_GATES * crosstalk, WIDTH)
    if crosstalk:
        model = model.merge(WeylNoiseModel.from_pauli_lindblad_map(truth, LAYER))
    gates, line = ["rz", "sx", "x", "cz", "measure"], CouplingMap.from_line(WIDTH)
    device = AerSimulator(target=Target.from_configuration(gates, WIDTH, line))
    return WeylSamplerBackend.from_backend(device, model), truth


def learned(device, shots, seed, *, crosstalk, twirled):
    circuit = QuantumCircuit(WIDTH)
    circuit.sx(range(WIDTH))
    for _, pair in LAYER:
        circuit.cz(*pair)
    locality = [(1, 2), (3, 4)] if crosstalk else "gates"
    return learn_noise(device, circuit, shots, seed, locality=locality, twirled=twirled)


def without_covariance(model, *, keep_stds):
    """Return the model as a file with standard errors only, or with none, would give it."""

    def cut(channel):
        variances = channel.covariance is not None and keep_stds
        covariance = np.diag(channel.covariance.diagonal()) if variances else None
        return replace(channel, covariance=covariance)

    parts = parts_of(model)
    layers = tuple(replace(each, channel=cut(each.channel), local=()) for each in parts.layers)
    gates = {gate: cut(channel) for gate, channel in parts.gates.items()}
    return model_from_parts(replace(parts, gates=gates, layers=layers, covariances=()))


def decay_rates(noise):
    """Return the decay of each one-qubit Pauli over two layers, which is free of the gauge."""
    layer = QuantumCircuit(WIDTH)
    for _, pair in LAYER:
        layer.cz(*pair)
    orbits = [(Pauli(label), Pauli(label).evolve(layer)) for label in SINGLES]
    fidelities = [[noise.pauli_fidelity(QubitSparsePauli(p)) for p in orbit] for orbit in orbits]
    return -np.log(fidelities).sum(axis=1)


def error_sum(model):
    return sum(model.channel(*gate).infidelity for gate in LAYER)


def decay_in_counts(model, seed):
    """Return the decay of each qubit's X over 20 layers in counts, over that in the estimator."""
    model = model_from_parts(replace(parts_of(model), readout={}, preparation={}))
    circuit = QuantumCircuit(WIDTH)
    circuit.h(range(WIDTH))
    for _, pair in LAYER * 20:
        circuit.cz(*pair)
    circuit.h(range(WIDTH))
    backend, labels = WeylSamplerBackend(model), [label for label in SINGLES if "Z" in label]
    exact = WeylEstimator(backend).run([(circuit, labels)], precision=0).result()[0].data.evs
    run = backend.run(circuit.measure_all(inplace=False), shots=10**6, seed_simulator=seed)
    counts = run.result().get_counts()
    signs = np.array([[1 - 2 * int(bit) for bit in bits[::-1]] for bits in counts])
    return np.log(list(counts.values()) @ signs / 10**6).sum() / np.log(exact).sum()


def ratios(model, truth, seed):
    """Return each figure of one model. Those of the bias are 1 where there is none."""
    channels = [each.channel for each in model.layers] or [model.channel(*g) for g in LAYER]
    rates = np.concatenate([as_lindblad(channel).weights for channel in channels])
    exported = model.to_pauli_lindblad_map(LAYER, num_qubits=WIDTH)
    found, true = decay_rates(exported), decay_rates(truth)
    true_model = WeylNoiseModel.from_pauli_lindblad_map(truth, LAYER)
    figures = {
        "clipped one by one": rates.clip(0).sum() / truth.rates.sum(),
        "map": exported.rates.sum() / truth.rates.sum(),
        "one-qubit decays": found.sum() / true.sum(),
        "their RMS error": rms(found - true) / true.mean(),
        "Aer": error_sum(WeylNoiseModel.from_aer(model.to_aer())) / error_sum(true_model),
        "counts": decay_in_counts(model, seed),
    }
    for name, keep in (("map from stds", True), ("map from no error bars", False)):
        bare = without_covariance(model, keep_stds=keep).to_pauli_lindblad_map(LAYER)
        figures[name] = bare.rates.sum() / truth.rates.sum()
    return figures


def report_bias(shots, seeds):
    print("Exported noise over the true one; for counts, over what the estimator predicts.")
    for crosstalk in (False, True):
        device, truth = pauli_device(crosstalk=crosstalk)
        for twirled in (True, False):
            options = {"crosstalk": crosstalk, "twirled": twirled}
            runs = [ratios(learned(device, shots, s, **options), truth, s) for s in range(seeds)]
            print(options)
            for name in runs[0]:
                values = [run[name] for run in runs]
                error = np.std(values, ddof=1) / np.sqrt(seeds)
                print(f"  {name:24}{np.mean(values):.3f} ± {error:.3f}", flush=True)


def mitigated(device, pub, model, randomizations, seed):
    """Return the runtime's result with error cancellation, or with twirls alone for no model."""
    estimator = Estimator(device)
    options = estimator.options
    options.twirling.enable_gates = True
    options.twirling.num_randomizations = randomizations
    options.twirling.shots_per_randomization = 64
    options.simulator.seed_simulator = seed
    # Otherwise a local run adds the model's noise to the device's own.
    options.simulator.layer_noise_model = []
    if model is not None:
        options.resilience.pec_mitigation = True
        boxes = estimator.find_unique_layers([pub])
        options.resilience.layer_noise_model = model.to_layer_noise_model(boxes)
    return estimator.run([pub]).result()[0].data


def report_cancellation(shots, seeds, randomizations):
    line = Line(3)
    circuit, labels = line.trotter(0.15, steps=4), ["ZZZ"]
    ideal = Statevector(circuit).expectation_value(Pauli(labels[0])).real
    noise = line.noise()
    device = AerSimulator(method="density_matrix", noise_model=noise, max_parallel_threads=1)
    print("The runtime's value over the noiseless one, and the RMS of its z-scores.")
    for name, twirled in (("no cancellation", None), ("default", False), ("twirled=True", True)):
        runs = []
        for seed in range(seeds):
            model = None
            if twirled is not None:
                model = learn_noise(
                    WeylSamplerBackend(noise), circuit, shots, seed, twirled=twirled
                )
            data = mitigated(device, (circuit, labels), model, randomizations, seed)
            runs.append([data.evs[0] / ideal, data.stds[0] / ideal])
        values, stds = np.transpose(runs)
        print(
            f"  {name:24}{values.mean():.3f} ± {rms(stds) / np.sqrt(seeds):.3f}, "
            f"z {rms((values - 1) / stds):.1f}",
            flush=True,
        )


def main():
    smoke, start = smoke_requested(__doc__), time.process_time()
    warnings.simplefilter("ignore", WeylWarning)
    report_bias(*((100_000, 2) if smoke else (300_000, 4)))
    report_cancellation(*((100_000, 1, 200) if smoke else (1_000_000, 3, 3000)))
    print(f"{time.process_time() - start:.0f} s of CPU")


if __name__ == "__main__":
    main()
