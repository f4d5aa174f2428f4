"""The noise of a device's other measurements and resets, such as ``measure_2`` and ``reset_2``.

They are recognised by their names, as the runtime's classes are lost in a target and in a file.
Each takes the noise of the plain instruction, unless the model has some under its own name.
"""

from typing import Any

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.parts import NoiseParts

_Z = LETTERS.index("Z")


def plain_name(operation: Any) -> str | None:
    """Return ``"measure"`` or ``"reset"`` if an operation is a device's variant of one."""
    name, separator, _ = operation.name.partition("_")
    if not separator or name not in ("measure", "reset"):
        return None
    fits = operation.num_qubits == 1 and operation.num_clbits == (name == "measure")
    # A subclass of Gate is unitary, whatever it is called.
    opaque = not hasattr(operation, "to_matrix") and getattr(operation, "definition", None) is None
    return name if fits and opaque else None


def readout_name(measurement: str) -> str:
    """Return the name of the channel that acts on the result of a variant of ``measure``."""
    return f"{measurement}.readout"


def noise_name(parts: NoiseParts, name: str, plain: str, qubits: tuple[int, ...]) -> str:
    """Return a variant's own name if the model has noise for it, and else the plain name."""
    own = parts.has_channel(name, qubits) or parts.has_channel(readout_name(name), qubits)
    return name if own else plain


def own_misreading(parts: NoiseParts, name: str, qubit: int) -> tuple[float, float] | None:
    """Return the chances that a measurement misreads 0 and 1, if they are not the qubit's."""
    placed = None if name == "measure" else parts.placed_channel(readout_name(name), (qubit,))
    return None if placed is None else flip_chances(as_dense(placed.channel).matrix)


def flip_chances(matrix: Any) -> tuple[float, float]:
    """Return the chances that a transfer matrix on one qubit flips |0⟩ and |1⟩."""
    offset, slope = float(matrix[_Z, 0]), float(matrix[_Z, _Z])
    return (1 - offset - slope) / 2, (1 + offset - slope) / 2
