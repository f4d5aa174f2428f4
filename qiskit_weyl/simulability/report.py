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
    r"""What one noisy gate adds to the gatewise bound of a :class:`NegativityReport`.

    Attributes:
        name: The gate's label, or its name.
        qubits: The qubits or qudits that the gate acts on.
        position: The gate's place among the circuit's gates, counted from 0.
        log10_cost: The base-10 logarithm of the gate's factor in :math:`M_B`. That factor is the
            square of the :math:`\ell_1 \to \ell_1` norm of the gate with its noise.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import negativity
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.h(0)
        >>> _ = circuit.t(0)
        >>> (gate,) = negativity(circuit, "X").costliest
        >>> gate.name, gate.position, round(10**gate.log10_cost, 6)
        ('t', 1, 2.0)
    """

    name: str
    qubits: tuple[int, ...]
    position: int
    log10_cost: float


@dataclass(frozen=True, kw_only=True)
class NegativityReport(Summarized):
    """Bounds on the cost of sampling an expectation value, as :func:`negativity` returns them.

    The cost is proportional to :math:`M_B`, the square of a bound on the value of one path. It can
    be too large for a float, so the report holds base-10 logarithms.

    Attributes:
        log10_gatewise: The logarithm of :math:`M_B`, with every noisy gate taken on its own.
        log10_bound: The logarithm of :math:`M_B` after gates outside the observable's light cone
            are dropped and neighbouring gates are multiplied together. It is never the larger one.
        path_seconds: The nominal time to sample one path on one core.
        costliest: A :class:`GateCost` for each of the gates that add most to ``log10_gatewise``.
            There are at most ten, and the costliest comes first.
        log10_bound_upper: ``log10_bound`` for the weakest noise within the model's confidence
            intervals, or None if the noise has no error bars.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import negativity
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.h(0)
        >>> report = negativity(circuit, "X")
        >>> report.samples(epsilon=0.01, delta=0.05)
        73778
    """

    log10_gatewise: float
    log10_bound: float
    path_seconds: float
    costliest: tuple[GateCost, ...] = ()
    log10_bound_upper: float | None = None

    def log10_samples(self, epsilon: float = 0.01, delta: float = 0.05) -> float:
        """Return the base-10 logarithm of the number of paths that :meth:`samples` gives.

        Args:
            epsilon: The largest error to accept.
            delta: The probability with which the error may be larger.

        Returns:
            The logarithm, taken before the number is rounded up.

        Raises:
            WeylError: If ``epsilon`` is not positive, or ``delta`` is not between 0 and 1.
        """
        return max(self.log10_bound + log10_hoeffding(epsilon, delta), 0.0)

    def samples(self, epsilon: float = 0.01, delta: float = 0.05) -> int:
        r"""Return the number of paths that is enough for a given error, by Hoeffding's inequality.

        .. math::

            N = \lceil 2 M_B \ln(2 / \delta) / \epsilon^2 \rceil

        Args:
            epsilon: The largest error to accept.
            delta: The probability with which the error may be larger.

        Returns:
            The number for ``log10_bound``, as an integer that can be too large for a float.

        Raises:
            WeylError: If ``epsilon`` is not positive, or ``delta`` is not between 0 and 1.
        """
        logarithm = self.log10_samples(epsilon, delta)
        if logarithm < _FLOAT_DIGITS:
            return math.ceil(10**logarithm)
        zeros = int(logarithm) - 15
        return _HugeCount(math.ceil(10 ** (logarithm - zeros)) * 10**zeros)

    def seconds(self, epsilon: float = 0.01, delta: float = 0.05) -> float:
        """Return the nominal time that one core needs for the paths that :meth:`samples` gives.

        Args:
            epsilon: The largest error to accept.
            delta: The probability with which the error may be larger.

        Returns:
            The time in seconds, or infinity if it is past 1e300.

        Raises:
            WeylError: If ``epsilon`` is not positive, or ``delta`` is not between 0 and 1.
        """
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
