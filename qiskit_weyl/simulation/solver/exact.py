"""Exact values: the dense engine or the untruncated sparse one, whichever is cheaper."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.runtime.control import Control, OutOfMemoryError, OutOfTimeError
from qiskit_weyl.simulation.solver.groups import TermGroup
from qiskit_weyl.simulation.sparse.propagator import Propagator, TooManyTermsError

#: A cone of at most this many qubits is always contracted, and a sum of at most this many terms
#: always propagated whole.
SMALL_CONE = 10
SMALL_SUM = 2**16

# In nominal nanoseconds for each string: contractions that are too quick to be worth a trial of
# the sparse engine, and those that are quick enough to prefer to any approximation.
_INSTANT, _QUICK = 3e6, 2e7
# The sparse engine may spend this fraction of the dense cost on a trial.
_TRIAL = 0.1
# A sum that has reached the second size is judged by how fast it grew from the first.
_EARLY_SUM, _LARGE_SUM = 2**14, 2**21


def cheap_values(
    shares: Sequence[TermGroup], control: Control, *, try_sparse: bool = True
) -> list[float | None]:
    """Return the exact value of each share for which that is cheap, and None for the others.

    Without ``try_sparse``, the shares that the dense engine cannot do cheaply are not tried.
    """
    allowance, affordable = 0.5e9 * control.seconds, set()
    # Working out a cost means planning, which for many shares takes time of its own.
    costs = {share: share.dense_cost for share in takewhile(lambda _: control.running, shares)}
    if len(costs) < len(shares):
        return [None] * len(shares)
    for share, cost in sorted(costs.items(), key=lambda pair: pair[1]):
        cluster = share.cluster
        quick = cost <= _QUICK * len(share.coefficients) or cluster.qubits <= SMALL_CONE
        if quick and cost <= allowance and cluster.dense_memory <= control.memory:
            allowance -= cost
            affordable.add(share)

    tasks = [(index, share in affordable) for index, share in enumerate(shares)]
    tasks = [task for task in tasks if task[1] or try_sparse]
    found = control.spread(
        _cheap_value,
        shares,
        tasks,
        label="Contracting",
        cost=sum(min(share.dense_cost, _QUICK) for share in shares),
        memory=max((share.cluster.dense_memory for share in affordable), default=0),
    )
    values = {index: value for (index, _), value in zip(tasks, found, strict=True)}
    return [values.get(index) for index in range(len(shares))]


def small_sums(shares: Sequence[TermGroup], control: Control) -> list[float | None]:
    """Return the exact value of each share whose sparse sum stays small, and else None."""
    tasks = [(index, False) for index in range(len(shares))]
    with suppress(OutOfTimeError):
        return control.spread(_cheap_value, shares, tasks, label="Propagating")
    return [None] * len(shares)


def _cheap_value(
    shares: Sequence[TermGroup], task: tuple[int, bool], control: Control
) -> float | None:
    """Return None also when time runs out, so that the shares already done are not lost."""
    share, dense = shares[task[0]], task[1]
    with suppress(OutOfTimeError):
        control.check()
        if not dense:
            return _untruncated(share, control, SMALL_SUM + len(share.coefficients), math.inf)
        found = _trial(share, control, SMALL_SUM)
        return share.contract(control) if found is None else found
    return None


def exact_value(share: TermGroup, control: Control) -> float:
    """Return the exact value at any cost within the limits.

    Raises:
        SimulationCostError: If neither engine can do it.
    """
    control.check()
    if dense_fits(share, control):
        found = _trial(share, control, math.inf)
        return share.contract(control) if found is None else found
    seconds, size = share.dense_cost / 1e9, share.cluster.dense_memory / 2**20
    dense = f"A dense vector needs {size:.1e} MB and about {seconds:.1e} s"
    advice = 'Ask for a precision above 0 with method="auto", or raise the limits.'
    if share.used.evolves:
        raise SimulationCostError(f"The exact value is out of reach. {dense}. {advice}")
    try:
        return sparse_value(share.propagator(), control)
    except SimulationCostError as error:
        raise SimulationCostError(f"{error} {dense}. {advice}") from None


def sparse_value(propagator: Propagator, control: Control) -> float:
    """Return the untruncated value, or give up early if the sum is plainly out of hand."""
    reached = []
    for terms in (_EARLY_SUM, _LARGE_SUM):
        try:
            return propagator.run(0.0, control, terms=terms + propagator.size).value
        except TooManyTermsError as error:
            reached.append(propagator.branchings(error.step))
    left = propagator.branchings(None) - reached[1]
    rate = math.log10(_LARGE_SUM / _EARLY_SUM) / max(reached[1] - reached[0], 1)
    # Growth slows down as strings merge, so only half of the branching steps ahead are counted.
    log_terms = min(math.log10(_LARGE_SUM) + rate * left / 2, propagator.log10_capacity)
    if log_terms > np.log10(control.memory) + 1:
        raise SimulationCostError(
            f"The exact value is out of reach: the sum of Pauli strings passed {_LARGE_SUM:,} "
            f"terms and is heading for some 1e{log_terms:.0f}, past "
            f"max_memory_mb={control.memory / 2**20:g}. A cutoff would keep it small."
        )
    return propagator.run(0.0, control).value


def dense_fits(share: TermGroup, control: Control) -> bool:
    """Return whether the dense engine should finish within the limits."""
    fits = share.cluster.dense_memory <= control.memory
    return fits and share.dense_cost <= 1e9 * control.remaining


def _trial(share: TermGroup, control: Control, terms: float) -> float | None:
    """Give the sparse engine a brief chance to beat the dense one."""
    if share.dense_cost <= _INSTANT * len(share.coefficients):
        return None
    return _untruncated(share, control, terms, _TRIAL * share.dense_cost)


def _untruncated(share: TermGroup, control: Control, terms: float, work: float) -> float | None:
    if share.used.evolves:
        return None
    try:
        return share.propagator().run(0.0, control, terms=terms, work=work).value
    except (TooManyTermsError, OutOfMemoryError):
        return None
