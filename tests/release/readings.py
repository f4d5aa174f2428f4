"""What stored objects give through the public interface, as JSON data.

The stored values were made by these functions. So add keys to them, and change none.
"""

import hashlib
import json
import warnings
from collections.abc import Mapping
from itertools import product

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData

import qiskit_weyl as weyl
from qiskit_weyl import qudit

WIDTH = 4
OBSERVABLES = ["IIIZ", "IIZZ", "IXYI", "ZIIX", "YZXZ"]
QUDIT_OBSERVABLE = [(np.diag([0.0, 1, 2]), [0]), (np.diag([1.0, 0, -0.5]), [1])]


def plain(value):
    """Return arrays, complex numbers and numbers with error bars as lists."""
    if hasattr(value, "std_dev"):
        return [float(value.nominal_value), float(value.std_dev)]
    if hasattr(value, "toarray"):
        return plain(value.toarray())
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, SparsePauliOp):
        return plain(sorted(value.to_list()))
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def attributes(value, names):
    return {name: plain(getattr(value, name)) for name in names.split()}


def probe_circuit():
    """Meets the noise of every gate, layer, label, delay and reset of the stored models."""
    circuit = QuantumCircuit(WIDTH)
    for qubit in range(WIDTH):
        circuit.ry(0.4 + 0.3 * qubit, qubit)
    circuit.reset(3)
    circuit.sx(range(WIDTH))
    circuit.barrier()
    circuit.cz([0, 2], [1, 3])
    circuit.barrier()
    circuit.t(0)
    circuit.append(XGate(label="echo"), [1])
    circuit.delay(2, 0, unit="us")
    circuit.delay(3, 1, unit="us")
    circuit.barrier()
    circuit.cx(1, 2)
    circuit.barrier()
    circuit.cx(0, 1)
    circuit.ccx(0, 1, 2)
    circuit.barrier()
    circuit.cz(0, 1)
    for qubit in range(WIDTH):
        circuit.rx(0.9 - 0.4 * qubit, qubit)
    return circuit


def expectations(estimator, circuit=None, observables=OBSERVABLES):
    with warnings.catch_warnings():
        # Each model leaves some of the circuit's gates without noise.
        warnings.simplefilter("ignore", weyl.WeylWarning)
        pub = probe_circuit() if circuit is None else circuit, observables
        return plain(estimator.run([pub], precision=0).result()[0].data.evs)


def read_channel(channel):
    width = channel.num_qubits
    labels = ["".join(letters) for letters in product("IXYZ", repeat=width)][:: 1 + 6 * (width > 2)]
    found = attributes(channel, "num_qubits covariance provenance")
    found["fidelities"] = {label: plain(channel.fidelity(label)) for label in labels}
    if hasattr(channel, "generators"):
        found |= attributes(channel, "generators weights form")
        found["terms"] = plain(channel.to_sparse_list())
        found["marginal"] = plain(channel.marginal([width - 1, 0]).matrix.diagonal())
    else:
        found |= attributes(channel, "matrix element_stds learnable split is_pauli infidelity")
        found["ptm"] = plain(channel.to_ptm().data.real)
        found["element"] = plain(channel.element("Z" * width, "I" * width))
        found["error_probabilities"] = plain(channel.error_probabilities())
    return found


def read_layer(layer):
    return attributes(layer, "gates qubits") | {"channel": read_channel(layer.channel)}


def read_model(model):
    backend = weyl.WeylSamplerBackend(model)
    return {
        **attributes(model, "gates provenance"),
        "channels": {str(gate): read_channel(model.channel(*gate)) for gate in model.gates},
        "layers": [read_layer(layer) for layer in model.layers],
        "readout": [plain(model.readout_error(qubit)) for qubit in range(WIDTH)],
        "values": expectations(weyl.WeylEstimator(backend)),
        "measured values": expectations(weyl.WeylEstimator(backend, readout=True)),
    }


def digest(circuits):
    """Return a hash of the gates and metadata that does not depend on Qiskit's version."""
    listed = [
        [
            circuit.metadata,
            [
                [
                    item.name,
                    item.label,
                    [f"{float(angle):.9f}" for angle in item.params],
                    [circuit.find_bit(bit).index for bit in (*item.qubits, *item.clbits)],
                ]
                for item in circuit.data
            ],
        ]
        for circuit in circuits
    ]
    return hashlib.sha256(json.dumps(plain(listed), sort_keys=True).encode()).hexdigest()


def read_experiment(experiment):
    circuits = experiment.circuits()
    options = "lengths num_samples seed elements locality reference insertion"
    return {
        "physical_qubits": plain(experiment.physical_qubits),
        "options": attributes(experiment.experiment_options, options),
        "num_circuits": len(circuits),
        "circuits": digest(circuits),
    }


def read_analysis(analysis):
    return attributes(analysis.options, "split form details plot")


def read_results(data):
    """Return the table of results, by each row's name and the columns that tell rows apart."""
    columns = "name", "gate", "qubits", "pauli", "basis", "output", "input", "component"
    found = {}
    for row in data.analysis_results(dataframe=True).to_dict("records"):
        parts = (plain(row.get(column)) for column in columns)
        key = " ".join(str(part) for part in parts if isinstance(part, str | list))
        found[key] = {"value": plain(row["value"]), "quality": row["quality"]}
    return found


def read_fidelities(model):
    """Return every fidelity of a learned model, with its standard error."""
    found = {}
    for name, qubits in model.gates:
        channel = model.channel(name, qubits)
        for label in map("".join, product("IXYZ", repeat=len(qubits))):
            found[f"{name} {qubits} {label}"] = plain(channel.fidelity(label))
    return found


def data_from_counts(raw):
    """Return experiment data that hold nothing but counts and metadata."""
    data = ExperimentData()
    data.metadata.update(raw["metadata"])
    data.add_data(raw["data"])
    return data


def read_plan(plan):
    experiments = [read_experiment(experiment) for experiment in plan.experiments]
    return attributes(plan, "num_circuits shots total_shots") | {"experiments": experiments}


def read_negativity(report):
    return {
        **attributes(report, "log10_gatewise log10_bound log10_bound_upper path_seconds"),
        "costliest": [attributes(g, "name qubits position log10_cost") for g in report.costliest],
        "samples": report.samples(0.1, 0.05),
        "seconds": report.seconds(0.1, 0.05),
    }


def read_evolution(evolution):
    circuit = QuantumCircuit(evolution.num_qubits)
    circuit.h(0)
    circuit.append(evolution, circuit.qubits)
    values = expectations(weyl.WeylEstimator(), circuit, ["IX", "ZI", "YZ"])
    return attributes(evolution, "name label hamiltonian jumps time") | {"values": values}


def read_evolution_circuit(circuit):
    return expectations(weyl.WeylEstimator(), circuit.assign_parameters([0.7]), ["IX", "ZI", "YZ"])


def read_estimator(estimator):
    return {"precision": estimator.default_precision, "values": expectations(estimator)}


def read_backend(backend):
    options = attributes(backend.options, "shots seed_simulator memory")
    values = expectations(weyl.WeylEstimator(backend))
    return {"name": backend.name, "options": options, "values": values}


def read_gradient(gradient):
    circuit = weyl.maxcut_ansatz(two_vertices(), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", weyl.WeylWarning)
        job = gradient.run([circuit], ["ZX"], [np.linspace(0.3, 0.8, circuit.num_parameters)])
        return plain(job.result().gradients)


def two_vertices():
    return rustworkx.generators.path_graph(2)


def read_qudit_circuit(circuit):
    instructions = [
        attributes(item, "name qudits kraus negative")
        if hasattr(item, "kraus")
        else attributes(item, "name qudits hamiltonian jumps time")
        for item in circuit.instructions
    ]
    wider = qudit.QuditCircuit(2).fourier(0).t(0).fourier(0).extend(circuit)
    value = plain(qudit.estimate(wider, QUDIT_OBSERVABLE, precision=0).value)
    return attributes(circuit, "num_qudits dim") | {"instructions": instructions, "value": value}


def read_decay(decay):
    names = "value std modulus modulus_std phase phase_std good lengths means errors squared_moduli"
    return attributes(decay, names)


def read_learned_channel(channel):
    return {
        **attributes(channel, "num_qudits dim form weights stds"),
        "decays": {str(string): read_decay(decay) for string, decay in channel.decays.items()},
        "value": read_qudit_circuit(channel.to_circuit())["value"],
    }


def read_device(device):
    """The device's generator is stored too, so its counts are fixed."""
    return plain(device([qudit.QuditCircuit(1).fourier(0).fourier(0)], 500))


#: How to read each pickle, by the part of its name before any hyphen.
READERS = {
    "model": read_model,
    "channel": read_channel,
    "layer": read_layer,
    "negativity": read_negativity,
    "validation": lambda report: attributes(
        report, "observables predicted measured stds tolerance rms model_error conclusive holds"
    ),
    "evolution": read_evolution,
    "evolution_circuit": read_evolution_circuit,
    "estimator": read_estimator,
    "estimator_result": lambda result: attributes(result.data, "evs stds") | plain(result.metadata),
    "gradient": read_gradient,
    "backend": read_backend,
    "provider": lambda provider: read_backend(provider.get_backend()),
    "experiment": read_experiment,
    "experiment_config": lambda config: read_experiment(config.experiment()),
    "analysis": read_analysis,
    "plan": read_plan,
    "errors": lambda errors: [[type(error).__name__, str(error)] for error in errors],
    "huge_count": lambda count: [str(count), count.bit_length()],
    "qudit_circuit": read_qudit_circuit,
    "qudit_estimate": lambda found: attributes(found, "value std guarantee samples basis picture"),
    "qudit_negativity": lambda found: read_negativity(found) | attributes(found, "basis picture"),
    "decay": read_decay,
    "learned_channel": read_learned_channel,
    "schedule": lambda found: attributes(
        found, "lengths max_length num_samples shots noisy_twirls"
    ),
    "device": read_device,
}


def read_unpickled(name, value):
    return READERS[name.partition("-")[0]](value)
