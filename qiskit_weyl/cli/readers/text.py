"""What observables and parameter values share: text that is typed in or kept in a file."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qiskit_weyl._files import read_text
from qiskit_weyl.exceptions import WeylError

MAX_CHARACTERS = 16 * 2**20
MAX_LINES = 1_000_000
MAX_WORDS = 4_000_000
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# Typeset minus signs, products, subscripts and quotes, and invisible characters.
_PLAIN = str.maketrans("−–‐‑×·⋅⊗₀₁₂₃₄₅₆₇₈₉“”„", '----****0123456789"""', "\ufeff\u200b")
# The full-width forms of East Asian keyboards.
_PLAIN |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# A spreadsheet's error, such as #N/A or ####, stands for a value and starts no comment.
SHEET_ERROR = r"#(?:N/[AD]|NV|[A-Z][A-Z/0]{1,12}[!?]|#{2,40}+(?=[,;\t]))(?![\w ])"
_CONTENT = re.compile(rf'(?:[^"#/]++|"[^"]*+"|"|/(?!/)|{SHEET_ERROR})*+')
_QUOTED_CELL = re.compile(r'(?<![^,;\s])"([^",;]++)"(?![^,;\s])')
# An empty row as a spreadsheet writes it, the fences and rules of Markdown, and an underline.
_BLANK = re.compile(r'(?:[,;|\s]|"")*+|```\w*+\s*+|(?=.*\|)[-:|\s]++|\s*+[-=]{3}[-=,;\s]*+')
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


class TextLine(NamedTuple):
    """A line without its comment, and its number in the file."""

    number: int
    content: str

    @property
    def words(self) -> str:
        """The content with single spaces, and without the quotes around its cells."""
        return " ".join(_QUOTED_CELL.sub(r"\1", self.content).split())


def plain(text: str) -> str:
    """Return text with the keyboard's characters in place of typeset ones."""
    return text if text.isascii() else text.translate(_PLAIN)


def content_lines(text: str) -> Iterator[TextLine]:
    """Yield the lines that are not blank."""
    text = plain(text)
    if sum(map(text.count, "\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029")) > MAX_LINES:
        raise WeylError(f"it is past the limit of {MAX_LINES:,} lines.")
    if sum(map(text.count, ",;\t|+-")) > MAX_WORDS:
        raise WeylError(f"it is past the limit of {MAX_WORDS:,} separators and signs.")
    for number, line in enumerate(text.splitlines(), 1):
        content = found[0] if (found := _CONTENT.match(line)) else line
        if not _BLANK.fullmatch(content):
            yield TextLine(number, content)


@contextmanager
def on_line(number: int) -> Iterator[None]:
    """Name a line in any error."""
    try:
        yield
    except WeylError as error:
        raise WeylError(f"line {number}: {error}") from error
