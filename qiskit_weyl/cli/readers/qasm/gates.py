"""From a gate's name, angles and modifiers to Qiskit's gate."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, Gate, QuantumCircuit, Qubit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm.arithmetic import UnknownAngle, known, plain
from qiskit_weyl.cli.readers.qasm.blocks import InstructionBlock
from qiskit_weyl.cli.readers.qasm.library import DEFINED, NAMED, STANDARD, opaque_meaning
from qiskit_weyl.cli.readers.qasm.limits import (
    MAX_DEFINITIONS,
    MAX_LEVELS,
    MAX_MODIFIED_QUBITS,
    SizeTally,
    past_limit,
)
from qiskit_weyl.cli.readers.qasm.modifiers import controlled, inverted, raised
from qiskit_weyl.cli.readers.qasm.scope import NameScope
from qiskit_weyl.cli.readers.qasm.syntax import QasmStatement, StatementParser
from qiskit_weyl.exceptions import WeylError, WeylWarning

# Two different gates do not agree at angles as arbitrary as these.
_PROBES = ((0.5233, 0.6409, 0.7403, 0.8273), (-9.1706, -17.4419, -4.3051, -12.9637))


@dataclass(eq=False)
class GateDefinition:
    """A gate that a file or the library defines.

    Attributes:
        body: Its statements, or None if it is opaque.
        built_in: Whether it is the library's, whose body never means a file's gates.
        size: The number of gates that it expands to, or 0 until that is known.
        levels: How deeply its definitions are nested.
        built: The gate for each set of angles so far.
        matches: Whether it is the standard gate of its name, with and without regard to phase.
        fixed: Likewise its matrix, or None if that depends on its angles.
    """

    name: str
    angles: tuple[str, ...]
    qubits: tuple[str, ...]
    body: list[QasmStatement] | None
    built_in: bool = False
    size: int = 0
    levels: int = 0
    built: dict[Any, Any] = field(default_factory=dict)
    matches: dict[bool, bool] = field(default_factory=dict)
    fixed: dict[bool, Any] = field(default_factory=dict)


class GateTable:
    """The gates that a program can call."""

    def __init__(self, version: int, scope: NameScope, tally: SizeTally) -> None:
        self._scope, self._tally = scope, tally
        self._own: dict[str, GateDefinition] = {}
        self._modified: dict[Any, Any] = {}
        self._known = dict(NAMED[version])
        for statement in StatementParser(DEFINED[version], version).statements():
            name, angles, qubits, body = statement.parts
            self._known[name] = GateDefinition(name, angles, qubits, body, built_in=True)

    def define(self, name: str, angles: Any, qubits: Any, body: Any) -> None:
        """Take in a file's definition, which wins over a known gate of its name."""
        if name in self._own:
            raise WeylError(f"the gate {shorten(name)!r} is defined twice. Remove one definition.")
        if len({*angles, *qubits}) < len(angles) + len(qubits):
            raise WeylError(f"two arguments of the gate {shorten(name)!r} have the same name.")
        if len(self._own) == MAX_DEFINITIONS:
            raise past_limit(MAX_DEFINITIONS, "gate definitions. Save it as QPY")
        meant = self._known.get(opaque_meaning(name)) if body is None else None
        if meant is not None and _shape(meant) == (len(angles), len(qubits)):
            self._known[name] = meant
        else:
            self._own[name] = GateDefinition(name, angles, qubits, body)

    def has(self, name: str) -> bool:
        """Return whether the file defines a gate."""
        return name in self._own

    def size(self, name: str) -> int:
        """Return the number of gates that one call expands to."""
        entry = self._find(name)
        return (entry.size or self._measure(entry, ())) if type(entry) is GateDefinition else 1

    def _find(self, name: str, built_in: bool = False) -> Any:
        entry = None if built_in else self._own.get(name)
        if entry is None and (entry := self._known.get(name)) is None:
            raise WeylError(f"the gate {shorten(name)!r} is not known. Define it in the file.")
        return entry

    def _measure(self, gate: GateDefinition, callers: tuple[GateDefinition, ...]) -> int:
        if gate in callers:
            raise WeylError(f"the gate {shorten(gate.name)!r} is defined in terms of itself.")
        size = 1
        for kind, _, parts in gate.body or ():
            if kind not in ("call", "barrier"):
                raise WeylError(
                    f"the gate {shorten(gate.name)!r} can hold only gates, and not {kind!r}."
                )
            inner = self._find(parts[0], gate.built_in) if kind == "call" else None
            if not isinstance(inner, GateDefinition):
                size += 1
                continue
            if not inner.size and len(callers) < MAX_LEVELS:
                self._measure(inner, (*callers, gate))
            size, gate.levels = size + inner.size, max(gate.levels, inner.levels + 1)
            if not inner.size or gate.levels >= MAX_LEVELS:
                raise past_limit(MAX_LEVELS, "levels of nested gates")
        gate.size = 1 if gate.built_in else size
        return gate.size

    def call(
        self,
        name: str,
        modifiers: tuple[Any, ...],
        nodes: tuple[Any, ...],
        names: dict[str, Any] | None = None,
        exact: bool = False,
        built_in: bool = False,
    ) -> Any:
        """Return the gate of a call, whose size has been counted.

        Args:
            name: The gate's name.
            modifiers: The names of its modifiers, each with its argument or None.
            nodes: The expressions of its angles.
            names: The arguments of the gate in whose body the call stands, if any.
            exact: Whether the global phase matters, as it does under a control.
            built_in: Whether the call stands in the library.
        """
        entry = self._find(name, built_in)
        if len(nodes) > 4:  # Fewer are paid for by the count of gates.
            self._tally.expand(len(nodes))
        if _is_pauli_gate(entry) and len(nodes) == 1 and isinstance(nodes[0], str):
            nodes = (0.0,)
        angles = [self._scope.angle(node, names) for node in nodes]
        if len(angles) != (count := _shape(entry)[0]):
            raise WeylError(f"the gate {shorten(name)!r} takes {count} parameters.")
        try:
            if not modifiers:
                return self._gate(entry, angles, exact)
            steps = tuple((kind, self._argument(kind, node, names)) for kind, node in modifiers)
            if any(isinstance(angle, UnknownAngle) for angle in angles):
                return self._with_modifiers(entry, angles, steps, exact)
            if (key := (id(entry), exact, steps, *angles)) not in self._modified:
                self._modified[key] = self._with_modifiers(entry, angles, steps, exact)
            return self._modified[key]
        except WeylError:
            raise
        except (QiskitError, ArithmeticError, ValueError, TypeError) as error:
            reason = shorten(str(getattr(error, "message", error)), 120)
            raise WeylError(f"the gate {shorten(name)!r} cannot be built: {reason}") from error

    def _argument(self, kind: str, node: Any, names: Any) -> Any:
        self._tally.expand(1)
        if kind in ("inv", "pow") and (node is None) != (kind == "inv"):
            raise WeylError("write the modifiers as inv @ and pow(k) @.")
        if kind == "pow":
            return known(self._scope.angle(node, names))
        if (count := 1 if node is None else self._scope.integer(node, names)) < 1:
            raise WeylError("a control needs at least one qubit.")
        return count

    def _with_modifiers(self, entry: Any, angles: list[Any], steps: Any, exact: bool) -> Any:
        controls = [(kind == "ctrl", count) for kind, count in steps if kind.endswith("ctrl")]
        exact = exact or any(kind != "inv" for kind, _ in steps)
        width = _shape(entry)[1] + sum(count for _, count in controls)
        if width > MAX_MODIFIED_QUBITS and any(kind != "inv" for kind, _ in steps):
            raise past_limit(
                MAX_MODIFIED_QUBITS, "qubits for a gate with ctrl or pow. Decompose that gate"
            )
        # A power that repeats its gate counts the copies as it makes them, also in a definition.
        counted = self._tally.gates - getattr(entry, "size", 1)
        gate = self._gate(entry, angles, exact)
        if not isinstance(gate, Gate):
            raise WeylError(f"{gate.name!r} is not a gate, and cannot have a modifier.")
        # A control commutes with the other modifiers, so the controls come last and at once.
        for kind, argument in reversed(steps):
            self._tally.expand(10 * (size := self._tally.gates - counted))
            if kind == "inv":
                gate = inverted(gate)
            elif kind == "pow":
                gate = raised(gate, argument, size, self._tally)
        states = [closed for closed, count in controls for _ in range(count)]
        return (
            controlled(gate, states, self._tally.gates - counted, self._tally) if states else gate
        )

    def _gate(self, entry: Any, angles: list[Any], exact: bool) -> Any:
        if type(entry) is not GateDefinition:
            return _with_angles(entry, angles)
        if entry.name == "u0" and entry.built_in:
            return STANDARD["id"]
        if any(isinstance(angle, UnknownAngle) for angle in angles):
            return self._defined(entry, angles, exact)
        if (key := (exact, *angles)) not in entry.built:
            entry.built[key] = self._defined(entry, angles, exact)
        return entry.built[key]

    def _defined(self, entry: GateDefinition, angles: list[Any], exact: bool) -> Gate:
        """Return a plain composite gate, or the standard gate with the same name and action."""
        name = entry.name
        if name in STANDARD:
            if self._is_standard(entry, angles, exact):
                return _with_angles(STANDARD[name], angles)
            # Qiskit's transpiler trusts a gate's name.
            name += "_custom"
            message = (
                f"The file's gate {entry.name!r} is not Qiskit's, and is called {name!r} here."
            )
            warnings.warn(message, WeylWarning, stacklevel=2)
        gate = Gate(name, len(entry.qubits), [plain(angle) for angle in angles])
        if entry.body is not None:
            gate.definition = self._definition(entry, angles, exact)
        return gate

    def _definition(self, entry: GateDefinition, angles: Any, exact: bool) -> QuantumCircuit:
        qubits = {name: Qubit() for name in entry.qubits}
        names, block = dict(zip(entry.angles, angles, strict=False)), InstructionBlock()
        for kind, _, parts in entry.body or ():
            self._tally.expand(len(parts[-1]) // 4)
            if not all(isinstance(node, str) and node in qubits for node in parts[-1]):
                raise WeylError(f"the gate {shorten(entry.name)!r} acts on a qubit not its own.")
            operands = [qubits[node] for node in parts[-1]]
            if kind == "barrier":
                operands = list(dict.fromkeys(operands or qubits.values()))
                self._tally.expand(len(operands))
                block.add(Barrier(len(operands)), operands)
            else:
                gate = self.call(parts[0], parts[1], parts[2], names, exact, entry.built_in)
                check_operands(parts[0], gate, len(operands))
                block.add(gate, operands)
        self._tally.expand(len(qubits) + len(names))
        return block.fill(QuantumCircuit(list(qubits.values()), name=entry.name))

    def _is_standard(self, entry: GateDefinition, angles: list[Any], exact: bool) -> bool:
        model = STANDARD[entry.name]
        if not isinstance(model, Gate) or _shape(model) != _shape(entry) or entry.body is None:
            return False
        if exact not in entry.matches:
            probes = [probe[: len(entry.angles)] for probe in _PROBES]
            found = [self._matrix(entry, probe, exact) for probe in probes]
            pairs = zip(found, probes, strict=True)
            entry.matches[exact] = all(_agrees(matrix, model, at, exact) for matrix, at in pairs)
            # Some exporters write one call's angles into the body, which is right for that call.
            entry.fixed[exact] = None if _mentions(entry.body, set(entry.angles)) else found[0]
        numbers = not any(isinstance(angle, UnknownAngle) for angle in angles)
        return entry.matches[exact] or (
            numbers and _agrees(entry.fixed[exact], model, angles, exact)
        )

    def _matrix(self, entry: GateDefinition, angles: Any, exact: bool) -> Any:
        self._tally.expand(20 * entry.size)
        try:
            return Operator(self._definition(entry, angles, exact)).data
        except (WeylError, QiskitError):
            return None  # If the fault is not due to these angles, building the gate reports it.


def _agrees(matrix: Any, model: Gate, angles: Any, exact: bool) -> bool:
    if matrix is None:
        return False
    wanted = _with_angles(model, angles).to_matrix()
    phase = 1 if exact else np.vdot(wanted, matrix) / len(wanted)
    return bool(np.abs(matrix - phase * wanted).max() < 1e-12)


def check_operands(name: str, gate: Any, count: int) -> None:
    """Raise unless a gate acts on so many qubits. A global phase may name any."""
    if gate.num_qubits not in (count, 0):
        raise WeylError(
            f"the gate {shorten(name)!r} acts on {gate.num_qubits} qubits, not {count}."
        )


def _shape(entry: Any) -> tuple[int, int]:
    """Return a gate's numbers of angles and of qubits."""
    if type(entry) is GateDefinition:
        return len(entry.angles), len(entry.qubits)
    return len(entry.params), entry.num_qubits


def _is_pauli_gate(entry: Any) -> bool:
    """Return whether it is Qiskit's ``pauli(XY)``, whose argument is a label that is not used."""
    return entry.name.startswith("pauli") and (
        type(entry) is GateDefinition and not _mentions(entry.body, set(entry.angles))
    )


def _with_angles(model: Any, angles: Any) -> Any:
    return model.base_class(*map(plain, angles)) if angles else model


def _mentions(tree: Any, names: set[str]) -> bool:
    if isinstance(tree, tuple | list):
        return any(_mentions(part, names) for part in tree)
    return isinstance(tree, str) and tree in names
