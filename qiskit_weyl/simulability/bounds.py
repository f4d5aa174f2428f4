"""Whether a noisy circuit can be sampled classically, and how much noise it would take."""

import math
import warnings
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.layers import NOT_GATES
from qiskit_weyl.noise.model import as_weyl_model
from qiskit_weyl.simulability.gate_norms import MAX_TABLE_QUBITS
from qiskit_weyl.simulability.noisy_gates import NoisyCircuit
from qiskit_weyl.simulability.report import (
    LOG_ROUNDING,
    GateCost,
    NegativityReport,
    costliest_gates,
    log10_hoeffding,
)
from qiskit_weyl.simulability.weakest_noise import has_error_bars, weakest_noise
from qiskit_weyl.simulation.program.operations import Table, table
from qiskit_weyl.simulation.runtime.collector import collector_paused

# The rate is found by bisection. For the fused bound, each halving takes a new compilation.
_HALVINGS, _FUSED_HALVINGS = 50, 17


@collector_paused()
def negativity(
    circuit: QuantumCircuit,
    observable: Any,
    noise_model: Any = None,
    *,
    parameter_values: Any = None,
    confidence: float = 0.95,
) -> NegativityReport:
    r"""Bound the cost of sampling an expectation value, without sampling it.

    The number of random paths that the sampler needs is proportional to :math:`M_B`, the square of
    a bound on the value of one path. Taken gate by gate, that is

    .. math::

        M_B = \Big(\|O\|_1 \prod_k \|\mathcal{N}_k\|\Big)^2.

    Here :math:`\|O\|_1` is the sum of the moduli of the observable's Pauli coefficients, and
    :math:`\|\mathcal{N}_k\|` is the largest absolute row sum of the transfer matrix of gate
    :math:`k` with its noise. See :doc:`/negativity`.

    Args:
        circuit: The circuit, which starts with all qubits in the state 0.
        observable: One observable, in any form that an estimator takes.
        noise_model: A :class:`WeylNoiseModel` or an Aer noise model. By default, there is no noise.
        parameter_values: Values for the circuit's parameters. Without them, the bounds hold for all
            values at once.
        confidence: The level of the confidence interval of each number in a learned model. It sets
            the report's ``log10_bound_upper``.

    Returns:
        A report with the bounds, the number of paths that they imply, and the costliest gates.

    Raises:
        WeylError: If the observable or the values do not fit the circuit, an instruction is not
            supported, or ``confidence`` is not between 0 and 1.

    Examples:
        Each noiseless T gate doubles the gatewise bound.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import negativity
        >>> circuit = QuantumCircuit(3)
        >>> _ = circuit.h(range(3))
        >>> _ = circuit.t(range(3))
        >>> round(10 ** negativity(circuit, "XXX").log10_gatewise, 6)
        8.0
    """
    confidence = _checks.positive("confidence", confidence, below=1)
    noisy = _read(circuit, observable, noise_model, parameter_values)
    gatewise, bound, path_seconds = _bounds(noisy)
    upper = None
    if has_error_bars(noisy.model, {(gate.name, gate.qubits) for gate in noisy.gates}):
        model = weakest_noise(noisy.model, -NormalDist().inv_cdf((1 - confidence) / 2))
        upper = max(_bounds(replace(noisy, model=model))[1], bound)
    costs = zip(noisy.gates, noisy.log10_norms.tolist(), strict=True)
    return NegativityReport(
        log10_gatewise=gatewise,
        log10_bound=bound,
        path_seconds=path_seconds,
        costliest=costliest_gates(
            GateCost(gate.name or "channel", gate.qubits, gate.position, cost)
            for gate, cost in costs
        ),
        log10_bound_upper=upper,
    )


@collector_paused()
def noise_threshold(
    circuit: QuantumCircuit,
    observable: Any,
    noise_model: Any = None,
    *,
    samples: float | None = None,
    epsilon: float = 0.01,
    delta: float = 0.05,
    gates: Collection[str] | None = None,
    fused: bool = False,
    parameter_values: Any = None,
) -> float:
    r"""Find the least depolarizing noise per gate that makes a circuit cheap to sample.

    By default, cheap means that no noisy gate has a norm above 1. The bound of :func:`negativity`
    is then :math:`M_B = \|O\|_1^2`, as for an empty circuit. For a unitary gate
    :math:`\mathcal{U}`, the rate :math:`p` must satisfy

    .. math::

        (1 - p) \, \|\mathcal{U}\| \le 1.

    Args:
        circuit: The circuit.
        observable: One observable, in any form that an estimator takes.
        noise_model: Noise that is there already. The depolarizing noise acts after it.
        samples: If given, cheap means only that Hoeffding's number of paths is at most this.
        epsilon: The largest error to accept. It applies with ``samples``.
        delta: The probability with which the error may be larger. It applies with ``samples``.
        gates: The labels or names of the gates that get the noise. By default, all gates get it.
        fused: Whether to use the tighter bound ``log10_bound`` of :class:`NegativityReport` in
            place of ``log10_gatewise``. That takes longer, and gives a lower rate, to within 1e-5.
        parameter_values: Values for the circuit's parameters. Without them, the rate is enough for
            all values.

    Returns:
        The rate p of Aer's ``depolarizing_error(p, k)`` after each gate on k qubits.

    Raises:
        WeylError: If no rate up to 1 is enough, the circuit lacks one of ``gates``, or another
            argument is not valid.

    Examples:
        A T gate has the norm √2, so it needs the rate 1 − 1/√2.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import noise_threshold
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.t(0)
        >>> round(noise_threshold(circuit, "X"), 4)
        0.2929
    """
    hoeffding = log10_hoeffding(epsilon, delta)
    noisy = _read(circuit, observable, noise_model, parameter_values)
    target, chosen = noisy.log10_observable, _chosen(noisy, gates)
    if samples is not None:
        _checks.real("samples", samples, 1)
        target = math.log10(math.floor(samples)) - hoeffding - 2 * LOG_ROUNDING

    def excess(rate: float) -> float:
        """Return how far log10 M_B is above the target. The noise scales a norm by 1 − rate."""
        damping = 2 * math.log10(1 - rate) if rate < 1 else -math.inf
        bound = _gatewise(noisy, noisy.log10_norms + np.where(chosen, damping, 0))
        if fused and bound > target:
            bound = min(bound, _fused_with(noisy, chosen, rate))
        return bound - target if bound > target + LOG_ROUNDING else 0.0

    if not excess(0.0):
        return 0.0
    if left := excess(1.0):
        raise WeylError(
            f"No depolarizing noise is enough: at the rate 1, log10 M_B is still {left:.3g} too "
            "large. Allow more samples or a larger epsilon, put noise on more gates, or use "
            "fused=True."
        )
    rates = 2 ** (_FUSED_HALVINGS if fused else _HALVINGS)
    return bisect_left(range(rates), True, lo=1, key=lambda k: not excess(k / rates)) / rates


def _read(circuit: QuantumCircuit, observable: Any, noise_model: Any, values: Any) -> NoisyCircuit:
    noisy = NoisyCircuit.read(circuit, observable, as_weyl_model(noise_model), values)
    for message in noisy.parsed.warnings + noisy.lowered.warnings:
        warnings.warn(message, WeylWarning, stacklevel=4)
    return noisy


def _bounds(noisy: NoisyCircuit) -> tuple[float, float, float]:
    """Return log10 M_B gate by gate and after fusion, and the seconds of a path."""
    gatewise = _gatewise(noisy, noisy.log10_norms)
    bound, path_seconds = noisy.fused(noisy.lowered.operations)
    return gatewise, min(bound, gatewise), path_seconds


def _gatewise(noisy: NoisyCircuit, log10_norms: NDArray) -> float:
    """Return log10 (‖O‖₁ Π max(1, ‖N_k‖))²."""
    return noisy.log10_observable + float(log10_norms[log10_norms > LOG_ROUNDING].sum())


def _chosen(noisy: NoisyCircuit, names: Collection[str] | None) -> NDArray[np.bool_]:
    """Return which of the circuit's gates get the new noise."""
    present = {gate.name for gate in noisy.gates if gate.qubits} - {""}
    if names is None:
        wanted = present - set(NOT_GATES)
    else:
        wanted = {names} if isinstance(names, str) else set(names)
    if not wanted <= present:
        raise WeylError(
            f"The circuit has no gates {sorted(map(str, wanted - present))}. Choose gates from "
            f"{sorted(present)}."
        )
    return np.array([gate.name in wanted for gate in noisy.gates], dtype=bool)


def _fused_with(noisy: NoisyCircuit, chosen: NDArray, rate: float) -> float:
    """Return the sampler's log10 M_B with depolarizing noise after the chosen gates."""
    widths = {len(gate.qubits) for gate, hit in zip(noisy.gates, chosen, strict=True) if hit}
    if max(widths, default=0) > MAX_TABLE_QUBITS:
        raise WeylError(
            f"fused=True cannot put noise on a gate on more than {MAX_TABLE_QUBITS} qubits. "
            "Decompose it, leave it out of `gates`, or use fused=False."
        )
    data = {k: table(np.diag([1, *[1 - rate] * (4**k - 1)]), range(k)).data for k in widths}
    operations = []
    for gate, hit in zip(noisy.gates, chosen, strict=True):
        operations += gate.operations
        if hit and gate.qubits:
            operations.append(Table(gate.qubits, data[len(gate.qubits)]))
    return noisy.fused(operations)[0]
