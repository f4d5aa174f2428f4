"""Telling the titles and headers above a table from its first row, which may be mistyped."""

import re
from collections.abc import Callable
from itertools import pairwise

from qiskit_weyl.cli.readers.text import SHEET_ERROR

# Says whether a word could name a row, as a Pauli label does.
LabelTest = Callable[[str], bool]

_SEPARATOR = re.compile(r"[,;\t|]")
_NUMBER_LIKE = re.compile(
    r"[-+(\[ ]*+(?:(?:\.?\d[\d. ]*+(?:e[-+]?\d++)?(?:[-+][\d.]++)?[ij%]?|[lo]\.\d++|pi|π)"
    rf"(?:[*/ ]*+(?:pi|π|[\d.]++))*+|nan|inf|n/?a|none|null|{SHEET_ERROR})[-)\] ]*+",
    re.I,
)
# "nuclear repulsion 0.71" and "0.71 Ha" may be terms, but "h = 0.5" is a setting of the model.
_WITH_COEFFICIENT = re.compile(
    r"^(?:[-+]\d|\d*+\.\d++(?!\.))|(?<!\b\w =)[ :]([-+]\d++|[-+]?\d*+\.\d++)(?:[eE][-+]?\d++)?$"
)
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{2,4}")
# No title is this long, and the bound keeps the patterns quick.
_LONGEST = 100_000


def is_number_like(cell: str) -> bool:
    """Return whether a cell is a number, or stands where one was meant."""
    return bool(_NUMBER_LIKE.fullmatch(cell)) and not _DATE.fullmatch(cell)


def has_separator(line: str) -> bool:
    """Return whether anything but spaces could divide a line into cells."""
    return bool(_SEPARATOR.search(line.strip()))


def is_heading(line: str, is_label: LabelTest, *, separated: bool) -> bool:
    """Return whether a line cannot be data, even with a slip of the finger.

    Args:
        line: A line above all data.
        is_label: The test for the words that name rows.
        separated: Whether the rows below have separators. A title is then easier to tell.
    """
    if len(line) > _LONGEST:
        return False
    cells = [cell.strip().strip("\"'") for cell in _SEPARATOR.split(line)]
    filled = [cell for cell in cells if cell]
    if line.strip() in ("-", "+") and line[0] != "\t":
        return False
    # pandas numbers the columns that have no names, and leaves the cell above its index empty.
    if len(cells) > 1 and not cells[0] and separated and counts(filled, 0):
        return True
    if any(map(is_number_like, filled)) or "=" in line.partition(" ")[0]:
        return False
    if any(map(_WITH_COEFFICIENT.search, filled)):
        return False
    # Columns are often named x or i.
    names = [c for c in filled if len(c) > 1 or c.isupper() or filled == cells[:1]]
    if any(all(map(is_label, name.split())) for name in names):
        return False
    words = re.findall(r"[^\s,;|\"'*=:()+]+", " ".join(names))
    numbers = list(map(is_number_like, words))
    labels = [is_label(word.lstrip("-.0123456789")) for word in words]
    kinds = zip(words, numbers, labels, strict=True)
    prose = sum(word[:2].isalpha() and not (number or label) for word, number, label in kinds)
    if not separated:
        return not any(labels) and prose > any(numbers) if words else bool(filled)
    if any(labels) and not prose:
        return False
    beside = pairwise(zip((word.lstrip("-.")[:1].isdigit() for word in words), labels, strict=True))
    if any((a[0] and b[1]) or (a[1] and b[0]) for a, b in beside):
        return False
    if any(label and not word.isalpha() for word, label in zip(words, labels, strict=True)):
        return False
    # "Table 1" is a title, but "offset 0.5" may be a row without its separator.
    return prose > 1 or all(w.isdigit() for w, n in zip(words, numbers, strict=True) if n)


def counts(cells: list[str], start: int) -> bool:
    """Return whether there are cells, and they count up from a number."""
    return bool(cells) and all(cell == str(k) for k, cell in enumerate(cells, start))
