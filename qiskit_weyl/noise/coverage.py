"""Warnings about gates that a noise model was probably meant to cover, but does not."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_weyl.noise.layers import NOT_GATES
from qiskit_weyl.noise.parts import GateKey, Layer, NoiseParts, PlacedGate, describe, undirected

# Changes of frame, which devices do in software and without error.
VIRTUAL_GATES = frozenset({"rz", "p", "u1", "id", "z", "s", "sdg", "t", "tdg"})

_WIDTHS = {name: gate.num_qubits for name, gate in get_standard_gate_name_mapping().items()}
#: How the warning about gates without noise begins.
NO_NOISE = "These gates got no noise"


def coverage_warnings(
    parts: NoiseParts, alone: Mapping[PlacedGate, Sequence[object]], *, any_layer: bool
) -> list[str]:
    """Return the warnings for a circuit.

    Args:
        parts: The noise model.
        alone: The noise placed on each instruction that occurs outside a whole layer.
        any_layer: Whether any whole layer occurs.
    """
    gates = [gate for gate in alone if gate[0] not in NOT_GATES and gate[1]]
    known = [key for key in (*parts.gates, *parts.layer_of) if key[0] not in NOT_GATES]
    missed = [gate for gate in gates if not alone[gate]]
    # If some noise applies, a model with two-qubit noise alone is taken to mean perfect one-qubit
    # gates, and the other way round.
    if missed and (any_layer or len(missed) < len(gates)):
        multi_qubit = {_width(parts, key) > 1 for key in known}
        missed = [
            (name, qubits)
            for name, qubits in missed
            if (len(qubits) > 1) in multi_qubit and name not in VIRTUAL_GATES
        ]
    messages = []
    if missed and known:
        messages.append(
            f"{NO_NOISE}: {list_gates(missed)}. The model has noise for "
            f"{list_gates(known)}. Noise goes by a gate's label, or else its name, and by its "
            "qubits in order: transpile the circuit for the device, or add the missing noise."
        )
    if cut := _cut_crosstalk(parts, gates):
        messages.append(
            f"These gates occur outside any whole layer of the noise model: {list_gates(cut)}. "
            "They got the noise on their own qubits only, and their layer's crosstalk is left out."
        )
    return messages


def list_gates(gates: Iterable[GateKey], limit: int = 4) -> str:
    """Name every kind of gate, with the first few places where it acts."""
    places: dict[str, list[str]] = defaultdict(list)
    for name, qubits in gates:
        places[name].append(describe(name, qubits))
    return "; ".join(
        ", ".join(found[:limit]) + (f" and {len(found) - limit} more" if found[limit:] else "")
        for found in places.values()
    )


def crosstalk_terms(layer: Layer) -> list[int]:
    """Return the generators of nonzero weight that do not lie within one gate of the layer."""
    owner = {qubit: gate for gate in layer.gates for qubit in gate[1]}
    terms = []
    for term, pairs in enumerate(layer.channel.generators):
        owners = {owner.get(layer.qubits[site]) for site, _ in pairs}
        if layer.channel.weights[term] and (len(owners) > 1 or None in owners):
            terms.append(term)
    return terms


def _cut_crosstalk(parts: NoiseParts, gates: Collection[PlacedGate]) -> list[PlacedGate]:
    """Return those of the gates that belong to a layer with crosstalk."""
    homes = {gate: parts.layer_of.get(undirected(*gate)) for gate in gates}
    layers = {id(layer): layer for layer in homes.values() if layer is not None}
    with_crosstalk = {key for key, layer in layers.items() if crosstalk_terms(layer)}
    return [gate for gate, layer in homes.items() if id(layer) in with_crosstalk]


def _width(parts: NoiseParts, key: GateKey) -> int:
    name, qubits = key
    return len(qubits) if qubits else _WIDTHS.get(name) or parts.gates[key].num_qubits
