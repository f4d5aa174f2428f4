"""The experiments of a plan: which gates run side by side, and on which qubits."""

import warnings
from collections.abc import Iterator, Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import SXGate
from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.options import Locality
from qiskit_weyl.learning.untwirled_experiment import UntwirledExperiment
from qiskit_weyl.learning.used_gates import UsedGates


def needs_twirls(locality: Locality) -> bool:
    """Return whether only the twirled experiment has this locality, and if so tell the user."""
    if isinstance(locality, str):
        return False
    size = locality if isinstance(locality, int) else max(map(len, map(set, locality)), default=0)
    if size > 2:
        warnings.warn(
            "Crosstalk on more than two qubits can be learned only as Pauli errors, so the model "
            "will have no coherent errors. Pass twirled=True to accept that, or give edges.",
            WeylWarning,
            stacklevel=4,
        )
    return size > 2


def untwirled_experiments(
    backend: BackendV2,
    used: UsedGates,
    locality: Locality,
    lengths: Sequence[int] | None,
    templates: bool,
) -> list[WeylRBExperiment]:
    """Return an experiment for each layer of two-qubit gates, and one for all single qubits."""
    if templates:
        # Two SX stand in every Clifford, and only its own sequences tell SX from another gate.
        used.gates |= {("sx", qubits): SXGate() for _, qubits in used.gates if len(qubits) == 1}
    singles, span = sorted(key for key in used.gates if len(key[1]) == 1), _span(used, locality)
    names = {name for name, _ in (*singles, *used.virtual)}
    layers = [each for each in _layers(used, locality) if len(each[0].data[0].qubits) == 2]
    return [
        UntwirledExperiment(
            operation, qubits, backend, lengths=lengths, locality=reach, clifford_gates=names
        )
        for operation, qubits, reach in (*layers, (used.circuit(singles, span), span, "gates"))
    ]


def twirled_experiments(
    backend: BackendV2, used: UsedGates, locality: Locality, lengths: Sequence[int] | None
) -> list[WeylRBExperiment]:
    """Return an experiment for each layer of two-qubit gates and of one-qubit gates."""
    experiments = [
        WeylRBExperiment(operation, qubits, backend, lengths=lengths, locality=reach)
        for operation, qubits, reach in _layers(used, locality)
    ]
    # Qubits without gates still have a readout.
    covered = (experiment.physical_qubits for experiment in experiments)
    if rest := sorted(set(_span(used, locality)).difference(*covered)):
        experiments.append(WeylRBExperiment(QuantumCircuit(len(rest)), rest, backend, lengths=[2]))
    return experiments


def _layers(
    used: UsedGates, locality: Locality
) -> Iterator[tuple[QuantumCircuit, list[int], Locality]]:
    """Yield each layer, its qubits and its locality. Crosstalk is sought beside two-qubit gates."""
    for layer in used.layers(as_run=locality != "gates"):
        reach = locality if len(layer[0][1]) == 2 else "gates"
        busy = sorted(qubit for _, own in layer for qubit in own)
        qubits = busy if reach == "gates" else _span(used, locality)
        yield used.circuit(layer, qubits), qubits, reach


def _span(used: UsedGates, locality: Locality) -> list[int]:
    named = [] if isinstance(locality, str | int) else [q for edge in locality for q in edge]
    return sorted({*used.qubits, *named})
