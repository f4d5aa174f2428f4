"""Noise that is local on a hypergraph, in any dimension.

The parameters are the weights x_g of the errors g: the Weyl strings that fit inside a hyperedge.
With χ_g(W) the phase in g W g† = χ_g(W) W, the eigenvalue of W is

- 1 − Σ x_g (1 − χ_g(W)) in the form ``"mixture"``, where one error happens at a time, and
- exp(−Σ x_g (1 − χ_g(W))) in the form ``"lindblad"``, where errors happen independently.

The mixture is the paper's sum Σ_e f_e(W). That has Σ_e d^(2|e|) parameters but a lower rank, since
an error inside two hyperedges can be assigned to either. Here each error is counted once.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.statistics.estimates import Estimates

MAX_ERRORS = 5000


def local_errors(hyperedges: Iterable[Sequence[int]], num_sites: int, dim: int = 2) -> NDArray:
    """Return the strings that fit inside a hyperedge, but the identity: a row of letters each.

    Raises:
        WeylError: If a hyperedge is malformed, or there are more than ``MAX_ERRORS`` strings.
    """
    supports: set[tuple[int, ...]] = set()
    count = 0
    for edge in hyperedges:
        if len(set(edge)) != len(edge) or not set(edge) <= set(range(num_sites)):
            raise WeylError(
                f"The hyperedge {tuple(edge)} must list distinct sites from 0 to {num_sites - 1}."
            )
        for size in range(1, len(edge) + 1):
            for support in combinations(sorted(edge), size):
                count += (support not in supports) * (dim * dim - 1) ** size
                supports.add(support)
                if count > MAX_ERRORS:
                    raise WeylError(
                        f"The hypergraph has more than {MAX_ERRORS} local errors to fit. "
                        "Use fewer or smaller hyperedges."
                    )
    errors = np.zeros((count, num_sites), dtype=np.int16)
    row = 0
    for support in sorted(supports, key=lambda sites: (len(sites), sites)):
        letters = list(product(range(1, dim * dim), repeat=len(support)))
        errors[row : row + len(letters), list(support)] = letters
        row += len(letters)
    return errors


def design_matrix(strings: NDArray, errors: NDArray, dim: int = 2) -> NDArray:
    """Return 1 − χ_g(W), with a row for each string W and a column for each error g."""
    table = commutation_exponents(dim, 1).astype(np.int16)
    exponents = np.zeros((len(strings), len(errors)), dtype=np.int16)
    for site in range(errors.shape[1]):
        rows, columns = np.flatnonzero(strings[:, site]), np.flatnonzero(errors[:, site])
        exponents[np.ix_(rows, columns)] += table[errors[columns, site], strings[rows, site, None]]
    entries = 1 - np.exp(2j * np.pi * np.arange(dim) / dim)
    return (entries.real if dim == 2 else entries)[exponents % dim]


def linearize(eigenvalues: Estimates, form: str) -> Estimates:
    """Return 1 − f or −log f, whichever is linear in the weights of the errors in this form.

    Raises:
        WeylError: If the form cannot have these eigenvalues.
    """
    if form == "mixture":
        return -eigenvalues + 1
    values = eigenvalues.values
    if np.any(values == 0 if np.iscomplexobj(values) else values <= 0):
        raise WeylError(
            "Independent errors cannot give a fidelity that is zero or negative. "
            'Use the form "mixture".'
        )
    return -eigenvalues.log()
