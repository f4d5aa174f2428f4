"""The ``compile`` command: it runs a small case of every kind, which puts all kernels on disk."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import qudit
from qiskit_weyl._summary import duration
from qiskit_weyl.circuits.evolution import LindbladEvolution
from qiskit_weyl.circuits.pubs import coerce_pub
from qiskit_weyl.cli.output import Output, say
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.model import WeylNoiseModel, model_from_parts
from qiskit_weyl.noise.parts import NoiseParts
from qiskit_weyl.provider import first_job
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.budget import error_budget
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.gradient.run import GradientRun
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.simulability.bounds import negativity
from qiskit_weyl.simulation.runtime.cache import writable_folder


def run(arguments: Namespace) -> Output:
    """Compile every kernel that is not on disk yet."""
    if (folder := writable_folder()) is None:
        raise WeylError("No folder for the kernels can be written. Set NUMBA_CACHE_DIR to one.")
    started = time.monotonic()
    first_job.claim()  # Or the first case would run without kernels.
    with warnings.catch_warnings():
        # The cases are too crude to converge, and their values are not used.
        warnings.simplefilter("ignore", WeylWarning)
        for name, cases in {
            "exact values": _exact,
            "propagation": _propagation,
            "sampling": _sampling,
            "the model's error and negativity": _analysis,
            "continuous time and qudits": _other_systems,
        }.items():
            say(f"compiling for {name}")
            cases()
    seconds = time.monotonic() - started
    text = f"All kernels are compiled, after {duration(seconds)}. They are kept under {folder}."
    return Output({"folder": str(folder), "seconds": seconds}, text)


def _model() -> WeylNoiseModel:
    damping = np.diag([1, 0.99, 0.98, 0.99])
    damping[2, 0] = 0.02
    gates: dict = {
        ("rx", None): Channel(damping),
        ("cx", None): Channel(np.diag([1] + [0.99] * 15)),
    }
    fit = JointCovariance((Term("rx", (0,), "rotation", "X"),), np.array([[1e6]]))
    return model_from_parts(NoiseParts(gates=gates, covariances=(fit,)))


def _case(width: int, depth: int) -> tuple[QuantumCircuit, SparsePauliOp, list[float]]:
    """Return a pub whose gates soon reach every qubit."""
    circuit, angle = QuantumCircuit(width), Parameter("angle")
    for layer in range(depth):
        circuit.rx(angle, range(width))
        circuit.ry(0.7, range(width))
        circuit.rz(np.pi / 2, 0)
        for qubit in range(width):
            circuit.cx(qubit, (qubit + 1 + layer % 3) % width)
    terms = [("Z", [0], 1), ("XY", [1, width - 1], 1)]
    return circuit, SparsePauliOp.from_sparse_list(terms, width), [0.4]


def _value_and_gradient(pub: tuple, model: WeylNoiseModel | None, **options: Any) -> None:
    estimator = WeylEstimator(WeylSamplerBackend(model), **options)
    estimator.run([pub]).result()
    # The public gradient would need an extra that may be installed only later.
    GradientRun(estimator, coerce_pub(pub, 0.1), None, (0, 0), {}).result(Signals())


def _exact() -> None:
    for width, model in ((4, _model()), (9, _model()), (16, None)):
        _value_and_gradient(_case(width, 4), model, method="exact")
    WeylEstimator(WeylSamplerBackend(_model())).run([(*_case(4, 2)[:2], np.ones((64, 1)))]).result()


def _propagation() -> None:
    _value_and_gradient(_case(8, 2), _model(), cutoff=1e-2)
    # Rotations and Pauli noise on many qubits, as of a layer, have a version of their own.
    circuit, observable, values = _case(8, 2)
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZX"), 0.3), range(4))
    _value_and_gradient((circuit, observable, values), _model(), cutoff=1e-2)
    # Only a large sum is split into shards.
    WeylEstimator(cutoff=5e-4).run([_case(12, 4)]).result()


def _sampling() -> None:
    estimator = WeylEstimator(WeylSamplerBackend(_model()), method="sample")
    estimator.run([_case(4, 1)], precision=0.1).result()


def _analysis() -> None:
    circuit, observable, values = pub = _case(4, 2)
    WeylEstimator(WeylSamplerBackend(_model()), model_error=True).run([pub]).result()
    error_budget(circuit, observable, _model(), values)
    negativity(circuit, observable, _model())


def _other_systems() -> None:
    circuit, observable, values = _case(6, 1)
    terms = [(pauli, [k, k + 1], 1) for k in range(5) for pauli in ("XX", "ZY")]
    evolution = LindbladEvolution(SparsePauliOp.from_sparse_list(terms, 6), None, 0.01)
    circuit.append(evolution, range(6))
    for method in ("exact", "sample"):
        WeylEstimator(method=method).run([(circuit, observable, values)], precision=0.5).result()
    qutrits = qudit.QuditCircuit(2, dim=3)
    for _ in range(3):
        qutrits.fourier(0).t(0).sum(0, 1).depolarize(0.01, [0, 1])
    qudit.estimate(qutrits, [(np.diag([1, 0, 0]), [0])], samples=1000)
