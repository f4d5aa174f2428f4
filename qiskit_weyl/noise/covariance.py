"""The joint uncertainty of the numbers that one fit has put into a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl import _checks
from qiskit_weyl.algebra.generators import GENERATOR_KINDS
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.values import ArrayValue, symmetric_sparse

READOUT, PREPARATION = "readout", "preparation"
FLIP, DRIFT = "flip", "drift"
TERM_KINDS = (*GENERATOR_KINDS, DRIFT, FLIP)


class Term(NamedTuple):
    """One uncertain number of a model.

    Attributes:
        source: A gate's label or name, ``"readout"`` or ``"preparation"``.
        qubits: Its physical qubits, as the model files them.
        kind: For a gate, the kind of an error generator G. A change δ of the number changes the
            gate's channel N by δ (GN + NG) / 2, up to the square of the noise. A ``"drift"`` is
            damping at fixed fidelities: the channel changes by δ times G's part off the diagonal,
            and keeps its own errors for all other entries. Otherwise ``"flip"``: the number is
            the probability that a bit is flipped.
        label: The generator's Pauli, with ``qubits[0]`` rightmost, or the bit that is flipped.
    """

    source: str
    qubits: tuple[int, ...]
    kind: str
    label: str


def checked_term(source: str, qubits: Sequence[int], kind: str, label: str) -> Term:
    """Return a term of plain Python values, unless its fields do not fit each other."""
    term = Term(str(source), tuple(map(int, qubits)), str(kind), str(label))
    _checks.choice("A term's kind", kind, TERM_KINDS)
    if kind == FLIP:
        fits = source in (READOUT, PREPARATION) and len(qubits) == 1 and label in ("0", "1")
        rule = f"belong to the {READOUT!r} or {PREPARATION!r} of one qubit, with the label 0 or 1"
    elif kind in ("damping", DRIFT):
        fits = len(label) == len(qubits) and label.strip("I") == "Z"
        rule = "have a label with one letter for each qubit: one Z, and I elsewhere"
    else:
        fits = len(label) == len(qubits) and bool(label.strip("I")) and not label.strip("IXYZ")
        rule = "have a Pauli label other than the identity, with one letter for each qubit"
    if not fits:
        raise WeylError(f"A term of the kind {kind!r} must {rule}, not {tuple(term)}.")
    return term


@dataclass(frozen=True, eq=False)
class JointCovariance(ArrayValue):
    """The covariance of some terms, held as its inverse.

    The inverse couples only terms that were measured together, so it is sparse at any width. The
    covariance itself is dense, and cutting it would keep its large gauge parts from cancelling.

    Attributes:
        terms: What each row stands for. None for a number that the model does not hold.
        information: The inverse of the covariance, as a SciPy sparse array.
    """

    terms: tuple[Term | None, ...]
    information: Any

    def __post_init__(self) -> None:
        terms = tuple(None if term is None else checked_term(*term) for term in self.terms)
        information = symmetric_sparse(self.information, "information", len(terms))
        if information.diagonal().min(initial=1) <= 0:
            raise _not_positive_definite()
        self._set(terms=terms, information=information)

    def __repr__(self) -> str:
        return f"<joint covariance of {len(self.terms) - self.terms.count(None)} terms>"

    def keeping(self, keep: Callable[[Term], bool]) -> "JointCovariance":
        """Return the marginal on some terms.

        The others keep their rows, as None. Deleting a row of the inverse would treat its term as
        exactly known, and shrink the error bars of all that are correlated with it.
        """
        terms = tuple(term if term is not None and keep(term) else None for term in self.terms)
        return self if terms == self.terms else replace(self, terms=terms)

    def check_positive_definite(self) -> None:
        """Raise an error unless the information is that of a covariance. This factors it."""
        _ = self.factors

    @cached_property
    def factors(self) -> tuple[Any, NDArray[np.float64], NDArray[np.intp]]:
        """L and D of the information's L D Lᵀ, and the order of its rows.

        SciPy's own object is not kept. One that outlives its thread leaks, and leaves a stray
        exception that keeps the interpreter from flushing its output.
        """
        factors = factorized(self.information)
        # With all pivots on the diagonal, D has the signs of the eigenvalues.
        pivots = factors.U.diagonal()
        if not np.array_equal(factors.perm_r, factors.perm_c) or not (pivots > 0).all():
            raise _not_positive_definite()
        return factors.L.copy(), pivots, np.argsort(factors.perm_c)


def factorized(information: Any) -> Any:
    """Return SciPy's sparse factors of a symmetric, positive definite matrix."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    try:
        return splu(information.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError as error:
        raise _not_positive_definite() from error


def _not_positive_definite() -> WeylError:
    return WeylError(
        "The information matrix is not positive definite, so it is the inverse of no covariance. "
        "Keep all the digits of its entries, or learn the model again."
    )
