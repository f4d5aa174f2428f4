"""Observables and parameter values, as people type them."""

from math import pi

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import WeylError
from qiskit_weyl._summary import with_error
from qiskit_weyl.cli.readers.observables import build_observable, parse_terms
from qiskit_weyl.cli.readers.values import parse_values


def read(text, width=4):
    return SparsePauliOp.from_sparse_observable(build_observable(parse_terms(text), width))


@pytest.mark.parametrize(
    "text",
    [
        "0.5 Z0 Z1 - X3",
        "0.5*Z0*Z1-1.0*X3",
        ".5z0z1 − x3",
        "5e-1 Z 0 Z 1 + -X 3",
        "0.5 Z_0 Z[1] I2 - X(3)",
        "0.5·Z₀⊗Z₁ – X₃",
        "0.5\u00a0IIZZ - XIII",
        "0.5 i i z z - x i i i",
        "# énergie\n\n 0.5 Z0 Z1  // coupling\n-1 X3\n",
        "0.5 Z0 Z1 -\nX3",
        "0.25 Z1 Z0 +\n0.25 IIZZ\n- X3",
        "IIZZ 0.5\nXIII\t-1",
        "IIZZ,0.5\nX3; -1",
        '"IIZZ","0.5",\n,,\n"XIII","-1",',
        "0.5, Z0 Z1\n-1,XIII",
    ],
)
def test_spellings_of_one_observable(text):
    assert read(text).equiv(SparsePauliOp(["IIZZ", "XIII"], [0.5, -1]))


@pytest.mark.parametrize("text", ["Y1 - 2", "-2 I + Y1", "IIYI - 2", "Y1\n-2 IIII"])
def test_constants(text):
    assert read(text).equiv(SparsePauliOp(["IIYI", "IIII"], [1, -2]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ZZ", "2 letters"),
        ("Z4", "qubit 4"),
        ("Z0 X0", "twice"),
        ("0,5 Z0", "decimal point"),
        ("Z0 0.5 Z1", "cannot read"),
        ("Z0.5", "cannot read"),
        ("Z1e-3", "cannot read"),
        ("ZZ0", "cannot read"),
        ("1 000 Z0", "cannot read"),
        ("0.5j Z0", "cannot read"),
        ("0.5i Z0", "cannot read"),
        ("-iZZZ", "phase"),
        ("2 (Z0 + Z1)", "cannot read"),
        ("2 * -Z0", "missing"),
        ("nan Z0", "cannot read"),
        ("1e999 Z0", "too large"),
        ("IIZZ -0.5", "product or a sum"),
        ("Z0 Z1 -0.5", "product or a sum"),
        ("IIZZ,#N/A", "cannot read"),
        ("Z0 +", "complete"),
        ("0011", "no Pauli"),
        ("# nothing", "no Pauli"),
        ("Z0\n\nQ1", "line 3"),
    ],
)
def test_doubtful_observables_are_refused(text, cause):
    with pytest.raises(WeylError, match=cause):
        read(text)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.lists(
        st.tuples(st.text("IXYZ", min_size=4, max_size=4), st.floats(-1e3, 1e3), st.booleans()),
        min_size=1,
    ),
    st.sampled_from([" + ", "\n"]),
)
def test_written_sums_read_back(terms, joint):
    words = [
        f"{number!r} "
        + (label if dense else " ".join(f"{p}{q}" for q, p in enumerate(reversed(label))))
        for label, number, dense in terms
    ]
    expected = SparsePauliOp.from_list([term[:2] for term in terms])
    assert read(joint.join(words)).to_matrix() == pytest.approx(expected.to_matrix(), abs=1e-9)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("XZi01.e+-*,=/ \n#[]pı", max_size=10))
def test_any_text_is_read_or_refused(text):
    for reader in (read, lambda text: parse_values(text, ["X"])):
        try:
            assert len(reader(text)) >= 1
        except WeylError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-3*pi/4",
        "[5e-1, −3π/4]",
        "1/2 -0.75pi",
        "a = -3 * pi / 4, θ[0]=.5",
        "# angles\nθ[0] = 0.5\n\na=-3pi/4\n",
    ],
)
def test_spellings_of_values(text):
    assert parse_values(text, ["θ[0]", "a"]) == pytest.approx({"θ[0]": 0.5, "a": -0.75 * pi})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1", "1 values"),
        ("0,5 1,5", "decimal"),
        ("a=1", "no value for b"),
        ("a=1 a=2", "twice"),
        ("a=1 c=2", "names no parameter"),
        ("a=1 2", "names no parameter"),
        ("1 nan", "not a number"),
        ("1 1/0", "not a number"),
        ("1 1/2pi", "not a number"),
    ],
)
def test_doubtful_values_are_refused(text, cause):
    with pytest.raises(WeylError, match=cause):
        parse_values(text, ["a", "b"])


def test_values_are_written_to_their_error_bars():
    assert with_error(0.123456, 0.00123) == "0.1235 +/- 0.0012"
    assert with_error(-0.0, 0) == "0"
    assert with_error(0.5, float("inf")) == "0.5 +/- inf"
