"""Summaries of models, plans and reports, as text for a terminal and as HTML for a notebook."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_MAX_ROWS, _MAX_CELL, _LINE = 10, 120, 88
_TIME_UNITS: dict[str, float] = {"years": 31_557_600, "days": 86_400, "h": 3600, "min": 60}
_SHORT_TIME_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LEFT = ' style="text-align: left"'


@dataclass(frozen=True)
class Listing:
    """A table in a summary. Only its first rows are shown, so the most telling ones come first."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]

    def cells(self) -> list[list[str]]:
        """Return the heading and the rows that are shown."""
        return [list(map(_cell, row)) for row in (self.columns, *self.rows[:_MAX_ROWS])]

    def heading(self) -> str:
        """Return the caption, which says if the table is cut."""
        cut = f" (the first {_MAX_ROWS} of {len(self.rows):,} rows)"
        return self.caption + cut * (len(self.rows) > _MAX_ROWS)


@dataclass(frozen=True)
class Summary:
    """What an object shows of itself. All strings are plain text, and none is read as markup.

    Attributes:
        title: The first line.
        facts: Values by name. Those that are None are left out.
        listings: Tables. Those without rows are left out.
        note: A closing paragraph.
    """

    title: str
    facts: dict[str, object]
    listings: Sequence[Listing] = ()
    note: str = ""

    def text(self) -> str:
        """Return the summary for a terminal."""
        blocks = [f"{plain(self.title)}\n{textwrap.indent(table(self._facts()), '  ')}".rstrip()]
        for listing in self._listings():
            rows = textwrap.indent(table(listing.cells()), "  ")
            blocks.append(f"{plain(listing.heading())}\n{rows}")
        return "\n\n".join(filter(None, [*blocks, textwrap.fill(plain(self.note), _LINE)]))

    def html(self) -> str:
        """Return the summary for a notebook."""
        parts = [f"<p><strong>{_escape(self.title)}</strong></p>"]
        if facts := self._facts():
            rows = (
                f"<tr>{_tags('th', [name])}{_tags('td', [value])}</tr>" for name, value in facts
            )
            parts.append(_html_table(f"<tbody>{''.join(rows)}</tbody>"))
        for listing in self._listings():
            columns, *cells = listing.cells()
            head = f"<thead><tr>{_tags('th', columns)}</tr></thead>"
            body = "".join(f"<tr>{_tags('td', row)}</tr>" for row in cells)
            parts.append(f"<p>{_escape(listing.heading())}</p>")
            parts.append(_html_table(f"{head}<tbody>{body}</tbody>"))
        if self.note:
            parts.append(f"<p>{_escape(self.note)}</p>")
        # MathJax 2 and 3 skip an element of these classes.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _facts(self) -> list[list[str]]:
        return [[name, _cell(value)] for name, value in self.facts.items() if value is not None]

    def _listings(self) -> list[Listing]:
        return [listing for listing in self.listings if listing.rows]


class Summarized:
    """A base for classes that show a :class:`Summary` when printed, and in a notebook."""

    __slots__ = ()

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def plain(text: str) -> str:
    """Write control characters as Python's escapes, so that no terminal acts on them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of plain text in columns."""
    cells = [list(map(plain, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, such as "1 job" or "1,200 shots"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def duration(seconds: float) -> str:
    """Write a time to three digits, in a unit in which it does not round to zero."""
    if math.isinf(seconds):
        return "more than 1e300 s"
    for unit, size in _TIME_UNITS.items():
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    for unit, size in _SHORT_TIME_UNITS.items():
        if (number := float(f"{seconds / size:.3g}")) >= 1:
            return f"{number:g} {unit}"
    return "under 1 ns"


def megabytes(size: float) -> str:
    """Write a number of bytes."""
    return f"{size / 1e6:.2g} MB" if size < 1e7 else f"{size / 1e6:.0f} MB"


def with_error(value: float, std: float) -> str:
    """Write a value to the second digit of its error bar."""
    if not 0 < std < math.inf:
        return f"{value + 0.0:.10g}" + (f" +/- {std}" if std else "")
    decimals = 1 - math.floor(math.log10(std))
    if not 0 <= decimals <= 10:
        return f"{value:.10g} +/- {std:.2g}"
    return f"{value:.{decimals}f} +/- {std:.{decimals}f}"


def _cell(value: object) -> str:
    text = f"{value + 0.0:.3g}" if isinstance(value, float) else plain(str(value))
    return text if len(text) <= _MAX_CELL else f"{text[: _MAX_CELL - 3]}..."


def _escape(text: str) -> str:
    # Not every viewer keeps classes, but none finds a formula whose delimiters are in elements of
    # their own.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(plain(text)))


def _tags(tag: str, cells: Sequence[str]) -> str:
    return "".join(f"<{tag}{_LEFT}>{_escape(cell)}</{tag}>" for cell in cells)


def _html_table(content: str) -> str:
    # Sphinx's themes style the class that pandas gives its tables.
    return f'<table class="dataframe" style="margin-left: 0">{content}</table>'
