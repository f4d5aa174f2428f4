"""From a circuit's structure to operations: noise is placed, and classical bits become sites."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.circuits.gates import standard_operations
from qiskit_weyl.circuits.reading import Branches, Item, Standard
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.noise.placement import NoisePlacer
from qiskit_weyl.simulation.program.operations import (
    Operation,
    Rotation,
    Table,
    channel_operations,
    table,
)

_Z = LETTERS.index("Z")
_PROJECTIONS = [transfer_matrix([np.diag(outcome)]) for outcome in np.eye(2)]
_MAX_CONDITIONED_QUBITS = 3


class Stage(NamedTuple):
    """The operations of one instruction, or of one channel of the model (whose name is "")."""

    name: str
    qubits: tuple[int, ...]
    operations: Sequence[Operation]


@dataclass(frozen=True)
class Lowered:
    """A noisy circuit without classical parts.

    Attributes:
        stages: The instructions and their noise, in order.
        num_sites: The qubits, followed by one site for each classical bit that a gate depends on.
        warnings: What the user should be told about the noise.
    """

    stages: list[Stage]
    num_sites: int
    warnings: list[str]

    @property
    def operations(self) -> list[Operation]:
        """The operations of all stages."""
        return [operation for stage in self.stages for operation in stage.operations]


def lower(items: Sequence[Item], num_qubits: int, model: WeylNoiseModel) -> Lowered:
    """Lower a circuit for expectation values: its final measurements are left out."""
    items = without_final_measurements(items)
    read = {part.clbit: None for item in items for part in item.parts if type(part) is Branches}
    lowering = _Lowering(model, num_qubits, list(read))
    stages = list(lowering.stages(items))
    return Lowered(stages, num_qubits + len(read), lowering.placer.warnings())


def without_final_measurements(items: Sequence[Item]) -> list[Item]:
    """Remove the measurements that nothing depends on, and the delays that pad them."""
    used: set[int] = set()
    read: set[int] = set()
    padding: dict[int, list[int]] = {}
    dropped: set[int] = set()
    for index in reversed(range(len(items))):
        name, qubits, clbits, duration, parts = items[index]
        if duration is not None:
            padding.setdefault(qubits[0], []).append(index)
        elif name == "measure" and not parts and qubits[0] not in used and clbits[0] not in read:
            dropped.update(padding.pop(qubits[0], ()), [index])
        elif name != "barrier" or parts:
            used.update(qubits)
            if parts:
                read.update(clbits)
    return [item for index, item in enumerate(items) if index not in dropped]


def gate_operations(item: Item) -> Iterator[Operation]:
    """Yield the noiseless operations of an instruction that does not use classical bits."""
    for part in item.parts:
        assert not isinstance(part, Branches)
        if isinstance(part, Standard):
            yield from standard_operations(*part)
        else:
            yield part


class _Lowering:
    def __init__(self, model: WeylNoiseModel, num_qubits: int, clbits: list[int]) -> None:
        self.placer = NoisePlacer(parts_of(model))
        self._model, self._num_qubits = model, num_qubits
        self._clbit_sites = {clbit: num_qubits + k for k, clbit in enumerate(clbits)}
        self._gates: dict[Item, Stage] = {}
        self._noise: dict[tuple[int, tuple[int, ...]], tuple[object, Stage]] = {}

    def stages(self, items: Sequence[Item]) -> Iterator[Stage]:
        for entry in self.placer.order([Use(*item[:4]) for item in items], self._num_qubits):
            if isinstance(entry, int):
                item = items[entry]
                if (stage := self._gates.get(item)) is None:
                    operations = list(self._operations(item))
                    stage = self._gates[item] = Stage(item.name, item.qubits, operations)
                yield stage
                continue
            channel, qubits = entry
            key = (id(channel), qubits)
            if key not in self._noise:  # Holding the channel keeps its id from being reused.
                self._noise[key] = channel, Stage("", qubits, channel_operations(channel, qubits))
            yield self._noise[key][1]

    def _operations(self, item: Item) -> Iterator[Operation]:
        if not item.clbits:
            yield from gate_operations(item)
        elif not item.parts:
            yield self._measurement(item.qubits[0], item.clbits[0])
        else:
            (branches,) = item.parts
            assert isinstance(branches, Branches)
            for value, body in enumerate((branches.if_zero, branches.if_one)):
                if any(inner.clbits for inner in body):
                    raise WeylError(
                        "An 'if_else' that holds a 'measure' or another 'if_else' is not "
                        "supported. Move those out of its body."
                    )
                for stage in self.stages(body):
                    for operation in stage.operations:
                        yield from _conditioned(operation, self._clbit_sites[branches.clbit], value)

    def _measurement(self, qubit: int, clbit: int) -> Table:
        if clbit not in self._clbit_sites:
            return table(_PROJECTIONS[0] + _PROJECTIONS[1], (qubit,))
        matrix = np.zeros((16, 16))
        for outcome, reported in enumerate(self._model.readout_error(qubit)):
            record = np.zeros((4, 4))
            record[[0, _Z], 0] = 1, reported[0] - reported[1]
            matrix += np.kron(record, _PROJECTIONS[outcome])
        return table(matrix, (qubit, self._clbit_sites[clbit]))


def _conditioned(operation: Operation, site: int, value: int) -> Iterator[Operation]:
    """Yield what applies an operation only if the classical site holds ``value``."""
    if isinstance(operation, Rotation):
        sites, letters, angle = operation
        yield Rotation(sites, letters, angle.scaled(0.5))
        yield Rotation((*sites, site), (*letters, _Z), angle.scaled(0.5 - value))
    elif isinstance(operation, Table) and len(operation.sites) <= _MAX_CONDITIONED_QUBITS:
        matrix = np.kron(_PROJECTIONS[value], operation.matrix)
        matrix += np.kron(_PROJECTIONS[1 - value], np.eye(len(operation.matrix)))
        yield table(matrix, (*operation.sites, site))
    else:
        raise WeylError(
            f"An 'if_else' holds a gate or channel on more than {_MAX_CONDITIONED_QUBITS} qubits, "
            "or a continuous evolution. Decompose it, or move it out of the body."
        )
