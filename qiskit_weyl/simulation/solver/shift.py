"""The parameter-shift rule, for what reverse mode cannot do: sampling, and continuous evolutions.

The rule for an angle that enters several rotations is that of Wierichs, Izaac, Wang and Lin,
"General parameter-shift rules for quantum gradients".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import add_estimates
from qiskit_weyl.simulation.gradient.result import SHIFT, Gradient
from qiskit_weyl.simulation.program.chain_rule import ChainRule, Jacobian
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.solver.groups import BoundPlan, Observable, TermGroup
from qiskit_weyl.simulation.solver.methods import Request, solve


def shift_gradient(
    shares: Sequence[TermGroup],
    jacobian: Jacobian,
    request: Request,
    seed: np.random.SeedSequence,
    new_control: Callable[[], Control],
) -> Gradient:
    """Differentiate one or more shares by their values at shifted angles, each with its limits."""
    slots, template = shares[0].bound.slots, shares[0].bound.plan.compiled.fine.template
    wanted = np.unique(jacobian.slots[jacobian.slopes != 0]).tolist()
    rules = {slot: _rule(template, slot, len(slots)) for slot in wanted}
    values, stds, gains = np.zeros((3, len(slots)))
    gains[wanted] = [np.linalg.norm(weights) for _, weights in rules.values()]
    gain = jacobian.pull_errors(gains).max(initial=0) or 1.0
    each, found = replace(request, precision=request.precision / gain), []
    with progress("Differentiating") as report:
        for done, (slot, (shifts, weights)) in enumerate(rules.items()):
            reached = _reached(shares, slot)
            for shift, weight in zip(shifts, weights, strict=True) if reached else ():
                moved = _moved(reached, slots + shift * (np.arange(len(slots)) == slot))
                found.append(solve(moved, each, seed.spawn(1)[0], new_control()))
                values[slot] += weight * found[-1].value
                stds[slot] = np.hypot(stds[slot], weight * found[-1].std)
            report((done + 1) / len(rules))
    total = add_estimates(found)
    errors = jacobian.pull_errors(stds)
    return Gradient(jacobian.pull(values), errors, total.guarantee, SHIFT, total.samples)


def _rule(template: Template, slot: int, num_slots: int) -> tuple[NDArray, NDArray]:
    """Return shifts of a slot, and the weights that make the values there its derivative."""
    unit = 1.0 * (np.arange(num_slots) == slot)
    factors = np.abs(template.angles(unit) - template.angles(0 * unit)).round(9)
    if not factors.any():
        return np.zeros(0), np.zeros(0)
    # Gates use an angle times powers of two, so all frequencies are multiples of the lowest.
    lowest = factors[factors > 0].min()
    count = round(factors.sum() / lowest)
    turns = np.arange(2 * count)
    nodes = (2 * turns + 1) * np.pi / (2 * count)
    return nodes / lowest, lowest * (-1.0) ** turns / (4 * count * np.sin(nodes / 2) ** 2)


def _reached(shares: Sequence[TermGroup], slot: int) -> list[TermGroup]:
    """Return the shares that have a slot in their light cones."""
    single = Jacobian(np.array([slot]), np.array([0]), np.ones(1), 1, len(shares[0].bound.slots))
    chains = {
        bound: ChainRule(bound.plan.compiled.fine.template, bound.slots, single)
        for bound in {share.bound for share in shares}
    }
    return [s for s in shares if chains[s.bound].moving_steps[s.used.cone.steps.offsets].any()]


def _moved(shares: Sequence[TermGroup], slots: NDArray[np.float64]) -> Observable:
    """Return the sum of some shares at other angles."""
    sums = {share.bound.plan: np.zeros(share.bound.plan.whole.strings.size) for share in shares}
    for share in shares:
        sums[share.bound.plan][share.cluster.indices] = share.coefficients
    return [(BoundPlan(plan, slots), coefficients) for plan, coefficients in sums.items()]
