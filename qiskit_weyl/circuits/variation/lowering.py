"""Lowering in which the model's noise keeps its dependence on some numbers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.circuits.dynamic.sites import PROJECTIONS, ClassicalSites
from qiskit_weyl.circuits.lowering import (
    LoweredCircuit,
    LoweredInstruction,
    _NoisyLowering,
    _tested_bits,
    _without_final_measurements,
)
from qiskit_weyl.circuits.observables import chances_to_misread, reported_paulis
from qiskit_weyl.circuits.reading import ParsedInstruction
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.convert.mid_circuit import flip_chances
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.noise.placement import NoiseSource
from qiskit_weyl.simulation.program.operations import Conditional, Measure, Operation, Table, table
from qiskit_weyl.simulation.sensitivity.varied import Slopes, Varied


class Numbering(ABC):
    """Chooses the numbers on which the noise of one circuit depends, while that is lowered.

    Attributes:
        size: How many numbers there are so far.
    """

    size = 0

    @abstractmethod
    def vary(self, source: NoiseSource, plain: Sequence[Operation]) -> Sequence[Operation | Varied]:
        """Return the ``plain`` operations of a channel with their slopes.

        A channel on one qubit must stay one operation at most.
        """

    @abstractmethod
    def misreading(self, qubit: int) -> tuple[Sequence[int], NDArray[np.float64]]:
        """Return numbers, and the derivatives by each of the chances to misread 0 and 1."""

    def warnings(self) -> list[str]:
        """Return what the user should be told about the numbers."""
        return []


def with_slopes(plain: Table, slopes: Slopes) -> Table | Varied:
    """Return a table that is varied, if it has any slope."""
    return Varied(plain, slopes) if len(slopes.values) else plain


def lower_varied(
    instructions: Sequence[ParsedInstruction],
    num_qubits: int,
    model: WeylNoiseModel,
    numbering: Numbering,
    *,
    twirl: bool,
) -> LoweredCircuit:
    """Do what :func:`.lower` does, with :class:`.Varied` tables for the noise."""
    lowering = _VariedLowering(model, numbering, twirl=twirl)
    lowered = list(map(lowering.varied, lowering.preparation(range(num_qubits))))
    lowered += lowering.lower(_without_final_measurements(instructions), num_qubits)
    first = max(num_qubits, lowering.num_sites)
    sites = _VariedSites(first, _tested_bits(instructions), model, numbering)
    lowered, twirled = list(map(sites.resolved, lowered)), frozenset(lowering.twirled_readout)
    return LoweredCircuit(lowered, sites.num_sites, lowering.warnings(), twirled)


def varied_readout(
    model: WeylNoiseModel, num_qubits: int, twirled: frozenset[int], numbering: Numbering
) -> Iterator[Table | Varied]:
    """Yield what :func:`.readout_operations` does, with slopes. It is affine in either error."""
    parts = parts_of(model)
    for qubit in range(num_qubits):
        placed, noise, slopes = parts.placed_channel("measure", (qubit,)), np.eye(4), []
        if parts.readout_of(qubit) is None and placed is None:
            continue
        misread = chances_to_misread(model, qubit)
        report = partial(reported_paulis, twirled=qubit in twirled)
        if placed is not None:
            noise = as_dense(placed.channel).matrix
            source = NoiseSource("measure", (qubit,), *placed)
            for found in numbering.vary(source, [table(noise, (qubit,))]):
                if isinstance(found, Varied):
                    zero = report(misread, 0 * noise)
                    changes = [report(misread, unit) - zero for unit in _units(found.slopes)]
                    slopes.append(Slopes.of(found.slopes.numbers, changes))
        matrix, (chosen, steps) = report(misread, noise), numbering.misreading(qubit)
        changes = [report(misread + step, noise) - matrix for step in steps]
        slopes.append(Slopes.of(chosen, changes))
        yield with_slopes(table(matrix, (qubit,)), Slopes.joined(slopes))


class _VariedLowering(_NoisyLowering):
    def __init__(self, model: WeylNoiseModel, numbering: Numbering, *, twirl: bool) -> None:
        super().__init__(model, twirl=twirl)
        self._numbering = numbering
        self._varied: dict[tuple, tuple[LoweredInstruction, LoweredInstruction]] = {}

    def lower(self, *arguments: Any, **options: Any) -> list[LoweredInstruction]:
        return list(map(self.varied, super().lower(*arguments, **options)))

    def varied(self, plain: LoweredInstruction) -> LoweredInstruction:
        if plain.noise is None:
            return plain
        if (key := (id(plain.operations), id(plain.noise.layer))) not in self._varied:
            operations = self._numbering.vary(plain.noise, plain.operations)
            # Holding the plain instruction keeps the ids from being reused.
            self._varied[key] = plain, replace(plain, operations=operations)
        return self._varied[key][1]

    def _channel(self, source: NoiseSource) -> LoweredInstruction:
        # Layers that share one channel share its operations, but are different sources.
        found = super()._channel(source)
        return found if source.layer is None else replace(found, noise=source)


class _VariedSites(ClassicalSites):
    """Classical sites on which measurements, and the noise in a body, keep their slopes."""

    def __init__(
        self, num_qubits: int, tested: Iterable[int], model: WeylNoiseModel, numbering: Numbering
    ) -> None:
        super().__init__(num_qubits, tested)
        self._model, self._numbering = model, numbering

    def resolved(self, lowered: LoweredInstruction) -> LoweredInstruction:
        if any(type(each) in (Measure, Conditional) for each in lowered.operations):
            return replace(lowered, operations=list(self.replace(lowered.operations)))
        return lowered

    def replace(self, operations: Iterable[Any], *control: tuple[int, int]) -> Iterator[Any]:
        for given in operations:
            operation = self._varied_measurement(given) if isinstance(given, Measure) else given
            if not isinstance(operation, Varied):
                yield from super().replace([operation], *control)
            elif control:
                (switched,) = super().replace([operation.table], *control)
                assert isinstance(switched, Table)
                yield Varied(switched, _switched_slopes(operation, control[0][1]))
            else:
                yield operation

    def _varied_measurement(self, measure: Measure) -> Table | Varied:
        plain = self._measurement(measure)
        if len(plain.sites) == 1:  # Nothing reads the result.
            return plain
        numbers, steps, misread = self._misreading(measure)
        if (misread != measure.misread).any():
            steps = steps @ np.full((2, 2), 0.5)  # A twirl has replaced both chances by their mean.
        moved = (measure._replace(misread=tuple(step + measure.misread)) for step in steps)
        changes = [self._measurement(each).matrix - plain.matrix for each in moved]
        return with_slopes(plain, Slopes.of(numbers, changes))

    def _misreading(self, measure: Measure) -> tuple[Sequence[int], NDArray, NDArray]:
        """Return what :meth:`Numbering.misreading` does, and the chances before any twirl."""
        qubits, name = measure.sites, measure.readout
        if (placed := parts_of(self._model).placed_channel(name, qubits)) is None:
            numbers, steps = self._numbering.misreading(qubits[0])
            return numbers, steps, chances_to_misread(self._model, qubits[0])
        matrix = as_dense(placed.channel).matrix
        source, chances = NoiseSource(name, qubits, *placed), np.array(flip_chances(matrix))
        numbers, changes = [], []
        for found in self._numbering.vary(source, [table(matrix, qubits)]):
            if isinstance(found, Varied):
                numbers += found.slopes.numbers.tolist()
                changes += [flip_chances(matrix + unit) - chances for unit in _units(found.slopes)]
        return numbers, np.reshape(changes, (-1, 2)), chances


def _units(slopes: Slopes) -> NDArray[np.float64]:
    """Return each entry of the slopes of a table on one qubit as a matrix."""
    return np.eye(16)[slopes.entries].reshape(-1, 4, 4) * slopes.values[:, None, None]


def _switched_slopes(varied: Varied, value: int) -> Slopes:
    """Return the slopes of P ⊗ T, where P projects the control on ``value``."""
    (numbers, entries, values), size = varied.slopes, 4 ** len(varied.sites)
    rows, columns = np.divmod(entries, size)
    return Slopes.joined(
        [
            Slopes(numbers, (a * size + rows) * 4 * size + b * size + columns, factor * values)
            for (a, b), factor in np.ndenumerate(PROJECTIONS[value])
            if factor
        ]
    )
