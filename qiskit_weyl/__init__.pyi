# The public names. Type checkers read this file, and __init__.py loads each name on first use.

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
from qiskit_weyl.learning.run import LearningRun as LearningRun
from qiskit_weyl.noise.channels import Channel as Channel
from qiskit_weyl.noise.channels import SparsePauliChannel as SparsePauliChannel
from qiskit_weyl.noise.model import WeylNoiseModel as WeylNoiseModel
from qiskit_weyl.noise.parts import Layer as Layer
from qiskit_weyl.provider.backend import WeylProvider as WeylProvider
from qiskit_weyl.provider.backend import WeylSamplerBackend as WeylSamplerBackend
from qiskit_weyl.provider.budget import ErrorBudget as ErrorBudget
from qiskit_weyl.provider.budget import error_budget as error_budget
from qiskit_weyl.provider.convergence import plot_convergence as plot_convergence
from qiskit_weyl.provider.estimator import WeylEstimator as WeylEstimator
from qiskit_weyl.provider.gradient import WeylEstimatorGradient as WeylEstimatorGradient
from qiskit_weyl.provider.job import WeylJob as WeylJob
from qiskit_weyl.simulability.bounds import negativity as negativity
from qiskit_weyl.simulability.bounds import noise_threshold as noise_threshold
from qiskit_weyl.simulability.report import GateCost as GateCost
from qiskit_weyl.simulability.report import NegativityReport as NegativityReport
from qiskit_weyl.validation import ValidationReport as ValidationReport
from qiskit_weyl.validation import validate_model as validate_model

__version__: str
