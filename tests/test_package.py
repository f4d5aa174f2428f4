"""The top-level names: they load on first use, and cover the objects that users get back."""

import subprocess
import sys

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

import qiskit_weyl as weyl
from qiskit_weyl import qudit


def test_the_types_of_returned_objects_can_be_imported():
    circuit = QuantumCircuit(2)
    circuit.ry(0.3, 0)
    noise = PauliLindbladMap.from_list([("XZ", 0.01)])
    model = weyl.WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (0, 1))])
    report, job = weyl.negativity(circuit, "IZ"), weyl.WeylEstimator().run([(circuit, "IZ")])
    job.result()
    gate, evolution = qudit.QuditCircuit(1).shift(0).lindblad().instructions
    assert isinstance(model.channel("cz", (0, 1)), weyl.Channel)
    assert isinstance(model.layers[0], weyl.Layer)
    assert isinstance(model.layers[0].channel, weyl.SparsePauliChannel)
    assert isinstance(report, weyl.NegativityReport)
    assert isinstance(report.costliest[0], weyl.GateCost)
    assert isinstance(job, weyl.WeylJob)
    assert isinstance(gate, qudit.QuditInstruction)
    assert isinstance(evolution, qudit.QuditEvolution)


def test_every_listed_name_loads_and_no_other():
    assert [getattr(weyl, name).__name__ for name in weyl.__all__] == weyl.__all__
    assert set(dir(weyl)) == {*weyl.__all__, "__version__"}
    with pytest.raises(AttributeError, match="NoiseParts"):
        _ = weyl.NoiseParts


def test_a_name_loads_only_what_it_needs():
    script = """
import sys, qiskit_weyl
assert "numpy" not in sys.modules
from qiskit_weyl import Channel, Layer, SparsePauliChannel, WeylNoiseModel
assert sys.modules.keys().isdisjoint({"numba", "qiskit_aer", "qiskit_experiments", "matplotlib"})
"""
    subprocess.run([sys.executable, "-c", script], check=True)
