"""The estimate of a tensor network's error, from runs at several bond dimensions.

The error of a run that discards the weight D falls about as a D^p. The last step between two runs
is no error bar, since convergence can be slow and one-sided: if D hardly falls, a small step means
a large a. So a is measured from the steps, and kept from being small by chance by a typical value.
The constants are fitted to circuits with known results by benchmarks/network_error.py.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qiskit_weyl.simulation.network.circuit import NetworkRun

#: The most runs that an estimate is drawn from.
LEVELS = 3
# Where D^p has fallen by less than this share, the step says only that a is large.
_LEAST_FALL = 0.1
# Weights below this give errors near the references' rounding, and hardly enter the fit. There the
# error is taken to fall no faster than the norm √D of what was dropped, as it must in the end.
_FIRST_ORDER = 1e-6


class ErrorLaw(NamedTuple):
    """The exponent p, the factor on the measured a, and the typical a for the norm 1."""

    exponent: float
    measured: float
    typical: float


#: For a pure state, and for a state and an observable in the Pauli basis.
LAWS = {True: ErrorLaw(0.73, 2.1, 0.087), False: ErrorLaw(0.39, 0.33, 0.061)}


def network_error(runs: Sequence[NetworkRun], norm: float, law: ErrorLaw) -> float:
    """Return the error bar of the last run n, for coefficients whose 1-norm is ``norm``.

    With f = D^p, the measured a is the RMS of (v_k − v_n) / (f_k − f_n) over the earlier runs k.
    The error of belief propagation, which no bond removes, is added in quadrature.
    """
    *earlier, last = runs[-LEVELS:]
    if last.discarded and not earlier:
        return math.inf
    *sizes, size = (_size(run.discarded, law.exponent) for run in (*earlier, last))
    changes = [
        size * (run.value - last.value) / max(own - size, _LEAST_FALL * size)
        for run, own in zip(earlier, sizes, strict=True)
        if size
    ]
    measured = math.hypot(*changes) / math.sqrt(len(changes) or 1)
    typical = norm * last.signal * size
    # The last term is rounding.
    return math.hypot(law.measured * measured, law.typical * typical, last.loops, 1e-12 * norm)


def _size(discarded: float, exponent: float) -> float:
    return discarded ** min(exponent, 0.5) * max(discarded, _FIRST_ORDER) ** max(exponent - 0.5, 0)
