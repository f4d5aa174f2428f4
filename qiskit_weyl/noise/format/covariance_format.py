"""Joint covariances in the model's file format (docs/model-format.md)."""

from itertools import pairwise
from typing import Any

import numpy as np

from qiskit_weyl.noise.covariance import FLIP, TERM_KINDS, JointCovariance, Term, checked_term
from qiskit_weyl.noise.format.fields import Field

MAX_TERMS = 200_000


def covariance_to_dict(covariance: JointCovariance) -> dict[str, Any]:
    """Return the terms, and the upper triangle of the information as [columns, values] by row."""
    from scipy.sparse import triu

    upper = triu(covariance.information, format="csr")
    upper.sort_indices()
    columns, values = upper.indices.tolist(), upper.data.tolist()
    return {
        "terms": [
            None if term is None else [term.source, list(term.qubits), term.kind, term.label]
            for term in covariance.terms
        ],
        "information": [[columns[a:b], values[a:b]] for a, b in pairwise(upper.indptr.tolist())],
    }


def read_covariance(field: Field) -> JointCovariance:
    """Invert :func:`covariance_to_dict`, and refuse a matrix that is not positive definite."""
    field.allow("terms", "information")
    entries = field["terms"].items()
    if len(entries) > MAX_TERMS:
        field["terms"].refuse(f"has more than the limit of {MAX_TERMS:,} terms")
    terms = tuple(entry.nullable(_read_term) for entry in entries)
    if not any(terms):
        field["terms"].refuse("must hold at least one term that is not null")
    information = _read_information(field["information"], len(terms))
    with field["information"].blamed():
        covariance = JointCovariance(terms, information)
        covariance.check_positive_definite()
    return covariance


def _read_term(entry: Field) -> Term:
    source, place, kind, label = entry.items(4)
    qubits = place.qubits()
    if kind.text() not in TERM_KINDS:
        kind.expected(f"one of {', '.join(TERM_KINDS)}")
    letters = label.text().strip() if kind.text() == FLIP else label.label(len(qubits))
    with entry.blamed():
        return checked_term(source.text(), qubits, kind.text(), letters)


def _read_information(field: Field, size: int) -> Any:
    from scipy.sparse import csr_array, triu

    columns, values = [], []
    for row, entry in enumerate(field.items(size)):
        places, numbers = entry.items(2)
        at = places.numbers()
        if len(np.unique(at)) < len(at) or ((at < row) | (at >= size) | (at % 1 != 0)).any():
            places.expected(f"a list of distinct columns from {row} to {size - 1}")
        columns.append(at.astype(int))
        values.append(numbers.numbers(len(at)))
    starts = np.cumsum([0, *map(len, columns)])
    upper = csr_array((np.concatenate(values), np.concatenate(columns), starts), (size, size))
    return upper + triu(upper, k=1).T
