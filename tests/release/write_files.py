"""Pin a release: write the files that users keep, and the values that they give.

With the release installed, run this once from the root of the repository:

    python -m tests.release.write_files tests/release/data/COMMIT

The tests beside this script open every such folder. Never write an existing one again.
"""

import argparse
import gzip
import json
import pickle
import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, CZGate, RXGate, RZZGate, SXGate, TGate
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_experiments.framework import ExperimentData, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_weyl as weyl
from qiskit_weyl import qudit
from tests.release import interface, readings
from tests.release.stored import decode, read

LIBRARIES = "qiskit", "qiskit-aer", "qiskit-experiments", "numpy", "scipy"
SHORT = {"lengths": [4, 16], "num_samples": 6, "seed": 11}


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = data.encode() if isinstance(data, str) else data
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    return path


def write_values(folder, values):
    write(folder.with_suffix(".values.json.gz"), json.dumps(values, allow_nan=False))


def aer_noise():
    """An error of each of Aer's kinds."""
    noise = aer.NoiseModel()
    paulis = aer.pauli_error([("II", 0.97), ("XI", 0.015), ("ZY", 0.01), ("IZ", 0.005)])
    noise.add_all_qubit_quantum_error(paulis, "cz")
    noise.add_quantum_error(aer.depolarizing_error(0.04, 2), "cz", [2, 3])
    noise.add_quantum_error(aer.PauliLindbladError(["XZ", "IY"], [0.01, 0.02]), "cx", [1, 2])
    noise.add_all_qubit_quantum_error(aer.PauliError(["III", "XYZ"], [0.95, 0.05]), "ccx")
    noise.add_all_qubit_quantum_error(aer.amplitude_damping_error(0.03), "ry")
    noise.add_quantum_error(aer.coherent_unitary_error(RXGate(0.1).to_matrix()), "echo", [1])
    noise.add_all_qubit_quantum_error(aer.pauli_error([("I", 0.98), ("X", 0.02)]), "reset")
    noise.add_quantum_error(aer.pauli_error([("I", 0.99), ("X", 0.01)]), "measure", [0])
    noise.add_quantum_error(aer.phase_damping_error(0.05), "delay", [1])
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.03, 0.97]])
    noise.add_readout_error([[0.96, 0.04], [0.07, 0.93]], [1])
    return noise


def device():
    noise = aer.NoiseModel()
    paulis = aer.pauli_error([("II", 0.97), ("XI", 0.015), ("ZY", 0.01), ("IZ", 0.005)])
    damping = aer.amplitude_damping_error(0.02).tensor(aer.amplitude_damping_error(0.01))
    noise.add_all_qubit_quantum_error(paulis.compose(damping), ["cz", "cx", "rzz"])
    rotation = aer.coherent_unitary_error(RXGate(0.04).to_matrix())
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(0.02, 1).compose(rotation), "t")
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(0.01, 1), ["ry", "echo"])
    noise.add_all_qubit_readout_error([[0.98, 0.02], [0.05, 0.95]])
    return AerSimulator(noise_model=noise, seed_simulator=5, max_parallel_threads=1)


def described_model():
    """A model with every field of the file format."""
    dense = {
        "form": "transfer_matrix",
        "num_qubits": 1,
        "fidelities": {"I": 1, "X": 0.97, "Y": 0.96, "Z": 0.98},
        "elements": [["Z", "I", 0.005], ["X", "Y", -0.01]],
        "covariance": [["X", "X", 4e-6], ["Y", "Y", 9e-6], ["Z", "Z", 1e-6], ["X", "Y", -2e-6]],
        "element_stds": [["Z", "I", 0.001], ["X", "Y", 0.002]],
        "unlearnable": ["Y", "Z"],
        "split": "even",
        "provenance": {"source": "example", "lengths": [2, 4]},
    }
    lindblad = {
        "form": "lindblad",
        "num_qubits": 4,
        "terms": [["XY", [0, 1], 0.004], ["ZZ", [1, 2], 0.02], ["Y", [3], -1e-4]],
        "covariance": [[0, 0, 1e-6], [1, 1, 4e-6], [2, 2, 1e-8], [0, 1, 5e-7]],
        "provenance": {"note": "µs, χ²"},
    }
    mixture = {
        "form": "mixture",
        "num_qubits": 3,
        "terms": [["XZ", [0, 2], 0.03], ["Y", [1], 0.01]],
    }
    description = {
        "format": "qiskit-weyl-noise-model",
        "version": 1,
        "gates": [
            {"name": "sx", "qubits": None, "channel": dense},
            {"name": "ccx", "qubits": [0, 1, 2], "channel": mixture | {"form": "lindblad"}},
        ],
        "layers": [
            {
                "gates": [{"name": "cz", "qubits": [0, 1]}, {"name": "cz", "qubits": [3, 2]}],
                "qubits": [0, 1, 2, 3],
                "channel": lindblad,
            },
            {"gates": [{"name": "cx", "qubits": [1, 2]}], "qubits": [2, 0, 1], "channel": mixture},
        ],
        "readout": [
            {"qubit": None, "prob_meas1_prep0": 0.01, "prob_meas0_prep1": 0.03},
            {"qubit": 2, "prob_meas1_prep0": 0.02, "prob_meas0_prep1": 0.06, "stds": [1e-3, 2e-3]},
        ],
        "relaxation": [
            {"qubit": 0, "t1": 5e-5, "t2": 7e-5, "excited_population": 0.1},
            {"qubit": 1, "t1": None, "t2": 4e-5},
            {"qubit": 2, "t1": None, "t2": None},
        ],
        "dt": 2.5e-10,
        "provenance": {"source": "example", "nested": {"list": [1, None, True]}},
    }
    with tempfile.TemporaryDirectory() as folder:
        return weyl.WeylNoiseModel.load(write(Path(folder, "model.json"), json.dumps(description)))


def experiments():
    layer = QuantumCircuit(3, name="layer")
    layer.cz(0, 1)
    found = {
        "clifford": weyl.WeylRBExperiment(CZGate(), (0, 1), **SHORT),
        "non_clifford": weyl.WeylRBExperiment(TGate(), (0,), **SHORT),
        "non_clifford_pair": weyl.WeylRBExperiment(RZZGate(0.6), (1, 0), **SHORT),
        "elements": weyl.WeylRBExperiment(SXGate(label="echo"), (1,), elements="all", **SHORT),
        "entangling": weyl.WeylRBExperiment(
            CXGate(), (1, 2), insertion="entangling", reference=False, **SHORT
        ),
        "crosstalk": weyl.WeylRBExperiment(layer, (0, 1, 2), locality=[(1, 2)], **SHORT),
    }
    for experiment in found.values():
        experiment.analysis.set_options(plot=False, details=False)
    found["clifford"].analysis.set_options(details=None)
    found["entangling"].analysis.set_options(split="even")
    found["crosstalk"].analysis.set_options(form="mixture", details=True)
    return found


def small_circuit():
    circuit = QuantumCircuit(2)
    circuit.ry(0.4, [0, 1])
    circuit.cx(0, 1)
    return circuit


def encode(path, value):
    return write(path, json.dumps(value, cls=ExperimentEncoder))


def write_experiments(folder):
    """Store experiments in each documented way, and return the learned models."""
    values, learned = {"data": {}, "counts": {}, "configs": {}}, {}
    for name, experiment in experiments().items():
        data = experiment.run(device(), shots=400).block_for_results()
        learned[name] = weyl.WeylNoiseModel.from_experiments(data)
        design = readings.read_experiment(experiment)
        analysis = readings.read_analysis(experiment.analysis)
        table = readings.read_results(data)

        parts = [experiment, experiment.config(), experiment.analysis, experiment.analysis.config()]
        encode(folder / "configs" / f"{name}.json.gz", parts)
        values["configs"][name] = {"experiment": design, "analysis": analysis}

        counts = [
            {key: item[key] for key in ("counts", "metadata", "shots")} for item in data.data()
        ]
        own = {k: v for k, v in data.metadata.items() if k.startswith(("weyl_", "physical_"))}
        raw = json.dumps({"metadata": own, "data": counts})
        write(folder / "counts" / f"{name}.json.gz", raw)
        fidelities = readings.read_fidelities(learned[name])
        values["counts"][name] = {"analysis": analysis, "results": table, "fidelities": fidelities}

        if name in ("clifford", "non_clifford"):
            loaded = decode(encode(folder / "data" / f"{name}.json.gz", data))
            values["data"][name] = values["counts"][name] | {
                "experiment": design,
                "stored results": readings.read_results(loaded),
            }

    plan = weyl.LearningPlan(device(), small_circuit(), 150_000, seed=3, lengths=[4, 16])
    data = [item.block_for_results() for item in plan.run()]
    encode(folder / "plans" / "plan.json.gz", data)
    learned["plan"] = model = plan.analyze(data)
    values["plans"] = {
        "plan": {
            "experiments": readings.read_plan(plan)["experiments"],
            "fidelities": readings.read_fidelities(model),
            "readout": [model.readout_error(qubit).tolist() for qubit in range(2)],
            "provenance": model.provenance,
        }
    }
    for kind, found in values.items():
        write_values(folder / kind, found)
    return learned


def write_models(folder, learned):
    noise = PauliLindbladMap.from_list([("IIXY", 0.004), ("IZZI", 0.02), ("XIII", 0.01)])
    layer = weyl.WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (0, 1)), ("cz", (2, 3))])
    models = {
        "noiseless": weyl.WeylNoiseModel(),
        "gates": weyl.WeylNoiseModel.from_aer(aer_noise()),
        "layers": layer,
        "damping": weyl.WeylNoiseModel.from_backend(FakeManilaV2()),
        "every_field": described_model(),
        "learned_gates": learned["clifford"].merge(learned["non_clifford"], learned["elements"]),
        "learned_layer": learned["crosstalk"],
        "learned_plan": learned["plan"],
    }
    folder.mkdir()
    for name, model in models.items():
        model.save(path := folder / f"{name}.json")
        if path.stat().st_size > 10_000:
            write(folder / f"{name}.json.gz", path.read_bytes())
            path.unlink()
    write_values(folder, {name: readings.read_model(model) for name, model in models.items()})


def qudit_objects():
    lower = np.diag(np.sqrt([1, 2]), k=1)
    circuit = qudit.QuditCircuit(2).fourier(1).t(1).sum(1, 0).depolarize(0.1, 0).weyl(1, 2, 1)
    circuit.lindblad([(np.kron(lower, lower.T) + np.kron(lower.T, lower), [0, 1])], time=0.2)
    circuit.lindblad(None, [(0.3 * lower, [0])], 0.5, label="loss")
    noise = qudit.QuditCircuit(1).weyl_channel({(0, 1): 0.04, (1, 0): 0.01}, 0)
    readout = [[0.95, 0.04, 0.01], [0.08, 0.90, 0.02], [0.03, 0.12, 0.85]]
    simulated = qudit.SimulatedDevice({"fourier": noise}, readout=readout, seed=1)
    schedule = qudit.Schedule(lengths=[0, 2, 8], num_samples=3, shots=300)
    gate = qudit.QuditCircuit(1).fourier(0)
    channel = qudit.learn_channel(gate, simulated, schedule=schedule, seed=2)
    return {
        "qudit_circuit": circuit.extend(channel.to_circuit(), [1]),
        "qudit_estimate": qudit.estimate(circuit, readings.QUDIT_OBSERVABLE, samples=500, seed=1),
        "qudit_negativity": qudit.negativity(circuit, readings.QUDIT_OBSERVABLE),
        "learned_channel": channel,
        "decay": next(iter(channel.decays.values())),
        "schedule": schedule,
        "device": simulated,
    }


def write_pickles(folder, learned):
    model = described_model().merge(learned["non_clifford"])
    estimator = weyl.WeylEstimator(weyl.WeylSamplerBackend(model), readout=True, seed=4)
    # Use fills caches, some of which are pickled.
    readings.read_model(model)
    result = estimator.run([(readings.probe_circuit(), readings.OBSERVABLES)]).result()[0]
    backend = weyl.WeylSamplerBackend(model)
    backend.set_options(shots=77)
    hamiltonian = SparsePauliOp(["ZZ", "XI"], [1, 0.5])
    jumps = [SparsePauliOp(["IX", "IY"], [0.25, 0.25j])]
    evolving = QuantumCircuit(2)
    evolving.h(0)
    evolving.append(weyl.LindbladEvolution(hamiltonian, jumps, Parameter("t")), [0, 1])
    report = weyl.negativity(readings.probe_circuit(), "IXYZ", model)
    used = weyl.WeylNoiseModel.from_aer(aer_noise())
    used.channel("cz", (2, 3))
    calibrated = weyl.WeylNoiseModel.from_backend(FakeManilaV2())
    calibrated.channel("cx", (0, 1))
    experiment = experiments()["crosstalk"]
    experiment.circuits()

    own = {
        "model-every_field": model,
        "model-noiseless": weyl.WeylNoiseModel(),
        "model-learned": learned["plan"],
        "model-from_backend": calibrated,
        "channel-dense": learned["clifford"].channel("cz", (0, 1)),
        "channel-sparse": model.layers[0].channel,
        "layer": model.layers[1],
        "negativity": report,
        "huge_count": replace(report, log10_bound=400.0).samples(),
        "validation": weyl.validate_model(learned["plan"], device(), small_circuit(), seed=1),
        "provider": weyl.WeylProvider(model),
        "errors": [weyl.WeylError("a"), weyl.SimulationCostError("b"), weyl.WeylWarning("c")],
        "backend": backend,
        "estimator": estimator,
        "estimator_result": result,
        "gradient": weyl.WeylEstimatorGradient(estimator, 0),
        "evolution": weyl.LindbladEvolution(hamiltonian, jumps, 0.3, label="drive"),
        "analysis": experiment.analysis,
        **qudit_objects(),
    }
    # Qiskit's circuits do not unpickle in all of its versions, so these are kept apart.
    with_circuits = {
        "model-from_aer": used,
        "evolution_circuit": evolving,
        "experiment": experiment,
        "experiment_config": experiment.config(),
        "plan": weyl.LearningPlan(
            weyl.WeylSamplerBackend(), small_circuit(), 50_000, seed=3, lengths=[4]
        ),
    }
    for kind, objects in ("pickles", own), ("circuit_pickles", with_circuits):
        values = {}
        for name, value in objects.items():
            path = write(folder / kind / f"{name}.pickle.gz", pickle.dumps(value, protocol=4))
            values[name] = readings.read_unpickled(name, pickle.loads(read(path)))
        write_values(folder / kind, values)


def write_controls(folder):
    """Store Qiskit's objects alone, to tell its own changes of format from faults here."""
    circuit = small_circuit()
    circuit.rz(Parameter("t"), 0)
    data = ExperimentData()
    data.add_data({"counts": {"0": 1}})
    data.add_analysis_results(name="value", value=1.0)
    encode(folder / "circuit.json.gz", circuit)
    encode(folder / "data.json.gz", [circuit, data])
    objects = circuit, aer_noise(), AerSimulator().target
    write(folder / "circuits.pickle.gz", pickle.dumps(objects, protocol=4))


def main():
    parser = argparse.ArgumentParser(description="Write the files that pin a release.")
    parser.add_argument("folder", type=Path, help="a new folder, named after the release's commit")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True)
    versions = {name: version(name) for name in LIBRARIES}
    write(folder / "versions.json", json.dumps(versions, indent=1) + "\n")
    learned = write_experiments(folder)
    write_controls(folder / "controls")
    write_models(folder / "models", learned)
    write_pickles(folder, learned)
    for part in (interface.names, interface.result_keys, interface.options, interface.commands):
        lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in part().items()]
        write(folder / "interface" / f"{part.__name__}.json", "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
