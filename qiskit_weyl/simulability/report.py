"""The negativity report: what the sampler can cost at worst, in any dimension."""

import heapq
import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, duration
from qiskit_weyl.noise.parts import describe

#: Turns the natural logarithm of a bound on a path's value into log10 M_B.
TO_LOG10_SQUARE = 2 / math.log(10)
#: A logarithm below this is the rounding error of a norm of 1.
LOG_ROUNDING = 1e-12

_GATES_KEPT = 10
_FLOAT_DIGITS = 300


@dataclass(frozen=True)
class GateCost:
    """What one noisy gate adds to the gatewise bound.

    Attributes:
        name: The gate's label, or its name.
        qubits: The qubits or qudits that it acts on.
        position: Its place among the circuit's gates, from 0.
        log10_cost: log10 of the square of its ℓ1→ℓ1 norm, with its own noise.
    """

    name: str
    qubits: tuple[int, ...]
    position: int
    log10_cost: float


@dataclass(frozen=True, kw_only=True)
class NegativityReport(Summarized):
    """Bounds on the cost of sampling an expectation value.

    M_B is the square of a bound on the value of one path. All bounds are kept as logarithms.

    Attributes:
        log10_gatewise: log10 M_B with every noisy gate taken on its own.
        log10_bound: log10 M_B after the light cone and fusion. It is never larger.
        path_seconds: The nominal time of one path on one core.
        costliest: The gates that add most to ``log10_gatewise``, at most ten, the worst first.
        log10_bound_upper: ``log10_bound`` with the noise at the weak edge of its confidence
            interval, or None if the noise has no error bars.
    """

    log10_gatewise: float
    log10_bound: float
    path_seconds: float
    costliest: tuple[GateCost, ...] = ()
    log10_bound_upper: float | None = None

    def log10_samples(self, epsilon: float = 0.01, delta: float = 0.05) -> float:
        """Return log10 of :meth:`samples`, before that is rounded up."""
        return max(self.log10_bound + log10_hoeffding(epsilon, delta), 0.0)

    def samples(self, epsilon: float = 0.01, delta: float = 0.05) -> int:
        """Return Hoeffding's number of paths, 2 M_B ln(2/δ) / ε², for ``log10_bound``.

        Args:
            epsilon: The largest error to accept.
            delta: The probability with which the error may be larger.

        Returns:
            An integer of any size.
        """
        logarithm = self.log10_samples(epsilon, delta)
        if logarithm < _FLOAT_DIGITS:
            return math.ceil(10**logarithm)
        zeros = int(logarithm) - 15
        return _HugeCount(math.ceil(10 ** (logarithm - zeros)) * 10**zeros)

    def seconds(self, epsilon: float = 0.01, delta: float = 0.05) -> float:
        """Return the nominal time of :meth:`samples` paths on one core, or inf past 1e300."""
        logarithm = self._log10_seconds(epsilon, delta)
        return 10**logarithm if logarithm < _FLOAT_DIGITS else math.inf

    def _log10_seconds(self, epsilon: float, delta: float) -> float:
        per_path = math.log10(self.path_seconds) if self.path_seconds else -math.inf
        return self.log10_samples(epsilon, delta) + per_path

    def _summary(self) -> Summary:
        upper, seconds = self.log10_bound_upper, self.seconds(0.01, 0.05)
        facts: dict[str, object] = {
            "M_B, gate by gate": _power(self.log10_gatewise),
            "M_B, after light cone and fusion": _power(self.log10_bound),
            "M_B, with the weakest plausible noise": None if upper is None else _power(upper),
            "Paths for an error of 0.01, at 95%": _power(self.log10_samples(0.01, 0.05)),
            "Time for those on one core": duration(seconds)
            if seconds < math.inf
            else f"{_power(self._log10_seconds(0.01, 0.05))} s",
        }
        rows = [
            [f"{describe(gate.name, gate.qubits)}, gate {gate.position}", _power(gate.log10_cost)]
            for gate in self.costliest
        ]
        costliest = Listing("Costliest gates", ["gate", "factor in M_B"], rows)
        note = "M_B bounds the square of one path's value. The paths needed grow in proportion."
        return Summary(type(self).__name__, facts, [costliest], note)


def costliest_gates(costs: Iterable[GateCost]) -> tuple[GateCost, ...]:
    """Return the gates for :attr:`NegativityReport.costliest`."""
    costly = (gate for gate in costs if gate.log10_cost > LOG_ROUNDING)
    return tuple(heapq.nlargest(_GATES_KEPT, costly, key=lambda gate: gate.log10_cost))


def log10_hoeffding(epsilon: float, delta: float) -> float:
    """Return log10 of 2 ln(2/δ) / ε², the number of paths that each unit of M_B costs."""
    epsilon = _checks.positive("epsilon", epsilon)
    delta = _checks.positive("The probability delta", delta, below=1)
    return math.log10(2 * (math.log(2) - math.log(delta))) - 2 * math.log10(epsilon)


class _HugeCount(int):
    """An integer past the range of floats, which Python would refuse to format or print."""

    def __repr__(self) -> str:
        return _power(math.log10(self))

    def __format__(self, spec: Any) -> str:
        return format(Decimal(repr(self)), spec.replace("d", "f") or "e")


def _power(logarithm: float) -> str:
    """Write 10 to some power."""
    if abs(logarithm) < _FLOAT_DIGITS or math.isinf(logarithm):
        return f"{10**logarithm:.3g}"
    return f"{10 ** (logarithm % 1):.3g}e{math.floor(logarithm):+d}"
