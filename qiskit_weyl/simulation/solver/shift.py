"""Derivatives from values alone, where reverse mode cannot go: parameter shifts and differences."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from qiskit.exceptions import QiskitError

from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.simulation.estimate import Estimate, Request, add_estimates
from qiskit_weyl.simulation.program.chain_rule import ChainRule, Jacobian
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import PauliSum, TermGroup
from qiskit_weyl.simulation.solver.methods import solve
from qiskit_weyl.simulation.solver.plan import BoundPlan

_FIRST_STEP = 0.05


def shift_gradient(
    groups: Sequence[TermGroup],
    jacobian: Jacobian,
    request: Request,
    seed: np.random.SeedSequence,
    control: Control,
) -> Estimate:
    """Differentiate groups by the parameter-shift rule. Each shifted value gets the full limits."""
    slots, template = groups[0].bound.slots, groups[0].bound.plan.circuit.fine.template
    wanted = np.unique(jacobian.slots[jacobian.slopes != 0]).tolist()
    rules = {slot: _shift_rule(template, slot, len(slots)) for slot in wanted}
    values, stds, gains = np.zeros((3, len(slots)))
    gains[wanted] = [np.linalg.norm(weights) for _, weights in rules.values()]
    gain = jacobian.pull_errors(gains).max(initial=0) or 1.0
    terms = [(slot, *pair) for slot, rule in rules.items() for pair in zip(*rule, strict=True)]
    seeds = seed.spawn(len(terms))
    solved = control.restarted(math.inf).solve_each(
        _shifted_value,
        (groups, replace(request, precision=request.precision / gain), control.seconds),
        [(slot, shift, own) for (slot, shift, _), own in zip(terms, seeds, strict=True)],
        label="Differentiating",
    )
    found = [estimate for estimate in solved if estimate is not None]
    for (slot, _, weight), estimate in zip(terms, solved, strict=True):
        if estimate is not None:
            values[slot] += weight * estimate.value
            stds[slot] = np.hypot(stds[slot], weight * estimate.std)
    return replace(
        add_estimates(found), value=jacobian.pull(values), std=jacobian.pull_errors(stds)
    )


def _shifted_value(
    shared: tuple[Sequence[TermGroup], Request, float],
    task: tuple[int, float, np.random.SeedSequence],
    control: Control,
) -> Estimate | None:
    """Return the value, at a shift of one slot, of the groups that it reaches, if there are any."""
    (groups, request, seconds), (slot, shift, seed) = shared, task
    control.check()
    if not (reached := _reached(groups, slot)):
        return None
    slots = groups[0].bound.slots
    moved = _moved(reached, slots + shift * (np.arange(len(slots)) == slot))
    # Spawning changes a seed, and a task may be repeated.
    return solve(moved, request, copy(seed), control.restarted(seconds))


def finite_difference(
    function: Callable[[float], float], name: str, value: float
) -> tuple[float, float]:
    """Return the derivative of an exactly known function, and an estimate of its error."""
    from scipy.differentiate import derivative

    # A time must not become negative: next try steps on its own scale, and then to one side only.
    tries = [(_FIRST_STEP, 0), *([(abs(value) / 2, 0)] if value else []), (_FIRST_STEP, 1)]
    for step, direction in tries:
        try:
            found = derivative(
                np.vectorize(function, otypes=[float]),
                value,
                initial_step=step,
                step_direction=direction,
                order=6,
                tolerances={"atol": 1e-9, "rtol": 1e-9},
            )
        except SimulationCostError:
            raise
        except (QiskitError, ValueError) as error:
            cause = error
        else:
            return float(found.df), float(found.error)
    raise WeylError(
        f"The circuit cannot be differentiated by {name}, since it cannot be evaluated near "
        f"{value:g} ({cause}). Leave it out of `parameters`."
    ) from cause


def _shift_rule(template: Template, slot: int, num_slots: int) -> tuple[NDArray, NDArray]:
    """Return shifts of a slot, and the weights that make the values there its derivative.

    For a function with the frequencies ω, 2ω, …, Rω, that is
    f′(0) = ω Σ_k (−1)^k f(x_k / ω) / (4R sin²(x_k / 2)), with x_k = (2k + 1) π / 2R and k < 2R
    (Wierichs, Izaac, Wang and Lin, "General parameter-shift rules for quantum gradients").
    """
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


def _reached(groups: Sequence[TermGroup], slot: int) -> list[TermGroup]:
    """Return the groups that have a slot in their light cones."""
    single = Jacobian(np.array([slot]), np.array([0]), np.ones(1), 1, len(groups[0].bound.slots))
    bounds = {group.bound for group in groups}
    rules = {bound: ChainRule(bound.plan.circuit.fine, bound.slots, single) for bound in bounds}
    return [g for g in groups if rules[g.bound].moving_steps[g.used.cone.steps.offsets].any()]


def _moved(groups: Sequence[TermGroup], slots: NDArray[np.float64]) -> PauliSum:
    """Return the sum of some groups at other angles."""
    sums = {group.bound.plan: np.zeros(group.bound.plan.whole.strings.size) for group in groups}
    for group in groups:
        sums[group.bound.plan][group.strings.indices] = group.coefficients
    return [(BoundPlan(plan, slots), coefficients) for plan, coefficients in sums.items()]
