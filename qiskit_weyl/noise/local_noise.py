"""The channels on single gates, idle qubits and edges that make up a layer's untwirled noise."""

from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from qiskit_weyl.noise.channels import Channel

IDLE, CROSSTALK = "idle", "crosstalk"
_IN_LAYER = " in layer "


class LocalNoise(NamedTuple):
    """A channel on one or two of a layer's qubits.

    Attributes:
        name: What its uncertain numbers and its row in an error budget are filed under.
        qubits: Its physical qubits.
        channel: The channel.
    """

    name: str
    qubits: tuple[int, ...]
    channel: Channel

    def within(self, num_qubits: int) -> "LocalNoise | None":
        """Return what a circuit of this width feels, if the qubits beyond it stay in |0⟩."""
        inside = [site for site, qubit in enumerate(self.qubits) if qubit < num_qubits]
        if len(inside) == len(self.qubits):
            return self
        if not inside:
            return None
        # The axes are the outputs and then the inputs, each with site 1 first.
        tensor = self.channel.matrix.reshape(4, 4, 4, 4)
        tensor = tensor.transpose(1, 0, 3, 2) if inside == [0] else tensor
        matrix = tensor[:, 0] @ np.array([1.0, 0, 1, 0])
        return LocalNoise(self.name, (self.qubits[inside[0]],), Channel(matrix))


def name_in_layer(name: str, gates: Iterable[tuple[str, tuple[int, ...]]]) -> str:
    """Return a name that tells the noise in a layer of these gates from that anywhere else."""
    return name + _IN_LAYER + sha256(repr(sorted(gates)).encode()).hexdigest()[:8]


def name_without_layer(name: str) -> str:
    """Invert :func:`name_in_layer`. Any other name stays as it is."""
    return name.rsplit(_IN_LAYER, 1)[0]
