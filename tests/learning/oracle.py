"""Counts for an experiment from dense transfer matrices, a hundred times faster than from Aer.

The statistical tests need hundreds of runs. This takes the experiment's sequences, but all its
matrices from Qiskit; the tests on Aer show that the circuits are these sequences.
"""

from functools import cache, reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator

from qiskit_weyl.learning.design.cliffords import NAMED_GATES, decompose
from qiskit_weyl.learning.design.sequences import draw
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit


def word_operator(word):
    circuit = QuantumCircuit(1)
    for gate in word:
        circuit.append(gate, [0])
    return Operator(circuit)


@cache
def clifford_matrices(width):
    singles = [PTM(word_operator(word)).data.real for word in decompose(NAMED_GATES)]
    return np.array(singles if width == 1 else [np.kron(b, a) for b in singles for a in singles])


def apply_cliffords(numbers, states):
    """Apply a row of one-qubit Cliffords to each state, two qubits at a time."""
    for low in range(0, numbers.shape[1], 2):
        pair = numbers[:, low : low + 2]
        matrices = clifford_matrices(pair.shape[1])[pair @ 24 ** np.arange(pair.shape[1])]
        parts = states.reshape(len(states), -1, matrices.shape[1], 4**low)
        states = (matrices[:, None] @ parts).reshape(states.shape)
    return states


def synthesize(
    experiment, channel, shots, seed, *, readout=(0.02, 0.05), preparation=0.0, twirl=0.0
):
    """Return the data of an experiment on a few qubits whose noisy operation is ``channel``.

    Each qubit is depolarized with the probability ``twirl`` after every random Pauli.
    """
    rng, design, width = np.random.default_rng(seed), experiment._design(), experiment.num_qubits
    sequences = draw(design, experiment._sequences(), rng)
    noisy = PTM(channel).data.real
    flips = np.broadcast_to(preparation, width)[::-1]
    start = reduce(np.kron, [np.array([1, 0, 0, 1 - 2 * flip]) for flip in flips])
    survival = reduce(np.kron, [np.array([1, *[1 - twirl] * 3])] * width)
    up, down = readout
    effects = np.array([[1 - up, down], [up, 1 - down]]) @ [[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]
    effects = reduce(np.kron, [effects] * width)
    groups, data = {}, []
    for sequence in sequences:
        bare = design.settings[sequence.setting].kind == "reference"
        groups.setdefault((sequence.length, bare), []).append(sequence)
    for (length, bare), group in groups.items():
        layers = np.stack([sequence.cliffords(design) for sequence in group], axis=1)
        states = np.tile(start, (len(group), 1))
        for k, layer in enumerate(layers):
            states = states if bare or not 0 < k <= length else states @ noisy.T
            states = apply_cliffords(layer, states) * (survival if k <= length else 1)
        for sequence, chances in zip(group, (states @ effects.T).clip(0), strict=True):
            tally = rng.multinomial(shots, chances / chances.sum())
            counts = {f"{k:0{width}b}": int(n) for k, n in enumerate(tally) if n}
            data.append({"counts": counts, "metadata": sequence.to_metadata()})
    return data


def fit_counts(experiment, data, split="readout"):
    """Return the fit to some counts, without the framework's table of results."""
    qubits = experiment.physical_qubits
    return ExperimentFit(experiment._design(), data, qubits, split=split, form="lindblad")


def learn(experiment, channel, shots, seed, *, split="readout", **spam):
    return fit_counts(experiment, synthesize(experiment, channel, shots, seed, **spam), split)
