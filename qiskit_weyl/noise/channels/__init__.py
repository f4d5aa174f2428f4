"""The two forms of a channel, and every conversion between them and Qiskit's Pauli types.

A :class:`Channel` is a dense transfer matrix on a few qubits. A :class:`SparsePauliChannel` is a
list of Pauli errors on any number. Aer's errors, calibration data and files all become one of them.
"""

from qiskit_weyl.noise.channels.dense import MAX_DENSE_QUBITS, NOT_PAULI, Channel
from qiskit_weyl.noise.channels.generators import (
    SparsePauli,
    SparseTerm,
    generators_of,
    indexed_pauli,
    pauli_list,
    sparse_pauli,
    warn_of_negative_rates,
)
from qiskit_weyl.noise.channels.sparse import (
    FORMS,
    AnyChannel,
    PlacedChannel,
    SparsePauliChannel,
    as_dense,
    as_lindblad,
    restricted,
)

__all__ = [
    "FORMS",
    "MAX_DENSE_QUBITS",
    "NOT_PAULI",
    "AnyChannel",
    "Channel",
    "PlacedChannel",
    "SparsePauli",
    "SparsePauliChannel",
    "SparseTerm",
    "as_dense",
    "as_lindblad",
    "generators_of",
    "indexed_pauli",
    "pauli_list",
    "restricted",
    "sparse_pauli",
    "warn_of_negative_rates",
]
