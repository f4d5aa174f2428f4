"""Matching written values to a circuit's parameters, by name or in order."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.tables.columns import COMMA_ADVICE, with_decimal_points
from qiskit_weyl.cli.readers.tables.rows import TextTable
from qiskit_weyl.cli.readers.text import NUMBER, on_line, plain
from qiskit_weyl.exceptions import WeylError

_ANGLE = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<number>(?>{NUMBER}))(?:\*(?=pi|π))?)?(?P<pi>pi|π)?"
    rf"(?:/(?P<divisor>(?>{NUMBER})))?",
    re.I,
)
TWO_WHOLE_NUMBERS = re.compile(r"(?<![\d.])\d++,\d++(?![\d.])")

# A value as it is written, with its line.
WrittenValue = tuple[int, str]


class ParameterNames:
    """Finds the parameter that a name stands for. Case counts only where it tells two apart."""

    def __init__(self, names: Sequence[str]) -> None:
        self.all, self._exact = names, set(names)
        uses = Counter(map(self._folded, names))
        self._loose = {key: name for name in names if uses[key := self._folded(name)] == 1}

    def find(self, word: str) -> str | None:
        """Return the name of the parameter, if there is one."""
        return word if word in self._exact else self._loose.get(self._folded(word))

    def has(self, word: str) -> bool:
        """Return whether a word names a parameter."""
        return self.find(word) is not None

    @staticmethod
    def _folded(name: str) -> str:
        name = unicodedata.normalize("NFKC", plain(name)).casefold()
        return re.sub(r" ?[(\[]rad(?:ians)?[)\]]$", "", name)


def describe_parameters(names: Sequence[str]) -> str:
    """Say what parameters a circuit has."""
    listed = f" ({shorten(', '.join(names), 80)})" if names else ""
    return f"the circuit has {len(names)} parameter{'s' * (len(names) != 1)}{listed}"


def in_order(
    values: list[WrittenValue], table: TextTable, names: Sequence[str]
) -> dict[str, float]:
    """Return the values of a list."""
    if len(values) == len(names):
        return dict(zip(names, _angles(values, table), strict=True))
    _angles(values[: len(names) + 1], table)
    advice = ""
    if len(values) > len(names) and values[0][1] in ("0", "1"):
        advice = f" If the {values[0][1]} on line {values[0][0]} is an index or a header, cut it."
    if table.separator == "," and TWO_WHOLE_NUMBERS.search(table.body[0].content):
        advice += f" A comma there could be a decimal mark. {COMMA_ADVICE}"
    raise WeylError(f"it has {len(values)} values, but {describe_parameters(names)}.{advice}")


def by_name(
    keys: list[WrittenValue], values: list[WrittenValue], table: TextTable, known: ParameterNames
) -> dict[str, float]:
    """Return the values that come with names, in the circuit's order."""
    found: dict[str, WrittenValue] = {}
    for (line, key), value in zip(keys, values, strict=True):
        with on_line(line):
            if (name := known.find(key)) is None:
                raise WeylError(
                    f"{shorten(key)!r} names no parameter: {describe_parameters(known.all)}."
                )
            if name in found:
                raise WeylError(f"{name} is given twice.")
        found[name] = value
    if missing := [name for name in known.all if name not in found]:
        raise WeylError(f"there is no value for {shorten(', '.join(missing), 80)}.")
    return in_order([found[name] for name in known.all], table, known.all)


def _angles(values: list[WrittenValue], table: TextTable) -> list[float]:
    angles = []
    for line, word in with_decimal_points(values, table.separator):
        with on_line(line):
            angles.append(_angle(word))
    return angles


def closed_up(text: str) -> str:
    """Return text without the spaces around its operators."""
    return re.sub(r" ?([=*/]) ?", r"\1", text)


def is_angle(word: str) -> bool:
    """Return whether a word is written as an angle."""
    return bool(word and _ANGLE.fullmatch(word))


def _angle(word: str) -> float:
    match, angle = _ANGLE.fullmatch(closed_up(word)), math.nan
    if match and (match["number"] or match["pi"]) and (divisor := float(match["divisor"] or 1)):
        angle = float(match["sign"] + (match["number"] or "1")) / divisor
        angle *= math.pi if match["pi"] else 1
    if not math.isfinite(angle):
        raise WeylError(f"{shorten(word)!r} is not a number such as 0.3 or -3*pi/4.")
    return angle
