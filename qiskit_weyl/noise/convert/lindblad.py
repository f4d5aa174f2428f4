"""Layer noise from and to Qiskit's ``PauliLindbladMap`` and IBM's noise learners."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, PauliLindbladMap

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels import (
    NOT_PAULI,
    Channel,
    SparsePauliChannel,
    as_lindblad,
    generators_of,
    pauli_list,
    warn_of_negative_rates,
)
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.parts import Layer, NoiseParts, PlacedGate, describe
from qiskit_weyl.noise.placement import NoisePlacer, NoiseSource

LayerGates: TypeAlias = QuantumCircuit | Iterable[tuple[str, Sequence[int]]]


def layer_from_map(
    noise: PauliLindbladMap, gates: LayerGates, qubits: Sequence[int] | None, *, before: bool
) -> Layer:
    """Return the layer of ``gates``, on physical qubits, whose noise acts on ``qubits``."""
    if not isinstance(noise, PauliLindbladMap):
        raise WeylError(f"Expected a PauliLindbladMap, not {type(noise).__name__}.")
    sites = tuple(range(noise.num_qubits) if qubits is None else qubits)
    channel = SparsePauliChannel.from_pauli_lindblad_map(noise)
    layer = Layer(tuple(_gate_list(gates)), sites, channel)
    return _noise_moved_after(layer) if before else layer


def map_after(parts: NoiseParts, gates: LayerGates, num_qubits: int | None) -> PauliLindbladMap:
    """Return the noise that follows simultaneous gates, on physical qubits."""
    uses = [Use(*gate) for gate in _gate_list(gates)]
    busy = [qubit for use in uses for qubit in use.qubits]
    if not busy or len(set(busy)) < len(busy):
        raise WeylError("Give one layer: at least one gate, and no two gates on one qubit.")
    placer = NoisePlacer(parts)
    sources = [entry for entry in placer.whole_sources(uses, None) if not isinstance(entry, int)]
    messages = placer.warnings() + [NOT_PAULI] * (not all(map(_is_pauli, sources)))
    for message in messages:
        warnings.warn(message, WeylWarning, stacklevel=3)
    channels, terms = [as_lindblad(source.channel) for source in sources], []
    warn_of_negative_rates(np.concatenate([[], *(channel.weights for channel in channels)]))
    for source, channel in zip(sources, channels, strict=True):
        busy += source.sites
        for letters, sites, rate in channel._nonnegative.to_sparse_list():
            terms.append((letters, [source.sites[site] for site in sites], rate))
    if num_qubits is None:
        num_qubits = max(max(busy) + 1, getattr(gates, "num_qubits", 0))
    if num_qubits <= max(busy):
        raise WeylError(f"The noise reaches qubit {max(busy)}, past num_qubits={num_qubits}.")
    return PauliLindbladMap.from_sparse_list(terms, num_qubits)


def _is_pauli(source: NoiseSource) -> bool:
    local = source.layer.local if source.layer and source.name == "layer" else ()
    channels = [source.channel, *(noise.channel for noise in local)]
    return all(channel.is_pauli for channel in channels if isinstance(channel, Channel))


def parts_from_learner(results: Any, instructions: Sequence[Any] | None) -> NoiseParts:
    """Convert the results of the runtime's ``NoiseLearner`` or ``NoiseLearnerV3``."""
    entries = list(results) if isinstance(results, Iterable) else [results]
    if entries and all(hasattr(entry, "circuit") and hasattr(entry, "error") for entry in entries):
        layers = [_from_layer_error(entry) for entry in entries]
    elif entries and all(hasattr(entry, "to_pauli_lindblad_map") for entry in entries):
        if instructions is None or len(instructions) != len(entries):
            raise WeylError(
                "These results do not name their gates. "
                f"Pass as `instructions` the {len(entries)} boxes that were learned."
            )
        layers = [_from_box(*pair) for pair in zip(entries, instructions, strict=True)]
    else:
        raise WeylError("Expected the result of a NoiseLearner or NoiseLearnerV3 job.")
    if skipped := [index for index, layer in enumerate(layers) if layer is None]:
        message = f"The learner's results {skipped} hold no gate noise, and were left out."
        warnings.warn(message, WeylWarning, stacklevel=3)
    kept = tuple(layer for layer in layers if layer is not None)
    return NoiseParts(layers=kept, provenance={"source": "noise learner"})


def _from_layer_error(entry: Any) -> Layer | None:
    gates = _circuit_gates(entry.circuit, entry.qubits)
    if entry.error is None or not gates:
        return None
    terms = list(zip(entry.error.generators.to_labels(), entry.error.rates, strict=True))
    noise = PauliLindbladMap.from_list(terms, num_qubits=len(entry.qubits))
    # This learner follows van den Berg et al., whose noise acts before the layer.
    return layer_from_map(noise, gates, entry.qubits, before=True)


def _from_box(result: Any, box: Any) -> Layer | None:
    if getattr(box, "name", None) != "box":
        raise WeylError("`instructions` must be the box instructions that the learner was given.")
    qubits = [physical_index(qubit) for qubit in box.qubits]
    body = box.operation.body
    if "measure" in body.count_ops():
        return None
    # The one-qubit gates of a box are its dressing: they merge with the twirl.
    gates = [gate for gate in _circuit_gates(body, qubits) if len(gate[1]) > 1]
    if not gates:
        return None
    before = any(getattr(note, "site", None) == "before" for note in box.operation.annotations)
    return layer_from_map(result.to_pauli_lindblad_map(), gates, sorted(qubits), before=before)


def physical_index(qubit: Any) -> int:
    """Return the number of one of a box's qubits."""
    # A box does not know its circuit. The runtime takes only transpiled circuits, whose qubits
    # form one register, and a bit's place in that is not public.
    index = getattr(qubit, "_index", None)
    if index is None:
        raise WeylError("The boxes must come from a transpiled circuit, with one register.")
    return index


def _gate_list(gates: LayerGates) -> list[PlacedGate]:
    if isinstance(gates, QuantumCircuit):
        return _circuit_gates(gates, range(gates.num_qubits))
    try:
        return [(name, tuple(map(int, qubits))) for name, qubits in gates]
    except (TypeError, ValueError) as error:
        raise WeylError('Give the gates as a circuit, or a list like [("cz", (0, 1))].') from error


def _circuit_gates(circuit: QuantumCircuit, qubits: Sequence[int]) -> list[PlacedGate]:
    physical = dict(zip(circuit.qubits, qubits, strict=True))
    return [
        (item.label or item.name, tuple(physical[qubit] for qubit in item.qubits))
        for item in circuit.data
        if item.name not in ("barrier", "delay")
    ]


def _noise_moved_after(layer: Layer) -> Layer:
    """Push noise through the layer's Clifford gates: U∘N = (U N U†)∘U."""
    if not layer.channel.generators:
        return layer
    paulis = pauli_list(layer.channel.generators, len(layer.qubits))
    standard = get_standard_gate_name_mapping()
    for name, qubits in layer.gates:
        try:
            clifford = Clifford(standard[name])
        except (KeyError, TypeError, QiskitError) as error:
            raise WeylError(
                f"Noise before {describe(name, qubits)} cannot be moved after it: that takes a "
                "standard Clifford gate."
            ) from error
        paulis = paulis.evolve(clifford, [layer.qubits.index(q) for q in qubits], frame="s")
    return replace(layer, channel=replace(layer.channel, generators=generators_of(paulis)))
