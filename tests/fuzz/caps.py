"""A cap on time and memory, so that a reader that runs away fails and does not hang."""

import os
import resource
import signal
import warnings
from contextlib import contextmanager
from pathlib import Path

from qiskit_weyl import WeylError

_STATM = Path("/proc/self/statm")


class OutOfTime(BaseException):
    """No reader's ``except Exception`` may take this for a fault of the input."""


def _stop(*_):
    raise OutOfTime


@contextmanager
def capped(seconds=20, megabytes=1024):
    """Allow so much more CPU time and, on Linux, address space."""
    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, _stop)
    if _STATM.exists() and limits[1] == resource.RLIM_INFINITY:
        used = int(_STATM.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def attempt(call, *arguments):
    """Return a call's result, or None if it raises a WeylError that is not for lack of memory."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return call(*arguments)
        except WeylError as error:
            assert not isinstance(error.__cause__, MemoryError)
            return None
