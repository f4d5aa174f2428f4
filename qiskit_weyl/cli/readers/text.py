"""What observables and parameter values share: text that is typed in or kept in a file."""

import os
import re
from collections.abc import Iterator

from qiskit_weyl._files import read_text
from qiskit_weyl.exceptions import WeylError

MAX_CHARACTERS = 16 * 2**20
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# Typeset minus signs, products and subscripts, and invisible characters.
_PLAIN = str.maketrans("−–‐‑×·⋅⊗₀₁₂₃₄₅₆₇₈₉", "----****0123456789", "\ufeff\u200b")
_QUOTED_CELL = re.compile(r'(?<![^,;\s])"([^",;]+)"(?![^,;\s])')
_FILE_NAME = re.compile(r"[^\s#=]*\.[A-Za-z]{2,}$|\.{0,2}[/\\][^/]")


def text_or_file(argument: str) -> tuple[str, bool]:
    """Return the text that an argument stands for, and whether it came from a file."""
    if not (os.path.exists(argument) or _FILE_NAME.match(argument)):
        return argument, False
    if re.fullmatch(r"[IXYZixyz0-9 ]+", argument):
        raise WeylError(
            f"{argument!r} is also the name of a file here. Write ./{argument} for the file, or "
            f"+{argument} for the text."
        )
    text = read_text(argument)
    if len(text) > MAX_CHARACTERS:
        raise WeylError(f"{argument} is past the limit of {MAX_CHARACTERS:,} characters.")
    return text, True


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their numbers and without their comments."""
    for number, line in enumerate(text.translate(_PLAIN).splitlines(), 1):
        content = _QUOTED_CELL.sub(r"\1", line.partition("#")[0].partition("//")[0]).strip()
        # A spreadsheet writes an empty row as its separators.
        if content.strip(",; \t"):
            yield number, content
