"""Reading a sum of Pauli terms as it is typed. Whatever could mean two things is refused."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from qiskit_weyl.circuits.walk import MAX_QUBITS
from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.text import NUMBER, TextLine
from qiskit_weyl.exceptions import WeylError

_GAP = r"[\s*]*+"
_FACTOR = r"([IXYZ])\s*+(?:_?([0-9]{1,9})|\[([0-9]{1,9})\]|\(([0-9]{1,9})\))(?![0-9.])"
_TERM = re.compile(
    rf"\s*+(?P<signs>(?:[-+]\s*+)*+)(?:(?P<number>(?>{NUMBER}))\s*+\*?\s*+)?"
    rf"(?:(?P<sparse>(?:{_FACTOR}{_GAP})++)|(?P<dense>(?:[IXYZ]{_GAP})++))?(?=[-+]|$)",
    re.I | re.A,
)
_PAULI = re.compile(rf"(?:{_FACTOR}{_GAP})++|(?:[IXYZ]{_GAP})++", re.I | re.A)
_SIGNED, _LABEL = rf"[-+]?(?>{NUMBER})", r"[IXYZ][IXYZ0-9 ]*+"
# Rows of a table with two columns, in either order.
_ROWS = [
    re.compile(pattern, re.I | re.A)
    for pattern in (
        rf"(?P<label>{_LABEL})[,;:]\s*(?P<number>{_SIGNED})[,; ]*",
        rf"(?P<number>{_SIGNED})\s*[,;:]\s*(?P<label>{_LABEL})[,; ]*",
    )
]
_SPACED_ROW = re.compile(rf"(?P<label>{_LABEL})(?<= )(?P<number>[-+](?>{NUMBER}))", re.I | re.A)
_PLAIN_ROW = re.compile(rf"(?P<label>[IXYZ]{{2,}}) (?P<number>{_SIGNED})", re.I | re.A)
_LONGEST_TERM = 16 * MAX_QUBITS
_FORMS = 'Write terms such as "0.5 Z0 Z1 - X3" or "0.5 IZZ", with real coefficients first.'


@dataclass(frozen=True)
class WrittenTerm:
    """A Pauli string. ``width`` is the length of its label if it was written densely."""

    letters: str
    qubits: tuple[int, ...]
    coefficient: float
    width: int | None = None


def parse_sum(written: list[TextLine], *, numbered: bool) -> list[WrittenTerm]:
    """Return the terms of a sum. Lines add up. If ``numbered``, an error names its line."""
    lines = [(line.number, line.words) for line in written]
    # "ZZ -0.5" alone may be a difference. Among rows such as "XX 0.3" it is one more row.
    rows = [_PLAIN_ROW.fullmatch(line) for _, line in lines]
    tabular = all(rows) and any(row and row["number"][0] not in "+-" for row in rows)
    terms: list[WrittenTerm] = []
    # A sign at the end of a line belongs to the first term of the next.
    carried = ""
    for number, line in lines:
        try:
            whole = f"{carried} {_coefficient_first(line, tabular)}"
            body = whole.rstrip("+- ")
            carried = whole[len(body) :].strip()
            terms += _terms_of(body)
        except WeylError as error:
            raise WeylError(f"line {number}: {error}" if numbered else str(error)) from error
    if carried:
        raise WeylError(f"it ends with {carried[-1]!r}. Check that it is complete.")
    if not any(term.letters for term in terms):
        raise WeylError(f"it has no Pauli term. {_FORMS}")
    return terms


def is_pauli(text: str) -> bool:
    """Return whether some text is one Pauli string, without a coefficient."""
    return bool(_PAULI.fullmatch(text))


def pauli_term(label: str, coefficient: float) -> WrittenTerm:
    """Return the term of a text that :func:`is_pauli`."""
    (term,) = _terms_of(label)
    return replace(term, coefficient=coefficient)


def _coefficient_first(line: str, tabular: bool) -> str:
    """Rewrite a row of a table as a term. Any other line stays as it is."""
    for pattern in [_PLAIN_ROW] if tabular else _ROWS:
        if row := pattern.fullmatch(line):
            return f"{row['number']} {row['label']}"
    if row := _SPACED_ROW.fullmatch(line):
        label, number = shorten(row["label"]), shorten(row["number"])
        raise WeylError(
            f"{shorten(line)!r} could be a product or a sum. Write '{number} {label}' or "
            f"'{label} {number[0]} {number[1:]}'."
        )
    return line


def _terms_of(line: str) -> Iterator[WrittenTerm]:
    position = 0
    while position < len(line):
        match = _TERM.match(line, position)
        if not (match and (match["number"] or match["sparse"] or match["dense"])):
            comma = " Use a decimal point." if re.search(r"\d,\d", line) else ""
            raise WeylError(f"cannot read {shorten(line[position:])!r}. {_FORMS}{comma}")
        if match[0].rstrip().endswith("*"):
            raise WeylError(f"a factor is missing after {shorten(match[0])!r}. {_FORMS}")
        yield _term(match)
        position = match.end()


def _term(match: re.Match[str]) -> WrittenTerm:
    coefficient = float(match["number"] or 1) * (-1) ** match["signs"].count("-")
    if not math.isfinite(coefficient):
        raise WeylError(f"the coefficient {shorten(match['number'])} is too large.")
    if len(match[0]) > _LONGEST_TERM:
        raise WeylError(f"{shorten(match[0])!r} is past the limit of {MAX_QUBITS:,} qubits.")
    if match["dense"]:
        label = re.sub(r"[\s*]", "", match["dense"])
        if label[0] == "i" and not label.islower():
            raise WeylError(f"the i of {shorten(label)!r} could be a phase. Write I for identity.")
        return WrittenTerm(label.upper()[::-1], tuple(range(len(label))), coefficient, len(label))
    factors = re.findall(_FACTOR, (match["sparse"] or "").upper())
    qubits = tuple(int("".join(index)) for _, *index in factors)
    if len(set(qubits)) < len(qubits):
        raise WeylError(f"{shorten(match['sparse'])!r} names a qubit twice. Is a + missing?")
    return WrittenTerm("".join(letter for letter, *_ in factors), qubits, coefficient)
