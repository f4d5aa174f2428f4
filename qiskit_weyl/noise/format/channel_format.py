"""Channels in the model's file format (docs/model-format.md)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.paulis import LETTERS, pauli_index, pauli_labels
from qiskit_weyl.noise.channels import (
    FORMS,
    MAX_DENSE_QUBITS,
    AnyChannel,
    Channel,
    SparsePauliChannel,
)
from qiskit_weyl.noise.format.fields import MAX_QUBITS, Field
from qiskit_weyl.noise.physical import largest_std, lowest_probability

DENSE = "transfer_matrix"

# How unphysical a channel may be. A learned one also carries the bias of splitting unlearnable
# products, which its error bars do not show.
_EXACT_SLACK = 1e-6
_LEARNED_SLACK = 0.1
_SIGMAS = 6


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


def read_channel(field: Field, *, physical: bool) -> AnyChannel:
    """Read a channel. With ``physical``, refuse one that its error bars cannot excuse."""
    form = field["form"].text()
    if form not in (DENSE, *FORMS):
        field["form"].expected(f"one of {', '.join((DENSE, *FORMS))}")
    with field.blamed():
        if form == DENSE:
            return _read_dense(field, physical)
        return _read_sparse(field, form, physical)


def _read_dense(field: Field, physical: bool) -> Channel:
    optional = "elements", "covariance", "element_stds", "unlearnable", "split", "provenance"
    field.allow("form", "num_qubits", "fidelities", *optional)
    width = field["num_qubits"].integer(1, MAX_DENSE_QUBITS)

    def index(label: Field) -> int:
        return pauli_index(label.label(width))

    def table(key: str, low: float = -np.inf) -> NDArray | None:
        entries = field.optional(key, lambda rows: _read_entries(rows, index, low))
        if entries is None:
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
    if (elements := table("elements")) is not None:
        if elements.diagonal().any():
            field["elements"].refuse("must not hold diagonal entries: those are the fidelities")
        matrix += elements
    if (covariance := table("covariance")) is not None:
        covariance = _symmetric(field["covariance"], covariance)
    hidden = field.optional("unlearnable", lambda labels: [index(item) for item in labels.items()])
    channel = Channel(
        matrix,
        covariance=covariance,
        element_stds=table("element_stds", low=0),
        learnable=None if hidden is None else ~np.isin(np.arange(4**width), hidden),
        split=field.optional("split", Field.text),
        provenance=field.optional("provenance", Field.free_form) or {},
    )
    if physical:
        _check_dense(field, channel, fidelities)
    return channel


def _check_dense(field: Field, channel: Channel, fidelities: dict[int, Field]) -> None:
    std = largest_std(channel)
    slack = _EXACT_SLACK if std is None else _LEARNED_SLACK + _SIGMAS * std
    for fidelity in fidelities.values():
        fidelity.number(-1 - slack, 1 + slack)
    if np.abs(channel.matrix).max() > 1 + slack:
        field["elements"].refuse("holds an entry outside the range -1 to 1")
    if (lowest := lowest_probability(channel)) < -slack:
        field.refuse(f"is not completely positive: it gives an error the probability {lowest:.3g}")


def _read_sparse(field: Field, form: str, physical: bool) -> SparsePauliChannel:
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
        generators.append(tuple(zip(at, map(LETTERS.index, label), strict=True)))
    covariance = field.optional("covariance", lambda rows: _read_sparse_table(rows, len(terms)))
    weights = np.array([weight.number() for _, _, weight in terms])
    if physical:
        slack = np.full(len(terms), _EXACT_SLACK)
        if covariance is not None:
            slack = _LEARNED_SLACK + _SIGMAS * np.sqrt(np.abs(covariance.diagonal()))
        for (_, _, weight), room in zip(terms, slack, strict=True):
            weight.number(-room, 1 + room if form == "mixture" else np.inf)
        # A learned additive model describes local Paulis, and its total grows with the width.
        if form == "mixture" and covariance is None and weights.sum() > 1 + _EXACT_SLACK:
            field["terms"].refuse(f"has probabilities that add up to {weights.sum():.6g}, past 1")
    provenance = field.optional("provenance", Field.free_form) or {}
    return SparsePauliChannel(
        width, tuple(generators), weights, form, covariance=covariance, provenance=provenance
    )


def _read_sparse_table(field: Field, size: int) -> Any:
    from scipy.sparse import csr_array

    entries = _read_entries(field, lambda index: index.integer(0, size - 1))
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    table = csr_array((list(entries.values()), (rows, columns)), (size, size), dtype=float)
    return _symmetric(field, table)


def _read_entries(
    field: Field, index: Callable[[Field], int], low: float = -np.inf
) -> dict[tuple[int, int], float]:
    entries = {}
    for entry in field.items():
        row, column, value = entry.items(3)
        at = index(row), index(column)
        if at in entries:
            entry.refuse("repeats an earlier entry")
        entries[at] = value.number(low)
    return entries


def _symmetric(field: Field, half: Any) -> Any:
    """Complete a dense or sparse covariance in which each pair is given once."""
    rows, columns = (half * half.T).nonzero()
    if (rows != columns).any():
        field.refuse("gives a pair in both orders")
    rows, columns = half.nonzero()
    if len(rows):
        stds = np.sqrt(np.abs(half.diagonal()))
        too_large = np.abs(half[rows, columns]) > 1.001 * stds[rows] * stds[columns] + 1e-15
        if half.diagonal().min() < -1e-20 or too_large.any():
            field.refuse("has a negative variance or a correlation past 1")
    full = half + half.T
    diagonal = rows[rows == columns]
    if len(diagonal):
        full[diagonal, diagonal] = half.diagonal()[diagonal]
    return full
