from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_weyl import WeylError
from qiskit_weyl.learning.statistics.estimates import Estimates
from qiskit_weyl.learning.statistics.hypergraph import design_matrix, linearize, local_errors
from qiskit_weyl.learning.statistics.regression import fit_linear


def fit_hypergraph(strings, eigenvalues, errors, dim=2, form="lindblad"):
    data = linearize(Estimates.independent(eigenvalues, 1e-3), form)
    return fit_linear(design_matrix(strings, errors, dim), data)


def dense(string, dim):
    clock = np.diag(np.exp(2j * np.pi * np.arange(dim) / dim))
    shift, power = np.roll(np.eye(dim), 1, axis=0), np.linalg.matrix_power
    return reduce(np.kron, [power(clock, k // dim) @ power(shift, k % dim) for k in string])


@pytest.mark.parametrize("form", ["mixture", "lindblad"])
@pytest.mark.parametrize(("dim", "edges"), [(2, [(0, 1), (1, 2)]), (3, [(0,), (1,)])])
def test_weights_are_recovered_from_dense_eigenvalues(dim, edges, form):
    sites = 1 + max(map(max, edges))
    errors = local_errors(edges, sites, dim)
    weights = np.random.default_rng(0).uniform(0, 0.01, len(errors))
    strings = np.array(list(product(range(dim * dim), repeat=sites))[1:])
    jumps = [dense(error, dim) for error in errors]
    generator = np.array(
        [
            sum(x * np.vdot(w, g @ w @ g.conj().T - w) for x, g in zip(weights, jumps, strict=True))
            for w in (dense(string, dim) for string in strings)
        ]
    ) / (dim**sites)
    values = np.real_if_close(1 + generator if form == "mixture" else np.exp(generator))
    fit = fit_hypergraph(strings, values, errors, dim=dim, form=form)
    assert fit.solution.values == pytest.approx(weights, abs=1e-10)
    assert fit.rank == len(errors)


def test_strings_of_weight_one_cannot_identify_a_pair_error():
    errors = local_errors([(0, 1)], 2)
    fit = fit_hypergraph(errors[:6], np.full(6, 0.99), errors)
    assert (fit.rank, fit.null_space.shape) == (6, (15, 9))
    assert not fit.identifiable.any()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 1000))
def test_regression_matches_the_pseudoinverse(rows, columns, seed):
    rng = np.random.default_rng(seed)
    design, values = rng.integers(-2, 3, (rows, columns)).astype(float), rng.normal(size=rows)
    fit, inverse = fit_linear(design, Estimates.independent(values, 1)), np.linalg.pinv(design)
    assert fit.solution.values == pytest.approx(inverse @ values, abs=1e-7)
    assert fit.stability == pytest.approx(np.linalg.norm(inverse, np.inf), abs=1e-7)
    assert fit.rank == np.linalg.matrix_rank(design)


@pytest.mark.parametrize("edges", [[(0, 0)], [(0, 50)], [tuple(range(40))]])
def test_bad_hypergraphs_are_refused(edges):
    with pytest.raises(WeylError, match="hyperedge"):
        local_errors(edges, 40)
