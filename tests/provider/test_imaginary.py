"""The imaginary part of a derivative, against difference quotients of the statevector."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, InverseModifier, Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_algorithms import TimeEvolutionProblem, VarQRTE
from qiskit_algorithms.gradients import DerivativeType
from qiskit_algorithms.time_evolvers.variational import RealMcLachlanPrinciple

from qiskit_weyl import (
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    WeylWarning,
)

OBSERVABLE = SparsePauliOp(["XZ", "YY", "IZ", "II"], [0.5, -1.2, 0.8, 0.3])
GATES = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if gate.params and name != "delay"
}


def reference(circuit, values, step=1e-5):
    def state(shift):
        return Statevector(circuit.assign_parameters(values + shift)).data

    bra = state(0).conj() @ OBSERVABLE.to_matrix()
    return [bra @ (state(shift) - state(-shift)) / step for shift in step * np.eye(len(values))]


def around(make):
    circuit, (a, b) = QuantumCircuit(2), ParameterVector("p", 2)
    circuit.ry(a, 0)
    circuit.u(0.4, 1.1, -0.3, 1)
    gate = make([a * b, 2 * b + 0.1, a - b, b.sin()])
    circuit.append(gate, range(gate.num_qubits))
    circuit.ecr(1, 0)
    return circuit


@pytest.mark.parametrize("name", [*GATES, "evolution"])
def test_complex_derivatives_of_every_gate(name):
    if name == "evolution":
        circuit = around(lambda p: PauliEvolutionGate(SparsePauliOp(["XY", "ZZ"], [1, 2]), p[0]))
    else:
        circuit = around(lambda p: GATES[name].base_class(*p[: len(GATES[name].params)]))
    values = np.array([0.7, -0.4])
    gradient = WeylEstimatorGradient(derivative_type=DerivativeType.COMPLEX)
    result = gradient.run([circuit], [OBSERVABLE], [values]).result()
    assert result.gradients[0] == pytest.approx(reference(circuit, values), abs=1e-7)
    assert result.metadata[0]["guarantee"] == "exact"


def test_sampled_imaginary_parts_have_error_bars():
    circuit, values = around(lambda p: GATES["cp"].base_class(p[1])), np.array([0.7, -0.4])
    estimator = WeylEstimator(method="sample", seed=3)
    gradient = WeylEstimatorGradient(estimator, 0.05, DerivativeType.IMAG)
    result = gradient.run([circuit], [OBSERVABLE], [values], [circuit.parameters[::-1]]).result()
    stds = result.metadata[0]["stds"]
    assert ((stds > 0) & (stds <= 0.05)).all()
    assert (abs(result.gradients[0] - np.imag(reference(circuit, values))[::-1]) < 5 * stds).all()


def test_real_time_evolution():
    ansatz = QuantumCircuit(1)
    ansatz.rx(Parameter("t"), 0)
    with pytest.warns(UserWarning, match="imaginary"):
        principle = RealMcLachlanPrinciple(gradient=WeylEstimatorGradient())
    evolver = VarQRTE(ansatz, [0.0], principle, num_timesteps=3)
    result = evolver.evolve(TimeEvolutionProblem(SparsePauliOp("X"), 0.5))
    assert result.parameter_values[-1] == pytest.approx([1.0])


def test_mixed_states_are_refused():
    circuit, noise = around(lambda p: GATES["rx"].base_class(p[0])), NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "rx")
    noisy = WeylEstimator(WeylSamplerBackend(noise))
    with pytest.raises(WeylError, match="has noise"):
        WeylEstimatorGradient(noisy, None, DerivativeType.IMAG).run([circuit], ["ZZ"], [[1, 2]])
    circuit.reset(0)
    circuit.h(0)
    with pytest.raises(WeylError, match="reset"):
        WeylEstimatorGradient(None, None, DerivativeType.IMAG).run([circuit], ["ZZ"], [[1, 2]])


def imaginary_part(*gates):
    circuit = QuantumCircuit(1)
    for gate in gates:
        circuit.append(gate, [0])
    gradient = WeylEstimatorGradient(precision=0, derivative_type=DerivativeType.IMAG)
    return gradient.run([circuit], ["Z"], [[0.7]]).result().gradients[0]


def test_a_product_formula_is_announced():
    with pytest.warns(WeylWarning, match="Lie-Trotter"):
        imaginary_part(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), Parameter("t")))


@pytest.mark.parametrize(
    "operation", [Clifford.from_label("H"), AnnotatedOperation(GATES["rx"], InverseModifier())]
)
def test_abstract_operations_are_refused_by_name(operation):
    with pytest.raises(WeylError, match=type(operation).__name__):
        imaginary_part(GATES["rx"], operation)
