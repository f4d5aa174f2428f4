"""Reading the values of a circuit's parameters."""

import math
import re
from collections.abc import Sequence

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.text import NUMBER, content_lines
from qiskit_weyl.exceptions import WeylError

_ANGLE = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<number>(?>{NUMBER}))(?:\*(?=pi|π))?)?(?P<pi>pi|π)?"
    rf"(?:/(?P<divisor>(?>{NUMBER})))?",
    re.I,
)


def parse_values(text: str, names: Sequence[str]) -> dict[str, float]:
    """Return each parameter's value, from a list in the order of ``names`` or from assignments."""
    plain = "\n".join(" ".join(line.split()) for _, line in content_lines(text))
    if plain.startswith("[") and plain.endswith("]"):
        plain = plain[1:-1].strip()
    plain = re.sub(r" ?([=*/]) ?", r"\1", plain)
    if re.search(r"\d,\d", plain) and re.search(r"[^,;\s][;\s]+[^,;\s]", plain):
        raise WeylError("a comma could be a decimal mark. Use decimal points, and one separator.")
    words = [word for word in re.split(r"[,;\s]+", plain) if word]
    if not any("=" in word for word in words):
        angles = [_angle(word) for word in words]
        if len(angles) != len(names):
            raise WeylError(f"it has {len(angles)} values, but {describe_parameters(names)}.")
        return dict(zip(names, angles, strict=True))
    values: dict[str, float] = {}
    known = set(names)
    for word in words:
        name, _, value = word.rpartition("=")
        if name not in known:
            raise WeylError(f"{shorten(word)!r} names no parameter: {describe_parameters(names)}.")
        if name in values:
            raise WeylError(f"{name} is given twice.")
        values[name] = _angle(value)
    if missing := [name for name in names if name not in values]:
        raise WeylError(f"there is no value for {shorten(', '.join(missing), 80)}.")
    return {name: values[name] for name in names}


def describe_parameters(names: Sequence[str]) -> str:
    """Say what parameters a circuit has."""
    listed = f" ({shorten(', '.join(names), 80)})" if names else ""
    return f"the circuit has {len(names)} parameter{'s' * (len(names) != 1)}{listed}"


def _angle(word: str) -> float:
    match, angle = _ANGLE.fullmatch(word), math.nan
    if match and (match["number"] or match["pi"]) and (divisor := float(match["divisor"] or 1)):
        angle = float(match["sign"] + (match["number"] or "1")) / divisor
        angle *= math.pi if match["pi"] else 1
    if not math.isfinite(angle):
        raise WeylError(f"{shorten(word)!r} is not a number such as 0.3 or -3*pi/4.")
    return angle
