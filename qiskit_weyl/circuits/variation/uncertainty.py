"""The uncertain numbers of a model that a circuit meets, and their covariance."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, diags_array

from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.transfer import embed
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.circuits.variation.lowering import Numbering, with_slopes
from qiskit_weyl.noise.channels import Channel, SparsePauli, SparsePauliChannel, as_dense
from qiskit_weyl.noise.covariance import DRIFT, FLIP, READOUT, JointCovariance, Term
from qiskit_weyl.noise.parts import SYMMETRIC_GATES, GateChannels, NoiseParts
from qiskit_weyl.noise.placement import NoiseSource
from qiskit_weyl.simulation.program.operations import Angle, Operation, Rotation, Table, table
from qiskit_weyl.simulation.sensitivity.variances import joint_variances
from qiskit_weyl.simulation.sensitivity.varied import Slopes, Varied

# The derivative of a bit flip by its probability.
_FLIP = np.diag([0.0, 0.0, -2.0, -2.0])


def has_uncertainty(parts: NoiseParts) -> bool:
    """Return whether a model holds any uncertainty, without converting any of its channels."""
    # A channel that waits to be converted comes from Aer or a calibration, which give none.
    gates = GateChannels(parts.gates)._entries
    channels = [*gates.values(), *(layer.channel for layer in parts.layers)]
    spreads = [getattr(c, name, None) for c in channels for name in ("covariance", "element_stds")]
    spreads += [error.stds for error in parts.readout.values()]
    return bool(parts.covariances) or any(spread is not None for spread in spreads)


class UncertainNumbers(Numbering):
    """The terms of the joint fits, and then the numbers that have a covariance of their own."""

    def __init__(self, parts: NoiseParts) -> None:
        self._parts = parts
        self._fits: list[tuple[slice, JointCovariance]] = []
        self._terms: dict[tuple[str, tuple[int, ...]], list[tuple[int, Term]]] = {}
        for fit in parts.covariances:
            for number, term in enumerate(fit.terms, self.size):
                if term is not None:
                    self._terms.setdefault(term[:2], []).append((number, term))
            self._fits.append((slice(self.size, self.size + len(fit.terms)), fit))
            self.size += len(fit.terms)
        self._joint_size = self.size
        self._starts: dict[Hashable, int] = {}
        self._blocks: list[Any] = []
        self._certain: dict[str, None] = {}

    def stds(self, gradients: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return √(gᵀCg) for each row g, which holds a value's derivatives by the numbers."""
        variances = np.zeros(len(gradients))
        for span, fit in self._fits:
            if gradients[:, span].any():
                variances += joint_variances(fit, gradients[:, span])
        if self._blocks:
            own = gradients[:, self._joint_size :]
            variances += np.einsum("ij,ji->i", own, self._covariance @ own.T)
        return np.sqrt(np.maximum(variances, 0))

    def warnings(self) -> list[str]:
        """Say which of the noise that the circuit meets has no uncertainty."""
        if self._certain and self.size:
            names = ", ".join(sorted(self._certain))
            return [f"The model holds no uncertainty for {names}, so model_stds leaves that out."]
        if not self.size:
            return [
                "The model holds no uncertainty for this circuit, so model_stds is 0. Learn the "
                "noise of its gates with learn_noise."
            ]
        return []

    def misreading(self, qubit: int) -> tuple[Sequence[int], NDArray[np.float64]]:
        """Return the numbers for the two chances to misread a qubit."""
        if terms := self._terms.get((READOUT, (qubit,))):
            return [number for number, _ in terms], np.eye(2)[[int(t.label) for _, t in terms]]
        error = self._parts.readout_of(qubit)
        if error is not None and error.stds is not None:
            stds = error.stds
            start = self._start(id(error), lambda: np.diag(stds**2))
            return [start, start + 1], np.eye(2)
        if error is not None and np.trace(error.matrix) < 2:
            self._certain[READOUT] = None
        return [], np.zeros((0, 2))

    def vary(self, source: NoiseSource, plain: Sequence[Operation]) -> Sequence[Operation | Varied]:
        """Return a channel's operations, with their slopes by all that is uncertain in it."""
        channel, layer = source.channel, source.layer
        origin, qubits = (channel, source.sites) if layer is None else (layer.channel, layer.qubits)
        terms = self._joint_terms(source)
        if any(term.kind != DRIFT for _, term in terms):
            matrix = as_dense(channel).matrix
            slopes = _term_slopes(terms, matrix)
        elif isinstance(origin, SparsePauliChannel) and origin.covariance is not None:
            start = self._start(id(origin), lambda: origin.covariance)
            errors = _errors_by_support(origin, qubits, source.sites, start)
            if isinstance(channel, SparsePauliChannel) and channel.num_qubits > 2:
                return list(_wide_pauli_noise(plain, errors))
            matrix = as_dense(channel).matrix
            factors = matrix.diagonal() if origin.form == "lindblad" else np.ones(len(matrix))
            listed = [error for own in errors.values() for error in own]
            slopes = _pauli_slopes(listed, source.sites, factors)
        elif isinstance(channel, Channel) and (own := list(self._own_slopes(channel, terms))):
            matrix, slopes = channel.matrix, Slopes.joined(own)
        else:
            if channel.weights.any() if isinstance(channel, SparsePauliChannel) else _acts(channel):
                self._certain[source.name] = None
            return plain
        kept = source.acting(np.ones_like(matrix)).ravel()[slopes.entries] != 0
        slopes = Slopes(*(each[kept] for each in slopes))
        return [with_slopes(table(source.acting(matrix), source.sites), slopes)]

    def _joint_terms(self, source: NoiseSource) -> list[tuple[int, Term]]:
        """Return a source's terms. A symmetric gate may have them under its other spelling."""
        name, qubits = source.name, source.qubits
        if terms := self._terms.get((name, qubits)):
            return terms
        other = self._terms.get((name, qubits[::-1]), [])
        if not other or name not in SYMMETRIC_GATES or len(source.sites) != 2:
            return []
        filed = self._parts.channel(name, qubits[::-1])
        turned = None if filed is None else embed(as_dense(filed).matrix, (1, 0), 2)
        if turned is None or not np.allclose(turned, as_dense(source.channel).matrix, 0, 1e-12):
            return []
        return [(number, term._replace(label=term.label[::-1])) for number, term in other]

    def _own_slopes(self, channel: Channel, drifts: list[tuple[int, Term]]) -> Iterator[Slopes]:
        """Yield the slopes by the uncertain entries. The first row is fixed by the trace."""
        size, joint = len(channel.matrix), _term_slopes(drifts, channel.matrix)
        if drifts:
            yield joint
        if (covariance := channel.covariance) is not None and covariance.any():
            rows = np.flatnonzero(covariance.diagonal()[1:]) + 1
            start = self._start((id(channel), 0), lambda: covariance[np.ix_(rows, rows)])
            yield Slopes(start + np.arange(len(rows)), rows * (size + 1), np.ones(len(rows)))
        if channel.element_stds is not None:
            stds = (channel.element_stds * (1 - np.eye(size))).ravel()
            stds[joint.entries] = 0
            if len(entries := np.flatnonzero(stds[size:]) + size):
                key = id(channel), entries.tobytes()
                start = self._start(key, lambda: diags_array(stds[entries] ** 2))
                yield Slopes(start + np.arange(len(entries)), entries, np.ones(len(entries)))

    def _start(self, key: Hashable, covariance: Callable[[], Any]) -> int:
        """Return the first of some numbers. All the uses of one channel share them."""
        if key not in self._starts:
            self._blocks.append(covariance())
            self._starts[key], self.size = self.size, self.size + self._blocks[-1].shape[0]
        return self._starts[key]

    @cached_property
    def _covariance(self) -> Any:
        return block_diag(self._blocks, format="csr")


#: A Pauli error on physical qubits, and the number that is its weight.
_Error = tuple[SparsePauli, int]


def _acts(channel: Channel) -> bool:
    return not np.array_equal(channel.matrix, np.eye(len(channel.matrix)))


def _term_slopes(terms: list[tuple[int, Term]], matrix: NDArray[np.float64]) -> Slopes:
    return Slopes.of([number for number, _ in terms], [_direction(t, matrix) for _, t in terms])


def _direction(term: Term, matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the derivative of a channel by one of its terms."""
    if term.kind == FLIP:
        return _FLIP
    if term.kind == DRIFT:
        return np.tril(error_generator("damping", term.label), -1)
    generator = error_generator(term.kind, term.label)
    return (generator @ matrix + matrix @ generator) / 2


def _errors_by_support(
    channel: SparsePauliChannel, qubits: tuple[int, ...], kept: tuple[int, ...], start: int
) -> dict[tuple[int, ...], list[_Error]]:
    """Cut the errors of a channel on ``qubits`` to the ``kept`` ones, and group them."""
    present = set(kept)
    found: dict[tuple[int, ...], list[_Error]] = {}
    for number, pairs in enumerate(channel.generators, start):
        if cut := tuple(sorted((qubits[s], letter) for s, letter in pairs if qubits[s] in present)):
            found.setdefault(tuple(qubit for qubit, _ in cut), []).append((cut, number))
    return found


def _pauli_slopes(errors: list[_Error], sites: tuple[int, ...], factors: NDArray) -> Slopes:
    """Return the slopes of fidelities: −2 times ``factors`` where an error anticommutes."""
    indices = [sum(letter << 2 * sites.index(q) for q, letter in error) for error, _ in errors]
    which, rows = np.nonzero(commutation_exponents(2, len(sites))[indices])
    numbers = np.array([number for _, number in errors], dtype=np.int64)
    return Slopes(numbers[which], rows * (len(factors) + 1), -2 * factors[rows])


def _wide_pauli_noise(
    plain: Sequence[Operation], errors: dict[tuple[int, ...], list[_Error]]
) -> Iterator[Operation | Varied]:
    """Yield a wide channel with slopes by its weights, each taken as the rate of its error.

    An error with no table of its own gets one that is the identity. If it is wider than two
    qubits, a Clifford rotation takes it to one qubit first, and back afterwards.
    """
    tables = {each.sites: each for each in plain if isinstance(each, Table)}
    identities = {s: table(np.eye(4 ** len(s)), s) for s in errors if len(s) <= 2}
    for sites, own in (tables | identities | tables).items():
        yield with_slopes(own, _pauli_slopes(errors[sites], sites, own.matrix.diagonal()))
    yield from (each for each in plain if not isinstance(each, Table))
    for sites in (sites for sites in errors if len(sites) > 2):
        for ((site, letter), *rest), number in errors[sites]:
            other = letter % 3 + 1
            axis = (other, *(own for _, own in rest))
            slopes = _pauli_slopes([(((site, letter ^ other),), number)], (site,), np.ones(4))
            yield Rotation(sites, axis, Angle(np.pi / 2))
            yield Varied(table(np.eye(4), (site,)), slopes)
            yield Rotation(sites, axis, Angle(-np.pi / 2))
