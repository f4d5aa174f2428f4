"""The methods: which engines may work on an observable, and in what order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.simulation.estimate import Estimate, Request, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver import exact
from qiskit_weyl.simulation.solver.groups import PauliSum, Quantity, TermGroup, term_groups
from qiskit_weyl.simulation.solver.network import NetworkEngine
from qiskit_weyl.simulation.solver.refinement import refine, run_fixed
from qiskit_weyl.simulation.solver.sampling import LEAST_PATHS, SamplingEngine
from qiskit_weyl.simulation.solver.truncation import TruncationEngine

# The engines, in the order in which they are asked for their costs: the costliest to ask is last.
_ENGINES = (TruncationEngine, NetworkEngine, exact.ExactEngine, SamplingEngine)


def solve(
    observable: PauliSum, request: Request, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Return the value of an observable that has no identity term."""
    groups = term_groups(observable, request.method)
    if request.samples is None or not groups:
        return solve_groups(Quantity(), groups, request, seed, control)
    if request.samples < 2 * LEAST_PATHS * len(groups):
        # There are too few paths to stratify, so the strings are sampled along with the paths.
        groups = [TermGroup(bound, bound.plan.whole, own) for bound, own in observable if own.any()]
    sampler = SamplingEngine(Quantity(), request, seed, control)
    found = sampler.draw(groups, request.samples)
    return replace(found, history=sampler.history(found))


def solve_groups(
    quantity: Quantity,
    groups: Sequence[TermGroup],
    request: Request,
    seed: np.random.SeedSequence,
    control: Control,
    network_kind: type[NetworkEngine] = NetworkEngine,
) -> Estimate:
    """Return the sum of a value, or a gradient, over some groups. Each has its network engine."""
    method = request.method
    threshold = request.precision if request.cutoff is None else request.cutoff
    exactly = method == "exact" or threshold == 0
    if not groups:
        return quantity.total([])
    if method == "sample":
        if exactly:
            raise SimulationCostError(
                'Sampling cannot reach precision 0. Ask for a precision, or use method="exact".'
            )
        sampler = SamplingEngine(quantity, request, seed, control)
        return refine(groups, [sampler], request.precision, required=True)
    if method == "network":
        network = network_kind(quantity, request, seed, control)
        if request.max_bond is not None:
            return run_fixed(network, groups, lambda _: network.finished())
        return network.untruncated(groups) if exactly else refine(groups, [network], threshold)
    if method == "propagate" and any(group.used.evolves for group in groups):
        raise WeylError(
            'A wide LindbladEvolution cannot be propagated. Use method="auto" or "sample".'
        )
    if method == "propagate" and exactly:
        return quantity.total(exact.untruncated_sum(g.propagator(), control) for g in groups)
    if request.cutoff is not None:
        truncation = TruncationEngine(quantity, request, seed, control)
        return run_fixed(truncation, groups, lambda runs: runs == quantity.levels)

    known = exact.cheap_results(groups, control, dense=method != "propagate", sparse=not exactly)
    rest = [group for group in groups if group not in known]
    if exactly:
        shared, indices = (rest, quantity.name), range(len(rest))
        found = control.solve_each(_exact_result, shared, indices, label="Contracting")
        known |= dict(zip(rest, found, strict=True))
    total = quantity.total(known.values())
    if exactly or not rest:
        return total
    return add_estimates([total, *_refined(quantity, rest, request, seed, control, network_kind)])


def _exact_result(shared: tuple[list[TermGroup], str], index: int, control: Control) -> Any:
    return exact.exact_result(shared[0][index], shared[1], control)


def _refined(
    quantity: Quantity,
    groups: list[TermGroup],
    request: Request,
    seed: np.random.SeedSequence,
    control: Control,
    network_kind: type[NetworkEngine],
) -> list[Estimate]:
    """Refine the groups with a continuous evolution, and apart from them all the others.

    The former cannot be propagated, and so would keep the others from being truncated.
    """
    evolving = [group for group in groups if group.strings.evolves]
    parts = [part for part in (evolving, [g for g in groups if not g.strings.evolves]) if part]
    request = replace(request, precision=request.precision / math.sqrt(len(parts)))
    methods = quantity.methods if request.method == "auto" else [request.method]
    kinds = [network_kind if k is NetworkEngine else k for k in _ENGINES if k.method in methods]
    return [
        refine(
            part,
            [kind(quantity, request, own, control) for kind in kinds],
            request.precision,
            limit=quantity.work_limit(part, request, control),
        )
        for part, own in zip(parts, seed.spawn(len(parts)), strict=True)
    ]
