"""Preparation error and joint covariances, as parts of a model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from qiskit_weyl import WeylError, WeylWarning
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.simulation.sensitivity.variances import joint_variances
from tests.noise.examples import COVARIANCE, TERMS, fitted_model, model_of

READOUT = np.array([[0.9, 0.1], [0.2, 0.8]])


def test_a_fitted_model_is_a_value():
    model = fitted_model()
    (fit,) = parts_of(model).covariances
    fit.check_positive_definite()
    assert pickle.loads(pickle.dumps(model)) == model == fitted_model()
    surer = replace(fit, information=2 * fit.information)
    for change in ({"preparation": {0: 0.03, 1: 0.0}}, {"covariances": (surer,)}):
        assert replace(parts_of(model), **change) != parts_of(model)
    assert "preparation error on 2 qubits; covariance of 7 terms" in repr(model)


@pytest.mark.parametrize(
    ("later", "lost"),
    [
        ({"gates": {("cz", (0, 1)): Channel(np.eye(16))}}, [0, 1]),
        ({"gates": {("sx", (1,)): Channel(np.eye(4))}}, []),
        ({"readout": {0: READOUT}}, [3, 4, 5]),
        ({"preparation": {0: 0.1}}, [5]),
    ],
)
def test_a_merge_leaves_the_marginal_of_the_terms_that_stay(later, lost):
    (fit,) = parts_of(fitted_model().merge(model_of(**later))).covariances
    assert fit.terms == tuple(None if k in lost else term for k, term in enumerate(TERMS))
    kept = [k for k, term in enumerate(fit.terms) if term]
    gradients = np.zeros((3, len(TERMS)))
    gradients[:, kept] = np.random.default_rng(0).normal(size=(3, len(kept)))
    expected = np.diag(gradients @ COVARIANCE @ gradients.T)
    np.testing.assert_allclose(joint_variances(fit, gradients), expected, rtol=1e-9)


def test_a_fit_counts_once_however_often_it_is_merged():
    model, other = fitted_model(), model_of(readout={0: READOUT})
    for merged in (model.merge(model), model.merge(other, model), other.merge(model)):
        assert parts_of(merged).covariances == parts_of(model).covariances
        assert parts_of(merged).preparation == parts_of(model).preparation


def test_a_later_readout_replaces_the_preparation_error():
    merged = fitted_model().merge(model_of(readout={0: READOUT}))
    assert parts_of(merged).preparation == {1: 0.0}


def test_aer_is_said_to_lack_preparation_error():
    with pytest.warns(WeylWarning, match=r"preparation error is left out.* preparation\(0\)\.$"):
        model_of(preparation={0: 0.02, 1: 0.0}).to_aer()


@pytest.mark.parametrize(
    "term",
    [
        ("cz", (0, 1), "rotation", "Z"),
        ("cz", (0, 1), "pauli", "II"),
        ("cz", (0, 1), "pauli", "AZ"),
        ("cz", (0, 1), "damping", "ZZ"),
        ("cz", (0, 1), "leakage", "ZZ"),
        ("cz", (0,), "flip", "0"),
        ("readout", (0,), "flip", "X"),
    ],
)
def test_a_term_whose_fields_do_not_fit_is_refused(term):
    with pytest.raises(WeylError, match="term"):
        JointCovariance((Term(*term),), np.eye(1))


def test_bad_parts_are_refused():
    parts = parts_of(fitted_model())
    with pytest.raises(WeylError, match="more than once"):
        replace(parts, covariances=parts.covariances * 2)
    for flip in (1.5, np.nan):
        with pytest.raises(WeylError, match="probability"):
            replace(parts, preparation={0: flip})
    with pytest.raises(WeylError, match="shape"):
        JointCovariance(TERMS, np.eye(2))
    for matrix in ([[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]]):
        with pytest.raises(WeylError, match="not positive definite"):
            JointCovariance(TERMS[:2], np.array(matrix)).check_positive_definite()
