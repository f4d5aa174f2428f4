"""What a task on Dask costs, and an estimate from that of each engine's speed-up on 100 workers.

No 100 workers are run. Each workload is divided as it would be for them, and its tasks are timed
one after another in this process. The model then replays them:

* Whatever the caller does outside of tasks stays serial.
* Tasks come in rounds, and a round begins when the one before has ended.
* A round's tasks are handed out in order, each after the measured overhead of a Dask task, and go
  to the worker that is free first.
* Before a round with new shared data, those are pickled once, and unpickled by all workers at once.

The workers are as fast as this core, have imported the package, and have no network between them.
"""

import heapq
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from dask.distributed import Client, LocalCluster
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from workloads import brickwork, ising_20, small_vqe, smoke_requested

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.runtime.jit import working_clock
from qiskit_weyl.simulation.runtime.remote import Remote

WORKERS = 100


def timed(function):
    """Return the seconds of a call, without any wait for kernels, and its result."""
    start, result = working_clock(), function()
    return working_clock() - start, result


class Rounds:
    """Stands in for :meth:`.Remote.map`, and keeps the times of what it is given."""

    def __init__(self):
        self.tasks, self.pickling, self.unpickling, self._copies = [], 0.0, 0.0, {}

    def __call__(self, function, shared, tasks, poll):
        if id(shared) not in self._copies:
            packing, data = timed(partial(pickle.dumps, shared, pickle.HIGHEST_PROTOCOL))
            unpacking, copy = timed(partial(pickle.loads, data))
            self._copies[id(shared)] = shared, copy
            self.pickling += packing
            self.unpickling += unpacking
        runs = [timed(partial(function, self._copies[id(shared)][1], task)) for task in tasks]
        self.pickling += timed(lambda: pickle.loads(pickle.dumps((tasks, runs))))[0]
        self.tasks.append([seconds for seconds, _ in runs])
        return [result for _, result in runs]


def round_seconds(tasks, overhead):
    free = [0.0] * WORKERS
    for number, seconds in enumerate(tasks, 1):
        heapq.heapreplace(free, max(free[0], number * overhead) + seconds)
    return max(free)


def dask_overhead(count):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        run = partial(Remote(client.get_executor()).map, max, 0)
        run(range(-20, 0), bool)
        batches = [range(k * count, (k + 1) * count) for k in range(5)]
        return median(timed(partial(run, tasks, bool))[0] for tasks in batches) / count


def value(workload, sets=(), **options):
    """Return a run of a workload on an executor, at random angles where it has parameters."""
    values = np.random.default_rng(1).uniform(-0.5, 0.5, (*sets, workload.circuit.num_parameters))
    make = partial(WeylEstimator, WeylSamplerBackend(workload.noise), seed=1, threads=1, **options)
    return lambda executor: make(executor=executor).run([(*workload[:2], values)]).result()


def gradient(workload, **options):
    values = np.random.default_rng(1).uniform(-0.5, 0.5, workload.circuit.num_parameters)
    make = partial(WeylEstimator, WeylSamplerBackend(workload.noise), seed=1, threads=1, **options)
    arguments = [workload.circuit], [workload.observable], [values]
    return lambda executor: WeylEstimatorGradient(make(executor=executor)).run(*arguments).result()


def cases(full):
    """Yield each workload's name and its run. Without ``full``, they are small."""

    def size(large, small):
        return large if full else small

    parity = brickwork()._replace(observable=SparsePauliOp("Z" * 50))
    yield "sampler, fixed paths", value(parity, samples=size(2 * 10**8, 10**5))
    shallow = brickwork(50, 4)
    options = {"method": "sample", "default_precision": size(8e-5, 0.01)}
    yield "sampler, to a precision", value(shallow, **options)
    yield "parameter sets, truncated", value(small_vqe(12), (size(1000, 4),), cutoff=1e-3)
    yield "parameter sets, exact", value(small_vqe(size(9, 4), "full"), (size(1000, 4),))
    options = {"method": "sample", "default_precision": size(0.008, 0.3)}
    yield "gradient, sampled", gradient(small_vqe(size(6, 2), "pairwise"), **options)
    wide = small_vqe(size(100, 14), "pairwise")
    wide = wide._replace(circuit=efficient_su2(size(100, 14), None, "pairwise", size(4, 2)))
    yield "gradient, reverse mode", gradient(wide, cutoff=size(2e-5, 1e-2))
    yield "dense, many cones", value(brickwork(size(100, 8), size(11, 4)), method="exact")
    yield "dense, one cone", value(small_vqe(size(12, 4), "full"), method="exact")
    pure = small_vqe(size(22, 12), "full")._replace(rates={})
    yield "statevector", value(pure, method="exact")
    deep = brickwork(size(100, 8), size(12, 4))
    yield "propagation, many cones", value(deep, cutoff=size(3e-6, 0.01))
    yield "propagation, one cone", value(ising_20(0.6), cutoff=size(5e-5, 0.05))
    options = {"method": "network", "max_bond": size(64, 4)}
    yield "network", value(brickwork(size(50, 8), size(20, 4)), **options)


def report(name, run, overhead):
    with ThreadPoolExecutor(WORKERS) as executor, patch.object(Remote, "map", Rounds()) as rounds:
        whole = timed(partial(run, executor))[0]
    tasks = [seconds for some in rounds.tasks for seconds in some]
    alone = whole - rounds.pickling - rounds.unpickling
    serial = alone - sum(tasks)
    spread = whole - sum(tasks) + sum(round_seconds(some, overhead) for some in rounds.tasks)
    ideal = serial + sum(round_seconds(some, 0) for some in rounds.tasks)
    sizes = f"{1e3 * median(tasks or [0]):.0f}, {1e3 * max(tasks, default=0):.0f}"
    print(
        f"| {name} | {alone:.1f} s | {len(tasks)} in {len(rounds.tasks)} | {sizes} | "
        f"{serial / alone:.1%} | {alone / spread:.1f} | {alone / ideal:.1f} |",
        flush=True,
    )
    return serial / alone


def divisible_speed_up(seconds, serial, overhead):
    """Return the model's speed-up for work that can be cut anywhere, at a given serial share."""
    count = Remote(ThreadPoolExecutor(WORKERS)).batches(10**6, 1e9 * seconds)
    tasks = [(1 - serial) * seconds / count] * count
    return seconds / (serial * seconds + round_seconds(tasks, overhead))


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    overhead = dask_overhead(10 if smoke else 200)
    print(f"An empty task on Dask: {1e3 * overhead:.1f} ms")
    for _, warm_up in () if smoke else cases(False):
        warm_up(None)
    print("| work | one core | tasks in rounds | median, longest task in ms | serial | ", end="")
    print(f"speed-up on {WORKERS} workers | without overhead |")
    shares = [report(name, run, overhead) for name, run in cases(not smoke)]
    for minutes in (1, 10):
        speed_up = divisible_speed_up(60 * minutes, shares[0], overhead)
        print(f"{minutes} min of sampling, at the first row's serial share: {speed_up:.0f} times")
