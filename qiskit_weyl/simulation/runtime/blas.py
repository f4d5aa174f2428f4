"""Keeping BLAS to one thread while an engine decomposes matrices.

Its own threads would ignore the option ``threads``, change the rounding with their number, and be
slower for matrices of these sizes than one thread for each matrix.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
# One entry for each block that is running. The first holds the limit, which the last one lifts.
_holders: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, in the whole process, until the last of the blocks that overlap has ended."""
    with _changing():
        _holders.append(None if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _changing():
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def _changing() -> Iterator[None]:
    """Let this thread set the limit. Newer threadpoolctl ignores all but the first that did."""

    def release() -> None:
        for library in _controller().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    with _LOCK:
        release()
        try:
            yield
        finally:
            release()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which has to be loaded first.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
