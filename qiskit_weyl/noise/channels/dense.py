"""A channel on a few qubits, as a transfer matrix."""

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PTM, PauliLindbladMap

from qiskit_weyl._summary import Listing, Summarized, Summary, counted, with_error
from qiskit_weyl.algebra.paulis import (
    largest_rotation,
    pauli_labels,
    swap_qiskit_order,
)
from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels.generators import (
    SparsePauli,
    checked_index,
    indexed_pauli,
    lindblad_map,
)
from qiskit_weyl.noise.nonnegative import NEGLIGIBLE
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
NOT_PAULI = "The channel is not a Pauli channel. The map describes its twirl."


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
            "Process infidelity": estimate_text(infidelity.n, infidelity.s),
            "Largest rotation": "{:.2g} rad about {}".format(*rotation) if rotation else "none",
            "Pauli channel": "yes" if self.is_pauli else "no",
        }
        ranked = sorted(errors.items(), key=lambda item: -item[1].n)
        rows = [[label, estimate_text(p.n, p.s)] for label, p in ranked if abs(p.n) > NEGLIGIBLE]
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
        index = checked_index(label, self.num_qubits)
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
        at = checked_index(output, self.num_qubits), checked_index(input, self.num_qubits)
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
        return lindblad_map(self.num_qubits, *twirl_rates(self))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self.covariance)


def twirl_rates(dense: Channel) -> tuple[tuple[SparsePauli, ...], NDArray, Any]:
    """Return the generators of a channel's Pauli twirl, their rates, and the rates' covariance.

    The rate of the error E is Σ_P ±log f_P / 4^n, with the minus sign where they anticommute.
    """
    if (fidelities := dense.matrix.diagonal()).min() <= 0:
        raise WeylError("A channel with a fidelity of zero or less has no Pauli-Lindblad form.")
    rates = tidy(probabilities_from_eigenvalues(np.log(fidelities)))
    errors, covariance = np.flatnonzero(rates[1:]) + 1, None
    if dense.covariance is not None and len(errors):
        jacobian = probabilities_from_eigenvalues(np.diag(1 / fidelities)).T[errors]
        product = jacobian @ dense.covariance @ jacobian.T
        covariance = symmetric_sparse(product, "covariance", len(errors))
    generators = tuple(indexed_pauli(error, dense.num_qubits) for error in errors.tolist())
    return generators, rates[errors], covariance


def estimate_text(value: float, std: float) -> str:
    """Write a number for a summary, with its error bar if it has one."""
    return with_error(value, std) if std else f"{round(value, 14) + 0.0:.3g}"
