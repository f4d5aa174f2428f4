"""Small plans on the in-process server."""

from functools import cache

from qiskit import QuantumCircuit
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import LearningPlan
from tests.hardware.server import Server

manila = cache(FakeManilaV2)


def small_server():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    return Server(manila(), noise)


def chain(width=2):
    circuit = QuantumCircuit(5)
    circuit.sx(range(width))
    circuit.rz(0.3, range(width))
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def small_plan(server, **options):
    """Return a plan of two layers, each in a job of its own."""
    plan = LearningPlan(server.device, chain(), 1200, 1, lengths=[4], **options)
    for experiment in plan.experiments:
        experiment.set_experiment_options(max_circuits=len(experiment.circuits()))
    assert plan.num_jobs == 2
    return plan


def same_model(first, second):
    keys = [("cx", (0, 1)), ("sx", (0,)), ("sx", (1,))]
    return all((first.channel(*key).matrix == second.channel(*key).matrix).all() for key in keys)
