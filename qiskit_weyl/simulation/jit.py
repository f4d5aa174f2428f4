"""How kernels are compiled, and the bit tricks that Numba does not offer by name."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.cpython.unsafe.numbers import trailing_zeros

__all__ = ["kernel", "subroutine", "trailing_zeros"]

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    Numba notices changes only in a kernel's own file. After editing a subroutine in another
    file, delete the ``.nbi`` and ``.nbc`` files in ``__pycache__``.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Leaving out its Python entry saves time."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


class _CompilationNotice(event.Listener):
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


event.register("numba:compile", _CompilationNotice())
