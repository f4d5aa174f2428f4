"""The two kinds of noise channel: a small dense one and a wide, sparse Pauli one."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PTM, PauliLindbladMap

from qiskit_weyl.algebra.paulis import LETTERS, pauli_index, pauli_labels, swap_qiskit_order
from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.values import ArrayValue, Uncertainty, frozen_array, plain_data, with_std

if TYPE_CHECKING:
    from uncertainties import UFloat

MAX_DENSE_QUBITS = 5
FORMS = ("lindblad", "mixture")

Generator = tuple[tuple[int, int], ...]
Term = tuple[str, list[int], float]


@dataclass(frozen=True, eq=False, repr=False)
class Channel(ArrayValue):
    """Any channel on at most five qubits, as a real Pauli transfer matrix.

    Arrays are indexed by Pauli string with the letters in the order I, X, Z, Y, and qubit 0 as
    the least significant digit. The methods take labels, whose rightmost letter is qubit 0, and
    :meth:`to_ptm` gives Qiskit's order I, X, Y, Z. A learned channel can be slightly unphysical,
    within its error bars.

    Attributes:
        matrix: The entries tr(P_out N(P_in)) / 2^n. Rows are outputs.
        covariance: The covariance of the diagonal, or None if that is exact.
        element_stds: The standard errors of the entries off the diagonal, shaped like ``matrix``.
        learnable: For each fidelity, whether decays alone fix it. None if that is not recorded.
        split: How products of fidelities that decays cannot separate were divided.
        provenance: Where the channel came from, as plain JSON data.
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

    @property
    def num_qubits(self) -> int:
        """The number of qubits that the channel acts on."""
        return len(self.matrix).bit_length() // 2

    @cached_property
    def is_pauli(self) -> bool:
        """Whether the transfer matrix is diagonal."""
        return np.count_nonzero(self.matrix) == np.count_nonzero(self.matrix.diagonal())

    @property
    def infidelity(self) -> float:
        """The process infidelity: the probability of any error, once the channel is twirled."""
        return float(1 - self.matrix.diagonal().mean())

    def fidelity(self, label: str) -> "UFloat":
        """Return the fidelity of a Pauli such as ``"XZ"``, correlated with the channel's others."""
        index = self._index(label)
        gradient = np.arange(len(self.matrix)) == index
        return self._uncertainty.number(self.matrix[index, index], gradient)

    def element(self, output: str, input: str) -> "UFloat":
        """Return the entry of the transfer matrix that takes the Pauli ``input`` to ``output``."""
        at = self._index(output), self._index(input)
        if output == input:
            return self.fidelity(input)
        return with_std(self.matrix[at], 0 if self.element_stds is None else self.element_stds[at])

    def error_probabilities(self) -> dict[str, "UFloat"]:
        """Return the probability of each Pauli error, by label, once the channel is twirled."""
        gradients = probabilities_from_eigenvalues(np.eye(len(self.matrix))).T
        return {
            label: self._uncertainty.number(gradient @ self.matrix.diagonal(), gradient)
            for label, gradient in zip(pauli_labels(self.num_qubits), gradients, strict=True)
        }

    def to_ptm(self) -> PTM:
        """Return the channel as Qiskit's Pauli transfer matrix."""
        return PTM(swap_qiskit_order(self.matrix))

    def to_pauli_lindblad_map(self) -> PauliLindbladMap:
        """Return the rates that give the channel's fidelities.

        A warning says if negative rates are set to zero, or entries off the diagonal left out.
        """
        if self.matrix.diagonal().min() <= 0:
            raise WeylError("A channel with a fidelity of zero or less has no Pauli-Lindblad form.")
        if not self.is_pauli:
            message = "The channel is not a Pauli channel. The map describes its twirl."
            warnings.warn(message, WeylWarning, stacklevel=2)
        rates = tidy(probabilities_from_eigenvalues(np.log(self.matrix.diagonal())))
        sites = list(reversed(range(self.num_qubits)))
        labels = pauli_labels(self.num_qubits)
        terms = [(labels[k], sites, rates[k]) for k in np.flatnonzero(rates) if k]
        return _clipped_map(terms, self.num_qubits)

    def _index(self, label: str) -> int:
        return _checked_index(label, self.num_qubits)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self.covariance)


@dataclass(frozen=True, eq=False, repr=False)
class SparsePauliChannel(ArrayValue):
    """A Pauli channel of any width, given by a list of errors and their weights.

    If s is the sum of the weights of the generators that anticommute with a Pauli, its fidelity
    is exp(−2s) in the form ``"lindblad"`` (independent errors, weighted by rates) and 1 − 2s in
    the form ``"mixture"`` (at most one error at a time, weighted by probabilities).

    Attributes:
        num_qubits: The number of sites.
        generators: Each error as (site, letter) pairs. The letters 1, 2 and 3 are X, Z and Y.
        weights: The rate or probability of each generator.
        form: ``"lindblad"`` or ``"mixture"``.
        covariance: The covariance of the weights, kept as a SciPy sparse array. None if exact.
        provenance: Where the channel came from, as plain JSON data.
    """

    num_qubits: int
    generators: tuple[Generator, ...]
    weights: NDArray[np.float64]
    form: str = "lindblad"
    _: KW_ONLY
    covariance: Any = None
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise WeylError(f"form must be one of {FORMS}, not {self.form!r}.")
        generators = tuple(_generator(pairs, self.num_qubits) for pairs in self.generators)
        self._set(
            num_qubits=int(self.num_qubits),
            generators=generators,
            weights=frozen_array(self.weights, "weights", (len(generators),)),
            provenance=plain_data(self.provenance),
        )
        if self.covariance is not None:
            self._set(covariance=_sparse_covariance(self.covariance, len(generators)))

    def __repr__(self) -> str:
        terms = f"{len(self.generators)} {self.form} terms"
        return f"<{self.num_qubits}-qubit Pauli channel, {terms}>"

    @classmethod
    def from_pauli_lindblad_map(cls, noise: PauliLindbladMap) -> "SparsePauliChannel":
        """Convert Qiskit's map. Negative rates are set to zero, with a warning."""
        terms = [term for term in noise.to_sparse_list() if term[0]]
        generators = tuple(
            tuple(zip(sites, map(LETTERS.index, letters), strict=True))
            for letters, sites, _ in terms
        )
        return cls(noise.num_qubits, generators, _clip_weights([term[2] for term in terms]))

    def to_pauli_lindblad_map(self) -> PauliLindbladMap:
        """Return Qiskit's map. Negative rates are set to zero, with a warning."""
        if self.form == "lindblad":
            return _clipped_map(self.to_sparse_list(), self.num_qubits)
        if self.num_qubits > MAX_DENSE_QUBITS:
            raise WeylError(
                "A wide mixture of Pauli errors has no sparse Pauli-Lindblad form. "
                "Fit the noise in the form 'lindblad', or convert a marginal."
            )
        return self.marginal(range(self.num_qubits)).to_pauli_lindblad_map()

    def to_sparse_list(self) -> list[Term]:
        """Return each generator as in Qiskit: its letters, their sites in turn, and its weight."""
        return [
            ("".join(LETTERS[letter] for _, letter in pairs), [site for site, _ in pairs], weight)
            for pairs, weight in zip(self.generators, self.weights.tolist(), strict=True)
        ]

    def fidelity(self, label: str) -> "UFloat":
        """Return the fidelity of a Pauli, given as a label with site 0 rightmost."""
        _checked_index(label, self.num_qubits)
        flips = np.zeros(len(self.generators), dtype=bool)
        for site, letter in enumerate(map(LETTERS.index, reversed(label))):
            for term, own in self._terms_at.get(site, ()):
                flips[term] ^= letter not in (0, own)
        value, slope = self._response(flips @ self.weights)
        return self._uncertainty.number(float(value), slope * flips)

    def marginal(self, sites: Sequence[int]) -> Channel:
        """Return the channel that at most five ``sites`` see, with ``sites[k]`` as its qubit k."""
        if not 0 < len(sites) <= MAX_DENSE_QUBITS or not _distinct_sites(sites, self.num_qubits):
            raise WeylError(
                f"A marginal takes 1 to {MAX_DENSE_QUBITS} distinct sites below "
                f"{self.num_qubits}, not {list(sites)}."
            )
        terms = sorted({term for site in sites for term, _ in self._terms_at.get(site, ())})
        column = {term: k for k, term in enumerate(terms)}
        flips = np.zeros((4 ** len(sites), len(terms)), dtype=bool)
        for position, site in enumerate(sites):
            letters = np.arange(len(flips)) >> 2 * position & 3
            for term, own in self._terms_at.get(site, ()):
                flips[:, column[term]] ^= (letters != 0) & (letters != own)
        fidelities, slopes = self._response(flips @ self.weights[terms])
        covariance = None
        if self.covariance is not None:
            jacobian = slopes[:, None] * flips
            covariance = jacobian @ self.covariance[terms][:, terms].toarray() @ jacobian.T
        return Channel(np.diag(fidelities), covariance=covariance, provenance=self.provenance)

    def _response(self, total: NDArray) -> tuple[NDArray, NDArray]:
        """Return the fidelity for a sum of anticommuting weights, and its derivative."""
        if self.form == "mixture":
            return 1 - 2 * total, np.full_like(total, -2)
        return np.exp(-2 * total), -2 * np.exp(-2 * total)

    @cached_property
    def _terms_at(self) -> dict[int, list[tuple[int, int]]]:
        terms: dict[int, list[tuple[int, int]]] = {}
        for term, pairs in enumerate(self.generators):
            for site, letter in pairs:
                terms.setdefault(site, []).append((term, letter))
        return terms

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(None if self.covariance is None else self.covariance.toarray())


AnyChannel = Channel | SparsePauliChannel


def _clipped_map(terms: list[Term], num_qubits: int) -> PauliLindbladMap:
    rates = _clip_weights([rate for _, _, rate in terms])
    clipped = [(*term[:2], rate) for term, rate in zip(terms, rates, strict=True)]
    return PauliLindbladMap.from_sparse_list(clipped, num_qubits)


def _clip_weights(weights: Sequence[float] | NDArray) -> NDArray[np.float64]:
    """Set negative rates or probabilities to zero, and warn unless they are rounding error."""
    array = np.asarray(weights, dtype=float)
    if count := np.count_nonzero(array < -1e-12):
        warnings.warn(
            f"{count} negative rates were clipped to zero (the lowest was {array.min():.2g}).",
            WeylWarning,
            stacklevel=3,
        )
    return np.maximum(array, 0)


def _checked_index(label: str, num_qubits: int) -> int:
    index = pauli_index(label)
    if len(label) != num_qubits:
        raise WeylError(f"The channel needs a label of {num_qubits} letters, not {label!r}.")
    return index


def _distinct_sites(sites: Sequence[int], num_qubits: int) -> bool:
    return len(set(sites)) == len(sites) and all(0 <= site < num_qubits for site in sites)


def _generator(pairs: Generator, num_qubits: int) -> Generator:
    generator = tuple(sorted((int(site), int(letter)) for site, letter in pairs))
    sites = [site for site, letter in generator if letter in (1, 2, 3)]
    if not sites or len(sites) < len(generator) or not _distinct_sites(sites, num_qubits):
        raise WeylError(
            f"A generator needs the letters 1, 2 or 3 on distinct sites below {num_qubits}, "
            f"not {generator}."
        )
    return generator


def _sparse_covariance(covariance: Any, size: int) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array(covariance, dtype=float)
    if matrix.shape != (size, size) or not np.isfinite(matrix.data).all():
        raise WeylError(f"covariance must be a finite matrix of the shape {(size, size)}.")
    matrix = csr_array((matrix + matrix.T) / 2)
    matrix.sum_duplicates()
    matrix.data.setflags(write=False)
    return matrix
