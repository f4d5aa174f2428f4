"""The negativity report of a qudit circuit, in any basis and picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_weyl._summary import Summary
from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.algebra.transfer import log_norm, row_norm
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.simulation.lowering import Lowering
from qiskit_weyl.qudit.simulation.observables import Product
from qiskit_weyl.qudit.simulation.problem import pose
from qiskit_weyl.simulability.report import (
    TO_LOG10_SQUARE,
    GateCost,
    NegativityReport,
    costliest_gates,
)
from qiskit_weyl.simulation.runtime.control import Control


@dataclass(frozen=True, kw_only=True)
class QuditNegativityReport(NegativityReport):
    """The bounds that :func:`negativity` returns, with the basis and picture that they hold for.

    It also has all the attributes and methods of :class:`~qiskit_weyl.NegativityReport`.

    Attributes:
        basis: The name of the basis, or ``"custom"``.
        picture: ``"heisenberg"`` or ``"schrodinger"``.

    Examples:
        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit, negativity
        >>> report = negativity(QuditCircuit(1).fourier(0).t(0), [(np.diag([1, 0, 0]), 0)])
        >>> report.basis, report.picture, report.costliest[0].name
        ('weyl', 'heisenberg', 't')
    """

    basis: str
    picture: str

    def _summary(self) -> Summary:
        summary = super()._summary()
        return replace(
            summary, facts={"Basis": self.basis, "Picture": self.picture, **summary.facts}
        )


def negativity(
    circuit: QuditCircuit,
    observable: Sequence[Any],
    state: Sequence[ArrayLike] | None = None,
    basis: str | Sequence[ArrayLike] = "weyl",
    picture: str = "heisenberg",
) -> QuditNegativityReport:
    """Bound the cost of sampling a qudit circuit's expectation value, without sampling it.

    This is the counterpart of :func:`qiskit_weyl.negativity`, in any basis and picture. With
    ``"auto"`` for either, the report is that of the choice with the least ``log10_bound``.

    Args:
        circuit: The circuit.
        observable: A product or a sum of products, as in :func:`estimate`.
        state: One density matrix for each qudit. By default, every qudit starts in the level 0.
        basis: ``"weyl"``, ``"standard"``, ``"phase_space"``, ``"auto"`` or a list of matrices, as
            in :func:`estimate`.
        picture: ``"heisenberg"``, ``"schrodinger"`` or ``"auto"``.

    Returns:
        A report with the bounds, the number of paths that they imply, and the costliest gates.

    Raises:
        WeylError: If the observable, the state or the basis does not fit the circuit, or the
            picture is unknown.

    Examples:
        In the Weyl basis, Clifford gates add nothing to the cost.

        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit, negativity
        >>> circuit = QuditCircuit(2).fourier(0).sum(0, 1)
        >>> report = negativity(circuit, [(np.diag([1, 0, 0]), 1)])
        >>> round(10**report.log10_bound, 6), report.costliest
        (1.0, ())
    """
    problem = pose(circuit, observable, state, basis, picture, Control.from_options(1, math.inf))
    lowering, costs = problem.lowering, _gate_costs(problem.lowering)
    ends = [
        math.log(abs(weight)) + _log_ends(lowering, product, circuit.num_qudits)
        for weight, product in problem.observable.terms
    ]
    gatewise = TO_LOG10_SQUARE * np.logaddexp.reduce(ends) + sum(c.log10_cost for c in costs)
    seconds = [walker.cost / 1e9 for walker in problem.real_walkers]
    return QuditNegativityReport(
        log10_gatewise=float(gatewise),
        log10_bound=float(min(TO_LOG10_SQUARE * problem.log_bound, gatewise)),
        path_seconds=max(seconds, default=0.0),
        costliest=costliest_gates(costs),
        basis=problem.basis,
        picture=problem.picture,
    )


def _gate_costs(lowering: Lowering) -> list[GateCost]:
    """Return log10 ‖N‖² for each noisy gate N. An evolution has the bound exp(Σ μ(term))."""
    costs, norms = [], {}
    for gate in lowering.gates:
        total = 0.0
        for step in lowering.maps(gate):
            if isinstance(step, Evolution):
                total += sum(log_norm(term.array) for term in step.terms)
                continue
            if id(step.array) not in norms:
                norms[id(step.array)] = math.log(row_norm(step.array))
            total += norms[id(step.array)]
        first = gate.instructions[0]
        costs.append(GateCost(first.name, first.qudits, gate.position, TO_LOG10_SQUARE * total))
    return costs


def _log_ends(lowering: Lowering, product: Product, num_qudits: int) -> float:
    """Return the logarithm of the start's 1-norm times the closing's largest entry."""
    starts, closings = lowering.ends(product, range(num_qudits))
    sizes = [np.abs(start.array).sum() for start in starts]
    return float(np.log(sizes + [np.abs(closing.array).max() for closing in closings]).sum())
