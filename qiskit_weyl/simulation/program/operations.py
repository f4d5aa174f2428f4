"""What a noisy qubit circuit consists of, in the circuit's own order and before fusion.

Operations are hashable, so that a circuit's structure can serve as the key of a cache.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.noise.channels import AnyChannel, Channel, SparsePauliChannel

Pauli = tuple[tuple[int, int], ...]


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

    errors: tuple[Pauli, ...]
    probabilities: tuple[float, ...]

    @property
    def sites(self) -> tuple[int, ...]:
        """The sites that the errors touch."""
        return tuple({site: None for error in self.errors for site, _ in error})


Operation = Table | Rotation | Mixture | Evolution[Table]


def table(matrix: NDArray, sites: Sequence[int]) -> Table:
    """Return the operation with this real transfer matrix."""
    return Table(tuple(sites), np.asarray(matrix, dtype=float).tobytes())


def reset(site: int) -> Table:
    """Return the channel that prepares |0⟩."""
    matrix = np.zeros((4, 4))
    matrix[[0, LETTERS.index("Z")], 0] = 1
    return table(matrix, (site,))


def channel_operations(channel: AnyChannel, qubits: tuple[int, ...]) -> list[Operation]:
    """Return the operations that apply a channel of the noise model to ``qubits``."""
    if isinstance(channel, Channel):
        return [table(channel.matrix, qubits)]
    errors = [tuple((qubits[k], letter) for k, letter in pauli) for pauli in channel.generators]
    if channel.form == "lindblad":
        return _independent_errors(errors, channel)
    if channel.num_qubits <= 2:
        return [table(channel.marginal(range(channel.num_qubits)).matrix, qubits)]
    return [Mixture(tuple(errors), tuple(channel.weights.tolist()))] if errors else []


def _independent_errors(errors: list[Pauli], channel: SparsePauliChannel) -> list[Operation]:
    """Collect the generators of a Pauli-Lindblad channel in one diagonal table for each support."""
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
        exponents[sites] = exponents.get(sites, 0) + rate * _anticommutes(len(sites))[index]
    # The tables commute. Single sites and the strongest pairs, which are the gates' own, go first,
    # since crosstalk in between would keep them from fusing with their gates.
    order = sorted(exponents, key=lambda sites: (len(sites), -exponents[sites].sum()))
    return [*(table(np.diag(np.exp(-2 * exponents[sites])), sites) for sites in order), *wide]


@cache
def _anticommutes(num_sites: int) -> NDArray[np.int64]:
    return commutation_exponents(2, num_sites)
