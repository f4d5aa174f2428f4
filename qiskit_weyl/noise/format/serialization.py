"""The model's file format (docs/model-format.md)."""

import json
import os
from collections.abc import Callable, Sequence
from copy import deepcopy
from math import inf
from typing import Any, TypeVar

from qiskit_weyl._files import check_json_size, parse_json, read_text, write_text
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import MAX_DENSE_QUBITS, AnyChannel, SparsePauliChannel, as_dense
from qiskit_weyl.noise.covariance import FLIP, JointCovariance
from qiskit_weyl.noise.format.channel_format import DENSE, channel_to_dict, read_channel
from qiskit_weyl.noise.format.covariance_format import covariance_to_dict, read_covariance
from qiskit_weyl.noise.format.fields import MAX_ENTRY, Field
from qiskit_weyl.noise.local_noise import LocalNoise
from qiskit_weyl.noise.parts import (
    GateKey,
    Layer,
    NoiseParts,
    PlacedGate,
    Readout,
    describe,
    readout_matrix,
    undirected,
)
from qiskit_weyl.noise.relaxation import Relaxation

FORMAT = "qiskit-weyl-noise-model"
VERSION = 2
# A few kilobytes of file can describe a matrix of megabytes.
MAX_MATRIX_ENTRIES = 2**25

# Each version has only added fields, so an older file is a newer one in which those are empty.
_SECTIONS = "format", "version", "provenance", "gates", "layers", "readout", "relaxation", "dt"
_SECTIONS_OF_2 = "preparation", "covariances"

K = TypeVar("K")
V = TypeVar("V")


def parts_to_dict(parts: NoiseParts) -> dict[str, Any]:
    """Return a model as JSON data, in the oldest version that holds it: more releases open that."""
    added = {
        "preparation": [
            {"qubit": qubit, "probability": flip} for qubit, flip in parts.preparation.items()
        ],
        "covariances": [covariance_to_dict(covariance) for covariance in parts.covariances],
    }
    needs_2 = any(added.values()) or any(layer.own_noise or layer.local for layer in parts.layers)
    return {
        "format": FORMAT,
        "version": 2 if needs_2 else 1,
        "provenance": deepcopy(parts.provenance),
        "gates": [_noise_to_dict(*key, channel) for key, channel in parts.gates.items()],
        "layers": [_layer_to_dict(layer) for layer in parts.layers],
        "readout": [
            {
                "qubit": qubit,
                "prob_meas1_prep0": float(error.matrix[0, 1]),
                "prob_meas0_prep1": float(error.matrix[1, 0]),
                **({} if error.stds is None else {"stds": error.stds.tolist()}),
            }
            for qubit, error in parts.readout.items()
        ],
        "relaxation": [
            {
                "qubit": qubit,
                "t1": None if times.t1 == inf else float(times.t1),
                "t2": None if times.t2 == inf else float(times.t2),
                "excited_population": float(times.excited_population),
            }
            for qubit, times in parts.relaxation.items()
        ],
        "dt": parts.dt,
        **(added if needs_2 else {}),
    }


def _layer_to_dict(layer: Layer) -> dict[str, Any]:
    return {
        "gates": [
            {**_gate_to_dict(gate), **({"own_noise": True} if gate in layer.own_noise else {})}
            for gate in layer.gates
        ],
        "qubits": list(layer.qubits),
        "channel": channel_to_dict(layer.channel),
        **({"local": [_noise_to_dict(*noise) for noise in layer.local]} if layer.local else {}),
    }


def _noise_to_dict(
    name: str, qubits: tuple[int, ...] | None, channel: AnyChannel
) -> dict[str, Any]:
    return {**_gate_to_dict((name, qubits)), "channel": channel_to_dict(channel)}


def _gate_to_dict(key: GateKey) -> dict[str, Any]:
    return {"name": key[0], "qubits": None if key[1] is None else list(key[1])}


def parts_from_dict(data: Any, *, physical: bool = False) -> NoiseParts:
    """Invert :func:`parts_to_dict`. With ``physical``, refuse channels that are far from it."""
    top = Field(data)
    if top["format"].value != FORMAT:
        top["format"].expected(repr(FORMAT))
    if (version := top["version"].integer(1, 2**63)) > VERSION:
        top["version"].refuse(
            f"is {version}, but this release reads up to version {VERSION}. Upgrade qiskit-weyl"
        )
    if version < 2:
        _refuse_fields_of_2(top, _SECTIONS_OF_2)
    top.allow(*_SECTIONS, *_SECTIONS_OF_2)
    _check_size(top)
    fits = top.optional("covariances", Field.items) or []
    covariances = tuple(map(read_covariance, fits))
    terms = (term for covariance in covariances for term in covariance.terms)
    fitted = {undirected(term.source, term.qubits) for term in terms if term and term.kind != FLIP}
    layers = _section(top, "layers", lambda entry: _read_layer(entry, version, physical, fitted))
    gates = _section(top, "gates", lambda entry: _read_gate_noise(entry, physical, fitted))
    with top.blamed():
        parts = NoiseParts(
            gates=gates,
            layers=tuple(layers.values()),
            readout=_section(top, "readout", _read_readout),
            relaxation=_section(top, "relaxation", _read_relaxation),
            dt=top.optional("dt", Field.number),
            preparation=_section(top, "preparation", _read_preparation),
            covariances=covariances,
            provenance=top.optional("provenance", Field.free_form) or {},
        )
    for fit, covariance in zip(fits, covariances, strict=True):
        _check_terms(fit["terms"], covariance, parts)
    return parts


def _refuse_fields_of_2(field: Field, keys: Sequence[str]) -> None:
    for key, member in field.members():
        if key in keys:
            member.refuse("needs version 2, but the file has version 1")


def _check_terms(field: Field, covariance: JointCovariance, parts: NoiseParts) -> None:
    """Refuse a term that names nothing: a misspelt one would drop its error bar without a word."""
    for entry, term in zip(field.items(), covariance.terms, strict=True):
        if term is not None and not parts.holds(term):
            entry.refuse(
                f"names {describe(term.source, term.qubits)}, which the model does not hold. "
                "Correct it, or write null in its place"
            )


def _check_size(top: Field) -> None:
    channels = [entry["channel"] for entry in top.optional("gates", Field.items) or ()]
    dense = (channel for channel in channels if channel["form"].value == DENSE)
    entries = sum(16 ** channel["num_qubits"].integer(1, MAX_DENSE_QUBITS) for channel in dense)
    if entries > MAX_MATRIX_ENTRIES:
        top["gates"].refuse(f"holds more than the limit of {MAX_MATRIX_ENTRIES:,} matrix entries")


def _section(top: Field, name: str, read: Callable[[Field], tuple[K, V]]) -> dict[K, V]:
    """Read a list of entries, of which no two may describe the same thing."""
    section = {}
    for entry in top.optional(name, Field.items) or ():
        with entry.blamed():
            key, value = read(entry)
        if key in section:
            entry.refuse("repeats an earlier entry")
        section[key] = value
    return section


def _read_gate_noise(
    entry: Field, physical: bool, fitted: set[PlacedGate]
) -> tuple[GateKey, AnyChannel]:
    entry.allow("name", "qubits", "channel")
    name, qubits = entry["name"].text(), entry["qubits"].nullable(Field.qubits)
    in_fit = qubits is not None and undirected(name, qubits) in fitted
    channel = read_channel(entry["channel"], physical=physical, fitted=in_fit)
    if qubits is not None and len(qubits) != channel.num_qubits:
        entry["qubits"].expected(f"the {channel.num_qubits} qubits of the channel")
    return (name, qubits), channel


def _read_layer(
    entry: Field, version: int, physical: bool, fitted: set[PlacedGate]
) -> tuple[frozenset[PlacedGate], Layer]:
    if version < 2:
        _refuse_fields_of_2(entry, ["local"])
    entry.allow("gates", "qubits", "channel", "local")
    local = _section(entry, "local", lambda noise: _read_local_noise(noise, physical, fitted))
    gates, own = [], []
    for gate in entry["gates"].items():
        if version < 2:
            _refuse_fields_of_2(gate, ["own_noise"])
        gate.allow("name", "qubits", "own_noise")
        gates.append((gate["name"].text(), gate["qubits"].qubits()))
        if gate.optional("own_noise", Field.boolean):
            own.append(gates[-1])
    in_fit = any(undirected(*gate) in fitted for gate in (*gates, *local))
    channel = read_channel(entry["channel"], physical=physical, fitted=in_fit)
    if not isinstance(channel, SparsePauliChannel):
        entry["channel"]["form"].expected("lindblad or mixture in a layer")
    layer = Layer(
        tuple(gates), entry["qubits"].qubits(), channel, tuple(own), tuple(local.values())
    )
    return layer._key, layer


def _read_local_noise(
    entry: Field, physical: bool, fitted: set[PlacedGate]
) -> tuple[PlacedGate, LocalNoise]:
    key = entry["name"].text(), entry["qubits"].qubits()
    if entry["channel"]["form"].value != DENSE or len(key[1]) > 2:
        entry.expected("a transfer matrix on one or two qubits")
    entry["channel"]["num_qubits"].integer(1, 2)
    return key, LocalNoise(*key, as_dense(_read_gate_noise(entry, physical, fitted)[1]))


def _read_readout(entry: Field) -> tuple[int | None, Readout]:
    entry.allow("qubit", "prob_meas1_prep0", "prob_meas0_prep1", "stds")
    up, down = entry["prob_meas1_prep0"].number(0, 1), entry["prob_meas0_prep1"].number(0, 1)
    stds: Any = entry.optional(
        "stds", lambda pair: [std.number(0, MAX_ENTRY) for std in pair.items(2)]
    )
    return entry["qubit"].nullable(Field.integer), Readout(readout_matrix(up, down), stds)


def _read_preparation(entry: Field) -> tuple[int, float]:
    entry.allow("qubit", "probability")
    return entry["qubit"].integer(), entry["probability"].number(0, 1)


def _read_relaxation(entry: Field) -> tuple[int, Relaxation]:
    entry.allow("qubit", "t1", "t2", "excited_population")
    t1, t2 = (inf if entry[key].value is None else entry[key].number(0) for key in ("t1", "t2"))
    population = entry.optional("excited_population", lambda field: field.number(0, 1))
    return entry["qubit"].integer(), Relaxation(t1, t2, population or 0.0)


def save_parts(parts: NoiseParts, path: str | os.PathLike[str]) -> None:
    """Write a model's file, unless :func:`load_parts` would refuse it."""
    data = parts_to_dict(parts)
    try:
        parts_from_dict(data, physical=True)
        check_json_size(text := _layout(data) + "\n")
    except (WeylError, ValueError) as error:
        raise WeylError(f"The model was not saved, as it could not be loaded. {error}") from error
    write_text(path, text)


def _layout(value: Any, indent: str = "") -> str:
    """Write JSON with one entry a line. ``json``'s own indentation gives each number a line."""
    line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    if isinstance(value, dict) and len(line) > 100:
        rows = [f"{inner}{_layout(key)}: {_layout(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list) and len(line) > 100 and isinstance(value[0], dict | list | None):
        rows = [inner + _layout(item, inner) for item in value]
    else:
        return line
    return f"{line[0]}\n" + ",\n".join(rows) + f"\n{indent}{line[-1]}"


def load_parts(path: str | os.PathLike[str]) -> NoiseParts:
    """Read a model's file."""
    text = read_text(path)
    try:
        return parts_from_dict(parse_json(text), physical=True)
    except (WeylError, ValueError) as error:
        raise WeylError(f"Cannot load the noise model {path}. {error}") from error
