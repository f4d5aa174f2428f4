"""The two forms of a channel, and every conversion between them and Qiskit's Pauli types.

A :class:`Channel` is a dense transfer matrix on a few qubits. A :class:`SparsePauliChannel` is a
list of Pauli errors on any number. Aer's errors, calibration data and files all become one of them.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PTM, PauliLindbladMap, PauliList

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, counted, with_error
from qiskit_weyl.algebra.paulis import (
    LETTERS,
    largest_rotation,
    pauli_index,
    pauli_labels,
    swap_qiskit_order,
)
from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.nonnegative import NEGLIGIBLE, nonnegative_fit
from qiskit_weyl.noise.values import (
    ArrayValue,
    Uncertainty,
    frozen_array,
    plain_data,
    symmetric_sparse,
    with_std,
)

if TYPE_CHECKING:
    from uncertainties import UFloat

MAX_DENSE_QUBITS = 5
FORMS = ("lindblad", "mixture")
NOT_PAULI = "The channel is not a Pauli channel. The map describes its twirl."

# A Pauli as (site, letter) pairs, without its identities.
SparsePauli = tuple[tuple[int, int], ...]
# An item of Qiskit's sparse lists: the letters, the site of each, and a weight.
SparseTerm = tuple[str, list[int], float]


@dataclass(frozen=True, eq=False, repr=False)
class Channel(ArrayValue, Summarized):
    r"""The noise of a gate on at most five qubits, as a Pauli transfer matrix.

    :meth:`WeylNoiseModel.channel` returns objects of this class. For a channel :math:`\mathcal{N}`
    on :math:`n` qubits, the matrix has the real entries

    .. math::

        R_{PQ} = \operatorname{tr}[P \, \mathcal{N}(Q)] / 2^n.

    The diagonal entry :math:`f_P = R_{PP}` is the fidelity of the Pauli :math:`P`. A learned
    channel can be slightly unphysical, within its error bars.

    The methods take Pauli labels, whose rightmost letter is qubit 0. The arrays are indexed with
    the letters in the order I, X, Z, Y, and with qubit 0 as the least significant digit.
    :meth:`to_ptm` gives Qiskit's order I, X, Y, Z.

    Attributes:
        matrix: The transfer matrix. Its rows are the outputs, and its columns the inputs.
        covariance: The covariance of the diagonal, or None if the diagonal is exact.
        element_stds: The standard errors of the entries off the diagonal, in the shape of
            ``matrix``, or None.
        learnable: For each fidelity, whether the decays alone determine it. It is None if that was
            not recorded.
        split: How the fidelities that the decays give only as a product were divided, or None.
        provenance: Where the channel came from, as plain JSON data.

    Examples:
        >>> from qiskit_aer.noise import NoiseModel, pauli_error
        >>> from qiskit_weyl import WeylNoiseModel
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(pauli_error([("X", 0.1), ("I", 0.9)]), "sx")
        >>> channel = WeylNoiseModel.from_aer(noise).channel("sx")
        >>> round(channel.fidelity("Z").nominal_value, 6), round(channel.infidelity, 6)
        (0.8, 0.1)
        >>> round(channel.error_probabilities()["X"].nominal_value, 6)
        0.1
    """

    matrix: NDArray[np.float64]
    _: KW_ONLY
    covariance: NDArray[np.float64] | None = None
    element_stds: NDArray[np.float64] | None = None
    learnable: NDArray[np.bool_] | None = None
    split: str | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        size = len(self.matrix)
        if size not in [4**n for n in range(1, MAX_DENSE_QUBITS + 1)]:
            raise WeylError(
                f"A transfer matrix has 4^n rows, for n from 1 to {MAX_DENSE_QUBITS} qubits, "
                f"not {size}. Wider noise must be a Pauli channel."
            )
        matrix = frozen_array(self.matrix, "matrix", (size, size))
        if abs(matrix[0, 0] - 1) + np.abs(matrix[0, 1:]).max() > 1e-6:
            raise WeylError(
                "The channel does not preserve the trace: the identity's row of its transfer "
                "matrix must be 1, 0, 0, ..."
            )
        self._set(matrix=matrix, provenance=plain_data(self.provenance))
        if self.covariance is not None:
            covariance = frozen_array(self.covariance, "covariance", (size, size))
            symmetric = (covariance + covariance.T) / 2
            self._set(covariance=frozen_array(symmetric, "covariance", (size, size)))
        if self.element_stds is not None:
            self._set(element_stds=frozen_array(self.element_stds, "element_stds", (size, size)))
        if self.learnable is not None:
            learnable = frozen_array(self.learnable, "learnable", (size,)).astype(bool)
            learnable.setflags(write=False)
            self._set(learnable=learnable)

    def __repr__(self) -> str:
        kind = "Pauli channel" if self.is_pauli else "channel"
        return f"<{self.num_qubits}-qubit {kind}, process infidelity {self.infidelity:.3g}>"

    def _summary(self) -> Summary:
        errors = self.error_probabilities()
        infidelity = 1 - errors.pop("I" * self.num_qubits)
        rotation = largest_rotation(self.matrix)
        facts: dict[str, object] = {
            "Process infidelity": _estimate(infidelity.n, infidelity.s),
            "Largest rotation": "{:.2g} rad about {}".format(*rotation) if rotation else "none",
            "Pauli channel": "yes" if self.is_pauli else "no",
        }
        ranked = sorted(errors.items(), key=lambda item: -item[1].n)
        rows = [[label, _estimate(p.n, p.s)] for label, p in ranked if abs(p.n) > NEGLIGIBLE]
        caption = "Pauli errors" if self.is_pauli else "Pauli errors after twirling"
        listing = Listing(f"{caption}, the likeliest first", ["error", "probability"], rows)
        return Summary(f"Channel on {counted(self.num_qubits, 'qubit')}", facts, [listing])

    @property
    def num_qubits(self) -> int:
        """The number of qubits that the channel acts on."""
        return len(self.matrix).bit_length() // 2

    @cached_property
    def is_pauli(self) -> bool:
        """Whether this is a Pauli channel, which means that its transfer matrix is diagonal."""
        return np.count_nonzero(self.matrix) == np.count_nonzero(self.matrix.diagonal())

    @property
    def infidelity(self) -> float:
        r"""The process infidelity, which is the probability of any error after twirling.

        .. math::

            1 - 4^{-n} \sum_P f_P
        """
        return float(1 - self.matrix.diagonal().mean())

    def fidelity(self, label: str) -> "UFloat":
        """Return the fidelity of a Pauli, which is the factor by which the channel shrinks it.

        Args:
            label: A Pauli label such as ``"XZ"``, with qubit 0 on the right.

        Returns:
            A number of the ``uncertainties`` package, with a ``nominal_value`` and a ``std_dev``.
            It keeps its correlations with the channel's other fidelities.

        Raises:
            WeylError: If the label does not have one of I, X, Y and Z for each qubit.
        """
        index = _checked_index(label, self.num_qubits)
        gradient = np.arange(len(self.matrix)) == index
        return self._uncertainty.number(self.matrix[index, index], gradient)

    def element(self, output: str, input: str) -> "UFloat":
        """Return one entry of the transfer matrix.

        Args:
            output: The label of the Pauli that comes out, which is the row.
            input: The label of the Pauli that goes in, which is the column.

        Returns:
            The entry with its standard error, as in :meth:`fidelity`.

        Raises:
            WeylError: If a label does not have one of I, X, Y and Z for each qubit.
        """
        at = _checked_index(output, self.num_qubits), _checked_index(input, self.num_qubits)
        if output == input:
            return self.fidelity(input)
        return with_std(self.matrix[at], 0 if self.element_stds is None else self.element_stds[at])

    def error_probabilities(self) -> dict[str, "UFloat"]:
        r"""Return the probability of each Pauli error of the twirled channel.

        .. math::

            p_E = 4^{-n} \sum_P \pm f_P

        The sign is negative where :math:`P` anticommutes with the error :math:`E`.

        Returns:
            Each probability with its standard error, by Pauli label. The identity is included.
        """
        gradients = probabilities_from_eigenvalues(np.eye(len(self.matrix))).T
        return {
            label: self._uncertainty.number(gradient @ self.matrix.diagonal(), gradient)
            for label, gradient in zip(pauli_labels(self.num_qubits), gradients, strict=True)
        }

    def to_ptm(self) -> PTM:
        """Convert the channel to Qiskit's Pauli transfer matrix.

        Returns:
            A ``PTM`` in Qiskit's order I, X, Y, Z, without error bars.
        """
        return PTM(swap_qiskit_order(self.matrix))

    def to_pauli_lindblad_map(self) -> PauliLindbladMap:
        """Convert the channel's Pauli twirl to Qiskit's ``PauliLindbladMap``.

        There is a warning if entries off the diagonal are left out. There is also one if negative
        rates are removed, which keeps the sum of all rates.

        Returns:
            The map whose non-negative rates best reproduce the channel's fidelities.

        Raises:
            WeylError: If a fidelity is zero or negative, which no rates can give.
        """
        if not self.is_pauli:
            warnings.warn(NOT_PAULI, WeylWarning, stacklevel=2)
        return _lindblad_map(as_lindblad(self))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self.covariance)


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
        generators = tuple(_generator(pairs, self.num_qubits) for pairs in self.generators)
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
        rows = [[letters, sites, _estimate(value, std)] for (letters, sites, value), std in ranked]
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
        return _lindblad_map(as_lindblad(self))

    def to_sparse_list(self) -> list[SparseTerm]:
        """List the errors in the format of Qiskit's sparse lists.

        Returns:
            For each error, its letters, the site of each letter, and its weight.
        """
        return [
            ("".join(LETTERS[letter] for _, letter in pairs), [site for site, _ in pairs], weight)
            for pairs, weight in zip(self.generators, self.weights.tolist(), strict=True)
        ]

    def fidelity(self, label: str) -> "UFloat":
        """Return the fidelity of a Pauli, which is the factor by which the channel shrinks it.

        Args:
            label: A Pauli label, with site 0 on the right.

        Returns:
            The fidelity with its standard error, as in :meth:`Channel.fidelity`.

        Raises:
            WeylError: If the label does not have one of I, X, Y and Z for each site.
        """
        _checked_index(label, self.num_qubits)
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
        if not 0 < len(sites) <= MAX_DENSE_QUBITS or not _distinct_sites(sites, self.num_qubits):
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
        supports = [[site for site, _ in pairs] for pairs in self.generators]
        return replace(self, weights=nonnegative_fit(self.weights, self.covariance, supports))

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
    """Return the rates of a channel's Pauli twirl and their covariance. Some can be negative.

    The rate of the error E is Σ_P ±log f_P / 4^n, with the minus sign where they anticommute.
    """
    if isinstance(channel, SparsePauliChannel) and channel.form == "lindblad":
        return channel
    if channel.num_qubits > MAX_DENSE_QUBITS:
        raise WeylError(
            "A wide mixture of Pauli errors has no sparse Pauli-Lindblad form. "
            "Fit the noise in the form 'lindblad', or convert a marginal."
        )
    dense = as_dense(channel)
    if (fidelities := dense.matrix.diagonal()).min() <= 0:
        raise WeylError("A channel with a fidelity of zero or less has no Pauli-Lindblad form.")
    rates = tidy(probabilities_from_eigenvalues(np.log(fidelities)))
    errors, covariance = np.flatnonzero(rates[1:]) + 1, None
    if dense.covariance is not None and len(errors):
        jacobian = probabilities_from_eigenvalues(np.diag(1 / fidelities)).T[errors]
        covariance = jacobian @ dense.covariance @ jacobian.T
    generators = tuple(indexed_pauli(error, dense.num_qubits) for error in errors.tolist())
    return SparsePauliChannel(dense.num_qubits, generators, rates[errors], covariance=covariance)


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


def sparse_pauli(letters: str, sites: Iterable[int]) -> SparsePauli:
    """Return the Pauli that has the k-th of some letters, such as ``"XZ"``, on the k-th site."""
    return tuple(zip(sites, map(LETTERS.index, letters), strict=True))


def indexed_pauli(index: int, num_qubits: int) -> SparsePauli:
    """Return the Pauli that has this index in a transfer matrix."""
    return tuple((site, letter) for site in range(num_qubits) if (letter := index >> 2 * site & 3))


def pauli_list(generators: Sequence[SparsePauli], num_qubits: int) -> PauliList:
    """Return generators as Qiskit's list. A letter's low bit is its X part, and its high bit Z."""
    letters = np.zeros((len(generators), num_qubits), dtype=np.uint8)
    for row, pairs in zip(letters, generators, strict=True):
        for site, letter in pairs:
            row[site] = letter
    return PauliList.from_symplectic(letters >> 1, letters & 1)


def generators_of(paulis: PauliList) -> tuple[SparsePauli, ...]:
    """Invert :func:`pauli_list`. A phase is dropped, since it does not change an error."""
    rows = paulis.x + 2 * paulis.z
    return tuple(tuple((site, row[site]) for site in row.nonzero()[0].tolist()) for row in rows)


def warn_of_negative_rates(rates: NDArray) -> None:
    """Tell of the negative ones among some rates, unless they are rounding error."""
    if count := np.count_nonzero(rates < -NEGLIGIBLE):
        warnings.warn(
            f"{count} negative rates were clipped to zero (the lowest was {rates.min():.2g}), and "
            "the others were fitted again to keep the sum.",
            WeylWarning,
            stacklevel=4,
        )


def _lindblad_map(channel: SparsePauliChannel) -> PauliLindbladMap:
    warn_of_negative_rates(channel.weights)
    terms = channel._nonnegative.to_sparse_list()
    return PauliLindbladMap.from_sparse_list(terms, channel.num_qubits)


def _estimate(value: float, std: float) -> str:
    return with_error(value, std) if std else f"{round(value, 14) + 0.0:.3g}"


def _checked_index(label: str, num_qubits: int) -> int:
    index = pauli_index(label)
    if len(label) != num_qubits:
        raise WeylError(f"The channel needs a label of {num_qubits} letters, not {label!r}.")
    return index


def _distinct_sites(sites: Sequence[int], num_qubits: int) -> bool:
    return len(set(sites)) == len(sites) and all(0 <= site < num_qubits for site in sites)


def _generator(pairs: SparsePauli, num_qubits: int) -> SparsePauli:
    generator = tuple(sorted((int(site), int(letter)) for site, letter in pairs))
    sites = [site for site, letter in generator if letter in (1, 2, 3)]
    if not sites or len(sites) < len(generator) or not _distinct_sites(sites, num_qubits):
        raise WeylError(
            f"A generator needs the letters 1, 2 or 3 on distinct sites below {num_qubits}, "
            f"not {generator}."
        )
    return generator
