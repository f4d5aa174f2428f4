"""What a noise model shows of itself when it is printed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import median
from typing import Any

import numpy as np

from qiskit_weyl._summary import Listing, Summary, counted
from qiskit_weyl.algebra.paulis import largest_rotation
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import MAX_DENSE_QUBITS, AnyChannel, Channel, as_dense
from qiskit_weyl.noise.coverage import crosstalk_terms, list_gates
from qiskit_weyl.noise.local_noise import name_without_layer
from qiskit_weyl.noise.parts import GateKey, Layer, NoiseParts, describe, undirected

# An error, and the qubits that have it. None stands for all qubits.
_Located = tuple[float, tuple[int, ...] | None]


def summarize_noise(parts: NoiseParts) -> Summary:
    """Return the summary of a model."""
    channels, refused = _channels(parts)
    errors = _errors(parts, channels)
    if not errors and not refused and not parts.relaxation:
        return Summary("WeylNoiseModel: noiseless", {})
    places = [qubits for found in errors.values() for _, qubits in found]
    places += [layer.qubits for layer in parts.layers]
    named = {qubit for qubits in places for qubit in qubits or ()} | set(parts.relaxation)
    relaxing = counted(len(parts.relaxation), "qubit")
    facts: dict[str, object] = {
        "Source": _source(parts.provenance),
        "Error bars": _error_bars(parts, channels),
        "Coherent errors": _coherent_errors(parts, channels),
        "Relaxation": f"during delays, on {relaxing}" if parts.relaxation else None,
        "Unusable noise": list_gates(refused) or None,
    }
    rows = sorted((_row(name, found) for (name, _), found in errors.items()), key=lambda r: -r[3])
    layers = sorted(map(_layer_row, enumerate(parts.layers)), key=lambda row: -row[-1])
    listings = [
        Listing(
            "Errors, the worst first", ["source", "count", "median", "worst", "on qubits"], rows
        ),
        Listing(
            "Layers, the worst first",
            ["layer", "gates", "qubits", "crosstalk terms", "total error rate"],
            layers,
        ),
    ]
    note = "A gate's error is its process infidelity." * bool(channels)
    note += " Readout error is the mean over the states 0 and 1." * bool(parts.readout)
    width = "all qubits" if None in places else counted(len(named), "qubit")
    return Summary(f"WeylNoiseModel on {width}", facts, listings, note.strip())


def _channels(parts: NoiseParts) -> tuple[dict[GateKey, AnyChannel], list[GateKey]]:
    """Return each gate's channel, and the gates whose noise from Aer cannot be converted."""
    channels, refused = {}, []
    for key in dict.fromkeys([*parts.gates, *parts.layer_of]):
        try:
            if (channel := parts.channel(*key)) is not None:
                channels[key] = channel
        except WeylError:
            refused.append(key)
    return channels, refused


def _errors(
    parts: NoiseParts, channels: Mapping[GateKey, AnyChannel]
) -> dict[tuple[str, bool], list[_Located]]:
    """Return the errors by their source's name, and by whether that is a gate's."""
    # A symmetric gate counts once, in its worse direction.
    worst: dict[GateKey, float] = {}
    for (name, qubits), channel in channels.items():
        key = (name, None) if qubits is None else undirected(name, qubits)
        worst[key] = max(_infidelity(channel), worst.get(key, -np.inf))
    errors: dict[tuple[str, bool], list[_Located]] = defaultdict(list)
    for (name, qubits), error in worst.items():
        errors[name, True].append((error, qubits))
    for qubit, readout in parts.readout.items():
        error = float(readout.matrix[0, 1] + readout.matrix[1, 0]) / 2
        errors["readout", False].append((error, None if qubit is None else (qubit,)))
    for qubit, probability in parts.preparation.items():
        errors["preparation", False].append((float(probability), (qubit,)))
    return errors


def _infidelity(channel: AnyChannel) -> float:
    if isinstance(channel, Channel) or channel.num_qubits <= MAX_DENSE_QUBITS:
        return round(as_dense(channel).infidelity, 14)
    if channel.form == "mixture":
        return float(channel.weights.sum())
    # The chance that any error happens. That several cancel each other is of higher order.
    return float(1 - np.prod((1 + np.exp(-2 * channel.weights)) / 2))


def _row(name: str, found: list[_Located]) -> list[Any]:
    worst, qubits = max(found, key=lambda each: each[0])
    where = "all" if qubits is None else ", ".join(map(str, qubits))
    return [name, len(found), median(error for error, _ in found), worst, where if worst else ""]


def _layer_row(numbered: tuple[int, Layer]) -> list[Any]:
    number, layer = numbered
    gates, total = list_gates(layer.gates, 2), float(layer.channel.weights.sum())
    return [number, gates, len(layer.qubits), len(crosstalk_terms(layer)), total]


def _error_bars(parts: NoiseParts, channels: Mapping[GateKey, AnyChannel]) -> str:
    if terms := sum(term is not None for fit in parts.covariances for term in fit.terms):
        return f"yes, with the covariance of {counted(terms, 'term')}"
    own = [channel.covariance for channel in channels.values()]
    own += [readout.stds for readout in parts.readout.values()]
    return "yes" if any(each is not None for each in own) else "none"


def _coherent_errors(parts: NoiseParts, channels: Mapping[GateKey, AnyChannel]) -> str:
    local = [
        ((name_without_layer(name), qubits), channel)
        for layer in parts.layers
        for name, qubits, channel in layer.local
    ]
    rotations = [
        (rotation, key)
        for key, channel in (*channels.items(), *local)
        if isinstance(channel, Channel) and (rotation := largest_rotation(channel.matrix))
    ]
    if not rotations:
        return "none"
    (angle, axis), key = max(rotations, key=lambda each: abs(each[0][0]))
    return f"included; the largest is {angle:.2g} rad about {axis} on {describe(*key)}"


def _source(provenance: Mapping[str, Any]) -> str:
    merged = provenance.get("merged")
    sources = merged if isinstance(merged, list) else [provenance]
    texts = (", ".join(_entries(each)) for each in sources if isinstance(each, Mapping))
    return "; merged with ".join(dict.fromkeys(filter(None, texts))) or "not recorded"


def _entries(provenance: Mapping[str, Any]) -> Iterator[str]:
    """Yield the plain entries. Nested ones, such as a device's whole target, would fill a page."""
    for key, value in provenance.items():
        if value is not None and not isinstance(value, dict | list):
            text = f"{value:,}" if key == "shots" and isinstance(value, int) else str(value)
            yield text if key == "source" else f"{key} {text}"
