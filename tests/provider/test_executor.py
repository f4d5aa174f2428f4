"""Executors give the local result, on threads, on processes and on a real Dask cluster."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import WeylError, WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend, qudit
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
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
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


def test_a_killed_dask_worker_changes_nothing(client):
    options = {"samples": 40_000_000, "seed": 3}
    local = estimate(CIRCUIT, OBSERVABLE, NOISE, VALUES[0], **options).data
    victim = min(client.run(os.getpid).values())
    estimator = WeylEstimator(WeylSamplerBackend(NOISE), executor=client.get_executor(), **options)
    job = estimator.run([(CIRCUIT, OBSERVABLE, VALUES[0])])
    while sum(map(len, client.processing().values())) < 3 and job.running():
        time.sleep(0.005)
    os.kill(victim, signal.SIGKILL)
    assert job.running()
    remote = job.result()[0].data
    assert (remote.evs, remote.stds) == (local.evs, local.stds)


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
