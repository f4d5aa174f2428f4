"""A circuit and an observable, read for the negativity report: gates with their own noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl.circuits.angles import AngleMap
from qiskit_weyl.circuits.definitions import NeedsBindingError
from qiskit_weyl.circuits.lowering import LoweredCircuit, LoweredInstruction, lower
from qiskit_weyl.circuits.observables import ObservableTerms, collect_terms, projector_operations
from qiskit_weyl.circuits.pubs import coerce_pub, parameter_rows
from qiskit_weyl.circuits.reading import ParsedCircuit, read_circuit
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.model import WeylNoiseModel
from qiskit_weyl.simulability.gate_norms import log_norms
from qiskit_weyl.simulability.path_bound import strata
from qiskit_weyl.simulability.report import TO_LOG10_SQUARE
from qiskit_weyl.simulation.program.operations import Mixture, Operation, Table
from qiskit_weyl.simulation.program.steps import pack_strings
from qiskit_weyl.simulation.solver.plan import CompiledCircuit, Plan


class GateWithNoise(NamedTuple):
    """A gate with its own noise, or noise that belongs to no gate and has the name ""."""

    name: str
    qubits: tuple[int, ...]
    position: int
    operations: list[Operation]


@dataclass(frozen=True)
class NoisyCircuit:
    """A circuit with its noise, its angles (NaN where unknown) and one observable."""

    parsed: ParsedCircuit
    slots: NDArray[np.float64]
    terms: ObservableTerms
    model: WeylNoiseModel

    @classmethod
    def read(
        cls, circuit: QuantumCircuit, observable: Any, model: WeylNoiseModel, values: Any
    ) -> "NoisyCircuit":
        """Check and read what the user gave."""
        _checks.instance("circuit", circuit, QuantumCircuit)
        given = np.zeros(circuit.num_parameters) if values is None else values
        pub = coerce_pub((circuit, observable, given), 0.0)
        if pub.size != 1:
            raise WeylError(
                f"Expected one observable and one set of parameter values, not the shape "
                f"{pub.shape}. Ask for each on its own, or add the observables up."
            )
        terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        if values is None:
            parsed = read_circuit(circuit, model)
            slots = np.array([s if isinstance(s, float) else np.nan for s in parsed.slots])
            return cls(parsed, slots, terms, model)
        row, parameters = parameter_rows(pub)[0], circuit.parameters
        try:
            parsed = read_circuit(circuit, model)
        except NeedsBindingError:
            parsed, parameters = read_circuit(circuit.assign_parameters(row), model), []
        return cls(parsed, AngleMap(parsed.slots, parameters)(row), terms, model)

    @cached_property
    def lowered(self) -> LoweredCircuit:
        """The circuit as the estimator sees it."""
        return lower(self.parsed.instructions, self.parsed.num_qubits, self.model)

    @cached_property
    def gates(self) -> list[GateWithNoise]:
        """The same circuit, with noise beside the gate that it follows."""
        return _with_own_noise(self.lowered.instructions)

    @cached_property
    def log10_norms(self) -> NDArray[np.float64]:
        """For each gate, log10 of the square of what :func:`.log_norms` finds."""
        return TO_LOG10_SQUARE * log_norms([gate.operations for gate in self.gates], self.slots)

    @cached_property
    def log10_observable(self) -> float:
        """The observable's part of log10 M_B. That of the input state is 0."""
        norm = abs(self.terms.constants[0])
        norm += sum(np.abs(coefficients).sum() for _, coefficients in self.terms.coefficients(0))
        return 2 * math.log10(norm) if norm else -math.inf

    def fused(self, operations: Sequence[Operation]) -> tuple[float, float]:
        """Return the sampler's log10 M_B for these operations, and the seconds of a mean path."""
        parts: list[tuple[float, float]] = []
        for projectors, coefficients in self.terms.coefficients(0):
            steps = [*operations, *projector_operations(projectors)]
            strings = pack_strings(list(self.terms.strings[projectors]))
            plan = Plan(CompiledCircuit(steps, self.lowered.num_sites), strings)
            parts += strata(plan, self.slots, coefficients)
        logs, nanoseconds = np.array(parts).reshape(-1, 2).T
        total = np.logaddexp.reduce(logs, initial=-np.inf)
        if total == -np.inf:
            return -math.inf, 0.0
        return float(TO_LOG10_SQUARE * total), float(np.exp(logs - total) @ nanoseconds / 1e9)


def _with_own_noise(instructions: Sequence[LoweredInstruction]) -> list[GateWithNoise]:
    """Group each gate with the channels that directly follow it and stay on its qubits."""
    gates: list[GateWithNoise] = []
    latest: dict[int, GateWithNoise] = {}
    position = 0
    for instruction in instructions:
        name, qubits, operations = instruction
        if name == "barrier" and not operations:
            continue
        if name or not _is_noise(instruction):
            found = [GateWithNoise(name, qubits, position, list(operations))]
            position += 1
        else:
            # The parts of one channel commute, so those that a gate can take may go first.
            rest = [part for part in operations if not _join(part, latest)]
            found = [GateWithNoise("", part.sites, max(position - 1, 0), [part]) for part in rest]
        for gate in found:
            gates.append(gate)
            for qubit in gate.qubits:
                latest[qubit] = gate
    return gates


def _is_noise(instruction: LoweredInstruction) -> bool:
    """Return whether an unnamed instruction is a channel, and not a conditional or an evolution."""
    _, qubits, operations = instruction
    inside = set(qubits).issuperset
    return all(type(part) in (Table, Mixture) and inside(part.sites) for part in operations)


def _join(noise: Operation, latest: dict[int, GateWithNoise]) -> bool:
    """Add noise to the gate that it follows on all its qubits, and return whether there is one."""
    first, *others = map(latest.get, noise.sites)
    if first is None or not first.name or any(gate is not first for gate in others):
        return False
    first.operations.append(noise)
    return True
