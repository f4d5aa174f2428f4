"""The refinement loop: the cheapest engine runs, again and again, until the precision is met."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate, add_estimates, weakness
from qiskit_weyl.simulation.solver.engine import Engine, Groups


def refine(
    groups: Groups, engines: Sequence[Engine], precision: float, *, required: bool = False
) -> Estimate:
    """Return the sum over some groups to a precision, or the best that the limits allow.

    Args:
        groups: The groups.
        engines: The engines, in the order in which they are asked for their costs.
        precision: The error bar to reach.
        required: Whether to raise, rather than to return the best, if the engines meet the limits.

    Raises:
        SimulationCostError: If a required precision is out of reach, or no engine has an estimate.
    """
    state = _Refinement(groups, engines, precision)
    while True:
        progressed, best = state.step(), state.best()
        if best is not None and best.largest_std <= precision:
            return best
        if not progressed:
            break
    if best is None or (required and state.failures):
        raise SimulationCostError(
            " ".join(dict.fromkeys(state.failures.values()))
            or "The exact value is out of reach within max_seconds and max_memory_mb. Ask for a "
            "precision above 0, or raise those limits."
        )
    return best


class _Refinement:
    """The groups that are still open, the exact results, and each engine's latest total."""

    def __init__(self, groups: Groups, engines: Sequence[Engine], precision: float) -> None:
        self.failures: dict[Engine, str] = {}
        self._open, self._engines, self._precision = list(groups), engines, precision
        self._exact: list[Estimate] = []
        self._latest: dict[Engine, Estimate] = {}

    def step(self) -> bool:
        """Run the cheapest engine once, and return whether there was one.

        That is the approximate engine which costs least for all open groups, unless an exact
        engine costs less for some of them. Of several quick engines, an unbiased one is preferred.
        """
        offers = self._costs()
        approximate = [e for e in offers if e.guarantee != "exact" and offers[e].sum() < math.inf]
        cheapest = min(
            approximate,
            key=lambda e: (max(offers[e].sum(), costs.QUICK_SAMPLING), weakness(e.guarantee)),
            default=None,
        )
        for engine in (engine for engine in offers if engine.guarantee == "exact"):
            if (cheaper := offers[engine] < (offers[cheapest] if cheapest else math.inf)).any():
                self._settle(engine, list(compress(self._open, cheaper)))
                return True
        if cheapest is not None:
            with self._noting_failure(cheapest):
                cheapest.run(self._open)
        return cheapest is not None

    def best(self) -> Estimate | None:
        """Return the estimate with the least error bar. Within the precision, the soundest."""
        if not self._open:
            return add_estimates(self._exact)
        for engine in self._engines:
            with self._noting_failure(engine):
                if (found := engine.estimate(self._open)) is not None:
                    self._latest[engine] = add_estimates([*self._exact, found])
        return min(
            self._latest.values(),
            key=lambda found: (max(found.largest_std, self._precision), weakness(found.guarantee)),
            default=None,
        )

    def _costs(self) -> dict[Engine, NDArray]:
        offers, rivals = {}, np.full(len(self._open), math.inf)
        for engine in (engine for engine in self._engines if engine not in self.failures):
            with self._noting_failure(engine):
                offers[engine] = engine.costs(self._open, rivals)
                rivals = np.minimum(rivals, offers[engine])
        return offers

    def _settle(self, engine: Engine, groups: Groups) -> None:
        """Run an exact engine, and close the groups for which it finds a result."""
        with self._noting_failure(engine):
            engine.run(groups)
        settled = {group: found for group in groups if (found := engine.estimate([group]))}
        self._exact += settled.values()
        self._open = [group for group in self._open if group not in settled]

    @contextmanager
    def _noting_failure(self, engine: Engine) -> Iterator[None]:
        try:
            yield
        except SimulationCostError as error:
            self.failures[engine] = str(error)
