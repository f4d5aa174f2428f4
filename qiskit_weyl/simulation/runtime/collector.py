"""Keeping Python's cycle collector out of compilation."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Only the holder switches the collector, so pauses that overlap can never leave it switched off.
_PAUSE = threading.Lock()


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, as a context or as a decorator, unless it is paused already.

    Compiling a circuit or a kernel makes many small objects. The collector would take them for a
    growing heap, and its passes over all of Qiskit's objects can cost more than the work itself.
    """
    holder = gc.isenabled() and _PAUSE.acquire(blocking=False)
    try:
        if holder:
            gc.disable()
        yield
    finally:
        if holder:
            _resume()


def _resume() -> None:
    if _PAUSE.locked():
        gc.enable()
        _PAUSE.release()


if hasattr(os, "register_at_fork"):  # A forked child lacks the thread that would end the pause.
    os.register_at_fork(after_in_child=_resume)
