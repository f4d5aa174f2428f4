"""Dividing text into a heading and rows of cells."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from qiskit_weyl.cli.readers.tables.heading import LabelTest, counts, has_separator, is_heading
from qiskit_weyl.cli.readers.text import MAX_WORDS, TextLine, content_lines
from qiskit_weyl.exceptions import WeylError

SPACES = " "
# Commas come last, because beside any of the others they are decimal marks.
_SEPARATORS = "\t;|,"
_DECLARED = re.compile(r' *"?sep ?=(\\t|.)"?[,;\s]*', re.I)
_QUOTED = re.compile(r'"[^"]*+"')


@dataclass(frozen=True)
class TextTable:
    """Text whose lines may be the rows of a table.

    Attributes:
        heading: The titles and headers.
        body: The lines from the first that could be data.
        separator: What divides a line into cells. ``SPACES`` is any white space.
    """

    heading: list[TextLine]
    body: list[TextLine]
    separator: str

    @cached_property
    def rows(self) -> list[list[str]]:
        """The cells of each line of the body."""
        return list(map(self.cells, self.body))

    def cells(self, line: TextLine) -> list[str]:
        """Return a line's cells, without their quotes and their spare spaces."""
        text = " ".join(line.content.split()) if self.separator == SPACES else line.content
        if text.count(self.separator) > MAX_WORDS:
            raise WeylError(f"line {line.number} is past the limit of {MAX_WORDS:,} cells.")
        if '"' not in text:
            cells = text.split(self.separator)
        elif text.count('"') % 2 and line.number >= self.body[0].number:
            raise WeylError(f"line {line.number}: a quote is not closed. Keep a row on one line.")
        else:
            try:
                cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
            except csv.Error as error:
                raise WeylError(f"line {line.number}: {error}.") from error
        return [" ".join(cell.split()).strip("'") for cell in cells]

    def header(self, is_name: Callable[[str], bool]) -> TextLine | None:
        """Return the line of the heading that names the columns, if there is one.

        Among groups, names and units, it is the line with most of the names that are looked for.
        """
        width, best, header = len(self.rows[0]), (0, 0), None
        for line in self.heading:
            cells = self.cells(line)
            known, filled = sum(map(is_name, cells)), sum(map(bool, cells))
            if self.separator == SPACES:
                # A header need not name the index column.
                fits = known == filled or (filled > 1 and width - filled in (0, 1))
            else:
                fits = known > 0 or filled > 1 or not cells[0]
            if fits and (known, filled) >= best:
                best, header = (known, filled), line
        return header


def read_table(text: str, is_label: LabelTest) -> TextTable:
    """Find the heading and the separator of some text.

    Args:
        text: The text.
        is_label: The test for the words that name rows, which mark a line as data.
    """
    lines, separator = list(content_lines(text)), None
    if lines and (declared := _DECLARED.fullmatch(lines[0].content)):
        separator, lines = declared[1].lower().replace("\\t", "\t"), lines[1:]
        if separator not in _SEPARATORS + SPACES:
            raise WeylError(f"sep={separator} is not a comma, a semicolon, a tab, | or a space.")
        separated = separator != SPACES
    else:
        separated = bool(lines) and has_separator(lines[-1].content)
    start = 0
    while start < len(lines) - 1 and is_heading(
        lines[start].content, is_label, separated=separated
    ):
        start += 1
    if start == len(lines) - 1 > 0 and is_heading(lines[-1].content, is_label, separated=True):
        raise WeylError(f"lines {lines[0].number} to {lines[-1].number} hold no row of data.")
    return TextTable(lines[:start], lines[start:], separator or _separator(lines, start))


def is_numbered(cells: list[str]) -> bool:
    """Return whether cells count up from 0 or from 1."""
    return counts(cells, 0) or counts(cells, 1)


def _separator(lines: list[TextLine], start: int) -> str:
    """Return the separator that most rows have."""
    # A tab beside another separator only aligns the columns.
    bare = [re.sub(r"(?<=[,;])\t", " ", _QUOTED.sub("q", line.content)) for line in lines]
    if any(";" in line or "," in line for line in bare[start:]):
        bare = [re.sub(r"\t(?=[,;])", " ", line) for line in bare]
    found = {
        separator: sum(separator in line for line in bare[start:])
        for separator in _SEPARATORS
        # Tabs may only indent the lines, and semicolons may only end them.
        if separator == "," or any(separator in line.strip(f"{separator} ") for line in bare)
    }
    best = max(found, key=found.__getitem__)
    if found[best]:
        return best
    return ";" if any(line.lstrip().startswith(";") for line in bare[start:]) else SPACES
