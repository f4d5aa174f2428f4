"""The noise channels and matrices of Braket's pragmas."""

from typing import Any

import numpy as np
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm.arithmetic import known, real
from qiskit_weyl.cli.readers.qasm.limits import MAX_MODIFIED_QUBITS, past_limit
from qiskit_weyl.exceptions import WeylError

# The tolerance of Qiskit's own checks of a unitary and of a channel.
_TOLERANCE = 1e-8
_I, _X, _Y, _Z = _PAULIS = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)
_PAIRS = [np.kron(a, b) for a in _PAULIS for b in _PAULIS]


def _mixture(errors: Any, probabilities: list[float]) -> list[Any]:
    weights = [max(1 - sum(probabilities), 0), *probabilities]
    return [w**0.5 * m for w, m in zip(weights, [np.eye(len(errors[0])), *errors], strict=True)]


def _damping(gamma: float, ground: float) -> list[Any]:
    down = np.array([[[1, 0], [0, (1 - gamma) ** 0.5]], [[0, gamma**0.5], [0, 0]]])
    return [*(ground**0.5 * down), *((1 - ground) ** 0.5 * down[:, ::-1, ::-1])]


# The number of each channel's probabilities, and its Kraus operators.
_CHANNELS: dict[str, tuple[int, Any]] = {
    "bit_flip": (1, lambda p: _mixture([_X], [p])),
    "phase_flip": (1, lambda p: _mixture([_Z], [p])),
    "pauli_channel": (3, lambda *p: _mixture(_PAULIS[1:], list(p))),
    "depolarizing": (1, lambda p: _mixture(_PAULIS[1:], [p / 3] * 3)),
    "two_qubit_depolarizing": (1, lambda p: _mixture(_PAIRS[1:], [p / 15] * 15)),
    "two_qubit_dephasing": (1, lambda p: _mixture([_PAIRS[k] for k in (3, 12, 15)], [p / 3] * 3)),
    "amplitude_damping": (1, lambda gamma: _damping(gamma, 1)[:2]),
    "generalized_amplitude_damping": (2, _damping),
    "phase_damping": (1, lambda gamma: _mixture([_Z], [(1 - (1 - gamma) ** 0.5) / 2])),
}


def braket_operation(name: str, arguments: list[Any], num_qubits: int) -> Instruction:
    """Return the gate or channel of a pragma. Braket lists its qubits in the reverse order."""
    if num_qubits > MAX_MODIFIED_QUBITS:
        raise past_limit(MAX_MODIFIED_QUBITS, "qubits for a pragma. Decompose its matrix")
    if name == "kraus" or (name == "unitary" and len(arguments) == 1):
        matrices = [_matrix(rows, 2**num_qubits) for rows in arguments]
    elif name in _CHANNELS and len(arguments) == _CHANNELS[name][0]:
        if not all(0 <= real(each) <= 1 for each in arguments):
            raise WeylError(f"the probabilities of {name!r} must be between 0 and 1.")
        matrices = _CHANNELS[name][1](*arguments)
    else:
        raise WeylError(f"Braket has no {shorten(name)!r} with {len(arguments)} arguments.")
    if not num_qubits or not matrices or len(matrices[0]) != 2**num_qubits:
        raise WeylError(f"this {name!r} does not act on {num_qubits} qubits.")
    stack = np.array(matrices, dtype=complex)
    rows = stack.reshape(-1, 2**num_qubits)
    if not np.abs(rows.conj().T @ rows - np.eye(2**num_qubits)).max() <= _TOLERANCE:
        raise WeylError(f"this {name!r} does not preserve the trace. Give its numbers in full.")
    if name == "unitary":
        return UnitaryGate(stack[0], check_input=False)
    return Instruction("kraus", num_qubits, 0, list(stack))


def _matrix(rows: Any, size: int) -> list[list[Any]]:
    if not isinstance(rows, tuple) or not all(
        isinstance(each, tuple) and len(each) == size for each in (rows, *rows)
    ):
        raise WeylError(f"a matrix on these qubits needs {size} rows of {size} numbers.")
    if not all(abs(known(entry).real) <= 2 >= abs(entry.imag) for row in rows for entry in row):
        raise WeylError("no entry of a gate's or a channel's matrix can be larger than 1.")
    return [list(row) for row in rows]
