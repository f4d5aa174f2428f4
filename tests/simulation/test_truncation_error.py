"""The propagation's error bar on deep circuits, and the replay that calibrates it."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import calibration
from benchmarks.workloads import kicked_ising
from qiskit_weyl.simulation.solver.truncation_error import BRANCH_RATIO, value_indicators
from qiskit_weyl.simulation.sparse.propagator import Propagation
from tests.oracles import estimate, pauli_on

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")


@pytest.fixture
def runs(monkeypatch):
    monkeypatch.syspath_prepend(Path(calibration.__file__).parent)
    return importlib.import_module("truncation_runs")


def test_values_that_pause_as_they_turn_do_not_pass_for_converged():
    # From cutoff to cutoff they are 0.554, 0.548, 0.553 and 0.561. Tensor networks give 0.598.
    case = kicked_ising(0.6, 11), pauli_on("Z", [62], 127)
    data = estimate(*case, precision=0.02, method="propagate").data
    assert abs(data.evs - 0.598) <= 2 * data.stds <= 0.04


@pytest.mark.parametrize(("theta", "steps"), [(0.8, 9), (1.1, 8)])
def test_the_bar_covers_a_mirror_circuit_whose_strings_were_discarded(theta, steps):
    circuit = kicked_ising(theta, steps)
    circuit.compose(circuit.inverse(), inplace=True)
    data = estimate(circuit, pauli_on("Z", [62], 127), cutoff=2e-3).data
    assert 0.3 < 1 - data.evs <= 2 * data.stds


@pytest.mark.parametrize("name", ["xxz_chain-3-2", "heavy_hex_tree-3-2"])
def test_the_replay_gives_the_estimators_result_and_that_covers(runs, monkeypatch, name):
    monkeypatch.setattr(runs, "LAST_PRECISION", 5e-3)
    case = next(case for case in runs.deep_cases("report") if case.name == name)
    replayed = calibration.stopped(runs.ladder(runs.indicators(runs.record(case))), 0.02)
    data = estimate(
        case.circuit, case.observable, case.noise, precision=0.02, method="propagate"
    ).data
    assert replayed == pytest.approx((float(data.evs), float(data.stds)))
    assert 0 < abs(data.evs - case.value) <= 2 * data.stds <= 0.04


def test_a_bar_that_is_small_by_chance_counts_against_the_coverage():
    case = SimpleNamespace(name="a", family="chain", value=1.0, uncertainty=0.0)
    ladder = [(0.5, 0.4), (0.7, 0.04), (0.9, 0.1), (0.99, 0.02)]
    found = calibration.outcomes([case, case], [ladder, [(1.0, 0.0)]], (0.05, 0.01))
    ratios = calibration.ratios(found)
    assert ratios["converged"] == pytest.approx([7.5])
    assert ratios["precision 0.01"] == pytest.approx([0.5])
    assert "| chain | 2 | 50.0% |" in calibration.table(found)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_the_indicators_scale_with_the_observable(seed, size, sign):
    rng = np.random.default_rng(seed)
    numbers, coefficients = rng.random((3, 5, 6)) * [1, 1, 0.05, 1, 1, 0.01], rng.random((3, 2))

    def indicators(x):
        scaled = numbers * [x, abs(x), x**2, x**2, x, x**2]
        by_group = [[Propagation(*run) for run in own] for own in scaled]
        return value_indicators(by_group, x * coefficients, BRANCH_RATIO)

    np.testing.assert_allclose(indicators(sign * size), size * indicators(1.0), rtol=1e-6)
