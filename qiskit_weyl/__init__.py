"""Learn a quantum device's noise and predict its output, in the Weyl basis.

The names listed here and in :mod:`qiskit_weyl.qudit` are the public interface. Every other
module is internal and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qiskit_weyl import _moved

if TYPE_CHECKING:
    from qiskit_weyl.circuits.evolution import LindbladEvolution as LindbladEvolution
    from qiskit_weyl.circuits.maxcut import maxcut_ansatz as maxcut_ansatz
    from qiskit_weyl.circuits.maxcut import maxcut_hamiltonian as maxcut_hamiltonian
    from qiskit_weyl.exceptions import SimulationCostError as SimulationCostError
    from qiskit_weyl.exceptions import WeylError as WeylError
    from qiskit_weyl.exceptions import WeylWarning as WeylWarning
    from qiskit_weyl.learning.analysis import WeylRBAnalysis as WeylRBAnalysis
    from qiskit_weyl.learning.experiment import WeylRBExperiment as WeylRBExperiment
    from qiskit_weyl.learning.plan import LearningPlan as LearningPlan
    from qiskit_weyl.learning.plan import learn_noise as learn_noise
    from qiskit_weyl.noise.model import WeylNoiseModel as WeylNoiseModel
    from qiskit_weyl.provider.backend import WeylProvider as WeylProvider
    from qiskit_weyl.provider.backend import WeylSamplerBackend as WeylSamplerBackend
    from qiskit_weyl.provider.estimator import WeylEstimator as WeylEstimator
    from qiskit_weyl.provider.gradient import WeylEstimatorGradient as WeylEstimatorGradient
    from qiskit_weyl.simulability.bounds import negativity as negativity
    from qiskit_weyl.simulability.bounds import noise_threshold as noise_threshold
    from qiskit_weyl.validation import ValidationReport as ValidationReport
    from qiskit_weyl.validation import validate_model as validate_model

__version__ = "0.1.0"

# Names load on first use: the command line's help and a plain estimate must not wait for the
# experiment framework or for Aer.
_HOMES = {
    "ValidationReport": "validation",
    "validate_model": "validation",
    "LearningPlan": "learning.plan",
    "LindbladEvolution": "circuits.evolution",
    "WeylRBAnalysis": "learning.analysis",
    "WeylRBExperiment": "learning.experiment",
    "learn_noise": "learning.plan",
    "SimulationCostError": "exceptions",
    "WeylError": "exceptions",
    "WeylEstimator": "provider.estimator",
    "WeylProvider": "provider.backend",
    "WeylSamplerBackend": "provider.backend",
    "WeylNoiseModel": "noise.model",
    "WeylWarning": "exceptions",
    "maxcut_ansatz": "circuits.maxcut",
    "maxcut_hamiltonian": "circuits.maxcut",
    "negativity": "simulability.bounds",
    "noise_threshold": "simulability.bounds",
    "WeylEstimatorGradient": "provider.gradient",
}

__all__ = list(_HOMES)
_moved.register_old_modules()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
