"""The wall time of a script that imports the package and makes one estimate: first, and later."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

PREAMBLE = """
import numpy as np
from qiskit.quantum_info import SparsePauliOp
from workloads import *

def bound(case):
    angles = np.linspace(0.1, 3, case.circuit.num_parameters)
    return case._replace(circuit=case.circuit.assign_parameters(angles))
"""
CASES = {
    "4 qubits": "estimate(bound(small_vqe(4, 'reverse_linear')))",
    "10 qubits, all pairs": "estimate(bound(small_vqe(10, 'full')))",
    "brickwork, exact": "estimate(brickwork())",
    "propagation": "estimate(ising_20(0.6), cutoff=1e-3)",
    "sampling": "estimate(brickwork(), samples=100_000)",
    "choosing an engine": "estimate(ising_20(0.6), default_precision=0.05)",
}


def seconds(command, folder, tree):
    paths = [tree, os.path.dirname(os.path.abspath(__file__))]
    environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": os.pathsep.join(paths)}
    started = time.perf_counter()
    subprocess.run([sys.executable, *command], env=environment, cwd=folder, check=True)
    return time.perf_counter() - started


def first_and_later(code, tree):
    """A later run has its kernels on disk, which for a small case takes a second estimate."""
    with tempfile.TemporaryDirectory() as folder:
        first = seconds(["-c", PREAMBLE + code], folder, tree)
        seconds(["-c", f"{PREAMBLE}{code}\n{code}"], folder, tree)
        return first, seconds(["-c", PREAMBLE + code], folder, tree)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"any of {list(CASES)}")
    parser.add_argument("--tree", default=".", help="the checkout to measure")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--smoke", action="store_true", help="run the first case once")
    arguments = parser.parse_args()
    for name in list(arguments.cases)[: 1 if arguments.smoke else None]:
        repeats = range(1 if arguments.smoke else arguments.repeats)
        runs = [first_and_later(CASES[name], os.path.abspath(arguments.tree)) for _ in repeats]
        first, later = map(statistics.median, zip(*runs, strict=True))
        print(f"{name}: {first:.1f} s at first and {later:.1f} s later", flush=True)
