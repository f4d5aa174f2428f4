"""Expectation values of qudit circuits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.simulation.problem import QuditProblem, pose
from qiskit_weyl.qudit.simulation.sparse import MAX_STRINGS, propagate
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.threads import available_threads
from qiskit_weyl.simulation.sampler.sampling import Sampler

# In nominal nanoseconds: sampling that is too quick to be worth replacing.
_QUICK_SAMPLING = 5e8


@dataclass(frozen=True, kw_only=True)
class QuditEstimate:
    """An expectation value with its error bar.

    Attributes:
        value: A float for a Hermitian observable, and otherwise a complex number.
        std: Its standard error; for a complex value, the RMS distance in the plane.
        guarantee: ``"unbiased"`` if it was sampled, or ``"exact"``.
        samples: The number of paths drawn.
        basis: The name of the basis used, or ``"custom"``.
        picture: The picture used.
    """

    value: float | complex
    std: float
    guarantee: str
    samples: int
    basis: str
    picture: str


def estimate(
    circuit: QuditCircuit,
    observable: Sequence[Any],
    state: Sequence[ArrayLike] | None = None,
    basis: str | Sequence[ArrayLike] = "weyl",
    picture: str = "heisenberg",
    precision: float = 0.01,
    seed: int | np.random.Generator | None = None,
    *,
    samples: int | None = None,
    threads: int | None = None,
    max_seconds: float = 60,
    max_memory_mb: float = 4096,
) -> QuditEstimate:
    """Return tr(O N(ρ)) for a circuit N, by sampling paths through a product basis.

    Where sampling would take long and it is quicker to add up all paths, sparsely or as a dense
    vector on the light cone, the exact value is returned instead.

    Args:
        circuit: The circuit.
        observable: A product, as a list of pairs (matrix, qudits) on disjoint qudits; or a sum,
            as a list of pairs (coefficient, product). It need not be Hermitian.
        state: One density matrix for each qudit. By default, ``|0…0⟩``.
        basis: ``"weyl"``, ``"standard"``, ``"phase_space"`` (for odd d), a list of d² orthogonal
            matrices of equal norm, or ``"auto"`` for the named basis with the least negativity.
        picture: ``"heisenberg"``, ``"schrodinger"`` or ``"auto"``.
        precision: The standard error to reach. 0 means exact.
        seed: Fixes the result, whatever the threads.
        samples: Draw this many paths, shared among the terms, whatever the precision.
        threads: The number of threads. By default, one for each core.
        max_seconds: The time allowed.
        max_memory_mb: The working memory allowed, in MiB.

    Raises:
        WeylError: If the input is not valid.
        SimulationCostError: If the precision is out of reach within the limits.
    """
    precision = _checks.real("precision", precision, 0)
    samples = None if samples is None else _checks.whole("samples", samples, 1)
    entropy = np.random.SeedSequence(int(_checks.generator(seed).integers(2**63)))
    control = Control(
        available_threads() if threads is None else _checks.whole("threads", threads, 1),
        _limit("max_seconds", max_seconds),
        _limit("max_memory_mb", max_memory_mb) * 2**20,
    )
    problem = pose(circuit, observable, state, basis, picture, control)
    parts = _solve(problem, precision, samples, entropy, control)
    value, total = problem.observable.constant + parts[0].value, add_estimates(parts)
    return QuditEstimate(
        value=value.real if problem.observable.hermitian else value + 1j * parts[1].value,
        std=total.std,
        guarantee=total.guarantee,
        samples=total.samples,
        basis=problem.basis,
        picture=problem.picture,
    )


def _solve(
    problem: QuditProblem,
    precision: float,
    samples: int | None,
    seed: np.random.SeedSequence,
    control: Control,
) -> list[Estimate]:
    """Return the real part and, unless the observable is Hermitian, the imaginary part."""
    if not problem.chains or (precision == 0 and samples is None):
        if (exact := _exact(problem, math.inf, control)) is None:
            raise SimulationCostError(
                f"The exact value needs more than {MAX_STRINGS:,} strings, and a dense vector on "
                "the light cone is past max_seconds or max_memory_mb. Ask for a precision above "
                "0, or raise the limits."
            )
        return exact
    groups = [problem.real_walkers]
    if not problem.observable.hermitian:
        groups.append([walker.turned(-math.pi / 2) for walker in groups[0]])
    samplers = [Sampler(*pair) for pair in zip(groups, seed.spawn(len(groups)), strict=True)]
    if samples is not None:
        strata = len(groups) * len(groups[0])
        counts = np.maximum(np.diff(np.arange(strata + 1) * samples // strata), 1)
        shares = counts.reshape(len(groups), -1).tolist()
        return [sampler.draw(n, control) for sampler, n in zip(samplers, shares, strict=True)]
    precision /= math.sqrt(len(groups))
    try:
        cost = sum(sampler.forecast(precision, control) for sampler in samplers)
    except SimulationCostError:
        if (exact := _exact(problem, math.inf, control)) is None:
            raise
        return exact
    if cost > _QUICK_SAMPLING and (exact := _exact(problem, cost, control)) is not None:
        return exact
    try:
        return [sampler.refine(precision, control) for sampler in samplers]
    except SimulationCostError as error:
        advice = 'For qudits, basis="auto" and picture="auto" may find a cheaper way.'
        raise SimulationCostError(f"{error} {advice}") from None


def _exact(problem: QuditProblem, budget: float, control: Control) -> list[Estimate] | None:
    """Return the exact parts, unless they take more than ``budget`` nominal nanoseconds."""
    budget, value = min(budget, 1e9 * control.seconds) / max(len(problem.chains), 1), 0j
    for (weight, _), chain in zip(problem.observable.terms, problem.chains, strict=True):
        dense = chain.dense_memory <= control.memory and chain.dense_cost <= budget
        found = propagate(chain, chain.dense_cost / 4 if dense else budget / 2, control)
        if found is None and not dense:
            return None
        value += weight * (chain.contract(control) if found is None else found)
    return [Estimate(value.real), Estimate(value.imag)]


def _limit(name: str, value: float) -> float:
    return value if value == math.inf else _checks.real(name, value, 0)
