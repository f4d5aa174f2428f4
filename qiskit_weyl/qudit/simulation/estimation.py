"""Expectation values of qudit circuits."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.simulation.chain import Chain
from qiskit_weyl.qudit.simulation.problem import QuditProblem, pose
from qiskit_weyl.qudit.simulation.sparse import BYTES_PER_LETTER, propagate
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate, Request
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker
from qiskit_weyl.simulation.solver.exact import NO_ATTEMPT, Attempt, ExactEngine
from qiskit_weyl.simulation.solver.groups import Quantity
from qiskit_weyl.simulation.solver.refinement import Groups, refine
from qiskit_weyl.simulation.solver.sampling import SamplingEngine

_MAX_STRINGS = 2**19


@dataclass(frozen=True, kw_only=True)
class QuditEstimate:
    """An expectation value with its error bar, as :func:`estimate` returns it.

    Attributes:
        value: The value. It is a float for a Hermitian observable, and otherwise a complex number.
        std: The standard error. For a complex value, it is a root-mean-square distance in the
            complex plane.
        guarantee: ``"unbiased"`` if the value was sampled, or else ``"exact"``.
        samples: The number of paths that were sampled.
        basis: The name of the basis that was used, or ``"custom"``.
        picture: The picture that was used, ``"heisenberg"`` or ``"schrodinger"``.

    Examples:
        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit, estimate
        >>> level = [(np.diag([0, 1, 2]), 0)]
        >>> result = estimate(QuditCircuit(1).fourier(0), level, samples=10_000, seed=1)
        >>> round(result.value, 1), result.guarantee, result.samples
        (1.0, 'unbiased', 10000)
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
    executor: Executor | None = None,
) -> QuditEstimate:
    r"""Estimate the expectation value of an observable after a qudit circuit.

    For the circuit's channel :math:`\mathcal{N}` and the input state :math:`\rho`, the value is

    .. math::

        \langle O \rangle = \operatorname{tr}[O \, \mathcal{N}(\rho)].

    It is found by sampling random paths through a product basis of operators. If sampling would
    take long and adding up all paths is quicker, the exact value is returned instead. See
    :doc:`/qudits`.

    Args:
        circuit: The circuit.
        observable: A product, given as a list of (matrix, qudits) pairs on disjoint qudits, or a
            sum, given as a list of (coefficient, product) pairs. It need not be Hermitian.
        state: One density matrix for each qudit. By default, every qudit starts in the level 0.
        basis: The operator basis of one qudit. It is ``"weyl"``, ``"standard"``, ``"phase_space"``
            (for odd d), or a list of d² orthogonal matrices of equal norm. ``"auto"`` chooses the
            named basis with the least negativity.
        picture: ``"heisenberg"`` starts the paths at the observable, and ``"schrodinger"`` at the
            state. ``"auto"`` chooses the picture with the least negativity.
        precision: The standard error to reach. 0 asks for the exact value.
        seed: The seed of the sampler. A seeded result does not depend on the threads or the
            executor.
        samples: If given, this many paths are sampled, whatever the precision. The terms of the
            observable share them.
        threads: The number of threads. By default, there is one for each core.
        max_seconds: The time allowed.
        max_memory_mb: The working memory allowed, in MiB.
        executor: A ``concurrent.futures.Executor`` to spread the work over.

    Returns:
        The value, its error bar, and how it was found.

    Raises:
        WeylError: If the observable, the state or the basis does not fit the circuit, or an option
            is not valid.
        SimulationCostError: If the precision is out of reach within the limits.

    Examples:
        Find the probability that two entangled qutrits are both in the level 2.

        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit, estimate
        >>> circuit = QuditCircuit(2, dim=3).fourier(0).sum(0, 1)
        >>> top = np.diag([0, 0, 1])
        >>> round(estimate(circuit, [(top, 0), (top, 1)], precision=0).value, 4)
        0.3333
    """
    precision = _checks.real("precision", precision, 0)
    samples = None if samples is None else _checks.whole("samples", samples, 1)
    entropy = np.random.SeedSequence(int(_checks.generator(seed).integers(2**63)))
    control = Control.from_options(threads, max_seconds, max_memory_mb, executor)
    problem = pose(circuit, observable, state, basis, picture, control)
    found = _solve(problem, Request("auto", precision, samples), entropy, control)
    value = complex(problem.observable.constant + found.value)
    return QuditEstimate(
        value=value.real if problem.observable.hermitian else value,
        std=found.std,
        guarantee=found.guarantee,
        samples=found.samples,
        basis=problem.basis,
        picture=problem.picture,
    )


@dataclass(eq=False)
class QuditTerm:
    """One product of an observable, as the solver's engines take it. See :class:`.TermGroup`."""

    weight: complex
    chain: Chain
    parts: list[GeneralWalker] = field(default_factory=list)

    @property
    def norm(self) -> float:
        """The modulus of the coefficient."""
        return abs(self.weight)

    def contract(self, control: Control) -> complex:
        """Return the exact value, from a dense vector."""
        return self.weight * self.chain.contract(control)

    def sparse_sum(self, control: Control, terms: float, work: float) -> complex | None:
        """Return the exact value from a sparse sum, or None if it passes a limit."""
        found = propagate(self.chain, control, terms, work)
        return None if found is None else self.weight * found

    def walkers(self) -> list[GeneralWalker]:
        """Return the walkers for the real part and, if it is wanted, the imaginary part."""
        return self.parts


class _ExactQuditEngine(ExactEngine):
    """Adds up all paths of a term, where that can be done in less time than sampling needs."""

    def _plan(self, groups: Groups, to_beat: NDArray) -> list[Attempt]:
        if to_beat.sum() <= costs.QUICK_QUDIT_SAMPLING:
            return [NO_ATTEMPT] * len(groups)
        budgets = np.minimum(to_beat, min(1e9 * self.control.seconds / len(groups), 1e300))
        return list(map(self._attempt, (term.chain for term in groups), budgets.tolist()))

    def _attempt(self, chain: Chain, budget: float) -> Attempt:
        """Plan for at most ``budget`` nominal nanoseconds.

        The cost of a sparse sum is unknown beforehand. So it is tried for a quarter of the dense
        cost, or for half the budget if a dense vector is out of reach.
        """
        sparse = _MAX_STRINGS * BYTES_PER_LETTER * len(chain.sites)
        if chain.dense_memory <= self.control.memory and (cost := chain.dense_cost) <= budget:
            return Attempt(cost, True, cost / 4, _MAX_STRINGS, max(sparse, chain.dense_memory))
        return Attempt(budget / 2, False, budget / 2, _MAX_STRINGS, sparse)


def _solve(
    problem: QuditProblem, request: Request, seed: np.random.SeedSequence, control: Control
) -> Estimate:
    """Return the sum of the terms. For a Hermitian observable, only its real part is right."""
    pairs = zip(problem.observable.terms, problem.chains, strict=True)
    terms = [QuditTerm(weight, chain) for (weight, _), chain in pairs]
    if not terms:
        return Estimate(0.0)
    exact = _ExactQuditEngine(Quantity(), request, seed, control)
    if request.precision == 0 and request.samples is None:
        return refine(terms, [exact], 0.0, required=True)
    for term, walker in zip(terms, problem.real_walkers, strict=True):
        term.parts = [walker] if problem.observable.hermitian else [walker, walker.imaginary_part()]
    sampler = SamplingEngine(Quantity(), request, seed, control)
    if request.samples is not None:
        return sampler.draw(terms, request.samples)
    try:
        return refine(terms, [sampler, exact], request.precision, required=True)
    except SimulationCostError as error:
        advice = 'For qudits, basis="auto" and picture="auto" may find a cheaper way.'
        raise SimulationCostError(f"{error} {advice}") from None
