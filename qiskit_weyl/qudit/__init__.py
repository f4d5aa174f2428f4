"""Qudits of any dimension: circuits, expectation values in any product basis, and benchmarking."""

from qiskit_weyl.qudit.benchmarking.channels import LearnedChannel, learn_channel
from qiskit_weyl.qudit.benchmarking.decays import Decay, benchmark, transfer_element
from qiskit_weyl.qudit.benchmarking.device import SimulatedDevice
from qiskit_weyl.qudit.benchmarking.sequences import Schedule
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.instructions import QuditEvolution, QuditInstruction
from qiskit_weyl.qudit.simulation.estimation import QuditEstimate, estimate
from qiskit_weyl.qudit.simulation.report import QuditNegativityReport, negativity

__all__ = [
    "Decay",
    "LearnedChannel",
    "QuditCircuit",
    "QuditEstimate",
    "QuditEvolution",
    "QuditInstruction",
    "QuditNegativityReport",
    "Schedule",
    "SimulatedDevice",
    "benchmark",
    "estimate",
    "learn_channel",
    "negativity",
    "transfer_element",
]
