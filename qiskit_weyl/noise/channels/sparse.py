"""A Pauli channel of any width, and the conversions between it and a transfer matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PauliLindbladMap

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, counted
from qiskit_weyl.algebra.paulis import (
    LETTERS,
)
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels.dense import MAX_DENSE_QUBITS, Channel, estimate_text, twirl_rates
from qiskit_weyl.noise.channels.generators import (
    SparsePauli,
    SparseTerm,
    checked_generator,
    checked_index,
    distinct_sites,
    lindblad_map,
    nonnegative_weights,
    sparse_list,
    sparse_pauli,
    warn_of_negative_rates,
)
from qiskit_weyl.noise.values import (
    ArrayValue,
    Uncertainty,
    frozen_array,
    plain_data,
    symmetric_sparse,
)

if TYPE_CHECKING:
    from uncertainties import UFloat

FORMS = ("lindblad", "mixture")


@dataclass(frozen=True, eq=False, repr=False)
class SparsePauliChannel(ArrayValue, Summarized):
    r"""A Pauli channel on any number of qubits, as a list of errors and their weights.

    The noise of a :class:`Layer` has this form. Let :math:`s_P` be the sum of the weights of the
    errors that anticommute with a Pauli :math:`P`. The fidelity of that Pauli is

    .. math::

        f_P = e^{-2 s_P} \quad \text{(lindblad)}, \qquad f_P = 1 - 2 s_P \quad \text{(mixture)}.

    In the form ``"lindblad"``, the errors are independent and the weights are rates. In the form
    ``"mixture"``, at most one error happens and the weights are probabilities.

    Attributes:
        num_qubits: The number of qubits. The channel numbers them from 0, and calls them sites.
        generators: Each error as (site, letter) pairs. The letters 1, 2 and 3 are X, Z and Y.
        weights: The rate or the probability of each error.
        form: ``"lindblad"`` or ``"mixture"``.
        covariance: The covariance of the weights as a SciPy sparse array, or None if they are
            exact.
        provenance: Where the channel came from, as plain JSON data.

    Examples:
        >>> from qiskit.quantum_info import PauliLindbladMap
        >>> from qiskit_weyl import SparsePauliChannel
        >>> rates = PauliLindbladMap.from_list([("IXX", 0.01), ("ZII", 0.02)])
        >>> channel = SparsePauliChannel.from_pauli_lindblad_map(rates)
        >>> channel.to_sparse_list()
        [('XX', [0, 1], 0.01), ('Z', [2], 0.02)]
        >>> round(channel.fidelity("IIZ").nominal_value, 4)
        0.9802
    """

    num_qubits: int
    generators: tuple[SparsePauli, ...]
    weights: NDArray[np.float64]
    form: str = "lindblad"
    _: KW_ONLY
    covariance: Any = None
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _checks.choice("form", self.form, FORMS)
        generators = tuple(checked_generator(pairs, self.num_qubits) for pairs in self.generators)
        self._set(
            num_qubits=int(self.num_qubits),
            generators=generators,
            weights=frozen_array(self.weights, "weights", (len(generators),)),
            provenance=plain_data(self.provenance),
        )
        if self.covariance is not None:
            self._set(covariance=symmetric_sparse(self.covariance, "covariance", len(generators)))

    def __repr__(self) -> str:
        terms = f"{len(self.generators)} {self.form} terms"
        return f"<{self.num_qubits}-qubit Pauli channel, {terms}>"

    def _summary(self) -> Summary:
        weight = "rate" if self.form == "lindblad" else "probability"
        variances = 0 * self.weights if self.covariance is None else self.covariance.diagonal()
        terms = zip(self.to_sparse_list(), np.sqrt(variances.clip(0)), strict=True)
        ranked = sorted(terms, key=lambda term: -term[0][2])
        rows = [
            [letters, sites, estimate_text(value, std)] for (letters, sites, value), std in ranked
        ]
        facts = {"Form": self.form, f"Total {weight}": float(self.weights.sum())}
        listing = Listing("Pauli errors, the likeliest first", ["error", "sites", weight], rows)
        return Summary(f"Pauli channel on {counted(self.num_qubits, 'qubit')}", facts, [listing])

    @classmethod
    def from_pauli_lindblad_map(cls, noise: PauliLindbladMap) -> "SparsePauliChannel":
        """Convert Qiskit's ``PauliLindbladMap``.

        Args:
            noise: The map. Negative rates are removed with a warning, and the sum of all rates is
                kept.

        Returns:
            A channel in the form ``"lindblad"``.
        """
        terms = [term for term in noise.to_sparse_list() if term[0]]
        generators = tuple(sparse_pauli(letters, sites) for letters, sites, _ in terms)
        channel = cls(noise.num_qubits, generators, np.array([term[2] for term in terms]))
        warn_of_negative_rates(channel.weights)
        return channel._nonnegative

    def to_pauli_lindblad_map(self) -> PauliLindbladMap:
        """Convert the channel to Qiskit's ``PauliLindbladMap``.

        Returns:
            The map. Negative rates are removed with a warning, and the sum of all rates is kept.

        Raises:
            WeylError: If the channel is a mixture that is on more than five qubits, or that has a
                fidelity of zero or less.
        """
        rates = as_lindblad(self)
        return lindblad_map(self.num_qubits, rates.generators, rates.weights, rates.covariance)

    def to_sparse_list(self) -> list[SparseTerm]:
        """List the errors in the format of Qiskit's sparse lists.

        Returns:
            For each error, its letters, the site of each letter, and its weight.
        """
        return sparse_list(self.generators, self.weights)

    def fidelity(self, label: str) -> "UFloat":
        """Return the fidelity of a Pauli, which is the factor by which the channel shrinks it.

        Args:
            label: A Pauli label, with site 0 on the right.

        Returns:
            The fidelity with its standard error, as in :meth:`Channel.fidelity`.

        Raises:
            WeylError: If the label does not have one of I, X, Y and Z for each site.
        """
        checked_index(label, self.num_qubits)
        letters = dict(enumerate(map(LETTERS.index, reversed(label))))
        (fidelity,), terms, jacobian = self._fidelities(letters, 1)
        gradient = np.zeros(len(self.generators))
        gradient[terms] = jacobian[0]
        return self._uncertainty.number(fidelity, gradient)

    def marginal(self, sites: Sequence[int]) -> Channel:
        """Return the noise that a few of the qubits see, when the others are ignored.

        Args:
            sites: One to five of the channel's sites.

        Returns:
            A transfer matrix whose qubit k is ``sites[k]``.

        Raises:
            WeylError: If there are no sites or more than five, or one is repeated or out of range.
        """
        if not 0 < len(sites) <= MAX_DENSE_QUBITS or not distinct_sites(sites, self.num_qubits):
            raise WeylError(
                f"A marginal takes 1 to {MAX_DENSE_QUBITS} distinct sites below "
                f"{self.num_qubits}, not {list(sites)}."
            )
        indices = np.arange(4 ** len(sites))
        letters = {site: indices >> 2 * k & 3 for k, site in enumerate(sites)}
        fidelities, terms, jacobian = self._fidelities(letters, len(indices))
        covariance = None
        if self.covariance is not None:
            covariance = jacobian @ self.covariance[terms][:, terms].toarray() @ jacobian.T
        return Channel(np.diag(fidelities), covariance=covariance, provenance=self.provenance)

    def _fidelities(self, paulis: dict[int, Any], count: int) -> tuple[NDArray, list[int], NDArray]:
        """Return fidelities, the generators that they depend on, and the Jacobian by those weights.

        ``paulis[site]`` holds the letter that each of ``count`` Paulis has on that site.
        """
        anticommutes: dict[int, Any] = {}
        for site, letters in paulis.items():
            acts = letters != 0
            for term, own in self._terms_at.get(site, ()):
                anticommutes[term] = anticommutes.get(term, False) ^ (acts & (letters != own))
        terms = sorted(anticommutes)
        flips = np.array([anticommutes[term] for term in terms]).reshape(-1, count).T.copy()
        total = flips @ self.weights[terms]
        if self.form == "mixture":
            return 1 - 2 * total, terms, -2.0 * flips
        fidelities = np.exp(-2 * total)
        return fidelities, terms, -2 * fidelities[:, None] * flips

    @cached_property
    def _nonnegative(self) -> "SparsePauliChannel":
        """The channel with the non-negative weights that fit these best, and have their sum."""
        if self.weights.min(initial=0) >= 0:
            return self
        weights = nonnegative_weights(self.generators, self.weights, self.covariance)
        return replace(self, weights=weights)

    @cached_property
    def _terms_at(self) -> dict[int, list[tuple[int, int]]]:
        """The generators that act on each site, as (index, letter)."""
        terms: dict[int, list[tuple[int, int]]] = {}
        for term, pairs in enumerate(self.generators):
            for site, letter in pairs:
                terms.setdefault(site, []).append((term, letter))
        return terms

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(None if self.covariance is None else self.covariance.toarray())


AnyChannel = Channel | SparsePauliChannel


class PlacedChannel(NamedTuple):
    """A channel, and the physical qubit of each of its sites."""

    channel: AnyChannel
    qubits: tuple[int, ...]


def as_dense(channel: AnyChannel) -> Channel:
    """Return a channel on at most five qubits as a transfer matrix."""
    return channel if isinstance(channel, Channel) else channel.marginal(range(channel.num_qubits))


def as_lindblad(channel: AnyChannel) -> SparsePauliChannel:
    """Return the rates of a channel's Pauli twirl and their covariance. Some can be negative."""
    if isinstance(channel, SparsePauliChannel) and channel.form == "lindblad":
        return channel
    if channel.num_qubits > MAX_DENSE_QUBITS:
        raise WeylError(
            "A wide mixture of Pauli errors has no sparse Pauli-Lindblad form. "
            "Fit the noise in the form 'lindblad', or convert a marginal."
        )
    generators, rates, covariance = twirl_rates(as_dense(channel))
    return SparsePauliChannel(channel.num_qubits, generators, rates, covariance=covariance)


def restricted(
    channel: SparsePauliChannel, qubits: tuple[int, ...], kept: frozenset[int]
) -> PlacedChannel:
    """Return the marginal of a channel on the ``kept`` ones of its ``qubits``, in sparse form."""
    if len(kept) == len(qubits):
        return PlacedChannel(channel, qubits)
    return _restricted(channel, qubits, kept)


@lru_cache(maxsize=256)
def _restricted(
    channel: SparsePauliChannel, qubits: tuple[int, ...], kept: frozenset[int]
) -> PlacedChannel:
    sites = [site for site, qubit in enumerate(qubits) if qubit in kept]
    place = {site: k for k, site in enumerate(sites)}
    cut = [tuple((place[s], letter) for s, letter in g if s in place) for g in channel.generators]
    terms = [term for term, pairs in enumerate(cut) if pairs]
    generators = tuple(cut[term] for term in terms)
    narrow = SparsePauliChannel(len(sites), generators, channel.weights[terms], channel.form)
    return PlacedChannel(narrow, tuple(qubits[site] for site in sites))
