"""What the commands print. Results go to standard output, and all else to standard error."""

import math
import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Output:
    """A command's result, as JSON data and as text."""

    data: dict[str, Any]
    text: str


def say(message: str) -> None:
    """Write one line to standard error, without any control characters quoted from a file."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    print(f"qiskit-weyl: {line}", file=sys.stderr, flush=True)


def shorten(text: str, limit: int = 40) -> str:
    """Cut text that is quoted in a message or a table."""
    text = " ".join(text.split())
    return text if len(text) <= limit else f"{text[: limit - 3]}..."


def finite(number: float) -> float | None:
    """Return a number for JSON, which has no infinity."""
    return float(number) if math.isfinite(number) else None
