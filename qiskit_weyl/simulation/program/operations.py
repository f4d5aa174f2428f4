"""What a noisy qubit circuit consists of, in the circuit's own order and before fusion.

Operations are hashable, so that a circuit's structure can serve as the key of a cache.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.algebra.logic import Formula
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.noise.channels import AnyChannel, Channel, SparsePauli, SparsePauliChannel


class Table(NamedTuple):
    """A local channel, given by the bytes of its transfer matrix."""

    sites: tuple[int, ...]
    data: bytes

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The transfer matrix."""
        return np.frombuffer(self.data).reshape(4 ** len(self.sites), -1)


class Angle(NamedTuple):
    """The angle ``offset + Σ factor * slots[slot]``, for the (slot, factor) pairs in ``terms``."""

    offset: float
    terms: tuple[tuple[int, float], ...] = ()

    def scaled(self, factor: float) -> "Angle":
        """Return the angle times ``factor``."""
        return Angle(self.offset * factor, tuple((slot, f * factor) for slot, f in self.terms))


class Rotation(NamedTuple):
    """The gate exp(−i angle G / 2), where the Pauli G has ``letters`` on ``sites``."""

    sites: tuple[int, ...]
    letters: tuple[int, ...]
    angle: Angle


class Mixture(NamedTuple):
    """At most one of some Pauli errors, each a tuple of (site, letter) pairs."""

    errors: tuple[SparsePauli, ...]
    probabilities: tuple[float, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that the errors touch."""
        return tuple({site: None for error in self.errors for site, _ in error})


Operation = Table | Rotation | Mixture | Evolution[Table]


class Measure(NamedTuple):
    """A measurement, with the probabilities that it misreads the states 0 and 1.

    ``readout`` names the model's channel that those come from, if they are not the qubit's own.
    """

    sites: tuple[int, ...]
    clbit: int
    misread: tuple[float, float]
    readout: str = ""


class Conditional(NamedTuple):
    """Two bodies, of which the first runs if the condition holds."""

    sites: tuple[int, ...]
    condition: Formula
    bodies: tuple[tuple[Any, ...], ...]


class SparseNoise(NamedTuple):
    """A sparse channel, kept whole so that Stim's circuit for it is made once for all its uses."""

    sites: tuple[int, ...]
    channel: SparsePauliChannel


#: What a circuit for counts consists of. The estimator's engines see only an ``Operation``.
ShotOperation = Operation | Measure | Conditional | SparseNoise


def table(matrix: NDArray, sites: Sequence[int]) -> Table:
    """Return the operation with this real transfer matrix."""
    return Table(tuple(sites), np.asarray(matrix, dtype=float).tobytes())


def reset(site: int, one: float = 0.0) -> Table:
    """Return the channel that prepares |1⟩ with the probability ``one``, and otherwise |0⟩."""
    matrix = np.zeros((4, 4))
    matrix[[0, LETTERS.index("Z")], 0] = 1, 1 - 2 * one
    return table(matrix, (site,))


def renumbered(operation: Any, place: Mapping[int, int] | Sequence[int]) -> Any:
    """Return any of the operations above with each site s replaced by ``place[s]``."""
    kind = type(operation)
    if kind is Mixture:
        return Mixture(_placed(operation.errors, place), operation.probabilities)
    if kind is Evolution:
        return Evolution(tuple(renumbered(term, place) for term in operation.terms))
    if kind is Conditional:
        bodies = (tuple(renumbered(inner, place) for inner in body) for body in operation.bodies)
        operation = operation._replace(bodies=tuple(bodies))
    return tuple.__new__(kind, (tuple([place[site] for site in operation.sites]), *operation[1:]))


def clbits_of(step: ShotOperation) -> tuple[int, ...]:
    """Return the classical bits that a step reads or writes."""
    if isinstance(step, Conditional):
        inner = (clbits_of(each) for body in step.bodies for each in body)
        return tuple(set(step.condition.bits).union(*inner))
    return (step.clbit,) if isinstance(step, Measure) else ()


@lru_cache(maxsize=16)
def mixture_table(mixture: Mixture) -> Table:
    """Return a mixture on at most five sites as a table."""
    sites = mixture.sites
    errors = _placed(mixture.errors, {site: k for k, site in enumerate(sites)})
    channel = SparsePauliChannel(len(sites), errors, np.array(mixture.probabilities), "mixture")
    return table(channel.marginal(range(len(sites))).matrix, sites)


def channel_operations(channel: AnyChannel, qubits: tuple[int, ...]) -> list[Operation]:
    """Return the operations that apply a channel of the noise model to ``qubits``."""
    if isinstance(channel, Channel):
        return [table(channel.matrix, qubits)]
    errors = _placed(channel.generators, qubits)
    if channel.form == "lindblad":
        return _independent_errors(errors, channel)
    if channel.num_qubits <= 2:
        return [table(channel.marginal(range(channel.num_qubits)).matrix, qubits)]
    return [Mixture(errors, tuple(channel.weights.tolist()))] if errors else []


def _placed(
    errors: Iterable[SparsePauli], place: Mapping[int, int] | Sequence[int]
) -> tuple[SparsePauli, ...]:
    return tuple([tuple([(place[site], letter) for site, letter in error]) for error in errors])


def _independent_errors(
    errors: Sequence[SparsePauli], channel: SparsePauliChannel
) -> list[Operation]:
    """Collect the generators of a Pauli-Lindblad channel in one diagonal table for each support.

    A generator of the rate λ is an error of the probability (1 − exp(−2λ)) / 2. It multiplies the
    strings that anticommute with it by exp(−2λ).
    """
    exponents: dict[tuple[int, ...], NDArray] = {}
    wide: list[Operation] = []
    for error, rate in zip(errors, channel.weights.tolist(), strict=True):
        if rate == 0:
            continue
        if len(error) > 2:
            wide.append(Mixture((error,), (-np.expm1(-2 * rate) / 2,)))
            continue
        sites, letters = zip(*sorted(error), strict=True)
        index = sum(letter << 2 * k for k, letter in enumerate(letters))
        exponents[sites] = exponents.get(sites, 0) + rate * _anticommutes(2, len(sites))[index]
    # The tables commute. Single sites and the strongest pairs, which are the gates' own, go first,
    # since crosstalk in between would keep them from fusing with their gates.
    order = sorted(exponents, key=lambda sites: (len(sites), -exponents[sites].sum()))
    return [*(table(np.diag(np.exp(-2 * exponents[sites])), sites) for sites in order), *wide]


_anticommutes = cache(commutation_exponents)
