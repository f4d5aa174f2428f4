"""Models and oracles that the tests of the noise package share."""

from types import SimpleNamespace

import numpy as np
from qiskit.quantum_info import PTM, DensityMatrix, SuperOp
from qiskit_aer import AerSimulator

from qiskit_weyl.noise.channels import Channel, SparsePauliChannel, as_dense
from qiskit_weyl.noise.convert.instructions import instruction_channel
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.model import model_from_parts, parts_of
from qiskit_weyl.noise.parts import Layer, NoiseParts, Readout
from qiskit_weyl.noise.placement import NoisePlacer
from qiskit_weyl.noise.relaxation import Relaxation

X, Z, Y = 1, 2, 3


def model_of(**parts):
    return model_from_parts(NoiseParts(**parts))


def layer_of(*gates, crosstalk=True):
    """A layer with a Z error on each qubit, and ZZ between its first and last."""
    qubits = tuple(sorted(qubit for _, qubits in gates for qubit in qubits))
    generators = [((site, Z),) for site in range(len(qubits))]
    if crosstalk:
        generators.append(((0, Z), (len(qubits) - 1, Z)))
    rates = 0.01 * (1 + np.arange(len(generators)))
    return Layer(gates, qubits, SparsePauliChannel(len(qubits), tuple(generators), rates))


def full_model():
    """A model that uses every field of the file format."""
    learned = Channel(
        np.array([[1, 0, 0, 0], [0, 0.98, 0, 0.02], [0.01, 0, 1.001, 0], [0, -0.02, 0, 0.97]]),
        covariance=1e-6 * np.array([[0, 0, 0, 0], [0, 4, 1, 0], [0, 1, 9, -2], [0, 0, -2, 1]]),
        element_stds=0.003 * np.eye(4)[::-1] * [[0], [1], [1], [1]],
        learnable=np.array([True, False, True, False]),
        split="even",
        provenance={"shots": 1000, "by": "Zoë"},
    )
    crosstalk = SparsePauliChannel(
        5,
        (((0, X), (1, Y)), ((1, Z), (2, Z)), ((4, Z),)),
        np.array([0.004, 0.002, -1e-5]),
        covariance=1e-8 * np.array([[4, 1, 0], [1, 1, 0], [0, 0, 9]]),
    )
    mixture = SparsePauliChannel(3, (((0, X), (2, Z)),), np.array([0.02]), "mixture")
    return model_of(
        gates={
            ("sx", (3,)): learned,
            ("measure", None): Channel(np.diag([1, 1, 0.96, 0.96])),
            ("ccx", None): mixture,
        },
        layers=(Layer((("cz", (3, 4)), ("cx", (6, 5))), (3, 4, 5, 6, 9), crosstalk),),
        readout={
            None: np.array([[0.99, 0.01], [0.03, 0.97]]),
            4: Readout(np.array([[0.95, 0.05], [0.08, 0.92]]), np.array([0.001, 0.002])),
        },
        relaxation={3: Relaxation(1e-4, 1.5e-4, 0.01), 4: Relaxation(t2=5e-5)},
        dt=2.5e-10,
        provenance={"device": "Montréal"},
    )


TERMS = (
    Term("cz", (0, 1), "rotation", "ZZ"),
    Term("cz", (0, 1), "pauli", "IX"),
    Term("sx", (0,), "damping", "Z"),
    Term("readout", (0,), "flip", "0"),
    Term("readout", (0,), "flip", "1"),
    Term("preparation", (0,), "flip", "0"),
    Term("preparation", (1,), "flip", "0"),
    None,
)
INFORMATION = 1e6 * (2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1))
COVARIANCE = np.linalg.inv(INFORMATION)


def fitted_model():
    """A model with preparation error and the joint covariance of a fit."""
    return model_of(
        gates={
            ("cz", (0, 1)): Channel(np.diag([1, *[0.99] * 15])),
            ("sx", (0,)): Channel(np.diag([1, *[0.999] * 3])),
        },
        readout={0: np.array([[0.99, 0.01], [0.03, 0.97]])},
        preparation={0: 0.02, 1: 0.0},
        covariances=(JointCovariance(TERMS, INFORMATION),),
    )


def uses_of(circuit):
    return [
        Use(
            "" if instruction_channel(item.operation) else item.label or item.name,
            tuple(circuit.find_bit(qubit).index for qubit in item.qubits),
            duration=(item.params[0], item.operation.unit) if item.name == "delay" else None,
        )
        for item in circuit.data
    ]


def as_ptm(channel) -> PTM:
    return as_dense(channel).to_ptm()


def place_noise(uses, model, num_qubits=None):
    placer = NoisePlacer(parts_of(model))
    sources = placer.sources(uses, num_qubits)
    order = [each if isinstance(each, int) else (each.channel, each.sites) for each in sources]
    return SimpleNamespace(order=order, warnings=placer.warnings())


def placed_state(circuit, model):
    """The state after the circuit, with the noise where ``place_noise`` puts it."""
    uses = uses_of(circuit)
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for entry in place_noise(uses, model).order:
        if not isinstance(entry, int):
            state = state.evolve(SuperOp(as_ptm(entry[0])), list(entry[1]))
        elif uses[entry].name not in ("delay", "barrier"):
            operation = circuit.data[entry].operation
            channel = instruction_channel(operation)
            step = SuperOp(as_ptm(channel) if channel else operation)
            state = state.evolve(step, list(uses[entry].qubits))
    return state.data


def aer_state(circuit, noise_model):
    saved = circuit.copy()
    saved.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=noise_model)
    return np.asarray(simulator.run(saved, shots=1).result().data()["density_matrix"])
