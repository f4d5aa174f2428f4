"""Executors give the local result, on threads, on processes and on a real Dask cluster."""

import math
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import WeylError, WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend, qudit
from qiskit_weyl.simulation.runtime.control import Control
from tests.oracles import depolarizing, estimate
from tests.qudit.dense import random_circuit, weyl

WIDTH = 14
CIRCUIT = efficient_su2(WIDTH, reps=3, entanglement="pairwise")
OBSERVABLE = SparsePauliOp.from_sparse_list([("ZZ", [k, k + 1], 1) for k in range(13)], WIDTH)
VALUES = np.random.default_rng(1).uniform(-0.4, 0.4, (6, CIRCUIT.num_parameters))
NOISE = depolarizing(cx=0.01)
WAYS = [{"samples": 200_000}, {"method": "sample", "precision": 0.1}, {"cutoff": 1e-3}, {}]


def outcome(values, **options):
    data = estimate(CIRCUIT, OBSERVABLE, NOISE, values, seed=3, **options).data
    return data.evs.tolist(), data.stds.tolist()


class Recording(ProcessPoolExecutor):
    def __init__(self):
        super().__init__(2, mp_context=multiprocessing.get_context("spawn"))
        self.tasks = self.parcels = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.parcels += any(isinstance(argument, bytes) for argument in arguments)
        return super().submit(function, *arguments)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("values", [VALUES[0], VALUES], ids=["one set", "six sets"])
@pytest.mark.parametrize("options", WAYS)
def test_threads_and_dask_give_the_local_result(client, values, options):
    local = outcome(values, **options)
    with ThreadPoolExecutor(3) as threads:
        assert outcome(values, executor=threads, **options) == local
    assert outcome(values, executor=client.get_executor(), **options) == local


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def assert_spread_with_the_local_result(run, client):
    local = run(None)
    with Counting(2) as threads:
        assert run(threads) == local
    assert threads.tasks > 1
    assert run(client.get_executor()) == local


@pytest.mark.parametrize("options", [{}, {"cutoff": 1e-2}])
def test_gradients_use_the_executor(client, options):
    def run(executor):
        estimator = WeylEstimator(WeylSamplerBackend(NOISE), executor=executor, **options)
        result = WeylEstimatorGradient(estimator).run([CIRCUIT], [OBSERVABLE], VALUES[:1]).result()
        return result.gradients[0].tolist(), result.metadata[0]["stds"].tolist()

    assert_spread_with_the_local_result(run, client)


@pytest.mark.parametrize("precision", [0, 0.02])
def test_qudit_estimates_use_the_executor(client, precision):
    circuit = random_circuit(3, 3, 8, np.random.default_rng(2))
    observable = [(1 + 1j, [(weyl(3, 1, 0), [site])]) for site in range(3)]
    run = partial(qudit.estimate, circuit, observable, precision=precision, seed=4)
    assert_spread_with_the_local_result(lambda executor: run(executor=executor), client)


def test_large_exact_cones_use_the_executor(client, monkeypatch):
    # No cone counts as cheap, as if all were large.
    monkeypatch.setattr("qiskit_weyl.simulation.solver.exact.cheap_results", lambda *_, **__: {})
    run = partial(outcome, VALUES[0], method="exact")
    assert_spread_with_the_local_result(lambda executor: run(executor=executor), client)


def sampled_value(executor):
    return outcome(VALUES[0], samples=2_000_000, executor=executor)


def gradient(executor, parameters=None, **options):
    estimator = WeylEstimator(WeylSamplerBackend(NOISE), executor=executor, seed=3, **options)
    tool = WeylEstimatorGradient(estimator, precision=0.1)
    result = tool.run([CIRCUIT], [OBSERVABLE], VALUES[:1], [parameters]).result()
    assert result.metadata[0]["rule"] == ("parameter-shift" if parameters else "reverse")
    return result.gradients[0].tolist(), result.metadata[0]["stds"].tolist()


sampled_gradient = partial(gradient, parameters=list(CIRCUIT.parameters)[30:40], method="sample")


@pytest.mark.parametrize(
    "run",
    [sampled_value, sampled_gradient, partial(gradient, cutoff=1e-2)],
    ids=["sampled value", "sampled gradient", "reverse mode"],
)
def test_a_killed_dask_worker_changes_nothing(client, run, tmp_path):
    client.wait_for_workers(2, timeout=60)
    workers, witness = set(client.run(os.getpid).values()), tmp_path / "victim"
    executor, submitted = client.get_executor(), count()
    submit = executor.submit

    def run_and_die(function, *arguments):
        result = function(*arguments)
        with suppress(FileExistsError), witness.open("x") as file:  # The repeat survives.
            print(os.getpid(), file=file, flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    # The fourth task kills its own worker, so the kill cannot come too early or too late.
    def sabotaged(*task):
        return submit(run_and_die, *task) if next(submitted) == 3 else submit(*task)

    executor.submit = sabotaged
    assert run(executor) == run(None)
    assert int(witness.read_text()) in workers - set(client.run(os.getpid).values())


@pytest.mark.parametrize("run", [sampled_value, sampled_gradient])
def test_results_do_not_depend_on_the_number_of_workers(run):
    local = run(None)
    for workers in (1, 100):
        with ThreadPoolExecutor(workers) as threads:
            assert run(threads) == local


def add(first, second, control):
    return first + second


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(0, 700), st.sampled_from([0, 1e7, 1e10, 1e13, math.inf]))
def test_batches_return_every_result_in_order(workers, tasks, cost):
    with Counting(workers) as threads:
        control = Control.from_options(executor=threads)
        found = control.spread(add, 5, range(tasks), label="Adding", cost=cost)
    assert found == list(range(5, tasks + 5))
    assert cost != 1e13 or threads.tasks >= tasks


def test_brief_tasks_of_unknown_cost_are_batched():
    with Counting(2) as threads:
        control = Control.from_options(executor=threads)
        control.spread(add, 0, range(1000), label="Waiting")
    assert threads.tasks < 100


def test_a_process_pool_gets_the_program_with_few_of_its_tasks():
    local = outcome(VALUES[0], samples=10_000_000)
    with Recording() as pool:
        assert outcome(VALUES[0], samples=10_000_000, executor=pool) == local
    assert pool.tasks >= 8
    # A pool cannot address its two workers, so a copy may go astray.
    assert 1 <= pool.parcels <= 4


def test_a_broken_pool_is_reported():
    with Recording() as pool:
        assert pool.submit(os._exit, 1).exception()
        with pytest.raises(WeylError, match="Start a new one"):
            outcome(VALUES[0], samples=1000, executor=pool)
