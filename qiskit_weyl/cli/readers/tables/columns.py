"""A table's columns: its index, its remarks, and the decimal marks of its numbers."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.tables.heading import is_number_like
from qiskit_weyl.cli.readers.tables.rows import TextTable, is_numbered
from qiskit_weyl.cli.readers.text import MAX_WORDS, TextLine
from qiskit_weyl.exceptions import WeylError, WeylWarning

COMMA_ADVICE = "Use decimal points, or separate the cells with semicolons."

_INDEX = re.compile(r"|#|[ikn]|index|idx|id|n[or°]\.?|row|unnamed: \d+|\.{3}1|level_0", re.I)
_REMARKS = re.compile(r"(?:note|comment|remark|description)s?", re.I)
_DECIMALS = re.compile(r"\d+(?:e[-+]?\d+)?", re.I)
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,' ])\d{3}(?:(?:\1\d{3})+(?:[.,]\d*)?|[.,]\d*)")
_MAY_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class TableColumn:
    """A column, with its number from 1, and its name, which is empty if it has none."""

    number: int
    name: str
    cells: list[str]

    def __str__(self) -> str:
        return f"column {self.number}" + (f" ({shorten(self.name)!r})" if self.name else "")


def columns_of(table: TextTable, header: TextLine | None) -> list[TableColumn]:
    """Return the columns that are not empty."""
    rows, names = table.rows, table.cells(header) if header else []
    if table.separator == "\t" and len({sum(map(bool, row)) for row in rows}) == 1 and not names:
        # People type as many tabs as it takes to align a column.
        rows = [list(filter(None, row)) for row in rows]
    width = max(map(len, rows))
    if width * len(rows) > 2 * MAX_WORDS:
        raise WeylError(f"it is past the limit of {2 * MAX_WORDS:,} cells.")
    if len(names) == width - 1 > 0 and all(row[0].isdigit() and row[-1] for row in rows):
        _refuse_split_decimals(table)
        # R writes no cell above its index, which it quotes.
        if is_numbered([row[0] for row in rows]) or table.body[0].content.startswith('"'):
            names = ["", *names]
    names += [""] * (width - len(names))
    columns = (
        TableColumn(k + 1, names[k], [row[k] if k < len(row) else "" for row in rows])
        for k in range(width)
    )
    return [column for column in columns if any(column.cells)]


def without_index(
    table: TextTable, header: TextLine | None, columns: list[TableColumn], least: int
) -> list[TableColumn]:
    """Drop the leading columns that number the rows.

    A header can say that a column is an index. Otherwise it must count several rows, and ``least``
    columns must remain.
    """
    for start, column in enumerate(columns[:-1]):
        named = header and _INDEX.fullmatch(column.name) and all(map(str.isdigit, column.cells))
        counted = len(column.cells) > 1 and is_numbered(column.cells)
        if not (named or (counted and len(columns) - start > least and start == 0)):
            return columns[start:]
        if header is None:
            _refuse_split_decimals(table)
    return columns[-1:]


def _refuse_split_decimals(table: TextTable) -> None:
    """Refuse an index that could be the whole part of numbers with decimal commas."""
    starts = [[cell for cell in row if cell][:2] for row in table.rows]
    if table.separator == "," and all(_DECIMALS.fullmatch(start[-1]) for start in starts):
        raise WeylError(
            f"line {table.body[0].number}: {shorten(','.join(starts[0]))!r} could have a decimal "
            f"comma, or be an index and a number. {COMMA_ADVICE}"
        )


def without_remarks(
    columns: list[TableColumn], is_wanted: Callable[[TableColumn], bool]
) -> list[TableColumn]:
    """Drop, with a warning, the named columns that hold only words."""
    kept = []
    for column in columns:
        words = all(
            re.search(r"[^\W\d]{3}", cell) and not is_number_like(cell)
            for cell in filter(None, column.cells)
        )
        if is_wanted(column) or not (column.name and (words or _REMARKS.fullmatch(column.name))):
            kept.append(column)
        else:
            warnings.warn(f"The table's {column} holds text, and is not used.", WeylWarning, 2)
    return kept


def surplus(table: TextTable, column: TableColumn, expected: str) -> WeylError:
    """Return the error for a column that could change the meaning of the others."""
    line, cell = next(pair for pair in zip(table.body, column.cells, strict=True) if pair[1])
    comma = table.separator == "," and not column.name and _DECIMALS.fullmatch(cell)
    advice = f"It could follow a decimal comma. {COMMA_ADVICE}" if comma else "Remove one."
    return WeylError(
        f"line {line.number}: {column}, with {shorten(cell)!r}, is one too many: a row holds "
        f"{expected}. {advice}"
    )


def with_decimal_points(cells: list[tuple[int, str]], separator: str) -> list[tuple[int, str]]:
    """Turn the decimal commas of a table's numbers, each given with its line, into points.

    In 1,234 and 1.234 the mark could also divide thousands. The other numbers decide that, and
    without their word a point is decimal, and so is a comma between semicolons.
    """
    clear = [cell for _, cell in cells if not _MAY_BE_GROUPED.fullmatch(cell)]
    marks = {mark for mark in ".," if any(mark in cell for cell in clear)}
    if not marks:
        commas = separator == ";" and any("," in cell for _, cell in cells)
        marks = {"," if commas else "."}
    for line, cell in cells:
        if _GROUPED.fullmatch(cell):
            raise WeylError(f"line {line}: {shorten(cell)!r} has a thousands separator. Remove it.")
        if _MAY_BE_GROUPED.fullmatch(cell) and marks != {cell[-4]}:
            whole, decimal = cell[:-4] + cell[-3:], f"{cell}0"
            raise WeylError(
                f"line {line}: the {cell[-4]!r} of {cell!r} could be a decimal mark or a thousands "
                f"separator. Write {decimal} or {whole}."
            )
    return [(line, re.sub(r"(?<=\d),(?=\d)", ".", cell)) for line, cell in cells]
