"""The progress bar of long runs."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qiskit_weyl.simulation.runtime.jit import working_clock

_SECONDS_BEFORE_BAR = 2.0
# Held while a bar is on the screen. Work is nested and threaded, and one bar is enough.
_SCREEN = threading.Lock()


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done, and draws a bar once the work is long.

    Nothing is drawn where the output is neither a terminal nor a notebook.
    """
    started = working_clock()
    bars: list[Any] = []

    def report(fraction: float) -> None:
        if bars:
            bars[0].update(min(fraction, 1.0) - bars[0].n)
            return
        due = fraction < 1 and working_clock() - started >= _SECONDS_BEFORE_BAR
        if due and _SCREEN.acquire(blocking=False):
            bars.append(_bar(description, fraction))

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()
            _SCREEN.release()


def _bar(description: str, fraction: float) -> Any:
    # The text bar also works in notebooks, where the widget would need ipywidgets.
    from tqdm import tqdm

    visible = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=1.0,
        initial=fraction,
        leave=False,
        disable=not visible or bool(os.environ.get("TQDM_DISABLE")),
        bar_format="{desc} {percentage:3.0f}%|{bar}| {remaining} left",
    )
