"""Compilation of circuits and observables to plans, once for each structure."""

import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl.circuits.angles import AngleMap
from qiskit_weyl.circuits.definitions import NeedsBindingError
from qiskit_weyl.circuits.lowering import lower
from qiskit_weyl.circuits.observables import (
    ObservableTerms,
    Projectors,
    projector_operations,
    readout_operations,
)
from qiskit_weyl.circuits.reading import ParsedInstruction, read_circuit
from qiskit_weyl.circuits.variation.lowering import Numbering, lower_varied, varied_readout
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.noise.parts import NoiseParts
from qiskit_weyl.simulation.program.steps import pack_strings
from qiskit_weyl.simulation.runtime.collector import collector_paused
from qiskit_weyl.simulation.sensitivity.varied import VariedCircuit
from qiskit_weyl.simulation.solver.plan import BoundPlan, CompiledCircuit, Plan

_CIRCUITS_KEPT, _PLANS_KEPT = 8, 16


class _Recent:
    """A cache of the most recently used items, so that a long loop does not grow in memory."""

    def __init__(self, size: int) -> None:
        self._size = size
        # Each item is listed with the time of its last use, so that a long key is hashed once.
        self._items: dict[Hashable, list] = {}
        self._clock, self._lock = count(), threading.Lock()

    def __reduce__(self) -> tuple:
        return _Recent, (self._size,)

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        with self._lock:
            entry = self._items.setdefault(key, [None, 0])
            entry[1] = next(self._clock)
            if len(self._items) > self._size:
                del self._items[min(self._items.items(), key=lambda pair: pair[1][1])[0]]
            if entry[0] is None:
                entry[0] = build()
            return entry[0]


class _Structure:
    """A lowered circuit without its angles, and its plans for the last few observables."""

    def __init__(
        self,
        items: Sequence[ParsedInstruction],
        num_qubits: int,
        model: WeylNoiseModel,
        readout: bool,
        twirl: bool,
        numbering: Callable[[NoiseParts], Numbering] | None,
    ) -> None:
        self.numbering = None if numbering is None else numbering(parts_of(model))
        measured = num_qubits if readout else 0
        final: Iterable[Any]
        if self.numbering is None:
            lowered = lower(items, num_qubits, model, twirl=twirl)
            final = readout_operations(model, measured, lowered.twirled_readout)
        else:
            lowered = lower_varied(items, num_qubits, model, self.numbering, twirl=twirl)
            final = varied_readout(model, measured, lowered.twirled_readout, self.numbering)
        self.warnings = lowered.warnings
        self._num_sites, self._operations = lowered.num_sites, lowered.operations
        self._readout = list(final)
        self._compiled, self._plans = _Recent(_PLANS_KEPT), _Recent(_PLANS_KEPT)

    def plans(self, terms: ObservableTerms) -> dict[Projectors, Plan]:
        return {key: self._plan(key, tuple(strings)) for key, strings in terms.strings.items()}

    def _plan(self, projectors: Projectors, strings: tuple) -> Plan:
        def build() -> CompiledCircuit:
            final: list[Any] = [*self._readout, *projector_operations(projectors)]
            operations = [*self._operations, *final]
            sites, projects = self._num_sites, bool(projectors)
            if self.numbering is None:
                return CompiledCircuit(operations, sites, projects=projects, final=final)
            return VariedCircuit(operations, sites, self.numbering.size, projects=projects)

        return self._plans.get(
            (projectors, strings),
            lambda: Plan(self._compiled.get(projectors, build), pack_strings(strings)),
        )


@dataclass(frozen=True)
class CompiledPub:
    """A circuit and its observables, compiled. Later changes to the circuit do not reach it."""

    plans: dict[Projectors, Plan]
    angles: AngleMap
    warnings: list[str]
    numbering: Numbering | None = None

    def assigned(self, values: NDArray[np.float64]) -> tuple["CompiledPub", NDArray[np.float64]]:
        """Return what is compiled for these values, and the values that it still needs."""
        return self, values

    def bound(self, values: NDArray[np.float64]) -> tuple[dict[Projectors, BoundPlan], list[str]]:
        """Return the plans at these values of the circuit's parameters, and the warnings."""
        slots = self.angles(values)
        return {key: BoundPlan(plan, slots) for key, plan in self.plans.items()}, self.warnings


class Compiler:
    """Compiles for one noise model, and remembers the last few structures.

    With a ``numbering``, the plans are on circuits that can be differentiated by its numbers.
    """

    # The pickles of earlier releases lack these.
    _twirl = False
    _numbering: Callable[[NoiseParts], Numbering] | None = None

    def __init__(
        self,
        model: WeylNoiseModel,
        *,
        readout: bool,
        twirl: bool = False,
        numbering: Callable[[NoiseParts], Numbering] | None = None,
    ) -> None:
        self._model, self._readout = model, readout
        self._twirl, self._numbering = twirl, numbering
        self._structures = _Recent(_CIRCUITS_KEPT)

    @collector_paused()
    def compile(self, circuit: QuantumCircuit, terms: ObservableTerms) -> CompiledPub:
        """Compile a circuit for some observables.

        Raises:
            NeedsBindingError: If the circuit can be compiled only with its parameters assigned.
        """
        reading = read_circuit(circuit, self._model)
        key = reading.instructions, reading.num_qubits
        options = self._model, self._readout, self._twirl, self._numbering
        structure = self._structures.get(key, lambda: _Structure(*(key + options)))
        angles = AngleMap(reading.slots, circuit.parameters)
        warnings = reading.warnings + structure.warnings
        return CompiledPub(structure.plans(terms), angles, warnings, structure.numbering)

    def prepare(
        self, circuit: QuantumCircuit, terms: ObservableTerms
    ) -> "CompiledPub | DeferredPub":
        """Compile a circuit now, or else once its parameters have values."""
        try:
            return self.compile(circuit, terms)
        except NeedsBindingError:
            return DeferredPub(self, circuit.copy(), terms)


@dataclass(frozen=True)
class DeferredPub:
    """A circuit with a custom gate that can be decomposed only once its parameters have values."""

    compiler: Compiler
    circuit: QuantumCircuit
    terms: ObservableTerms

    def assigned(self, values: NDArray[np.float64]) -> tuple[CompiledPub, NDArray[np.float64]]:
        """Compile the circuit at these values, after which it needs no others."""
        circuit = self.circuit.assign_parameters(values)
        return self.compiler.compile(circuit, self.terms), np.zeros(0)

    def bound(self, values: NDArray[np.float64]) -> tuple[dict[Projectors, BoundPlan], list[str]]:
        """Compile the circuit at these values, and return what a :class:`CompiledPub` does."""
        compiled, values = self.assigned(values)
        return compiled.bound(values)
