"""The ℓ1→ℓ1 norms of noisy qubit gates, each taken on its own, in the Heisenberg picture."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.noise.channels import SparsePauliChannel
from qiskit_weyl.simulability.worst_case import worst_values
from qiskit_weyl.simulation.program.operations import Evolution, Mixture, Operation, Table, table
from qiskit_weyl.simulation.program.steps import MIXTURE, ROTATION, STATE, TABLE, Steps, take_steps
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.sampler.bound import log_growth

#: Noise on up to this many qubits is multiplied into its gate's table.
MAX_TABLE_QUBITS = 4

_ENTRIES_AT_ONCE = 2**18


def log_norms(gates: Sequence[Sequence[Operation]], slots: NDArray) -> NDArray[np.float64]:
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
    # Only a gate's last step can count as below 1, and only if no string gets past it untouched.
    covers = np.append(fences[1:], True) & (np.diff(steps.starts) == widths[owners])
    totals = np.bincount(owners, np.where(covers, logs, np.maximum(logs, 0))).astype(float)
    totals += [sum(_evolution_log(p) for p in gate if type(p) is Evolution) for _, gate in distinct]
    return totals[numbers]


def _localised(gate: Sequence[Operation]) -> tuple[int, tuple[Operation, ...]]:
    """Return a gate's width and its operations on the sites 0, 1, …, so that equal gates meet."""
    place: dict[int, int] = {}
    moved = tuple([_moved(operation, place) for operation in gate])
    return max(len(place), 1), moved


def _moved(operation: Operation, place: dict[int, int]) -> Operation:
    sites = tuple([place.setdefault(site, len(place)) for site in operation.sites])
    if isinstance(operation, Evolution):
        terms = tuple(Table(tuple(map(place.__getitem__, s)), data) for s, data in operation.terms)
        return operation._replace(terms=terms)
    if not isinstance(operation, Mixture):
        return type(operation)(sites, *operation[1:])
    errors = tuple(tuple((place[s], letter) for s, letter in error) for error in operation.errors)
    if len(place) > MAX_TABLE_QUBITS:
        return Mixture(errors, operation.probabilities)
    return _mixture_table(Mixture(errors, operation.probabilities), len(place))


@lru_cache(maxsize=16)
def _mixture_table(mixture: Mixture, width: int) -> Table:
    weights = np.array(mixture.probabilities)
    channel = SparsePauliChannel(width, mixture.errors, weights, "mixture")
    return table(channel.marginal(range(width)).matrix, range(width))


@cache
def _fence(width: int) -> Mixture:
    return Mixture((tuple((site, 1) for site in range(width)),), (np.nan,))


def _step_logs(steps: Steps, values: NDArray, fences: NDArray) -> NDArray[np.float64]:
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


def _evolution_log(evolution: Evolution) -> float:
    """Return the sum of the terms' logarithmic norms, which bounds log ‖exp(Σ terms)‖."""
    matrices = (term.matrix for term in evolution.terms)
    return sum((np.abs(m).sum(axis=1) + 2 * np.minimum(m.diagonal(), 0)).max() for m in matrices)
