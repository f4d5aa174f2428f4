"""The gates whose decomposition only approximates their matrix, however they are wrapped."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.circuit import AnnotatedOperation, ControlledGate, Gate, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import random_statevector
from qiskit.synthesis import MatrixExponential, QDrift, SuzukiTrotter

from qiskit_weyl.circuits.definitions import MAX_MATRIX_QUBITS, has_matrix, is_unbound, takes_root
from qiskit_weyl.exceptions import WeylWarning

# The comparison builds the gate's matrix, on every call.
_MAX_COMPARED_QUBITS = 8
_TOLERANCE = 1e-7
_INNER_ROOT = (
    "A gate holds an AnnotatedOperation with a fractional power. It is simulated as Qiskit "
    "decomposes it, which can be another root than its matrix. Use power(annotated=False)."
)
# A letter's axis as an X and a Z bit, and 0 for a Pauli or the sign of a projector's eigenvalue.
_LETTERS = {"X": (1, 0, 0), "+": (1, 0, 1), "-": (1, 0, -1), "Z": (0, 1, 0), "0": (0, 1, 1)}
_LETTERS |= {"1": (0, 1, -1), "Y": (1, 1, 0), "r": (1, 1, 1), "l": (1, 1, -1)}


class Approximations:
    """Collects the warnings about the gates of one circuit."""

    def __init__(self) -> None:
        # Holding a gate keeps its id from being reused.
        self._seen: dict[tuple[int, bool], Any] = {}
        self._found: dict[str, None] = {}

    @property
    def warnings(self) -> list[str]:
        """What the user should be told about the gates so far."""
        return list(self._found)

    def note(self, gate: Any, *, within: bool = False) -> None:
        """Look at a gate that is no standard gate.

        Qiskit decomposes a gate before it controls it or raises it to a power, so a walk never
        meets what such a gate holds. With ``within``, all that it holds is looked at too.
        """
        stack = [(gate, within)]
        while stack:
            gate, within = stack.pop()
            if (id(gate), within) in self._seen:
                continue
            self._seen[id(gate), within] = gate
            if isinstance(gate, AnnotatedOperation):
                # A root that the walk meets goes by its matrix.
                if within or not takes_root(gate):
                    stack.append((gate.base_op, True))
                if within and takes_root(gate):
                    self._found[_INNER_ROOT] = None
            elif isinstance(gate, ControlledGate):
                stack.append((gate.base_gate, True))
            elif isinstance(gate, PauliEvolutionGate):
                self._found |= dict.fromkeys(_about_evolution(gate))
            elif _has_own_matrix(gate):
                by_matrix = has_matrix(gate) and gate.num_qubits <= MAX_MATRIX_QUBITS
                if within or not by_matrix or is_unbound(gate):
                    self._found |= dict.fromkeys(_about_definition(gate))
            elif within:
                stack += [(inner, True) for inner in _parts(gate)]


def warn_of_approximations(gates: Iterable[Any]) -> None:
    """Warn about gates that a device runs whole, and about all that they hold."""
    approximations = Approximations()
    for gate in gates:
        approximations.note(gate, within=True)
    for message in approximations.warnings:
        warnings.warn(message, WeylWarning, stacklevel=4)


def _about_evolution(gate: PauliEvolutionGate) -> Iterator[str]:
    synthesis = gate.synthesis
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = [term for part in parts for term in part.to_sparse_list() if term[2] != 0]
    if len(terms) < 2 or gate.time == 0 or isinstance(synthesis, MatrixExponential):
        return
    if isinstance(synthesis, QDrift):
        problem, formula = "has several terms", "one random draw of QDrift"
    elif _commute(terms):
        return
    else:
        problem, formula = "has terms that do not commute", type(synthesis).__name__
        if isinstance(synthesis, SuzukiTrotter):
            steps = "one Lie-Trotter step" if synthesis.reps == synthesis.order == 1 else None
            formula = steps or f"{formula} with order={synthesis.order} and reps={synthesis.reps}"
    yield (
        f"A PauliEvolutionGate {problem}. It is simulated as a device would run it, by {formula}, "
        "which only approximates its matrix. For the exact evolution, use LindbladEvolution or "
        "synthesis=MatrixExponential(). If the approximation is meant, decompose the gate first."
    )


def _commute(terms: list[tuple[str, list[int], complex]]) -> bool:
    """Return whether all products of Paulis and projectors commute with each other."""
    axes: dict[int, set[tuple[int, int]]] = {}
    masks = set()
    for letters, qubits, _ in terms:
        x = z = plus = minus = 0
        for letter, qubit in zip(letters, map(int, qubits), strict=True):
            a, b, sign = _LETTERS[letter]
            axes.setdefault(qubit, set()).add((a, b))
            x, z = x | a << qubit, z | b << qubit
            plus, minus = plus | (sign > 0) << qubit, minus | (sign < 0) << qubit
        masks.add((x, z, plus, minus))
    if all(len(found) == 1 for found in axes.values()):
        return True
    for (x, z, plus, minus), (u, v, up, down) in combinations(masks, 2):
        crossed = x & v ^ z & u
        orthogonal = (plus & down | minus & up) & ~crossed
        if not orthogonal and (crossed & (plus | minus | up | down) or crossed.bit_count() & 1):
            return False
    return True


def _has_own_matrix(gate: Any) -> bool:
    """Return whether a gate from outside Qiskit has a matrix, which its definition may miss."""
    if not isinstance(gate, Gate) or gate.base_class.__module__.startswith("qiskit."):
        return False
    return has_matrix(gate) or type(gate).to_matrix is not Gate.to_matrix


def _about_definition(gate: Gate) -> Iterator[str]:
    """Compare a gate's definition with its matrix on one generic state, at generic parameters."""
    if gate.num_qubits > _MAX_COMPARED_QUBITS:
        return
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    values = np.random.default_rng(0).uniform(0.5, 1, circuit.num_parameters)
    state = random_statevector(2**gate.num_qubits, seed=0)
    try:
        bound = circuit.assign_parameters(values).data[0].operation
        if bound.definition is None:
            return
        wanted, found = bound.to_matrix() @ state.data, state.evolve(bound.definition).data
    except (TypeError, ValueError, RuntimeError, AttributeError, QiskitError):
        return  # With only one of the two there is nothing to compare.
    if np.linalg.norm(found - np.exp(1j * np.angle(np.vdot(wanted, found))) * wanted) > _TOLERANCE:
        yield (
            f"The gate {gate.name!r} is simulated by its definition, which only approximates its "
            f"matrix. A gate goes by its matrix if it has __array__, at most {MAX_MATRIX_QUBITS} "
            "qubits, no free parameter and no modifier. If the approximation is meant, decompose "
            "the gate first."
        )


def _parts(gate: Any) -> list[Any]:
    """Return the operations in a definition or a body that are no standard gates."""
    if getattr(gate, "_standard_gate", None) is not None:
        return []
    try:
        blocks = getattr(gate, "blocks", None) or [getattr(gate, "definition", None)]
    except (TypeError, ValueError, RuntimeError, AttributeError, QiskitError):
        return []  # The walk refuses such a gate, or comes back once its parameters have values.
    data = (inner for block in blocks if block is not None for inner in block.data)
    return [inner.operation for inner in data if not inner.is_standard_gate()]
