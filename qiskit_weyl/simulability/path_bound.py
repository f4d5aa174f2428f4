"""The bound that the sampler's own paths obey, after the light cone and fusion."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulability.worst_case import worst_values
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.solver.plan import BoundPlan, Plan, StringGroup

# Once the cones have this many steps in all, groups are joined. Their bound gets looser.
_MAX_STEPS = 150_000
_STEPS_PER_GROUP = 200
_GROUPS_MEASURED = 8


def strata(plan: Plan, slots: NDArray, coefficients: NDArray) -> Iterator[tuple[float, float]]:
    """Yield, for each part of a sum, the log of its bound and the nanoseconds of its paths.

    The slots are those of :func:`.worst_values`.
    """
    bound = BoundPlan(plan, slots)
    bound.fine_values = worst_values(plan.circuit.fine.template, slots)
    for group in _few_groups(plan):
        if (own := coefficients[group.indices]).any():
            (walker,) = TermGroup(bound, group, own).walkers()
            yield walker.log_bound, walker.cost


def _few_groups(plan: Plan) -> list[StringGroup]:
    """Return the sampler's groups, or fewer and larger ones if their cones take long to trace."""
    groups = plan.groups("sample")
    measured = groups[:: -(-len(groups) // _GROUPS_MEASURED)]
    steps = np.mean([len(group.cone.steps.kinds) for group in measured]) + _STEPS_PER_GROUP
    if steps * len(groups) <= _MAX_STEPS:
        return groups
    # A joined cone is wider than its parts, at worst as wide as the circuit.
    widest = len(plan.whole.cone.steps.kinds) + _STEPS_PER_GROUP
    indices = np.concatenate([group.indices for group in groups])
    joined = np.array_split(indices, min(max(_MAX_STEPS // widest, 1), len(indices)))
    return [plan.whole.take(positions) for positions in joined]
