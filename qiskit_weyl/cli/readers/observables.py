"""Reading an observable, from a sum or from a table of labels and coefficients."""

import math
import re
from dataclasses import replace

from qiskit.quantum_info import SparseObservable

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.sums import WrittenTerm, is_pauli, parse_sum, pauli_term
from qiskit_weyl.cli.readers.tables.columns import (
    TableColumn,
    columns_of,
    surplus,
    with_decimal_points,
    without_index,
    without_remarks,
)
from qiskit_weyl.cli.readers.tables.heading import counts, is_number_like
from qiskit_weyl.cli.readers.tables.rows import SPACES, TextTable, is_numbered, read_table
from qiskit_weyl.cli.readers.text import NUMBER, TextLine, on_line
from qiskit_weyl.exceptions import WeylError

# Qiskit's coefficients are complex, so that pandas and R write an imaginary part of zero.
_COEFFICIENT = re.compile(
    rf"(?P<real>[-+]? ?(?>{NUMBER}))(?: ?[-+] ?(?P<imaginary>(?>{NUMBER}))[ij])?", re.I
)
_COEFFICIENTS = re.compile(r"[ck]oef.*|weights?|values?|re(al)?\b.*", re.I)
_IMAGINARY = re.compile(r"(?:.*[\W_])?im(?:ag(?:inary)?)?(?:[\W_].*)?", re.I)
_ROW = "a Pauli label and its coefficient"


def parse_terms(text: str) -> list[WrittenTerm]:
    """Return the terms of a sum or of a table."""
    table = read_table(text, _resembles_pauli)
    if len(table.body) > 1 and counts(table.rows[0], 0) and len(table.rows[0]) > 1:
        # These are the numbers that pandas gives to columns without names.
        table = replace(table, heading=[*table.heading, table.body[0]], body=table.body[1:])
    try:
        return _read(table, numbered="\n" in text)
    except WeylError as error:
        if len(table.body) > 1 and error.message.startswith(f"line {table.body[0].number}:"):
            raise WeylError(f"{error} If the line is a title, start it with #.") from error
        raise


def build_observable(terms: list[WrittenTerm], num_qubits: int) -> SparseObservable:
    """Return the sum of the terms on a circuit's qubits."""
    for term in terms:
        if term.width not in (None, num_qubits) and term.letters != "I":
            raise WeylError(
                f"the label {shorten(term.letters[::-1])!r} has {term.width} letters, but the "
                f'circuit has {num_qubits} qubits. Pad it with I, or name qubits as in "Z0 Z1".'
            )
        if max(term.qubits, default=0) >= num_qubits:
            raise WeylError(
                f"it acts on qubit {max(term.qubits)}, but the circuit's qubits are 0 to "
                f"{num_qubits - 1}."
            )
    sparse = [(term.letters, term.qubits, term.coefficient) for term in terms]
    return SparseObservable.from_sparse_list(sparse, num_qubits)


def _resembles_pauli(word: str) -> bool:
    """Return whether a word is a Pauli label, or is at least half made of its letters."""
    letters = re.sub(r"[\W\d_]", "", word)
    paulis = sum(map(letters.upper().count, "IXYZ"))
    return is_pauli(word) or 0 < len(letters) < 2 * paulis + letters.isupper()


def _read(table: TextTable, *, numbered: bool) -> list[WrittenTerm]:
    if not table.body:
        return parse_sum([], numbered=numbered)
    header = table.header(lambda name: bool(_COEFFICIENTS.fullmatch(name)))
    if table.separator == SPACES:
        if _is_spaced_table(table, header):
            return _terms_of_table(table, header)
        return parse_sum(table.body, numbered=numbered)
    if header is None and not all(map(_is_row, table.rows)):
        # A sum may have tabs for spaces, and may have rows of a table among its lines.
        try:
            return parse_sum(table.body, numbered=numbered)
        except WeylError:
            if not any(is_pauli(cell) for row in table.rows for cell in row):
                return _sum_in_one_column(table, numbered=numbered)
    return _terms_of_table(table, header)


def _is_row(cells: list[str]) -> bool:
    """Return whether some cells are a label among numbers."""
    others = [cell for cell in cells if not is_pauli(cell)]
    numbers = all(is_number_like(cell.replace(",", ".")) for cell in others if cell)
    return len(others) == len(cells) - 1 > 0 and numbers


def _is_spaced_table(table: TextTable, header: TextLine | None) -> bool:
    """Return whether lines without separators are rows, and not sums such as ``ZZ -0.5``."""
    rows = table.rows
    if not all(len(row) == len(rows[0]) and _is_row(row) for row in rows):
        return False
    after = [row[-2:] for row in rows if not is_pauli(row[-1])]
    # "Z 0" names a qubit.
    if len(after) < len(rows) or all(len(a) == 1 and b.isdigit() for a, b in after):
        return header is not None and len(rows[0]) > 2 and not after
    if header is not None or any(number[0] not in "+-" for _, number in after):
        return True
    if len(rows[0]) > 2 and len(rows) > 1 and is_numbered([row[0] for row in rows]):
        raise WeylError(
            f"line {table.body[0].number}: the {rows[0][0]} of {shorten(table.body[0].words)!r} "
            "could be an index or a coefficient. Add a header, or write the sum on one line."
        )
    return False


def _sum_in_one_column(table: TextTable, *, numbered: bool) -> list[WrittenTerm]:
    """Read a sum that a spreadsheet has saved between empty columns."""
    lines, columns = table.body, columns_of(table, None)
    if len(columns) == 1:
        lines = [TextLine(a.number, b) for a, b in zip(lines, columns[0].cells, strict=True)]
    return parse_sum(lines, numbered=numbered)


def _terms_of_table(table: TextTable, header: TextLine | None) -> list[WrittenTerm]:
    columns = columns_of(table, header)
    if columns and not _COEFFICIENTS.fullmatch(columns[0].name):
        columns = without_index(table, header, columns, least=2)
    labels = max(columns, key=lambda column: sum(map(is_pauli, column.cells)), default=None)
    others = [column for column in columns if column is not labels and not _is_imaginary(column)]
    others = without_remarks(others, lambda column: bool(_COEFFICIENTS.fullmatch(column.name)))
    if labels is None or not others:
        first = table.body[0]
        raise WeylError(f"line {first.number}: cannot read {shorten(first.words)!r} as {_ROW}.")
    if len(others) > 1:
        others.sort(key=lambda column: not _COEFFICIENTS.fullmatch(column.name))
        raise surplus(table, others[1], _ROW)
    # Rows that were typed may have the two in either order.
    pairs = [
        (b, a) if is_pauli(b) and not is_pauli(a) else (a, b)
        for a, b in zip(labels.cells, others[0].cells, strict=True)
    ]
    numbers = [(line.number, pair[1]) for line, pair in zip(table.body, pairs, strict=True)]
    numbers, terms = with_decimal_points(numbers, table.separator), []
    for (label, _), (line, number) in zip(pairs, numbers, strict=True):
        with on_line(line):
            if not is_pauli(label):
                raise WeylError(f"{shorten(label)!r} is not a Pauli label such as IZZ or Z0 Z1.")
            terms.append(pauli_term(label, _coefficient(number)))
    return terms


def _is_imaginary(column: TableColumn) -> bool:
    """Return whether a column holds imaginary parts, which must be zero."""
    if not _IMAGINARY.fullmatch(column.name[:100]):
        return False
    if not all(re.fullmatch(r"[-+]?[0.,]*+(?:[eE][-+]?0+)?", cell) for cell in column.cells):
        raise WeylError(f"{column} holds imaginary parts. The coefficients must be real.")
    return True


def _coefficient(cell: str) -> float:
    bracketed = cell.startswith("(") and cell.endswith("j)")
    match = _COEFFICIENT.fullmatch(cell[1:-1] if bracketed else cell)
    if not match or float(match["imaginary"] or 0):
        raise WeylError(f"cannot read {shorten(cell)!r} as a real coefficient such as -0.5.")
    if not math.isfinite(value := float(match["real"].replace(" ", ""))):
        raise WeylError(f"the coefficient {shorten(cell)} is too large.")
    return value
