"""The imaginary part of a derivative, 2 Im ⟨ψ|O|∂ψ⟩, which real-time evolution asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import CircuitError, Parameter, ParameterExpression, QuantumCircuit, Qubit
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Clifford, SparseObservable
from qiskit.transpiler.passes import TranslateParameterizedGates

from qiskit_weyl.circuits.angles import AngleMap
from qiskit_weyl.circuits.dynamic.branches import IfElse
from qiskit_weyl.circuits.pubs import coerce_pub
from qiskit_weyl.circuits.walk import Walk
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.gradient.run import asked_parameters, gradient_metadata, the_one_row
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.provider.pub_run import PubRun
from qiskit_weyl.simulation.estimate import Estimate, add_estimates

_ROTATIONS = ("rx", "ry", "rz", "rxx", "ryy", "rzz")
_FIXED = ("cx", "h", "s", "sdg", "sx", "x")
_REMEDY = (
    "The imaginary part of a derivative is defined for a pure state only, but {}. To simulate "
    "a device that measures it, use LinCombEstimatorGradient with this estimator."
)
_NO_ROTATION = (
    "The imaginary part of a derivative cannot be taken through {}. Write the circuit with "
    "rotations, and without control flow, boxes, annotated operations or Clifford objects."
)


class ImaginaryRun:
    """One pub's imaginary derivatives, from a Hadamard test for each rotation.

    A rotation exp(−iθP/2) contributes −Re ⟨ψ|O|ψ_P⟩, where ψ_P is the state with P inserted beside
    it. That is −⟨X ⊗ O⟩ if an ancilla in |+⟩ controls the P. A global phase φ contributes 2⟨O⟩.
    """

    def __init__(
        self,
        estimator: WeylEstimator,
        pub: EstimatorPub,
        parameters: Sequence[Parameter] | None,
        seed: tuple[int, int],
    ) -> None:
        _check_noiseless(estimator)
        unitary = pub.circuit.remove_final_measurements(inplace=False)
        self._approximations = _check_unitary(unitary)
        values, circuit = the_one_row(pub, seed[1]), _as_rotations(unitary)
        self._estimator, self._seed, self._precision = estimator, seed, pub.precision
        self._asked = asked_parameters(pub, parameters, seed[1])
        self._observable = pub.observables.sparse_observables_array().item()
        binding = dict(zip(pub.circuit.parameters, values.tolist(), strict=True))
        self._bound = circuit.assign_parameters(binding, strict=False)
        self._places = [k for k, gate in enumerate(circuit.data) if gate.is_parameterized()]
        angles = [*(circuit.data[k].params[0] for k in self._places), circuit.global_phase]
        slots = [angle if isinstance(angle, ParameterExpression) else 0.0 for angle in angles]
        distinct = list(dict.fromkeys(self._asked))
        jacobian = AngleMap(slots, pub.circuit.parameters).jacobian(values, distinct)
        slopes = np.zeros((len(slots), len(distinct)))
        np.add.at(slopes, (jacobian.slots, jacobian.parameters), jacobian.slopes)
        factors = np.array([-1.0] * len(self._places) + [2.0])
        self._weights = factors[:, None] * slopes[:, [distinct.index(p) for p in self._asked]]

    def result(self, signals: Signals) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """Return the derivatives and the metadata."""
        signals.warnings += self._approximations
        options, compiler = self._estimator._options, self._estimator._compiler
        precision = self._precision / np.abs(self._weights).sum(axis=0).max(initial=1)
        streams = np.random.SeedSequence(self._seed[0], spawn_key=self._seed[1:])
        entropy = int(streams.generate_state(1)[0])
        parts = [Estimate(*np.zeros((2, len(self._asked))))]
        for number in np.flatnonzero(self._weights.any(axis=1)).tolist():
            pub = coerce_pub(self._test(number), precision)
            result = PubRun(pub, compiler, None, options, (entropy, number)).result(signals)
            weights, about = self._weights[number], result.metadata
            value, std = weights * result.data.evs, np.abs(weights) * result.data.stds
            parts.append(Estimate(value, std, about["guarantee"], about["samples"]))
        found, request = add_estimates(parts), options.request(self._precision)
        metadata = gradient_metadata(self._asked, found, "hadamard-test", request, signals)
        return found.value, metadata

    def _test(self, number: int) -> tuple[QuantumCircuit, SparseObservable]:
        """Return the circuit and the observable for one rotation, or after those for the phase."""
        if number == len(self._places):
            return self._bound, self._observable
        circuit, place = self._bound.copy_empty_like(), self._places[number]
        circuit.add_bits([ancilla := Qubit()])
        circuit.h(ancilla)
        for k, gate in enumerate(self._bound.data):
            circuit._append(gate)
            for qubit in gate.qubits if k == place else ():
                getattr(circuit, f"c{gate.name[1]}")(ancilla, qubit)
        return circuit, SparseObservable("X").tensor(self._observable)


def _check_noiseless(estimator: WeylEstimator) -> None:
    parts = parts_of(estimator.backend.noise_model)
    misreads = estimator._options.readout and parts.readout
    if parts.gates or parts.layers or parts.relaxation or parts.preparation or misreads:
        raise WeylError(_REMEDY.format("the estimator has noise"))


def _check_unitary(circuit: QuantumCircuit) -> list[str]:
    """Refuse a circuit that mixes the state, and return the warnings about approximate gates."""
    walk = Walk(keep_whole=lambda gate: False)
    for placed in walk.over(circuit):
        if isinstance(placed, IfElse):
            raise WeylError(_REMEDY.format("the circuit has a condition on a classical bit"))
        try:
            if not isinstance(operation := placed.instruction.operation, Clifford):
                operation.inverse()
        except CircuitError as error:
            raise WeylError(_REMEDY.format(f"the circuit holds {placed.name!r}")) from error
    return walk.approximations.warnings


def _as_rotations(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a unitary circuit with its parameters in Pauli rotations and the global phase."""
    try:
        circuit = TranslateParameterizedGates([*_ROTATIONS, *_FIXED])(circuit)
    # Qiskit's pass raises AttributeError at an operation that is no Instruction.
    except (AttributeError, QiskitError) as error:
        raise WeylError(_NO_ROTATION.format(f"one of the gates ({error})")) from error
    if others := {gate.name for gate in circuit.data if gate.is_parameterized()} - {*_ROTATIONS}:
        raise WeylError(_NO_ROTATION.format(sorted(others)))
    return circuit
