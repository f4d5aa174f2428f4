"""How kernels are compiled, and how the wait for that is accounted for."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numba.extending
from numba.core import event

from qiskit_weyl.simulation.runtime.cache import KernelCache
from qiskit_weyl.simulation.runtime.pipeline import KernelCompiler, SubroutineCompiler

# Numba's type stubs know neither its internal options nor how an intrinsic is called.
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_inner = partial(_njit, no_cpython_wrapper=True, pipeline_class=SubroutineCompiler, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def is_compiled(function: Any) -> bool:
    """Return whether a kernel is in memory or on disk."""
    return bool(getattr(function, "overloads", True)) or function._cache.exists()


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and that neither makes nor returns an array.

    Without a Python entry and without reference counting, it compiles sooner and runs faster.
    """
    return _inner(_nrt=False, **options)(function)


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that makes arrays for them."""
    return _inner()(function)


def working_clock() -> float:
    """Return seconds on a clock that stands still while kernels are compiled or loaded."""
    return _WAIT.clock()


class _Wait(event.Listener):
    """Times the spans in which any thread holds or waits for Numba's compiler."""

    def __init__(self) -> None:
        self._depth = 0
        self._since = 0.0
        self._total = 0.0

    def clock(self) -> float:
        return (self._since if self._depth else time.monotonic()) - self._total

    def on_start(self, started: event.Event) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if self._depth == 1:
            self._total += time.monotonic() - self._since
        self._depth = max(self._depth - 1, 0)


class _Notice(event.Listener):
    """Says once why the caller is kept waiting. Loading from the cache does not trigger it."""

    def __init__(self) -> None:
        self._given = False

    def on_start(self, started: event.Event) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if not self._given and module.startswith("qiskit_weyl."):
            self._given = True
            print(
                "qiskit-weyl: compiling kernels for this machine. This takes some seconds, "
                "once; later runs load them from disk.",
                file=sys.stderr,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


_WAIT = _Wait()
event.register("numba:compiler_lock", _WAIT)
event.register("numba:compile", _Notice())
