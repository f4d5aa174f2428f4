"""Laying a later model over an earlier one, so that it wins for each gate that it describes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

from qiskit_weyl.noise.channels import SparsePauliChannel
from qiskit_weyl.noise.parts import (
    SYMMETRIC_GATES,
    GateChannels,
    GateKey,
    Layer,
    NoiseParts,
    PlacedGate,
    merge_parts,
    undirected,
)


def overlay_parts(earlier: NoiseParts, later: NoiseParts) -> NoiseParts:
    """Return ``later``, with its gaps filled from ``earlier``.

    Within one model, a layer overrides a gate's own channel, and that overrides the channel on all
    qubits. So all that would hide an entry of ``later`` is first taken out of ``earlier``.
    """
    renewed = {layer._key for layer in later.layers}
    layers = []
    other_spellings: dict[GateKey, SparsePauliChannel] = {}
    for layer in earlier.layers:
        if layer._key in renewed:
            continue
        replaced = _replaced_gates(layer, later)
        # A layer matches cz(0, 1) and cz(1, 0), but a gate's own channel matches only one of them.
        for name, qubits in (spelling for gate in replaced for spelling in _spellings(*gate)):
            if not later.has_channel(name, qubits):
                other_spellings[name, qubits] = _errors_within(layer, qubits)
        rest = _without(layer, replaced)
        if rest.channel.generators or len(rest.own_noise) < len(rest.gates):
            layers.append(rest)
    gates = GateChannels(other_spellings, earlier.gates).without(later.has_channel)
    readout = {} if None in later.readout else earlier.readout
    return merge_parts(
        [replace(earlier, gates=gates, layers=tuple(layers), readout=readout), later]
    )


def _spellings(name: str, qubits: tuple[int, ...]) -> Iterator[PlacedGate]:
    orders = permutations(qubits) if name in SYMMETRIC_GATES else [qubits]
    return ((name, order) for order in orders)


def _replaced_gates(layer: Layer, later: NoiseParts) -> list[PlacedGate]:
    """Return the gates of an earlier layer that take their noise from the later model.

    A later layer counts only if it is whole wherever the earlier one is. Otherwise it describes
    the same gate beside other neighbours, and a model needs both.
    """
    inner = {gate for other in later.layers if other._key <= layer._key for gate in other._covered}
    return [
        (name, qubits)
        for name, qubits in layer.gates
        if (name, qubits) not in layer.own_noise
        and (
            undirected(name, qubits) in inner
            or any(key in later.gates for key in ((name, None), *_spellings(name, qubits)))
        )
    ]


def _without(layer: Layer, gates: list[PlacedGate]) -> Layer:
    """Take out the errors that lie within one of the gates. Crosstalk and idle errors stay."""
    if not gates:
        return layer
    gone = {term for _, qubits in gates for term in _terms_within(layer, qubits)}
    kept = [term for term in range(len(layer.channel.generators)) if term not in gone]
    channel = _selected(layer.channel, kept, list(range(len(layer.qubits))))
    supports = {frozenset(qubits) for _, qubits in gates}
    local = tuple(noise for noise in layer.local if frozenset(noise.qubits) not in supports)
    return replace(layer, channel=channel, own_noise=(*layer.own_noise, *gates), local=local)


def _errors_within(layer: Layer, qubits: tuple[int, ...]) -> SparsePauliChannel:
    sites = [layer.qubits.index(qubit) for qubit in qubits]
    return _selected(layer.channel, _terms_within(layer, qubits), sites)


def _terms_within(layer: Layer, qubits: tuple[int, ...]) -> list[int]:
    channel, sites = layer.channel, {layer.qubits.index(qubit) for qubit in qubits}
    touching = {term for site in sites for term, _ in channel._terms_at.get(site, ())}
    return sorted(k for k in touching if sites >= {site for site, _ in channel.generators[k]})


def _selected(
    channel: SparsePauliChannel, terms: list[int], sites: list[int]
) -> SparsePauliChannel:
    """Return some terms of a channel, with ``sites[k]`` as the site k."""
    place = {site: k for k, site in enumerate(sites)}
    uncertain = terms and channel.covariance is not None
    return replace(
        channel,
        num_qubits=len(sites),
        generators=tuple(tuple((place[s], p) for s, p in channel.generators[k]) for k in terms),
        weights=channel.weights[terms],
        covariance=channel.covariance[terms][:, terms] if uncertain else None,
    )
