"""Reading the values of a circuit's parameters, from a list, assignments or a table."""

import re
from collections.abc import Sequence

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.parameters import (
    TWO_WHOLE_NUMBERS,
    ParameterNames,
    WrittenValue,
    by_name,
    closed_up,
    describe_parameters,
    in_order,
    is_angle,
)
from qiskit_weyl.cli.readers.tables.columns import (
    COMMA_ADVICE,
    TableColumn,
    columns_of,
    surplus,
    without_index,
    without_remarks,
)
from qiskit_weyl.cli.readers.tables.heading import is_number_like
from qiskit_weyl.cli.readers.tables.rows import SPACES, TextTable, is_numbered, read_table
from qiskit_weyl.cli.readers.text import TextLine
from qiskit_weyl.exceptions import WeylError

_OTHER_UNIT = re.compile(r"\bdeg(?:rees?)?\b|(?<!n)°|(?:of |[/(\[] ?)(?:pi|π)\b", re.I)
# What pandas, R and spreadsheets call a column that has no name.
_UNNAMED = re.compile(r"(?:V|X|Column ?)?(\d+)")


def parse_values(text: str, names: Sequence[str]) -> dict[str, float]:
    """Return each parameter's value, by its name or else in the order of ``names``."""
    known = ParameterNames(names)
    table = _without_brackets(read_table(_tight_assignments(text, known), lambda _: False))
    for line in table.heading:
        if (unit := _OTHER_UNIT.search(line.content)) and not known.has(unit[0]):
            raise WeylError(
                f"line {line.number}: {shorten(line.words)!r} names a unit, but values are read "
                "as radians. Convert them, or start a title with #."
            )
    if any("=" in line.content for line in table.body):
        words = _words(table)
        keys = [(line, word.rpartition("=")[0] or word) for line, word in words]
        return by_name(keys, [(n, word.rpartition("=")[2]) for n, word in words], table, known)
    if not table.body:
        return in_order([], table, names)
    header = table.header(known.has)
    columns = columns_of(table, header)
    if table.separator == SPACES and len(set(map(len, table.rows))) > 1:
        columns = []
    # Words that start with pi look like names.
    keyed = None if _is_plain_list(table, len(names)) else _column_of_names(columns, known)
    if keyed is not None:
        return _from_rows(table, header, columns, keyed, known)
    if header is not None and any(map(known.has, table.cells(header))):
        return _from_columns(table, header, known)
    found = in_order(_listed(table, header, columns, known), table, _order(text, table, known))
    return {name: found[name] for name in names}


def _tight_assignments(text: str, known: ParameterNames) -> str:
    """Remove the spaces before a line's assignment, with which it could read like a title."""

    def tight(match: re.Match[str]) -> str:
        return f"{match[1].strip()}=" if known.has(match[1].strip().lstrip('"')) else match[0]

    return re.sub(r"^([^=\n]*+)=", tight, text, flags=re.M)


def _without_brackets(table: TextTable) -> TextTable:
    """Drop the brackets of a list that have lines of their own."""
    lines = [*table.heading, *table.body]
    if len(lines) < 3 or (lines[0].words, lines[-1].words) != ("[", "]"):
        return table
    return TextTable([], lines[1:-1], table.separator)


def _is_plain_list(table: TextTable, count: int) -> bool:
    """Return whether the body is so many angles, and nothing else."""
    words = re.findall(r"[^,;\s]+", closed_up(" ".join(line.words for line in table.body)))
    return len(words) == count and all(is_angle(word.strip("[]")) for word in words)


def _column_of_names(columns: list[TableColumn], known: ParameterNames) -> TableColumn | None:
    named = [c for c in columns if not known.has(c.name) and any(map(known.has, c.cells))]
    if not named and not any(known.has(column.name) for column in columns):
        # These name other parameters, which the error then says.
        words = [c for c in columns[:-1] if all(cell[:1].isalpha() for cell in c.cells)]
        named = [c for c in words if not any(map(is_number_like, c.cells))]
    return named[0] if named and len(columns) > 1 else None


def _from_rows(
    table: TextTable,
    header: TextLine | None,
    columns: list[TableColumn],
    keyed: TableColumn,
    known: ParameterNames,
) -> dict[str, float]:
    """Read a table that has a row for each parameter."""
    others = [c for c in without_index(table, header, columns, least=2) if c is not keyed]
    if len(others) > 1:
        others = without_remarks(others, lambda _: False)
    if len(others) > 1:
        raise surplus(table, others[1], "a parameter's name and its value")
    lines = [line.number for line in table.body]
    cells = others[0].cells if others else [""] * len(lines)
    keys, values = (list(zip(lines, each, strict=True)) for each in (keyed.cells, cells))
    return by_name(keys, values, table, known)


def _from_columns(table: TextTable, header: TextLine, known: ParameterNames) -> dict[str, float]:
    """Read a table that has a column for each parameter."""
    first, *more = table.body
    if more:
        raise WeylError(
            f"line {more[0].number}: {shorten(more[0].words)!r} is a second row of values under "
            "the parameters' names. Keep the one row that you mean."
        )
    columns = columns_of(table, header)
    if columns and columns[0].number == 1 and not columns[0].name:
        columns = columns[1:]
    while len(columns) > 1 and not known.has(columns[0].name):
        if without_index(table, header, columns[:2], least=1) == columns[:2]:
            break
        columns = columns[1:]
    columns = without_remarks(columns, lambda column: known.has(column.name))
    if unnamed := [column for column in columns if not column.name]:
        raise surplus(table, unnamed[0], "a value for each name in the header")
    keys = [(header.number, column.name) for column in columns]
    return by_name(keys, [(first.number, column.cells[0]) for column in columns], table, known)


def _listed(
    table: TextTable, header: TextLine | None, columns: list[TableColumn], known: ParameterNames
) -> list[WrittenValue]:
    """Return the values of a table or a list that does not name the parameters."""
    lines, count = [line.number for line in table.body], len(known.all)
    kept = without_index(table, header, columns, least=1)
    if header is None and len(kept) < len(columns):
        if count in (len(columns), len(columns) * len(lines)) or len(kept) > 1:
            raise WeylError(
                f"line {lines[0]}: {columns[0]}, which counts from {columns[0].cells[0]}, could be "
                "an index or hold values. Add a header, or put the values in one row or column."
            )
    elif header is None or not kept:
        return _words(table)
    if len(kept) < len(columns) and len(lines) > 1 and not is_numbered(columns[0].cells):
        raise WeylError(f"the index in {columns[0]} is not in order. Sort the rows, or name them.")
    kept = without_remarks(kept, lambda column: column is kept[0])
    if len(kept) == 1:
        return list(zip(lines, kept[0].cells, strict=True))
    if len(lines) > 1:
        raise surplus(table, kept[1], "one value, unless the header names the parameters")
    numbers = [found[1] if (found := _UNNAMED.fullmatch(c.name)) else "" for c in kept]
    if header is not None and not is_numbered(numbers):
        raise WeylError(
            f"line {header.number}: {shorten(header.words)!r} names no parameter: "
            f"{describe_parameters(known.all)}. If the line is a title, start it with #."
        )
    return [(lines[0], column.cells[0]) for column in kept]


def _words(table: TextTable) -> list[WrittenValue]:
    """Return the words of a list, which any mix of separators may divide."""
    lines = [(line.number, closed_up(line.words)) for line in table.body]
    if lines[0][1].startswith("[") and lines[-1][1].endswith("]"):
        lines[0] = lines[0][0], lines[0][1][1:]
        lines[-1] = lines[-1][0], lines[-1][1][:-1]
    quoted = any(re.search(r'"[-+]?\d+,\d', line.content) for line in table.body)
    if quoted and "=" not in lines[0][1]:
        rows = zip(table.body, table.rows, strict=True)
        return [(line.number, cell) for line, row in rows for cell in row if cell]
    if table.separator in ";\t|":
        gap = r"(?:[;|\s]|(?<!\d),|,(?!\d))+"
    else:
        # A list that only commas divide may run over several lines.
        gap, joined = r"[,;\s]+", "\n".join(line for _, line in lines)
        rows_end_alike = len(lines) > 1 and joined.endswith(",")
        several = rows_end_alike or re.search(r"[^,;\s][;\s]+[^,;\s]", joined)
        for number, line in lines if several else ():
            if found := TWO_WHOLE_NUMBERS.search(line):
                raise WeylError(
                    f"line {number}: the comma of {shorten(found[0])!r} could be a decimal mark. "
                    f"{COMMA_ADVICE}"
                )
    return [(n, word) for n, line in lines for word in re.split(gap, line) if word.strip('"')]


def _order(text: str, table: TextTable, known: ParameterNames) -> Sequence[str]:
    """Return the order of a list: that of a header in a comment, as NumPy writes it, if any."""
    comments = re.findall(r"^ *#(.*)", text, re.M)
    for k, line in enumerate([*comments, *(line.content for line in table.heading)]):
        words = re.findall(r"[^\s,;|\"':]+", line)
        found = list(filter(None, map(known.find, words)))
        if len(found) == len(known.all) == len(set(found)) and found != list(known.all):
            if len(found) == len(words):
                return found
            if k >= len(comments):
                raise WeylError(
                    f"{shorten(line)!r} suggests an order, but {describe_parameters(known.all)}. "
                    "Make it a header of names only."
                )
    return known.all
