"""Channels in the model's file format (docs/model-format.md)."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.noise.channels import (
    FORMS,
    MAX_DENSE_QUBITS,
    AnyChannel,
    Channel,
    SparsePauliChannel,
    sparse_pauli,
)
from qiskit_weyl.noise.format.fields import MAX_ENTRY, MAX_QUBITS, Field
from qiskit_weyl.noise.physical import largest_std, lowest_probability, slack

DENSE = "transfer_matrix"

# The entries of a matrix that a file lists, by row and column.
_Entries = dict[tuple[int, int], float]


def channel_to_dict(channel: AnyChannel) -> dict[str, Any]:
    """Return a channel as JSON data."""
    data = _dense_to_dict(channel) if isinstance(channel, Channel) else _sparse_to_dict(channel)
    data["provenance"] = dict(channel.provenance) or None
    return {key: value for key, value in data.items() if value is not None}


def _dense_to_dict(channel: Channel) -> dict[str, Any]:
    labels = pauli_labels(channel.num_qubits)
    diagonal = channel.matrix.diagonal()
    covariance, stds, learnable = channel.covariance, channel.element_stds, channel.learnable
    return {
        "form": DENSE,
        "num_qubits": channel.num_qubits,
        "fidelities": dict(sorted(zip(labels, diagonal.tolist(), strict=True))),
        "elements": _entries(channel.matrix - np.diag(diagonal), labels) or None,
        "covariance": None if covariance is None else _entries(np.triu(covariance), labels),
        "element_stds": None if stds is None else _entries(stds, labels),
        "unlearnable": None if learnable is None else sorted(np.array(labels)[~learnable].tolist()),
        "split": channel.split,
    }


def _entries(matrix: NDArray, labels: Sequence[str]) -> list[list[Any]]:
    return sorted([labels[i], labels[j], float(matrix[i, j])] for i, j in np.argwhere(matrix))


def _sparse_to_dict(channel: SparsePauliChannel) -> dict[str, Any]:
    data: dict[str, Any] = {
        "form": channel.form,
        "num_qubits": channel.num_qubits,
        "terms": [list(term) for term in channel.to_sparse_list()],
    }
    if channel.covariance is not None:
        table = channel.covariance.tocoo()
        entries = zip(table.row.tolist(), table.col.tolist(), table.data.tolist(), strict=True)
        data["covariance"] = [[i, j, value] for i, j, value in entries if i <= j and value]
    return data


def read_channel(field: Field, *, physical: bool, fitted: bool = False) -> AnyChannel:
    """Read a channel. With ``physical``, refuse one that its error bars cannot excuse.

    A ``fitted`` channel has terms in a joint covariance, so it is not exact even without bars.
    """
    form = field["form"].text()
    if form not in (DENSE, *FORMS):
        field["form"].expected(f"one of {', '.join((DENSE, *FORMS))}")
    with field.blamed():
        if form == DENSE:
            return _read_dense(field, physical, fitted)
        return _read_sparse(field, form, physical, fitted)


def _read_dense(field: Field, physical: bool, fitted: bool) -> Channel:
    optional = "elements", "covariance", "element_stds", "unlearnable", "split", "provenance"
    field.allow("form", "num_qubits", "fidelities", *optional)
    width = field["num_qubits"].integer(1, MAX_DENSE_QUBITS)

    indices = {label: k for k, label in enumerate(pauli_labels(width))}

    def index(label: Field) -> int:
        found = indices.get(label.text())
        return indices[label.label(width)] if found is None else found

    def table(key: str, read: Callable[[Field], _Entries]) -> NDArray | None:
        if (entries := field.optional(key, read)) is None:
            return None
        matrix = np.zeros((4**width, 4**width))
        for at, value in entries.items():
            matrix[at] = value
        return matrix

    members = field["fidelities"].members()
    fidelities = {index(Field(key, item.path)): item for key, item in members}
    if not len(members) == len(fidelities) == 4**width:
        field["fidelities"].refuse(f"must list each of the {4**width} Paulis once")
    matrix = np.diag([fidelities[k].number() for k in range(4**width)])
    if (elements := table("elements", lambda rows: _read_entries(rows, index))) is not None:
        if elements.diagonal().any():
            field["elements"].refuse("must not hold diagonal entries: those are the fidelities")
        matrix += elements
    covariance = table("covariance", lambda rows: _read_covariance(rows, index))
    hidden = field.optional("unlearnable", lambda labels: [index(item) for item in labels.items()])
    channel = Channel(
        matrix,
        covariance=covariance,
        element_stds=table("element_stds", lambda rows: _read_entries(rows, index, low=0)),
        learnable=None if hidden is None else ~np.isin(np.arange(4**width), hidden),
        split=field.optional("split", Field.text),
        provenance=field.optional("provenance", Field.free_form) or {},
    )
    if physical:
        std = largest_std(channel)
        _check_dense(field, channel, fidelities, slack(0.0 if fitted and std is None else std))
    return channel


def _check_dense(field: Field, channel: Channel, fidelities: dict[int, Field], room: float) -> None:
    for fidelity in fidelities.values():
        fidelity.number(-1 - room, 1 + room)
    if np.abs(channel.matrix).max() > 1 + room:
        field["elements"].refuse("holds an entry outside the range -1 to 1")
    if (lowest := lowest_probability(channel)) < -room:
        field.refuse(f"is not completely positive: it gives an error the probability {lowest:.3g}")


def _read_sparse(field: Field, form: str, physical: bool, fitted: bool) -> SparsePauliChannel:
    field.allow("form", "num_qubits", "terms", "covariance", "provenance")
    width = field["num_qubits"].integer(1, MAX_QUBITS)
    terms = [term.items(3) for term in field["terms"].items()]
    generators = []
    for letters, sites, _ in terms:
        at = sites.qubits()
        if max(at) >= width:
            sites.expected(f"sites below {width}")
        if "I" in (label := letters.label(len(at))):
            letters.expected("made of X, Y and Z")
        generators.append(sparse_pauli(label, at))
    covariance = field.optional("covariance", lambda rows: _sparse_covariance(rows, len(terms)))
    weights = np.array([weight.number() for _, _, weight in terms])
    if physical:
        stds = 0.0 if fitted else None
        if covariance is not None:
            stds = np.sqrt(np.abs(covariance.diagonal()))
        for (_, _, weight), room in zip(terms, np.full(len(terms), slack(stds)), strict=True):
            weight.number(-room, 1 + room if form == "mixture" else np.inf)
        # A learned additive model describes local Paulis, and its total grows with the width.
        if form == "mixture" and stds is None and weights.sum() > 1 + slack(None):
            field["terms"].refuse(f"has probabilities that add up to {weights.sum():.6g}, past 1")
    provenance = field.optional("provenance", Field.free_form) or {}
    return SparsePauliChannel(
        width, tuple(generators), weights, form, covariance=covariance, provenance=provenance
    )


def _sparse_covariance(field: Field, size: int) -> Any:
    from scipy.sparse import csr_array

    entries = _read_covariance(field, lambda index: index.integer(0, size - 1))
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    return csr_array((list(entries.values()), (rows, columns)), (size, size), dtype=float)


def _read_entries(field: Field, index: Callable[[Field], int], low: float = -MAX_ENTRY) -> _Entries:
    """Read a list of [row, column, value], in which ``index`` reads the rows and columns."""
    entries = {}
    for entry in field.items():
        row, column, value = entry.items(3)
        at = index(row), index(column)
        if at in entries:
            entry.refuse("repeats an earlier entry")
        entries[at] = value.number(low, MAX_ENTRY)
    return entries


def _read_covariance(field: Field, index: Callable[[Field], int]) -> _Entries:
    """Read a covariance that gives each pair once, and return both its triangles."""
    half = _read_entries(field, index)
    mirrored = {(j, i): value for (i, j), value in half.items() if i != j and value}
    if any(map(half.get, mirrored)):
        field.refuse("gives a pair in both orders")
    variances = {i: value for (i, j), value in half.items() if i == j}
    stds = defaultdict(float, {i: abs(value) ** 0.5 for i, value in variances.items()})
    # The margins allow for numbers that were rounded.
    if min(variances.values(), default=0) < -1e-20 or any(
        abs(value) > 1.001 * stds[i] * stds[j] + 1e-15 for (i, j), value in mirrored.items()
    ):
        field.refuse("has a negative variance or a correlation past 1")
    return half | mirrored
