"""Counts for an experiment from dense transfer matrices, a hundred times faster than from Aer.

The statistical tests need hundreds of runs. This takes the experiment's sequences, but all its
matrices from Qiskit; the tests on Aer show that the circuits are these sequences.
"""

from functools import cache, reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator, SuperOp

from qiskit_weyl.learning.design.cliffords import NAMED_GATES, spell
from qiskit_weyl.learning.design.sequences import draw
from qiskit_weyl.learning.fitting.findings import analyse


@cache
def clifford_matrices(width):
    singles = []
    for word in spell(NAMED_GATES):
        circuit = QuantumCircuit(1)
        for gate in word:
            circuit.append(gate, [0])
        singles.append(PTM(Operator(circuit)).data.real)
    return np.array(singles if width == 1 else [np.kron(b, a) for b in singles for a in singles])


def synthesize(experiment, channel, shots, seed, *, readout=(0.02, 0.05), preparation=0.0):
    """Return the data of a one- or two-qubit experiment whose noisy operation is ``channel``."""
    rng, design, width = np.random.default_rng(seed), experiment._design(), experiment.num_qubits
    twirls = draw(design, experiment._plan(), rng)
    noisy, cliffords = PTM(SuperOp(channel)).data.real, clifford_matrices(width)
    start = reduce(np.kron, [np.array([1, 0, 0, 1 - 2 * preparation])] * width)
    up, down = readout
    effects = np.array([[1 - up, down], [up, 1 - down]]) @ [[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]
    effects = reduce(np.kron, [effects] * width)
    groups, data = {}, []
    for twirl in twirls:
        bare = design.settings[twirl.setting].kind == "reference"
        groups.setdefault((twirl.length, bare), []).append(twirl)
    for (length, bare), group in groups.items():
        layers = np.array([twirl.cliffords(design) @ 24 ** np.arange(width) for twirl in group])
        states = np.tile(start, (len(group), 1))[..., None]
        for k, layer in enumerate(layers.T):
            states = cliffords[layer] @ (states if bare or not 0 < k <= length else noisy @ states)
        for twirl, chances in zip(group, (effects @ states)[..., 0].clip(0), strict=True):
            tally = rng.multinomial(shots, chances / chances.sum())
            counts = {f"{k:0{width}b}": int(n) for k, n in enumerate(tally) if n}
            data.append({"counts": counts, "metadata": twirl.to_metadata()})
    return data


def learn(experiment, channel, shots, seed, *, split="readout", **spam):
    """Return the findings for synthetic data, without the framework's table of results."""
    data = synthesize(experiment, channel, shots, seed, **spam)
    qubits = experiment.physical_qubits
    return analyse(experiment._design(), data, qubits, split=split, form="lindblad")
