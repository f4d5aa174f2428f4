"""An expectation value to be found, and the choice of the basis and picture to find it in."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_weyl import _checks
from qiskit_weyl.qudit import checks
from qiskit_weyl.qudit.circuit import require_circuit
from qiskit_weyl.qudit.simulation.chain import Chain
from qiskit_weyl.qudit.simulation.lowering import PICTURES, Lowering
from qiskit_weyl.qudit.simulation.observables import Observable, read_observable
from qiskit_weyl.qudit.simulation.programs import walkers
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker


@dataclass(frozen=True, eq=False)
class QuditProblem:
    """An observable and a lowered circuit, with the names of the basis and the picture."""

    observable: Observable
    lowering: Lowering
    basis: str
    picture: str

    @cached_property
    def chains(self) -> list[Chain]:
        """The chain of each term."""
        return [self.lowering.chain(product) for _, product in self.observable.terms]

    @cached_property
    def real_walkers(self) -> list[GeneralWalker]:
        """The walker for the real part of each term."""
        return walkers(self.lowering, self.chains, [c for c, _ in self.observable.terms])

    @property
    def log_bound(self) -> float:
        """The logarithm of a bound on the sum of one path from each term."""
        return float(np.logaddexp.reduce([walker.log_bound for walker in self.real_walkers]))


def pose(
    circuit: Any, observable: Any, state: Any, basis: Any, picture: Any, control: Control
) -> QuditProblem:
    """Check the input, and return it in the cheapest of the bases and pictures that it allows."""
    problems = _candidates(circuit, observable, state, basis, picture, control)
    best = next(problems)
    for problem in problems:
        # The margin keeps rounding from deciding a tie.
        if problem.log_bound < best.log_bound - 1e-9:
            best = problem
    return best


def _candidates(
    circuit: Any, observable: Any, state: Any, basis: Any, picture: Any, control: Control
) -> Iterator[QuditProblem]:
    num_qudits, dim = require_circuit(circuit).num_qudits, circuit.dim
    _checks.choice("picture", picture, (*PICTURES, "auto"))
    terms = read_observable(observable, num_qudits, dim)
    states = checks.states(state, num_qudits, dim)
    bases = [basis]
    if isinstance(basis, str) and basis == "auto":
        bases = ["weyl", "standard", *["phase_space"] * (dim % 2)]
    for choice in bases:
        matrices = checks.basis_matrices(choice, dim)
        name = choice if isinstance(choice, str) else "custom"
        for side in PICTURES if picture == "auto" else [picture]:
            lowering = Lowering(circuit, states, matrices, side, control)
            yield QuditProblem(terms, lowering, name, side)
