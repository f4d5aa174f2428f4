"""Keeping Python's cycle collector out of compilation."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, as a context or as a decorator.

    Compiling makes many tuples and no cycles. The collector would take them for a growing heap,
    and its passes over all of Qiskit's objects would cost more than the compiling itself.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
