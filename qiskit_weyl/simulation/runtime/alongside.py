"""Compiling the largest kernels in other processes, while this one compiles those before them.

Numba compiles on one thread, and only once it has seen the arguments. So their types are kept in
``signatures.json``. If those are out of date, or a process fails, only time is lost.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

PROPAGATION = "qiskit_weyl.simulation.sparse.kernel.advance"
SAMPLING = "qiskit_weyl.simulation.sampler.qubit_kernel.walk"
SIGNATURES = Path(__file__).with_name("signatures.json")


@contextmanager
def compiled_alongside(kernels: Sequence[str], processes: int) -> Iterator[None]:
    """Let other processes compile some kernels during a block, in the order given."""
    # A frozen program would start itself again, and not an interpreter.
    count = 0 if getattr(sys, "frozen", False) else min(processes, len(kernels))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    started = []
    try:
        for share in (kernels[first::count] for first in range(count)):
            with suppress(OSError, TypeError):
                command = [sys.executable, "-m", __name__, *share]
                started.append(subprocess.Popen(command, env=environment, **quiet))
                for name in share:
                    named(name)._cache.expect(signature(name), started[-1])
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def named(name: str) -> Any:
    """Return a kernel or a class, given its full name."""
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)


def signature(kernel: str) -> tuple[Any, ...]:
    """Return the types of a kernel's usual arguments."""
    stored = json.loads(SIGNATURES.read_bytes())[kernel]
    return tuple(numba.typeof(_example(argument)) for argument in stored)


def described(kind: Any) -> Any:
    """Return a type as ``signatures.json`` holds it: "int64[2]" is a matrix of integers."""
    if (members := getattr(kind, "types", None)) is not None:
        fields, owner = list(map(described, members)), getattr(kind, "instance_class", None)
        return fields if owner is None else {f"{owner.__module__}.{owner.__name__}": fields}
    if isinstance(kind, types.Array):
        return f"{kind.dtype}[{kind.ndim}]" + " read-only" * (not kind.mutable)
    return None if kind == types.none else str(kind)


def _example(description: Any) -> Any:
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return named(name)(*map(_example, fields))
    if not isinstance(description, str):
        return description and tuple(map(_example, description))
    dtype, _, rest = description.partition("[")
    array = np.zeros((2,) * int(rest[:1] or 0), dtype)
    array.flags.writeable = "read-only" not in rest
    return array if rest else array[()]


if __name__ == "__main__":
    for kernel_name in sys.argv[1:]:
        named(kernel_name).compile(signature(kernel_name))
