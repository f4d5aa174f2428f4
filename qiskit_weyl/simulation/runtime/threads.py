"""Background threads that are kept for reuse.

Starting a thread can take as long as a whole small estimate. ``ThreadPoolExecutor`` would reuse
threads too, but the interpreter then waits at exit for a job that nobody wants any more.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

_idle: list[SimpleQueue] = []

if hasattr(os, "register_at_fork"):  # A forked child inherits the list, but not the threads.
    os.register_at_fork(after_in_child=_idle.clear)


def in_background(work: Callable[[], None]) -> threading.Event:
    """Start work that raises nothing, and return an event that is set when it has ended."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="qiskit_weyl", daemon=True).start()
    ended = threading.Event()
    inbox.put((work, ended))
    return ended


def available_threads() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _serve(inbox: SimpleQueue) -> None:
    while True:
        work, ended = inbox.get()
        work()
        del work  # It can hold a whole compiled circuit.
        _idle.append(inbox)
        ended.set()
