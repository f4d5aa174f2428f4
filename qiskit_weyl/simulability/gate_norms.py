"""The ℓ1→ℓ1 norms of noisy qubit gates, each taken on its own, in the Heisenberg picture."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import count

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import embed, log_norm
from qiskit_weyl.simulability.worst_case import worst_values
from qiskit_weyl.simulation.program import operations as ops
from qiskit_weyl.simulation.program.steps import MIXTURE, ROTATION, STATE, TABLE, Steps, take_steps
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.sampler.bound import log_growth

#: Noise on up to this many qubits is multiplied into its gate's table.
MAX_TABLE_QUBITS = 4

_ENTRIES_AT_ONCE = 2**18


def log_norms(gates: Sequence[Sequence[ops.Operation]], slots: NDArray) -> NDArray[np.float64]:
    """Return the logarithm of each gate's largest absolute row sum, the identity's row aside.

    That row sums to 1, so a gate's norm is the larger of 1 and this sum. Depolarizing noise after
    the gate multiplies this sum by its fidelity. A gate that does not fuse into one table gets an
    upper bound, from the product over its parts.

    Args:
        gates: The operations of each gate and of its noise.
        slots: The angles, as :func:`.worst_values` takes them.
    """
    distinct: dict[tuple, int] = {}
    numbers = [distinct.setdefault(_localised(gate), len(distinct)) for gate in gates]
    if not distinct:
        return np.zeros(0)
    # All gates go through one template, with a fence before each that fusion cannot pass.
    widths = np.array([width for width, _ in distinct])
    operations = [part for width, gate in distinct for part in (_fence(width), *gate)]
    template = Template(operations, int(widths.max()), coarse=True)
    values = worst_values(template, slots)
    steps = take_steps(template.steps, np.flatnonzero(template.steps.kinds != STATE)[::-1])
    fences = np.isnan(values[steps.offsets])
    owners = fences.cumsum() - 1
    logs = _step_logs(steps, values, fences)
    # A step may lower the product only if every string meets it: it is last, and on all the sites.
    covers = np.append(fences[1:], True) & (np.diff(steps.starts) == widths[owners])
    totals = np.bincount(owners, np.where(covers, logs, np.maximum(logs, 0))).astype(float)
    # The sum of the terms' logarithmic norms bounds log ‖exp(Σ terms)‖.
    terms = ([t for p in gate if type(p) is ops.Evolution for t in p.terms] for _, gate in distinct)
    totals += [sum(log_norm(term.matrix) for term in own) for own in terms]
    return totals[numbers]


def _localised(gate: Sequence[ops.Operation]) -> tuple[int, tuple[ops.Operation, ...]]:
    """Return a gate's width and its operations on the sites 0, 1, …, so that equal gates meet."""
    place: defaultdict[int, int] = defaultdict(count().__next__)
    moved = []
    for operation in gate:
        operation = ops.renumbered(operation, place)
        small = isinstance(operation, ops.Mixture) and len(place) <= MAX_TABLE_QUBITS
        moved.append(_widened(operation, len(place)) if small else operation)
    return max(len(place), 1), tuple(moved)


@lru_cache(maxsize=16)
def _widened(mixture: ops.Mixture, width: int) -> ops.Table:
    """Return a mixture as a table on all of its gate's sites, so that the two fuse."""
    narrow = ops.mixture_table(mixture)
    return ops.table(embed(narrow.matrix, narrow.sites, width), range(width))


@cache
def _fence(width: int) -> ops.Mixture:
    """Return a step that fusion cannot pass, and that is known by its value NaN."""
    return ops.Mixture((tuple((site, 1) for site in range(width)),), (np.nan,))


def _step_logs(steps: Steps, values: NDArray, fences: NDArray) -> NDArray[np.float64]:
    """Return the logarithm of each step's largest absolute row sum, the first row aside."""
    logs, widths = np.zeros(len(fences)), np.diff(steps.starts)
    wide = np.flatnonzero(np.isin(steps.kinds, (ROTATION, MIXTURE)) & ~fences)
    logs[wide] = log_growth(take_steps(steps, wide), values, np.ones((steps.num_sites, 4)))
    for width in np.unique(widths[steps.kinds == TABLE]).tolist():
        size, tables = 4**width, np.flatnonzero((steps.kinds == TABLE) & (widths == width))
        for some in np.array_split(tables, len(tables) * size**2 // _ENTRIES_AT_ONCE + 1):
            rows = values[steps.offsets[some, None] + np.arange(size, size**2)]
            sums = np.abs(rows).reshape(-1, size - 1, size).sum(axis=2)
            logs[some] = np.log(np.maximum(sums.max(axis=1), np.finfo(float).tiny))
    return logs
