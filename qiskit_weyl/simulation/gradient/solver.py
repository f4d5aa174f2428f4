"""Which engine differentiates which share of an observable, by the methods of :mod:`.solver`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.gradient.ladder import RATIO, RUNGS, GradientLadder
from qiskit_weyl.simulation.gradient.result import Gradient, add_gradients, exact_gradient
from qiskit_weyl.simulation.gradient.shares import PASSES, GradientGroup, cut_for_gradient
from qiskit_weyl.simulation.program.chain_rule import Jacobian, by_slot
from qiskit_weyl.simulation.program.steps import EVOLUTION
from qiskit_weyl.simulation.runtime.control import Control, OutOfTimeError
from qiskit_weyl.simulation.solver.exact import cheap_values, exact_value, small_sums, sparse_value
from qiskit_weyl.simulation.solver.groups import Observable, cut
from qiskit_weyl.simulation.solver.methods import Request
from qiskit_weyl.simulation.solver.shift import shift_gradient

# The dense engine takes over when it costs less than this many of the ladder's next rungs.
_RUNGS_AHEAD = 3.0


def solve_gradient(
    observable: Observable,
    jacobian: Jacobian,
    request: Request,
    seed: np.random.SeedSequence,
    new_control: Callable[[], Control],
) -> Gradient:
    """Return the derivatives of an observable's value, each to the precision asked for."""
    parts = [exact_gradient(np.zeros(jacobian.size))]
    if request.method == "sample":
        sampled = list(cut(observable, "fine"))
        parts += [shift_gradient(sampled, jacobian, request, seed, new_control)] if sampled else []
        return add_gradients(parts)
    # Derivatives point into this process's programs, so reverse mode does not use an executor.
    control = replace(new_control(), remote=None)
    form = "fine" if request.method == "propagate" else "coarse"
    shares = cut_for_gradient(observable, form, jacobian, control)
    evolving = [share for share in shares if _evolves(share, form)]
    shares = [share for share in shares if not _evolves(share, form)]
    if shares and evolving:
        request = replace(request, precision=request.precision / math.sqrt(2))
    if shares:
        method = _propagate if request.method == "propagate" else _exact_first
        parts += method(shares, jacobian, request, control)
    if evolving:
        parts.append(shift_gradient(evolving, jacobian, request, seed, new_control))
    return add_gradients(parts)


def _evolves(share: GradientGroup, form: str) -> bool:
    if form == "fine":
        return share.used.evolves
    return bool((share.cluster.joint.steps.kinds == EVOLUTION).any())


def _exact_first(
    shares: list[GradientGroup], jacobian: Jacobian, request: Request, control: Control
) -> list[Gradient]:
    exactly = request.method == "exact" or request.precision == 0
    # Each thread gets an equal share of the memory, which has to hold its vectors.
    largest = max((s.reverse_memory for s in shares if s.dense_cost < math.inf), default=1)
    fewer = replace(control, threads=int(max(min(control.threads, control.memory / largest), 1)))
    exact, rest = _separate(shares, cheap_values(shares, fewer, try_sparse=not exactly), jacobian)
    if not rest:
        return [exact]
    if exactly:
        return [exact, _sum([_exactly(share, control) for share in rest], jacobian)]
    dense_cost = sum(share.dense_cost for share in rest)
    return [exact, _refine(rest, jacobian, request.precision, dense_cost, control)]


def _exactly(share: GradientGroup, control: Control) -> Any:
    try:
        return exact_value(share, control)
    except SimulationCostError as error:
        raise SimulationCostError(
            f"The exact gradient is out of reach within max_seconds={control.seconds:g} and "
            f"max_memory_mb={control.memory / 2**20:g}. Dense vectors need "
            f"{share.reverse_memory / 2**20:.1e} MB and about {share.reverse_seconds:.1e} s, and "
            "the sum of Pauli strings is too large. Ask for a precision above 0 with "
            'method="auto", or raise the limits.'
        ) from error


def _propagate(
    shares: list[GradientGroup], jacobian: Jacobian, request: Request, control: Control
) -> list[Gradient]:
    if request.cutoff == 0 or (request.cutoff is None and request.precision == 0):
        return [_sum([sparse_value(share.propagator(), control) for share in shares], jacobian)]
    if request.cutoff is not None:
        ladder = GradientLadder(shares, jacobian, request.cutoff * RATIO ** (RUNGS - 1))
        for _ in range(RUNGS):
            ladder.climb(control)
        return [ladder.gradient]
    exact, rest = _separate(shares, small_sums(shares, control), jacobian)
    return (
        [exact, _refine(rest, jacobian, request.precision, math.inf, control)] if rest else [exact]
    )


def _refine(
    shares: list[GradientGroup],
    jacobian: Jacobian,
    precision: float,
    dense_cost: float,
    control: Control,
) -> Gradient:
    """Climb until the errors are small enough, or the dense engine is cheaper, or time is up."""
    ladder, stuck = GradientLadder(shares, jacobian), False
    while ladder.gradient.summary.std > precision:
        allowed = 1e9 * control.remaining / PASSES
        stuck |= ladder.next_cost > allowed * min(control.threads, len(shares))
        try:
            if dense_cost <= allowed and (stuck or dense_cost < _RUNGS_AHEAD * ladder.next_cost):
                return _sum([share.contract(control) for share in shares], jacobian)
            if stuck:
                break
            ladder.climb(control)
        except OutOfTimeError:
            break
        except SimulationCostError:
            stuck = True
    return ladder.gradient


def _separate(
    shares: list[GradientGroup], found: Sequence[Any], jacobian: Jacobian
) -> tuple[Gradient, list[GradientGroup]]:
    """Return the sum of the derivatives that are known, and the shares that are still open."""
    rest = [share for share, pieces in zip(shares, found, strict=True) if pieces is None]
    return _sum([pieces for pieces in found if pieces is not None], jacobian), rest


def _sum(found: Sequence[Any], jacobian: Jacobian) -> Gradient:
    """Add up the lists of derivatives that the engines gave for some shares."""
    parts = (part for some in found for part in some)
    return exact_gradient(jacobian.pull(by_slot(parts, jacobian.num_slots)))
