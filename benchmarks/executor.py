"""What a Dask cluster on this machine costs for each task, and gains on a long run."""

from dask.distributed import Client, LocalCluster
from qiskit.quantum_info import SparsePauliOp
from workloads import brickwork, estimate, smoke_requested, timed

from qiskit_weyl.simulation.runtime.remote import Remote

if __name__ == "__main__":
    size = 1 if smoke_requested(__doc__) else 10
    workload = brickwork()._replace(observable=SparsePauliOp("Z" * 50))
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        remote, tasks = Remote(client.get_executor()), range(50 * size)
        seconds, _ = timed(lambda: remote.map(max, 0, tasks, lambda done: None), 2)
        print(f"{1e3 * seconds / len(tasks):.1f} ms for each empty task")
        ways = {"1 thread": {"threads": 1}, "2 threads": {"threads": 2}}
        for name, options in (ways | {"2 workers": {"executor": client.get_executor()}}).items():
            seconds, _ = timed(lambda o=options: estimate(workload, samples=size * 10**7, **o), 2)
            print(f"{size * 1e7:.0e} paths on {name}: {seconds:.2f} s")
