"""Qudits of any dimension: circuits, expectation values in any product basis, and benchmarking."""

from qiskit_weyl.qudit.benchmarking import Decay, benchmark, transfer_element
from qiskit_weyl.qudit.channels import LearnedChannel, learn_channel
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.device import SimulatedDevice
from qiskit_weyl.qudit.estimation import QuditEstimate, estimate
from qiskit_weyl.qudit.report import QuditNegativityReport, negativity
from qiskit_weyl.qudit.sequences import Schedule

__all__ = [
    "Decay",
    "LearnedChannel",
    "QuditCircuit",
    "QuditEstimate",
    "QuditNegativityReport",
    "Schedule",
    "SimulatedDevice",
    "benchmark",
    "estimate",
    "learn_channel",
    "negativity",
    "transfer_element",
]
