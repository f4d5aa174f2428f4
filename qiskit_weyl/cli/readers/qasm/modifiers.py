"""The modifiers ``inv``, ``pow``, ``ctrl`` and ``negctrl``."""

import cmath
import math
import warnings
from typing import Any

import numpy as np
from qiskit.circuit import ControlledGate, Gate, QuantumCircuit
from qiskit.circuit.library import GlobalPhaseGate, PhaseGate, UnitaryGate
from qiskit.quantum_info import Operator
from scipy.linalg import schur

from qiskit_weyl.circuits.definitions import is_unbound
from qiskit_weyl.cli.readers.qasm.arithmetic import NeedsNumberError, real
from qiskit_weyl.cli.readers.qasm.library import STANDARD
from qiskit_weyl.cli.readers.qasm.limits import SizeTally
from qiskit_weyl.exceptions import WeylWarning

# Rounding must not move an eigenvalue of -1 to the other side of the branch cut.
_CUT = -math.pi + 1e-12


class LazyControlledGate(ControlledGate):
    """A controlled gate that is decomposed only when asked, which takes Qiskit milliseconds."""

    def _define(self) -> None:
        self.definition = self.base_gate.control(self.num_ctrl_qubits, annotated=False).definition


def controlled(gate: Gate, states: list[bool], size: int, tally: SizeTally) -> Gate:
    """Control a gate that expands to ``size`` others, on qubits in these states."""
    if isinstance(gate, GlobalPhaseGate):
        *states, last = states
        gate = _phase_of_state(gate.params[0], last)
    if not (count := len(states)):
        return gate
    state = sum(closed << k for k, closed in enumerate(states))
    name = ("c" * count if count <= 2 else f"c{count}") + gate.name
    if gate.name in STANDARD and (name in STANDARD or gate.name in ("x", "cx", "ccx", "p", "cp")):
        return gate.control(count, ctrl_state=state, annotated=False)
    name += "_custom" * (name in STANDARD)
    width = gate.num_qubits + count
    definition = None
    if type(gate) is Gate and is_unbound(gate):
        # Qiskit assigns parameters in a gate's definition, but not in that of its base gate.
        tally.expand(100 * size * count**2)
        definition = gate.control(count, annotated=False).definition
    return LazyControlledGate(name, width, list(gate.params), None, count, definition, state, gate)


def _phase_of_state(angle: Any, state: bool) -> Gate:
    if state:
        return PhaseGate(angle)
    gate = Gate("negctrl_gphase", 1, [angle])
    gate.definition = QuantumCircuit(1, global_phase=angle)
    gate.definition.p(-angle, 0)
    return gate


def inverted(gate: Gate) -> Gate:
    """Return a gate's inverse."""
    inverse = gate.inverse()
    # The inverse of a file's gate "x_dg" must not pass for Qiskit's "x".
    if type(inverse) is Gate and inverse.name in STANDARD:
        inverse.name += "_custom"
    return inverse


def raised(gate: Gate, exponent: float, size: int, tally: SizeTally) -> Gate:
    """Return the principal power of a gate that expands to ``size`` others."""
    whole, unbound = exponent.is_integer(), is_unbound(gate)
    is_phase = isinstance(gate, GlobalPhaseGate)
    for angle in gate.params:
        real(exponent * (angle if isinstance(angle, float) else math.pi))
    # Qiskit raises these by scaling their angle, which is the principal power only up to π.
    if is_phase or type(gate).power is not Gate.power:
        if unbound and not whole:
            warnings.warn(
                f"A fractional power of {gate.name!r} scales its unknown angle. That is the "
                "power that OpenQASM means only while the angle is between -π and π.",
                WeylWarning,
                stacklevel=2,
            )
        if whole or unbound or all(abs(angle) < math.pi for angle in gate.params[:1]):
            return GlobalPhaseGate(gate.params[0] * exponent) if is_phase else gate.power(exponent)
    if is_phase:
        return GlobalPhaseGate(float(_principal(cmath.exp(1j * gate.params[0]))) * exponent)
    if unbound:
        return _repeated(gate, exponent, size, tally)
    tally.expand(4**gate.num_qubits + size * (10 + 4**gate.num_qubits // 100))
    matrix = gate.to_matrix() if hasattr(gate, "__array__") else Operator(gate).data
    # The Schur form of a unitary is diagonal, and its basis is orthonormal even if degenerate.
    form, basis = schur(matrix, output="complex")
    powers = np.exp(1j * exponent * _principal(form.diagonal()))
    return UnitaryGate(basis * powers @ basis.conj().T, check_input=False)


def _principal(eigenvalues: Any) -> Any:
    phases = np.angle(eigenvalues)
    return np.where(phases < _CUT, math.pi, phases)


def _repeated(gate: Gate, exponent: float, size: int, tally: SizeTally) -> Gate:
    if not exponent.is_integer():
        raise NeedsNumberError(
            f"a fractional power of {gate.name[:40]!r} needs fixed angles. Write them in."
        )
    tally.add_gates(size * (count := abs(int(exponent))))
    factor = inverted(gate) if exponent < 0 else gate
    power = Gate(f"{factor.name}*{count}", gate.num_qubits, list(gate.params))
    power.definition = QuantumCircuit(gate.num_qubits)
    for _ in range(count):
        power.definition.append(factor, power.definition.qubits)
    return power
