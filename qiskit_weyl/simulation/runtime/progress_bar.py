"""The progress bar of long runs, and the status line of work whose length is not known."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

_SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_LINES = 0.5
# Held while a bar is on the screen. Work is nested and threaded, and one bar is enough.
_SCREEN = threading.Lock()
_FRACTION = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done, and draws a bar once the work is long.

    Nothing is drawn where the output is neither a terminal nor a notebook.
    """
    # Learning uses this module too, and must not wait for Numba to be imported.
    from qiskit_weyl.simulation.runtime.jit import working_clock

    started = working_clock()
    bars: list[Any] = []

    def report(fraction: float) -> None:
        if bars:
            bars[0].update(min(fraction, 1.0) - bars[0].n)
            return
        due = fraction < 1 and working_clock() - started >= _SECONDS_BEFORE_BAR
        if due and _SCREEN.acquire(blocking=False):
            bars.append(_bar(description, _FRACTION, fraction))

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()
            _SCREEN.release()


@contextmanager
def activity(description: str | Callable[[], str]) -> Iterator[None]:
    """Show what is going on and for how long, once the block has taken a while.

    A thread draws the line, since the block may spend all its time in one call. Nothing is drawn
    for work in the background, which would write over the user's prompt.

    Args:
        description: The text, or a function that the thread calls for it, and that may be slow.
    """
    if not _is_visible() or threading.current_thread() is not threading.main_thread():
        yield
        return
    line = _StatusLine(description)
    try:
        threading.Thread(target=line.draw, name="qiskit-weyl progress", daemon=True).start()
        yield
    finally:
        line.close()


def above_bar() -> AbstractContextManager[Any]:
    """Return a context in which what is written to standard error starts on a clean line."""
    if not _SCREEN.locked():
        return nullcontext()
    from tqdm import tqdm

    return tqdm.external_write_mode(file=sys.stderr)


class _StatusLine:
    """A line that one thread keeps drawing until another closes it."""

    def __init__(self, description: str | Callable[[], str]) -> None:
        self._description, self._started = description, time.monotonic()
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._bar: Any = None

    def draw(self) -> None:
        pause = _SECONDS_BEFORE_BAR
        while not self._closed.wait(pause):
            pause = _SECONDS_BETWEEN_LINES
            if self._bar is None and _SCREEN.locked():
                continue
            # Outside the lock, so that closing never waits for a request to a service.
            text = self._description() if callable(self._description) else self._description
            text += " [{:02}:{:02}]".format(*divmod(int(time.monotonic() - self._started), 60))
            with self._lock:
                if self._closed.is_set():
                    return
                if self._bar is not None:
                    self._bar.set_description_str(text)
                elif _SCREEN.acquire(blocking=False):
                    self._bar = _bar(text, "{desc}")

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                _SCREEN.release()


def _is_visible() -> bool:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and not os.environ.get("TQDM_DISABLE")


def _bar(description: str, layout: str, fraction: float = 0.0) -> Any:
    # The text bar also works in notebooks, where the widget would need ipywidgets.
    from tqdm import tqdm

    return tqdm(
        desc=description,
        total=1.0,
        initial=fraction,
        leave=False,
        disable=not _is_visible(),
        bar_format=layout,
    )
