import math

import pytest

from qiskit_weyl import WeylError
from qiskit_weyl.simulability.report import GateCost, NegativityReport, costliest_gates


def report(log10_bound, **fields):
    return NegativityReport(
        log10_gatewise=9e3, log10_bound=log10_bound, path_seconds=1e-7, **fields
    )


def test_astronomical_bounds_can_be_counted_and_printed():
    huge = report(8000.0)
    count = huge.samples(0.1, 2 / math.e)
    assert count // 10**7990 == pytest.approx(2e12, rel=1e-9)
    assert str(count) == "2e+8002" and f"{count:.1e}" == "2.0e+8002"
    assert huge.seconds() == math.inf
    assert "1e+9000" in str(huge) and "1e+8000" in str(huge)


def test_the_costliest_gates_come_first_and_free_ones_are_left_out():
    costs = [GateCost("t", (k,), k, k / 10) for k in range(13)]
    assert [gate.position for gate in costliest_gates(costs)] == list(range(12, 2, -1))
    assert costliest_gates(costs[:2]) == (costs[1],)
    assert "t(12), gate 12" in str(report(1.0, costliest=costliest_gates(costs)))


@pytest.mark.parametrize("arguments", [(0, 0.1), (math.nan, 0.1), (0.1, 0), (0.1, 1), ("a", 0.1)])
def test_bad_accuracies(arguments):
    with pytest.raises(WeylError, match="must be"):
        report(1.0).samples(*arguments)
