"""Putting a circuit, its values, its observables and a device together."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from qiskit_weyl import WeylError
from qiskit_weyl.cli.devices import ChosenDevice, find_device
from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.circuits import read_circuit
from qiskit_weyl.cli.readers.observables import build_observable, parse_terms
from qiskit_weyl.cli.readers.parameters import describe_parameters
from qiskit_weyl.cli.readers.sums import WrittenTerm
from qiskit_weyl.cli.readers.text import text_or_file
from qiskit_weyl.cli.readers.values import parse_values


@dataclass(frozen=True)
class Inputs:
    """A circuit as a device runs it, and observables on its qubits.

    Attributes:
        facts: How the input was understood, as JSON data.
    """

    circuit: QuantumCircuit
    observables: list[SparseObservable]
    device: ChosenDevice
    facts: dict[str, Any]


def read_inputs(arguments: Namespace, *, needs_values: bool) -> Inputs:
    """Read what the options of ``estimate`` and ``negativity`` name."""
    circuit, names = read_circuit(arguments.circuit)
    values: dict[str, float] = {}
    if arguments.values is not None:
        with _text_of(arguments.values, "--values") as text:
            values = parse_values(text, names)
    elif names and needs_values:
        raise WeylError(f"--values is needed: {describe_parameters(names)}.")
    observables = []
    for argument in arguments.observable:
        with _text_of(argument, "The observable") as text:
            observables.append(_on_circuit(parse_terms(text), circuit, arguments.qubits))
    device = find_device(arguments.noise, arguments.backend)
    # Values are bound last, so that the gates are those that `learn` has seen.
    fitted = device.fit(circuit)
    circuit, facts = fitted.circuit, {**fitted.facts, "parameters": values}
    observables = [each.apply_layout(fitted.layout, circuit.num_qubits) for each in observables]
    bound = {p: values[p.name] for p in circuit.parameters if p.name in values}
    try:
        return Inputs(circuit.assign_parameters(bound), observables, device, facts)
    except (ArithmeticError, RuntimeError, TypeError) as error:
        raise WeylError(f"--values gives a gate no valid angle: {error}") from error


@contextmanager
def _text_of(argument: str, role: str) -> Iterator[str]:
    """Give an argument's text, and say in any error which argument is at fault."""
    text, from_file = text_or_file(argument)
    try:
        yield text
    except WeylError as error:
        where = argument if from_file else f"{role} {shorten(argument)!r}"
        raise WeylError(f"{where}: {error}") from error


def _on_circuit(
    terms: list[WrittenTerm], circuit: QuantumCircuit, qubits: str | None
) -> SparseObservable:
    """Build an observable on the file's qubits, which a transpiled circuit numbers in two ways."""
    physical = list(range(circuit.num_qubits))
    # OpenQASM's physical qubits get a trivial layout without registers, which cannot be queried.
    virtual = circuit.layout.final_index_layout() if circuit.layout and circuit.qregs else physical
    layouts = [physical] if qubits == "physical" else [virtual]
    if qubits is None and virtual != physical:
        layouts.append(physical)
    readings, errors = [], []
    for layout in layouts:
        try:
            readings.append(
                build_observable(terms, len(layout)).apply_layout(layout, circuit.num_qubits)
            )
        except WeylError as error:
            errors.append(error)
    if not readings:
        raise errors[-1]
    if readings[0] != readings[-1]:
        raise WeylError(
            f"the circuit was transpiled, and its qubits end on {shorten(str(virtual), 80)}. Add "
            "--qubits virtual to mean those of the original circuit, or --qubits physical."
        )
    return readings[0]
