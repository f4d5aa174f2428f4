"""The cost of planning and submitting a whole IBM device, with a budget of 120 QPU seconds.

The jobs go through the runtime's encoder to the tests' server, in this process. The targets are at
most 3 jobs, 35 MB and 45 s of CPU. Each case has a process of its own, for its peak of memory.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from learn_whole_device import ansatz
from qiskit_ibm_runtime import fake_provider
from rehearsal import report
from workloads import smoke_requested

from qiskit_weyl import LearningPlan

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.hardware.server import Server

CASES = [
    ("FakeFez", 39, {}),
    ("FakeFez", 78, {}),
    ("FakeFez", 156, {}),
    ("FakeTorino", 133, {}),
    ("FakeFez", 156, {"locality": "coupling"}),
    ("FakeFez", 156, {"twirled": True}),
]


def measure(name, width, options):
    server = Server(getattr(fake_provider, name)())
    gates = server.device.target["cz"].items()
    edges = sorted({tuple(sorted(e)) for e, cz in gates if cz.error < 1 and max(e) < width})
    circuit = ansatz(server.device.num_qubits, edges, np.random.default_rng(0))
    circuit.x(sorted({qubit for edge in edges for qubit in edge}))
    started = time.perf_counter(), time.process_time()
    plan = LearningPlan(server.device, circuit, seed=1, qpu_seconds=120, **options)
    print(f"{name}, {width} qubits, {options}: {plan}")
    plan.submit()
    sizes = [round(len(record.payload) / 1e6, 1) for record in server.records.values()]
    report(f"sent {sizes} MB", started)


def main():
    cases = [("FakeTorino", 3, {"lengths": [4]})] if smoke_requested(__doc__) else CASES
    for case in cases:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            pool.submit(measure, *case).result()


if __name__ == "__main__":
    main()
