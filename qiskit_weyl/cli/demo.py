"""``qiskit-weyl demo``: learn a device's noise, then predict the device."""

import time
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import rustworkx
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp, process_fidelity
from qiskit_aer import AerSimulator
from scipy.optimize import minimize

from qiskit_weyl import (
    WeylEstimator,
    WeylNoiseModel,
    WeylSamplerBackend,
    learn_noise,
    maxcut_ansatz,
    maxcut_hamiltonian,
)
from qiskit_weyl._summary import duration, table, with_error
from qiskit_weyl.cli.demo_device import GateErrors, aer_energy, aer_model, draw_errors
from qiskit_weyl.cli.output import Output, say
from qiskit_weyl.cli.saving import gate_error
from qiskit_weyl.noise.parts import describe

_SMALL, _WIDE, _DEPTH = 6, 100, 3
_SHOTS, _LENGTHS, _PRECISION = 500_000, [16], 0.1


@dataclass(frozen=True)
class _MaxCut:
    """MaxCut on a line, and the device that runs its ansatz."""

    ansatz: QuantumCircuit
    hamiltonian: SparsePauliOp
    errors: GateErrors

    @classmethod
    def on(cls, num_qubits: int, rng: np.random.Generator) -> "_MaxCut":
        graph = rustworkx.generators.path_graph(num_qubits)
        ansatz = maxcut_ansatz(graph, _DEPTH, entanglement="brickwork")
        return cls(ansatz, maxcut_hamiltonian(graph), draw_errors(num_qubits, rng))

    def learn(self, device: BackendV2, rng: np.random.Generator) -> WeylNoiseModel:
        return learn_noise(device, self.ansatz, _SHOTS, rng, lengths=_LENGTHS)

    def energy(self, estimator: WeylEstimator, angles: NDArray[np.float64]) -> Any:
        return estimator.run([(self.ansatz, self.hamiltonian, angles)]).result()[0]

    def guess(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Return angles scattered about those that prepare the best cut, 0101..."""
        angles = rng.normal(0, 0.3, (_DEPTH, self.ansatz.num_qubits))
        angles[-1, 1::2] += np.pi
        return angles.ravel()


def run(arguments: Namespace) -> Output:
    """Run the whole loop, at a size that a density matrix can check and at one that it cannot."""
    rng = np.random.default_rng(arguments.seed)
    small, wide = _small(rng), _wide(rng)
    rows = [["qubits", "gate", "learned infidelity", "true"]]
    energies = [["qubits", "without noise", "predicted", "device (Aer)", "method", "time"]]
    for part in (small, wide):
        for gate in part["gates"]:
            name = describe(gate["gate"], gate["qubits"])
            learned = with_error(gate["infidelity"], gate["std"])
            rows.append([str(part["qubits"]), name, learned, f"{gate['true']:.5f}"])
        value = with_error(part["value"], part["std"])
        noiseless, device = f"{part['noiseless']:.3f}", f"{part['device']:.3f}"
        seconds = duration(part["seconds"])
        energies.append([str(part["qubits"]), noiseless, value, device, part["method"], seconds])
    text = (
        f"\nSome of the gates, learned from {_SHOTS:,} shots on each device\n{table(rows)}\n\n"
        f"MaxCut energy, predicted from the learned noise alone\n{table(energies)}\n\n"
        "The error bar holds the uncertainty of the learned noise, and the sampler's error."
    )
    return Output({"small": small, "wide": wide}, text)


def _small(rng: np.random.Generator) -> dict[str, Any]:
    problem = _MaxCut.on(_SMALL, rng)
    say(f"[1/4] Learning the noise of a {_SMALL}-qubit device, simulated by Aer.")
    model = problem.learn(AerSimulator(noise_model=aer_model(problem.errors)), rng)
    say("[2/4] Running a MaxCut VQE on the learned model.")
    estimator = WeylEstimator(backend := WeylSamplerBackend(model))
    best = minimize(
        lambda angles: float(problem.energy(estimator, angles).data.evs),
        problem.guess(rng),
        method="L-BFGS-B",
        options={"maxiter": 15},
    )
    return _compare(problem, model, WeylEstimator(backend, model_error=True), best.x)


def _wide(rng: np.random.Generator) -> dict[str, Any]:
    problem = _MaxCut.on(_WIDE, rng)
    say(f"[3/4] Learning the noise of a {_WIDE}-qubit device, simulated by Stim.")
    model = problem.learn(WeylSamplerBackend(aer_model(problem.errors)), rng)
    say(f"[4/4] Sampling the energy of a {_WIDE}-qubit ansatz of depth {_DEPTH}.")
    backend, angles = WeylSamplerBackend(model), problem.guess(rng)
    # A first, tiny run keeps the compilation of the kernels out of the time that is shown.
    problem.energy(WeylEstimator(backend, samples=1000, model_error=True), angles)
    estimator = WeylEstimator(
        backend, method="sample", default_precision=_PRECISION, seed=rng, model_error=True
    )
    return _compare(problem, model, estimator, angles)


def _compare(
    problem: _MaxCut, model: WeylNoiseModel, estimator: WeylEstimator, angles: NDArray[np.float64]
) -> dict[str, Any]:
    """Return the learned gate errors and the predicted energy beside the true ones."""
    start = time.perf_counter()
    result = problem.energy(estimator, angles)
    seconds = time.perf_counter() - start
    bound, width = problem.ansatz.assign_parameters(angles), problem.ansatz.num_qubits
    shown = [("ry", (0,)), ("cx", (0, 1)), ("cx", (width - 2, width - 1))]
    true = {gate: 1 - process_fidelity(problem.errors[gate].to_quantumchannel()) for gate in shown}
    return {
        "qubits": width,
        "gates": [{**gate_error(model, *gate), "true": true[gate]} for gate in shown],
        "noiseless": float(problem.energy(WeylEstimator(), angles).data.evs),
        "value": float(result.data.evs),
        "std": float(result.data.stds),
        "model_std": float(result.data.model_stds),
        "device": aer_energy(problem.errors, bound, problem.hamiltonian),
        "method": result.metadata["method"],
        "seconds": seconds,
    }
