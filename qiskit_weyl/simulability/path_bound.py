"""The bound that the sampler's own paths obey, after the light cone and fusion."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulability.worst_case import worst_values
from qiskit_weyl.simulation.solver.groups import BoundPlan, TermGroup
from qiskit_weyl.simulation.solver.plan import Plan, StringGroup

# Once the cones have this many steps in all, clusters are joined. Their bound gets looser.
_MAX_STEPS = 150_000
_STEPS_PER_CLUSTER = 200
_CLUSTERS_MEASURED = 8


def strata(plan: Plan, slots: NDArray, coefficients: NDArray) -> Iterator[tuple[float, float]]:
    """Yield, for each part of a sum, the log of its bound and the nanoseconds of its paths.

    The slots are those of :func:`.worst_values`.
    """
    bound = BoundPlan(plan, slots)
    bound.fine_values = worst_values(plan.compiled.fine.template, slots)
    for cluster in _few_clusters(plan):
        if (own := coefficients[cluster.indices]).any():
            walker = TermGroup(bound, cluster, own).walker()
            yield walker.log_bound, walker.cost


def _few_clusters(plan: Plan) -> list[StringGroup]:
    clusters = plan.fine_groups
    measured = clusters[:: -(-len(clusters) // _CLUSTERS_MEASURED)]
    steps = np.mean([len(cluster.cone.steps.kinds) for cluster in measured]) + _STEPS_PER_CLUSTER
    if steps * len(clusters) <= _MAX_STEPS:
        return clusters
    # A joined cone is wider than its parts, at worst as wide as the circuit.
    widest = len(plan.whole.cone.steps.kinds) + _STEPS_PER_CLUSTER
    indices = np.concatenate([cluster.indices for cluster in clusters])
    groups = np.array_split(indices, min(max(_MAX_STEPS // widest, 1), len(indices)))
    return [StringGroup(plan.compiled, plan.whole.strings.take(group), group) for group in groups]
