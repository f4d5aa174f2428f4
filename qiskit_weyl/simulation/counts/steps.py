"""A noisy circuit as a list of steps, with its angles bound and its measurements kept.

The estimator's lowering turns classical bits into sites and drops final measurements. Samplers
need both as they are.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl.algebra.transfer import tidy
from qiskit_weyl.circuits.control_flow import with_plain_conditions
from qiskit_weyl.circuits.gates import standard_operations
from qiskit_weyl.circuits.reading import Branches, Item, Standard, read_circuit, real_angle
from qiskit_weyl.noise.channels import AnyChannel, Channel, SparsePauliChannel
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.noise.physical import nearest_physical
from qiskit_weyl.noise.placement import NoisePlacer
from qiskit_weyl.simulation.counts.vectors import operation_matrix
from qiskit_weyl.simulation.program.operations import Angle, Operation, Rotation, Table, table
from qiskit_weyl.simulation.runtime.collector import collector_paused

_MAX_REMEMBERED = 100_000


class Measure(NamedTuple):
    """A measurement, with the probabilities that it misreads the states 0 and 1."""

    sites: tuple[int]
    clbit: int
    misread: tuple[float, float]


class WideNoise(NamedTuple):
    """A sparse channel, kept whole so that a sampler can prepare it once for all its uses."""

    sites: tuple[int, ...]
    channel: SparsePauliChannel


class Choice(NamedTuple):
    """Two lists of steps, of which a classical bit picks one. ``clbits`` holds all bits used."""

    sites: tuple[int, ...]
    clbits: tuple[int, ...]
    clbit: int
    bodies: tuple[tuple["Step", ...], ...]


Step = Operation | Measure | WideNoise | Choice


class StepMaker:
    """Turns the circuits of one job into steps, and remembers what they have in common."""

    def __init__(self, model: WeylNoiseModel) -> None:
        self._model = model
        self._placer = NoisePlacer(parts_of(model))
        self._clipped = False
        self._items: dict[Item, tuple[Use, list[Step]]] = {}
        self._noise: dict[tuple[int, tuple[int, ...]], tuple[Step, AnyChannel]] = {}

    def steps(self, circuit: QuantumCircuit) -> list[Step]:
        """Return the steps of a circuit without free parameters."""
        if len(self._items) + len(self._noise) > _MAX_REMEMBERED:
            self._items.clear()
            self._noise.clear()
        with collector_paused():
            return self._placed(_bound_items(circuit, self._model))

    def warnings(self) -> list[str]:
        """Return what the user should be told about the noise in all the circuits so far."""
        clipped = (
            "The noise model has negative rates or probabilities, which cannot be sampled. "
            "They were clipped to zero. WeylEstimator uses them as they are."
        )
        return self._placer.warnings() + ([clipped] if self._clipped else [])

    def _placed(self, items: Iterable[Item]) -> list[Step]:
        known = [self._items.get(item) or self._learn(item) for item in items]
        steps: list[Step] = []
        for entry in self._placer.order([use for use, _ in known]):
            if isinstance(entry, int):
                steps += known[entry][1]
            else:
                steps.append((self._noise.get((id(entry[0]), entry[1])) or self._add(*entry))[0])
        return steps

    def _learn(self, item: Item) -> tuple[Use, list[Step]]:
        use = Use(*item[:4])
        steps: list[Step] = []
        if item.clbits and not item.parts:
            matrix = self._model.readout_error(item.qubits[0])
            steps.append(Measure((item.qubits[0],), item.clbits[0], (matrix[0, 1], matrix[1, 0])))
        for part in item.parts:
            if isinstance(part, Branches):
                bodies = tuple(tuple(self._placed(body)) for body in (part.if_zero, part.if_one))
                inner = [step for body in bodies for step in body]
                sites = {*item.qubits, *(site for step in inner for site in step.sites)}
                use = use._replace(clbits=tuple({part.clbit}.union(*map(clbits_of, inner))))
                steps.append(Choice(tuple(sorted(sites)), use.clbits, part.clbit, bodies))
            elif isinstance(part, Standard) and 0 < len(part.qubits) <= 2:
                data = _gate_data(part.name, len(part.qubits), part.angles)
                steps.append(Table(part.qubits, data))
            else:
                steps += standard_operations(*part) if isinstance(part, Standard) else [part]
        self._items[item] = use, steps
        return use, steps

    def _add(self, channel: AnyChannel, qubits: tuple[int, ...]) -> tuple[Step, AnyChannel]:
        physical, changed = _physical(channel)
        self._clipped |= bool(changed)
        step: Step = (
            table(physical.matrix, qubits)
            if isinstance(physical, Channel)
            else WideNoise(qubits, physical)
        )
        # Holding the channel keeps its id from being reused.
        self._noise[id(channel), qubits] = step, channel
        return step, channel


def clbits_of(step: Step) -> tuple[int, ...]:
    """Return the classical bits that a step reads or writes."""
    if isinstance(step, Measure):
        return (step.clbit,)
    return step.clbits if isinstance(step, Choice) else ()


def misread(bits: NDArray[np.bool_], measures: Sequence[Measure], rng: np.random.Generator) -> None:
    """Apply readout error in place to true outcomes, which have a column for each measurement."""
    rates = np.array([measure.misread for measure in measures]).reshape(-1, 2).T
    if rates.any():
        rows = max(2**20 // len(measures), 1)
        for start in range(0, len(bits), rows):
            chunk = bits[start : start + rows]
            chunk ^= rng.random(chunk.shape) < np.where(chunk, rates[1], rates[0])


_physical = lru_cache(maxsize=1024)(nearest_physical)


@lru_cache(maxsize=4096)
def _gate_data(name: str, width: int, angles: tuple[Angle, ...]) -> bytes:
    """Multiply a gate's rotations together: the gate can be Clifford where they are not."""
    matrix: NDArray = np.eye(4**width)
    for operation in standard_operations(name, tuple(range(width)), angles):
        matrix = operation_matrix(operation, width) @ matrix
    return table(tidy(matrix), range(width)).data


def _bound_items(circuit: QuantumCircuit, model: WeylNoiseModel) -> tuple[Item, ...]:
    reading = read_circuit(with_plain_conditions(circuit), model)
    slots = [real_angle(value) for value in reading.slots]
    return _bound(reading.items, slots) if slots else reading.items


def _bound(items: Iterable[Item], slots: list[float]) -> tuple[Item, ...]:
    def angle(open_angle: Angle) -> Angle:
        return Angle(open_angle.offset + sum(slots[k] * factor for k, factor in open_angle.terms))

    def bind(part: Any) -> Any:
        if isinstance(part, Standard):
            return Standard(part.name, part.qubits, tuple(map(angle, part.angles)))
        if isinstance(part, Rotation):
            return Rotation(part.sites, part.letters, angle(part.angle))
        if isinstance(part, Branches):
            return Branches(part.clbit, _bound(part.if_zero, slots), _bound(part.if_one, slots))
        return part

    def is_fixed(item: Item) -> bool:
        part = item.parts[0] if len(item.parts) == 1 else None
        return isinstance(part, Standard) and not any(terms for _, terms in part.angles)

    return tuple(
        item if is_fixed(item) else Item(*item[:4], tuple(map(bind, item.parts))) for item in items
    )
