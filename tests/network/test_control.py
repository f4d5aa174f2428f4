"""The tensor-network engine's choice, limits, threads and record."""

import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from threadpoolctl import threadpool_info, threadpool_limits

from qiskit_weyl import (
    SimulationCostError,
    WeylError,
    WeylEstimator,
    WeylSamplerBackend,
    WeylWarning,
    plot_convergence,
)
from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.solver.agreement import combined
from tests.network.test_values import chain, kicked, network
from tests.oracles import depolarizing, estimate, pauli_on

DEEP = kicked(chain(20), 24, 0.9, -1.2), pauli_on("Z", [10], 20), depolarizing(rzz=1e-3)
MILD = kicked(chain(40), 16, 0.5, -0.6), pauli_on("Z", [20], 40), depolarizing(rzz=5e-3)


def test_auto_takes_the_network_where_it_wins_and_stays_exact_where_that_is_cheap():
    result = estimate(*MILD, precision=1e-3)
    assert (result.metadata["method"], result.metadata["converged"]) == ("network", True)
    assert {run["method"] for run in result.metadata["convergence"][0]} >= {"network", "propagate"}
    finer = network(*MILD, precision=2e-4)
    assert abs(result.data.evs - finer.data.evs) < 3 * result.data.stds
    small = estimate(kicked(chain(11), 8), pauli_on("Z", [5], 11), MILD[2], precision=1e-3)
    assert small.metadata["guarantee"] == "exact"


def test_a_dense_graph_is_refused():
    circuit = kicked(list(combinations(range(30), 2)), 2)
    with pytest.raises(SimulationCostError, match="too dense"):
        network(circuit, pauli_on("Z", [0], 30), precision=0.01)


def test_threads_and_executors_change_nothing():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        blas, options = threadpool_info(), [{"threads": 1}, {"threads": 3}, {"executor": pool}]
        found = [estimate(*DEEP, max_bond=24, **each).data for each in options]
        assert all(library in threadpool_info() for library in blas)
    assert len({(float(data.evs), float(data.stds)) for data in found}) == 1


@pytest.mark.parametrize("limit", [{"max_seconds": 0.5}, {"max_memory_mb": 1}])
def test_a_limit_gives_the_best_so_far_or_an_error(limit):
    with pytest.warns(WeylWarning, match="not reached"):
        result = network(*DEEP, precision=1e-6, **limit)
    assert result.data.stds > 1e-6
    for options in ({"max_bond": 4096}, {}):
        with pytest.raises(SimulationCostError, match=next(iter(limit))):
            network(*DEEP, **limit, **options)


def test_a_job_can_be_cancelled():
    job = WeylEstimator(WeylSamplerBackend(DEEP[2]), max_bond=4096).run([DEEP[:2]])
    time.sleep(0.3)
    job.cancel()
    with pytest.raises((CancelledError, WeylError), match=r"(?i)cancel|^$"):
        job.result()


def test_max_bond_is_checked():
    for options in ({"max_bond": 0}, {"max_bond": 8, "cutoff": 0.1}):
        with pytest.raises(WeylError, match="max_bond"):
            WeylEstimator(**options)
    with pytest.warns(WeylWarning, match="max_bond has no effect"):
        WeylEstimator(method="exact", max_bond=8)


@pytest.mark.parametrize("options", [{"max_bond": 16}, {"cutoff": 1e-2}, {"samples": 1000}])
def test_the_record_ends_at_the_result_and_is_drawn(options):
    constant = pauli_on("", [], 40)
    result = estimate(MILD[0], [3 * constant, MILD[1] + 2 * constant], MILD[2], **options)
    nothing, runs = result.metadata["convergence"]
    assert nothing == []
    assert runs[-1]["effort"] == pytest.approx(next(iter(options.values())))
    assert [runs[-1]["value"], runs[-1]["std"]] == pytest.approx(
        [result.data.evs[1], result.data.stds[1]]
    )
    (axes,) = plot_convergence(result).axes
    assert list(axes.containers[0][0].get_ydata()) == [run["value"] for run in runs]
    low, high = axes.get_ylim()
    (bars,) = axes.containers[0][2]
    assert all(np.ptp(bar[:, 1]) <= high - low for bar in bars.get_segments() if len(bar))
    assert plot_convergence(result, 0, ax=axes) is axes.figure
    plt.close(axes.figure)
    with pytest.raises(WeylError, match="index"):
        plot_convergence(result, (0, 1))


def test_only_our_results_are_drawn():
    result = StatevectorEstimator().run([(kicked(chain(2), 1), "ZZ")]).result()
    for wrong in (result, result[0]):
        with pytest.raises(WeylError):
            plot_convergence(wrong)


def test_agreement_narrows_and_disagreement_widens():
    def both(gap):
        return combined([Estimate(0.0, 0.01, "truncated"), Estimate(gap, 0.01, "truncated")])

    assert both(0.001).std < 0.01 / np.sqrt(2)
    assert both(0.1).value == pytest.approx(0.05)
    assert 2 * both(0.1).std > 0.05
