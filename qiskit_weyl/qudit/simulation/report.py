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
    """A negativity report that says what it holds for.

    Attributes:
        basis: The name of the basis, or ``"custom"``.
        picture: The picture.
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
    """Return bounds on the cost of sampling an expectation value.

    The arguments are those of :func:`estimate`. With ``"auto"`` for the basis or the picture, the
    report is that of the choice with the least ``log10_bound``.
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
