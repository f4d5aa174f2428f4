"""Compiling the sampler in a second process, while this one compiles the other engines.

Numba compiles on one thread. A circuit that is too hard for one engine is tried on all of them,
and the sampler comes last.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SCRIPT = """
from qiskit import QuantumCircuit
from qiskit_weyl import WeylEstimator

circuit = QuantumCircuit(1)
circuit.rx(0.3, 0)
WeylEstimator(method="sample", threads=1).run([(circuit, "Z")]).result()
"""


@contextmanager
def sampler_compiled_alongside() -> Iterator[None]:
    """Let another process fill the cache during a block. If it fails, only time is lost."""
    # A frozen program would start itself again, and not an interpreter.
    if getattr(sys, "frozen", False) or not sys.executable:
        yield
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    quiet = subprocess.DEVNULL
    try:
        process = subprocess.Popen(
            [sys.executable, "-c", _SCRIPT],
            env=environment,
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
        )
    except OSError:
        yield
        return
    try:
        yield
    finally:
        process.kill()
        process.wait()
