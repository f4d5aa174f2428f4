"""The entries of a lowered circuit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit_weyl.noise.placement import NoiseSource


@dataclass(frozen=True, slots=True)
class LoweredInstruction:
    """The operations of one instruction, or of one channel of the model (whose name is "").

    It unpacks as (name, qubits, operations). ``noise`` is set on every channel of the model.
    """

    name: str
    qubits: tuple[int, ...]
    operations: Sequence[Any]
    noise: NoiseSource | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.name, self.qubits, self.operations))
