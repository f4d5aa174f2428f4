"""What the solver asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.estimate import Estimate, Request
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import Quantity

#: The parts of a sum: each a :class:`.TermGroup`, or for qudits a :class:`.QuditTerm`.
Groups = Sequence[Any]


class Engine(ABC):
    """One way to find a sum over groups of terms. An instance serves one estimate.

    After its first call, an engine is asked only about the same groups or some of them. Its methods
    raise :class:`.SimulationCostError` when it meets a limit, and it is then not run again.

    Args:
        quantity: Whether the value or the gradient is wanted.
        request: The method and the precision.
        seed: The source of the engine's random numbers.
        control: The limits, and the threads or executor.
    """

    #: What the engine's estimates guarantee. An exact engine may be given only some of the groups.
    guarantee: ClassVar[str]

    def __init__(
        self, quantity: Quantity, request: Request, seed: np.random.SeedSequence, control: Control
    ) -> None:
        self._quantity, self._request, self._seed, self._control = quantity, request, seed, control

    @abstractmethod
    def costs(self, groups: Groups, rivals: NDArray) -> NDArray:
        """Return the nominal nanoseconds that each group still needs, or inf if it cannot be done.

        ``rivals`` are the least costs that other engines have named. If they are low, an engine for
        which finding out is itself costly may answer inf.
        """

    @abstractmethod
    def run(self, groups: Groups) -> None:
        """Work on the groups with more effort than before: a lower cutoff, or more paths."""

    @abstractmethod
    def estimate(self, groups: Groups) -> Estimate | None:
        """Return the sum over the groups as far as the engine knows it, or None."""
