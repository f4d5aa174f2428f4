"""What the calibrations of the truncating engines share.

An engine runs a case once, at growing efforts, and its raw statistics are kept on disk. An error
bar can then be tried without running anything: it turns those statistics into a *ladder*, the list
of values and error bars that the engine would have given. The solver stops at the first bar that
meets the precision, which favours bars that are small by chance, so :func:`outcomes` does the same.

A case is anything with a ``name``, a ``family``, a reference ``value`` and its ``uncertainty``.
"""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np

PRECISIONS = (0.05, 0.02, 0.01, 3e-3, 1e-3)
# A smaller error bar is that of an exact result, up to rounding.
_EXACT = 1e-12


class Outcome(NamedTuple):
    """What a user would have got. The error bar includes the reference's uncertainty."""

    name: str
    family: str
    precision: float
    converged: bool
    error: float
    std: float


def recorded(cases, record, folder=None):
    """Return ``record(case)`` for each case. A ``folder`` keeps the results for the next call."""
    if folder is None:
        return [record(case) for case in cases]
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder, f"{case.name}.pickle") for case in cases]
    for case, path in zip(cases, paths, strict=True):
        if not path.exists():
            path.write_bytes(pickle.dumps(record(case)))
    return [pickle.loads(path.read_bytes()) for path in paths]


def stopped(ladder, precision):
    """Return the first value and error bar that meet a precision, or else the last."""
    return next((result for result in ladder if result[1] <= precision), ladder[-1])


def outcomes(cases, ladders, precisions=PRECISIONS):
    """Return the outcome of each case at each precision, but for those that are exact."""
    return [
        Outcome(
            case.name,
            case.family,
            precision,
            std <= precision,
            abs(value - case.value),
            (std**2 + case.uncertainty**2) ** 0.5,
        )
        for case, ladder in zip(cases, ladders, strict=True)
        for precision in precisions
        for value, std in ([stopped(ladder, precision)] if len(ladder) else [])
        if std > _EXACT
    ]


def ratios(found):
    """Return the errors in units of their error bars, by family, by precision, and for all."""
    rows = {family: [] for family in sorted({outcome.family for outcome in found})}
    rows |= {f"precision {p:g}": [] for p in sorted({o.precision for o in found}, reverse=True)}
    rows |= {"converged": [], "not converged": [], "all": []}
    for outcome in found:
        state = "converged" if outcome.converged else "not converged"
        for row in (outcome.family, f"precision {outcome.precision:g}", state, "all"):
            rows[row].append(outcome.error / outcome.std)
    return {row: np.array(own) for row, own in rows.items() if own}


def table(found):
    """Return the coverage and the width of the error bars, in Markdown."""
    lines = [
        "| cases | results | within 2 `stds` | median `stds` / error | worst error / `stds` |",
        "| --- | --- | --- | --- | --- |",
    ]
    lines += [
        f"| {row} | {len(own)} | {np.mean(own <= 2):.1%} | "
        f"{1 / max(np.median(own), _EXACT):.1f} | {own.max():.1f} |"
        for row, own in ratios(found).items()
    ]
    return "\n".join(lines)
