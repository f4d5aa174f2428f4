"""What experiments cost in QPU time and bytes, and how they are divided among jobs."""

import copy
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

from qiskit.circuit import CircuitInstruction, Reset
from qiskit.exceptions import QiskitError
from qiskit.transpiler import InstructionProperties, Target

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.jobs import MAX_CIRCUITS, MAX_EXECUTIONS, MAX_INSTRUCTIONS
from qiskit_weyl.learning.hardware.writer import Instructions, SequenceWriter

# IBM's guide on workload usage gives this overhead for loading a job.
JOB_SECONDS = 2.0
# IBM takes 50 MB. The rest allows for the error of the estimate.
MAX_JOB_BYTES = 35e6
# The compressed bytes of one Clifford: in a template, and in a row of its table if that is random
# or periodic. ``benchmarks/hardware_plan.py`` compares their sum with what the runtime sends.
_TEMPLATE_BYTES, _RANDOM_BYTES, _PERIODIC_BYTES = 23.0, 2.5, 0.3


class Workload(NamedTuple):
    """The circuits of one experiment.

    Attributes:
        circuits: Their number.
        instructions: The number of their instructions, with all angles bound.
        template_bytes: The size of their templates, which every job with a share of them needs.
        table_bytes: The size of their tables of angles.
        seconds: The duration of all together, or None if the target does not give it.
    """

    circuits: int
    instructions: float
    template_bytes: float
    table_bytes: float
    seconds: float | None


class SequenceShare(NamedTuple):
    """One of some equal shares of an experiment's sequences."""

    experiment: int
    number: int
    among: int

    def of(self, sequences: Sequence[Any]) -> Sequence[Any]:
        """Return this share of all the sequences."""
        start, stop = (k * len(sequences) // self.among for k in (self.number, self.number + 1))
        return sequences[start:stop]


def workload(writer: SequenceWriter, specs: Sequence[Any], templates: bool) -> Workload:
    """Return the cost of some sequences, without drawing or writing them."""
    outlines, width = Counter(writer.outlines(specs)), len(writer.qubits)
    layers = {key: writer.layer(key) for key in {outline.layer for outline in outlines}}
    rows = sum(count * (outline.length + 2) for outline, count in outlines.items())
    instructions = rows * (1 + sum(map(len, writer.words.flat)) / 24) + len(specs) * width
    instructions += sum(n * each.length * len(layers[each.layer]) for each, n in outlines.items())
    if not templates:
        return Workload(len(specs), instructions, 0, 0, None)
    periodic = sum(n * max(each.length - 1, 0) for each, n in outlines.items() if each.periodic)
    table = width * (_RANDOM_BYTES * (rows - periodic) + _PERIODIC_BYTES * periodic)
    fixed = width * _TEMPLATE_BYTES * sum(length + 2 for length, _ in {o[:2] for o in outlines})
    try:
        # Barriers make the steps follow each other, and all Cliffords have the same pulses.
        durations = {key: _duration(writer, layer) for key, layer in layers.items()}
        seconds = rows * _duration(writer, [*chain.from_iterable(writer.words[:, 0])])
        seconds += len(specs) * _duration(writer, [*_resets(writer), *writer.measurements])
    except QiskitError:
        return Workload(len(specs), instructions, fixed, table, None)
    seconds += sum(n * each.length * durations[each.layer] for each, n in outlines.items())
    return Workload(len(specs), instructions, fixed, table, seconds)


def divide_into_jobs(
    workloads: Sequence[Workload],
    shots: int,
    max_circuits: Sequence[int | None],
    options: Sequence[dict[str, Any]],
) -> list[list[SequenceShare]]:
    """Return the shares in each of the fewest jobs that keep the limits.

    Templates of several experiments go into one job if their run ``options`` agree. That saves
    the overhead, and keeps the device from drifting while another job queues.
    """
    jobs: list[list[SequenceShare]] = []
    spare_circuits = spare_bytes = 0.0
    for index, work in enumerate(workloads):
        most = min(max_circuits[index] or MAX_CIRCUITS, MAX_CIRCUITS, MAX_EXECUTIONS // shots)
        among = min(max(ceil(work.circuits / most), _jobs_by_size(work)), work.circuits)
        circuits, size = ceil(work.circuits / among), _share_bytes(work, among)
        for number in range(among):
            alike = index > 0 and (options[index], max_circuits[index]) == (
                options[index - 1],
                max_circuits[index - 1],
            )
            if not (size and alike and circuits <= spare_circuits and size <= spare_bytes):
                jobs.append([])
                spare_circuits, spare_bytes = most, MAX_JOB_BYTES
            jobs[-1].append(SequenceShare(index, number, among))
            spare_circuits, spare_bytes = spare_circuits - circuits, spare_bytes - size
    return jobs


def payload_bytes(workloads: Sequence[Workload], jobs: list[list[SequenceShare]]) -> float:
    """Return the size of all jobs, if they are sent as templates."""
    return sum(_share_bytes(workloads[s.experiment], s.among) for job in jobs for s in job)


def _share_bytes(work: Workload, among: int) -> float:
    return work.template_bytes + work.table_bytes / among


def _jobs_by_size(work: Workload) -> int:
    if not work.template_bytes:
        return ceil(work.instructions / MAX_INSTRUCTIONS)
    if work.template_bytes + work.table_bytes / work.circuits >= MAX_JOB_BYTES:
        raise WeylError(
            f"The templates of one layer would take {work.template_bytes / 1e6:.0f} MB, and the "
            f"limit for a job is {MAX_JOB_BYTES / 1e6:.0f} MB. Choose shorter lengths."
        )
    return ceil(work.table_bytes / (MAX_JOB_BYTES - work.template_bytes))


def _resets(writer: SequenceWriter) -> Instructions:
    """Return the resets with which the device starts each shot, if its target has them."""
    return [
        CircuitInstruction(Reset(), measurement.qubits)
        for qubit, measurement in zip(writer.qubits, writer.measurements, strict=True)
        if writer.backend and writer.backend.target.instruction_supported("reset", (qubit,))
    ]


def _duration(writer: SequenceWriter, instructions: Instructions) -> float:
    assert writer.backend is not None
    circuit = writer.circuit(instructions)
    try:
        return circuit.estimate_duration(writer.backend.target) if instructions else 0.0
    except QiskitError:
        return circuit.estimate_duration(_with_all_durations(writer.backend.target))


def _with_all_durations(target: Target) -> Target:
    """Return a copy in which a gate without a duration, as a dead one may be, takes the longest."""
    filled = copy.deepcopy(target)
    for name in target.operation_names:
        durations = {qubits: each and each.duration for qubits, each in target[name].items()}
        known = [duration for duration in durations.values() if duration is not None]
        for qubits, duration in durations.items():
            if duration is None and known:
                filled.update_instruction_properties(
                    name, qubits, InstructionProperties(max(known))
                )
    return filled
