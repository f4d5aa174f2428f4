"""The propagation of errors, and the tests of a regression's fit."""

import numpy as np
import pytest
from scipy.sparse import issparse
from scipy.stats import chi2
from uncertainties import correlated_values, covariance_matrix, umath

from qiskit_weyl.learning.statistics.estimates import CIRCUITS, Estimates, concatenate
from qiskit_weyl.learning.statistics.regression import fit_generalized, fit_linear


def test_errors_propagate_as_in_the_uncertainties_package():
    rows = np.random.default_rng(0).normal(0, 0.01, (5, 3))
    values, stds = np.array([0.9, -0.8, 0.7]), np.array([0.02, 0, 0.03])
    x = Estimates(values, {CIRCUITS: rows}) + Estimates.independent(np.zeros(3), stds)
    ours = concatenate([(x[[0]] / abs(x[[1]])).log(), (x[[2]] * 2 - x[[0]]).exp(), x.mean() + 1])
    a, b, c = correlated_values(values, rows.T @ rows + np.diag(stds**2))
    theirs = [umath.log(a / -b), umath.exp(2 * c - a), (a + b + c) / 3 + 1]
    assert ours.values == pytest.approx([value.n for value in theirs])
    assert ours.covariance == pytest.approx(np.array(covariance_matrix(theirs)))


def test_with_known_independent_errors_both_tests_are_chi_squared():
    rng = np.random.default_rng(1)
    design, values = rng.normal(size=(9, 3)), rng.normal(0, 1.5, 9)
    expected = chi2.sf(np.linalg.lstsq(design, values)[1][0], 6)
    data = Estimates.independent(values, 1)
    assert fit_linear(design, data).p_value() == pytest.approx(expected, rel=1e-4)
    assert fit_generalized(design, data).hotelling_p_value() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("generalized", [False, True])
def test_false_alarms_keep_their_rate_with_correlated_equations_and_few_circuits(generalized):
    rng, runs, circuits = np.random.default_rng(2), 1500, 24
    design = rng.normal(size=(10, 2))
    mixing = np.eye(10) + 2 * np.outer(rng.normal(size=10), rng.normal(size=10))
    alarms = naive = 0
    for _ in range(runs):
        signals = rng.normal(size=(circuits, 10)) @ mixing
        rows = (signals - signals.mean(axis=0)) / np.sqrt(circuits * (circuits - 1))
        data = Estimates(signals.mean(axis=0), {CIRCUITS: rows})
        fit = (fit_generalized if generalized else fit_linear)(design, data)
        alarms += (fit.hotelling_p_value() if generalized else fit.p_value()) < 0.05
        naive += chi2.sf(fit.chisq, fit.dof) < 0.05
    margin = 5 * np.sqrt(0.05 * 0.95 / runs)
    assert abs(alarms / runs - 0.05) < margin < naive / runs - 0.05


def test_sparse_sources_of_a_wide_fit_give_nearly_the_same_p_value():
    rng = np.random.default_rng(3)
    design = np.repeat(np.eye(40), 10, axis=0)
    stds = rng.uniform(1, 2, 400)
    parts = [Estimates.independent(1.1 * stds * rng.normal(size=400), stds)]
    dense, sparse = (fit_linear(design, concatenate(parts, sparse=s)) for s in (False, True))
    assert issparse(*sparse.data.influence.values())
    assert sparse.solution.std == pytest.approx(dense.solution.std)
    assert dense.p_value() == pytest.approx(chi2.sf(dense.chisq, 360), rel=1e-4)
    # The bound on the norm leaves 360² / 400 degrees of freedom.
    assert sparse.p_value() == pytest.approx(chi2.sf(0.9 * dense.chisq, 324), rel=1e-4)
