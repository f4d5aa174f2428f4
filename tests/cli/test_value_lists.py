"""Typed lists of values that resemble tables."""

from math import pi

import pytest

from qiskit_weyl.cli.readers.values import parse_values


@pytest.mark.parametrize(
    "text",
    [
        "theta = pi, phi = 2\nlam = 3",
        "  lam = 3,\n  theta = pi,\n  phi = 2,",
        "[\npi,2,3\n]",
        "[\n  pi,\n  2,\n  3\n]",
        "pi, 2; 3",
        "pi/1,2,\n3",
        "pi 2,\n3",
    ],
)
def test_a_typed_list_is_not_taken_for_a_table(text):
    assert parse_values(text, ["theta", "phi", "lam"]) == {"theta": pi, "phi": 2, "lam": 3}


def test_pi_is_a_value_even_if_a_parameter_has_that_name():
    assert parse_values("pi, 2, 3", ["a", "pi", "c"]) == {"a": pi, "pi": 2, "c": 3}
