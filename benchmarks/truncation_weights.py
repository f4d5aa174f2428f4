"""Fit the weights of the truncation error estimates to circuits with exact results.

An error bar is √Σ (w_k e_k)², over the indicators e_k of simulation/solver/truncation_error.py. The
weights minimise the mean logarithm of the error bars, among all that put 99% of the errors within
two error bars. The circuits have other seeds than those on which truncation.py and gradient.py
check the result.
"""

import warnings
from unittest.mock import patch

import numpy as np
from qiskit.circuit import ParameterVector
from scipy.optimize import differential_evolution
from truncation_cases import FAMILIES, exact_value, make_case
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend, WeylWarning
from qiskit_weyl.simulation.solver import truncation_error

COVERAGE, BARS = 0.99, 2
FIRST_SEED = 1000
# Cutoffs are relative to the observable's largest coefficient.
CUTOFFS = (1e-2, 3e-3, 1e-3, 3e-4)
EXPONENTS = (0.0, 0.25, 0.5, 1.0)


def estimator_for(case, cutoff=None):
    backend = WeylSamplerBackend(case.noise)
    if cutoff is None:
        return WeylEstimator(backend, method="exact", threads=1)
    return WeylEstimator(backend, cutoff=cutoff * np.abs(case.observable.coeffs).max(), threads=1)


def spy(name):
    return patch.object(truncation_error, name, wraps=getattr(truncation_error, name))


def value_rows(case):
    """Yield the error and the indicators of each truncated value."""
    exact = exact_value(case)
    for cutoff in CUTOFFS:
        with spy("value_indicators") as called:
            value = estimator_for(case, cutoff).run([case[:2]]).result()[0].data.evs
        if called.called:
            yield [abs(value - exact), *truncation_error.value_indicators(*called.call_args.args)]


def with_parameters(circuit, shared):
    """Return a circuit with a parameter for each angle or each distinct angle, and the values."""
    angles = [angle for item in circuit.data if len(item.qubits) == 1 for angle in item.params]
    values, which = np.unique(angles, return_inverse=True)
    if not shared:
        values, which = np.array(angles), np.arange(len(angles))
    symbols, which = ParameterVector("x", len(values)), iter(which.tolist())
    result = circuit.copy_empty_like()
    for item in circuit.data:
        gate = item.operation
        if len(item.qubits) == 1 and gate.params:
            gate = gate.base_class(*(symbols[next(which)] for _ in gate.params))
        result.append(gate, item.qubits)
    return result, values


def gradient_rows(case, shared):
    """Yield, for each exponent, the errors and the indicators of a truncated gradient."""
    circuit, values = with_parameters(case.circuit, shared)

    def gradient(cutoff):
        tool = WeylEstimatorGradient(estimator_for(case, cutoff))
        return tool.run([circuit], [case.observable], [values]).result().gradients[0]

    exact = gradient(None)
    for cutoff in CUTOFFS:
        with spy("gradient_indicators") as called:
            errors = np.abs(gradient(cutoff) - exact)
        if called.called:
            indicators = truncation_error.gradient_indicators
            arguments = called.call_args.args[:-1]
            yield [np.vstack([errors, indicators(*arguments, power)]).T for power in EXPONENTS]


def fit(results):
    """Return the weights and the typical error bar. A result has a row for each of its numbers.

    A gradient is covered only if all its derivatives are.
    """
    rows, sizes = np.vstack(results), np.array([len(result) for result in results])
    starts, errors, squares = np.cumsum(sizes) - sizes, rows[:, 0], rows[:, 1:] ** 2

    def score(logs):
        bars = np.sqrt(squares @ np.append(10.0 ** (2 * logs), 1)) + 1e-12
        covered = np.mean(np.maximum.reduceat(errors / bars, starts) <= BARS)
        typical = np.mean(np.add.reduceat(np.log(bars), starts) / sizes)
        return typical + 1e3 * max(COVERAGE - covered, 0)

    best = differential_evolution(score, [(-2, 2)] * (squares.shape[1] - 1), seed=0, tol=1e-6)
    return 10**best.x, np.exp(best.fun)


def show(name, results):
    weights, typical = fit(results)
    listed = ", ".join(f"{weight:.2g}" for weight in weights)
    print(f"{name}: weights {listed}; typical error bar {typical:.3g} in {len(results)} results")


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if smoke else 24))
    cases = [make_case(family, seed, small=smoke) for family in FAMILIES for seed in seeds]
    show("values", [np.array([row]) for case in cases for row in value_rows(case)])
    gradients = [
        rows
        for family in FAMILIES
        for seed in seeds
        for rows in gradient_rows(make_case(family, seed, small=True), shared=seed % 2)
    ]
    for power, results in zip(EXPONENTS, zip(*gradients, strict=True), strict=True):
        show(f"gradients with the exponent {power}", results)
    print("in use:", truncation_error.VALUE_WEIGHTS[:-1], truncation_error.GRADIENT_WEIGHTS[:-1])
