"""From parsed instructions to operations: gates are expanded, and the model's noise is placed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from qiskit.circuit import QuantumCircuit

from qiskit_weyl.circuits.dynamic.branches import IfElse
from qiskit_weyl.circuits.dynamic.sites import ClassicalSites
from qiskit_weyl.circuits.gates import standard_operations
from qiskit_weyl.circuits.reading import BoxEdge, ParsedInstruction, box_edge, read_circuit
from qiskit_weyl.circuits.twirling.entries import LoweredInstruction
from qiskit_weyl.circuits.twirling.exposure import Exposures
from qiskit_weyl.circuits.twirling.layout import FINAL_MEASUREMENT, BoxLayout
from qiskit_weyl.circuits.twirling.mean import TwirlMean
from qiskit_weyl.noise.channels import AnyChannel, Channel
from qiskit_weyl.noise.convert.mid_circuit import own_misreading, readout_name
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.noise.physical import nearest_physical
from qiskit_weyl.noise.placement import NoisePlacer, NoiseSource
from qiskit_weyl.simulation.counts.density import multiplied
from qiskit_weyl.simulation.program import operations as ops
from qiskit_weyl.simulation.runtime.collector import collector_paused

_MAX_REMEMBERED = 100_000


@dataclass(frozen=True)
class LoweredCircuit:
    """A noisy circuit without classical parts.

    Attributes:
        instructions: The instructions and their noise, in order.
        num_sites: The qubits, followed by the sites that stand for random and classical bits.
        warnings: What the user should be told about the noise.
        twirled_readout: The qubits whose final measurement is in a twirled box. What it reports
            on average is a multiple of Z, without any part in I, X or Y.
    """

    instructions: list[LoweredInstruction]
    num_sites: int
    warnings: list[str]
    twirled_readout: frozenset[int] = frozenset()

    @property
    def operations(self) -> list[ops.Operation]:
        """The operations of all instructions."""
        return _operations_of(self.instructions)


def lower(
    instructions: Sequence[ParsedInstruction],
    num_qubits: int,
    model: WeylNoiseModel,
    *,
    twirl: bool = False,
) -> LoweredCircuit:
    """Lower a circuit for expectation values: its final measurements are left out.

    With ``twirl``, the result is the mean over the Pauli twirls of every two-qubit gate.
    """
    lowering = _NoisyLowering(model, twirl=twirl)
    lowered = lowering.preparation(range(num_qubits))
    lowered += lowering.lower(_without_final_measurements(instructions), num_qubits)
    classical = [each for each in instructions if each.clbits or each.parts]
    sites = ClassicalSites(max(num_qubits, lowering.num_sites), _tested_bits(classical))
    for index, each in enumerate(lowered if classical else ()):
        if each.operations and type(each.operations[0]) in (ops.Measure, ops.Conditional):
            lowered[index] = replace(each, operations=list(sites.replace(each.operations)))
    twirled_readout = frozenset(lowering.twirled_readout)
    return LoweredCircuit(lowered, sites.num_sites, lowering.warnings(), twirled_readout)


class _NoisyLowering:
    """Lowers circuits with one model. Equal instructions and channels are lowered once.

    Attributes:
        num_sites: The sites in use, if twirled boxes have needed any for their random bits.
        twirled_readout: The qubits whose final measurement was left out of a twirled box.
    """

    def __init__(self, model: WeylNoiseModel, *, twirl: bool = False) -> None:
        self._model, self._placer = model, NoisePlacer(parts_of(model), twirl=twirl)
        self._gates: dict[ParsedInstruction, tuple[Use, LoweredInstruction]] = {}
        self._noise: dict[tuple, LoweredInstruction] = {}
        self._any_box, self._warnings = False, set[str]()
        self.num_sites, self.twirled_readout = 0, set[int]()

    def preparation(self, qubits: Iterable[int]) -> list[LoweredInstruction]:
        """Return the errors with which these qubits start."""
        return [self._channel(source) for source in self._placer.preparation(qubits)]

    def lower(
        self, instructions: Sequence[ParsedInstruction], num_qubits: int, *, ends: bool = False
    ) -> list[LoweredInstruction]:
        """Return the instructions, with the model's channels between them.

        ``ends`` says that nothing looks at the qubits afterwards, as in a whole circuit for counts.
        """
        gates = [self._gates.get(each) or self._new_gate(each, num_qubits) for each in instructions]
        if self._any_box and any(map(box_edge, instructions)):
            layout = BoxLayout(instructions, gates, self._placer, self._channel, num_qubits)
            return self._mean_over_twirls(layout, num_qubits, ends)
        return [
            gates[entry][1] if isinstance(entry, int) else self._channel(entry)
            for entry in self._placer.sources([use for use, _ in gates], num_qubits)
        ]

    def warnings(self) -> list[str]:
        """Return what the user should be told about the noise in all the circuits so far."""
        return self._placer.warnings() + sorted(self._warnings)

    def _mean_over_twirls(
        self, layout: BoxLayout, num_qubits: int, ends: bool
    ) -> list[LoweredInstruction]:
        if not layout.twirled:
            return layout.entries
        exposures = Exposures(layout.entries, layout.twirled, parts_of(self._model))
        first_site = max(num_qubits, self.num_sites)
        mean = TwirlMean(layout.entries, exposures, self._channel, first_site, ends=ends)
        self.num_sites = mean.num_sites
        self._warnings |= exposures.warnings
        self.twirled_readout |= exposures.measured
        return [each for each in mean.entries if each.name != "measure" or each.operations]

    def _new_gate(
        self, parsed: ParsedInstruction, num_qubits: int
    ) -> tuple[Use, LoweredInstruction]:
        self._any_box |= box_edge(parsed) is not None
        if parsed.standard == FINAL_MEASUREMENT:
            return Use("", parsed.qubits), LoweredInstruction("measure", parsed.qubits, [])
        operations = list(self._operations(parsed, num_qubits))
        name = _plain_name(parsed) if parsed.clbits or parsed.parts else parsed.name
        found = Use(*parsed[:4]), LoweredInstruction(name, parsed.qubits, operations)
        # The noise of a layer within a conditional is cut to the width of the circuit at hand.
        if not (parsed.clbits and parsed.parts):
            self._gates[parsed] = found
        return found

    def _operations(
        self, parsed: ParsedInstruction, num_qubits: int
    ) -> Iterator[ops.ShotOperation]:
        if parsed.standard:
            yield from self._standard(parsed.standard, parsed.qubits, parsed.angles)
        elif parsed.clbits and not parsed.parts:
            yield self._measurement(parsed)
        for part in parsed.parts:
            if isinstance(part, ParsedInstruction):
                yield from self._operations(part, num_qubits)
            elif isinstance(part, IfElse):
                lowered = (self.lower(body, num_qubits) for body in part.bodies)
                bodies = [tuple(_operations_of(body)) for body in lowered]
                sites = set(part.qubits).union(*(inner.sites for b in bodies for inner in b))
                yield ops.Conditional(tuple(sorted(sites)), part.condition, tuple(bodies))
            elif not isinstance(part, BoxEdge):
                yield part

    def _measurement(self, parsed: ParsedInstruction) -> ops.Measure:
        name, qubits, (clbit,) = parsed[:3]
        if (misread := own_misreading(parts_of(self._model), name, qubits[0])) is not None:
            return ops.Measure(qubits, clbit, misread, readout_name(name))
        confusion = self._model.readout_error(qubits[0])
        return ops.Measure(qubits, clbit, (confusion[0, 1], confusion[1, 0]))

    def _channel(self, source: NoiseSource) -> LoweredInstruction:
        name, qubits, channel, sites, _, twirled, subgroup, _ = source
        # The source holds the channel, which keeps its id from being reused.
        key = id(channel), name, qubits, twirled, subgroup
        if (found := self._noise.get(key)) is None:
            if (twirled or subgroup) and isinstance(channel, Channel) and not channel.is_pauli:
                channel = Channel(source.acting(channel.matrix))
            operations = self._noise_operations(channel, sites)
            found = self._noise[key] = LoweredInstruction("", sites, operations, source)
        return found

    def _standard(
        self, name: str, qubits: tuple[int, ...], angles: tuple[ops.Angle, ...]
    ) -> Iterable[ops.Operation]:
        return standard_operations(name, qubits, angles)

    def _noise_operations(self, channel: AnyChannel, qubits: tuple[int, ...]) -> Sequence[Any]:
        return ops.channel_operations(channel, qubits)


class ShotLowering(_NoisyLowering):
    """Lowers the circuits of one job for counts.

    Measurements and conditionals stay as they are, angles are numbers, and channels are physical.
    """

    _clipped = False

    @collector_paused()
    def operations(self, circuit: QuantumCircuit) -> list[ops.ShotOperation]:
        """Return the operations of a circuit without free parameters."""
        if len(self._gates) + len(self._noise) > _MAX_REMEMBERED:
            self._gates.clear()
            self._noise.clear()
        parsed, self.num_sites = read_circuit(circuit, self._model, fixed_angles=True), 0
        self._warnings.update(parsed.warnings)
        lowered = self.lower(parsed.instructions, parsed.num_qubits, ends=True)
        if parts_of(self._model).preparation:
            busy = (each.qubits for each in parsed.instructions if each.name != "barrier")
            lowered = self.preparation(sorted(set().union(*busy))) + lowered
        return _operations_of(lowered)

    def warnings(self) -> list[str]:
        """Return what the user should be told about the noise in all the circuits so far."""
        clipped = (
            "The noise model has negative rates or probabilities, which cannot be sampled. "
            "They were clipped, keeping the sum of all. WeylEstimator uses them as they are."
        )
        return super().warnings() + ([clipped] if self._clipped else [])

    def _standard(
        self, name: str, qubits: tuple[int, ...], angles: tuple[ops.Angle, ...]
    ) -> Iterable[ops.Operation]:
        # One table for the whole gate, which can be Clifford even if its rotations are not.
        if 0 < len(qubits) <= 2:
            return [ops.Table(qubits, _gate_data(name, len(qubits), angles))]
        return standard_operations(name, qubits, angles)

    def _noise_operations(self, channel: AnyChannel, qubits: tuple[int, ...]) -> Sequence[Any]:
        physical, changed = _nearest_physical(channel)
        self._clipped |= bool(changed)
        if isinstance(physical, Channel):
            return ops.channel_operations(physical, qubits)
        return [ops.SparseNoise(qubits, physical)]


_nearest_physical = lru_cache(maxsize=1024)(nearest_physical)


@lru_cache(maxsize=4096)
def _gate_data(name: str, width: int, angles: tuple[ops.Angle, ...]) -> bytes:
    sites = tuple(range(width))
    return multiplied(standard_operations(name, sites, angles), sites).data


def _plain_name(parsed: ParsedInstruction) -> str:
    """Return an instruction's name, with a device's measurements and resets as the plain ones."""
    if parsed.clbits and not parsed.parts:
        return "measure"
    resets = parsed.name.startswith("reset_") and parsed.parts == (ops.reset(parsed.qubits[0]),)
    return "reset" if resets else parsed.name


def _operations_of(instructions: Iterable[LoweredInstruction]) -> list[Any]:
    return [operation for instruction in instructions for operation in instruction.operations]


def _tested_bits(instructions: Iterable[ParsedInstruction]) -> Iterator[int]:
    """Yield the classical bits that any condition reads, however deeply it is nested."""
    for instruction in instructions:
        for part in instruction.parts:
            if isinstance(part, IfElse):
                yield from part.condition.bits
                yield from _tested_bits(inner for body in part.bodies for inner in body)


def _without_final_measurements(
    instructions: Sequence[ParsedInstruction],
) -> list[ParsedInstruction]:
    """Remove the measurements that nothing depends on, and the delays that pad them.

    In a twirled box, a mark takes the place of such a measurement.
    """
    if not any(each.clbits for each in instructions):
        return list(instructions)
    used: set[int] = set()
    tested: set[int] = set()
    padding: dict[int, list[int]] = {}
    dropped: set[int] = set()
    for index in reversed(range(len(instructions))):
        name, qubits, clbits, duration, standard, _, parts, mid_circuit = instructions[index]
        terminal = clbits and not parts and not mid_circuit
        if duration is not None:
            padding.setdefault(qubits[0], []).append(index)
        elif terminal and qubits[0] not in used and clbits[0] not in tested:
            dropped.update(padding.pop(qubits[0], ()), [index])
        elif name != "barrier" or standard or (parts and not box_edge(instructions[index])):
            used.update(qubits)
            if clbits:
                tested.update(_tested_bits([instructions[index]]))
    kept: list[ParsedInstruction] = []
    twirled: list[bool] = []
    for index, each in enumerate(instructions):
        if edge := box_edge(each):
            twirled = [*twirled, bool(edge.twirl)] if edge.opens else twirled[:-1]
        if index not in dropped:
            kept.append(each)
        elif each.clbits and any(twirled):
            kept.append(ParsedInstruction("", each.qubits, standard=FINAL_MEASUREMENT))
    return kept
