"""Write the files of test_stored_run.py for a new version of the receipt or of raw data.

Run ``python -m tests.hardware.write_stored_run NAME``. A folder that exists is never written again:
it stands for what users have on their disks and on the service.
"""

import gzip
import json
import sys
from itertools import product
from pathlib import Path

from qiskit.circuit.library import RXGate, RZZGate
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from qiskit_experiments.framework import ExperimentEncoder

from qiskit_weyl import LearningPlan
from tests.hardware.plans import chain, manila
from tests.hardware.server import Server

DATA = Path(__file__).parent / "data"


def read_elements(model):
    """Return each gate's transfer matrix: every entry with its standard error."""
    found = {}
    for name, qubits in model.gates:
        labels = list(map("".join, product("IXYZ", repeat=len(qubits))))
        for pair in product(labels[1:], labels):
            entry = model.channel(name, qubits).element(*pair)
            found[" ".join([name, *map(str, qubits), *pair])] = entry.n, entry.s
    return found


def lopsided_noise():
    """Return noise that differs between the qubits, so that a misread order shows."""
    noise = NoiseModel()
    damping = amplitude_damping_error(0.04).expand(depolarizing_error(0.01, 1))
    noise.add_quantum_error(coherent_unitary_error(RZZGate(0.15)).compose(damping), "cx", (0, 1))
    noise.add_quantum_error(coherent_unitary_error(RXGate(0.05)), "sx", (1,))
    noise.add_readout_error(ReadoutError([[0.99, 0.01], [0.08, 0.92]]), (0,))
    return noise


def main(name):
    (folder := DATA / name).mkdir(parents=True)
    server = Server(manila(), lopsided_noise())
    run = LearningPlan(server.device, chain(), 12_000, 1, lengths=[2, 8]).submit(
        folder / "run.json"
    )
    model = run.result()
    elements = {key: [round(x, 6) for x in pair] for key, pair in read_elements(model).items()}
    readout = [model.readout_error(qubit).round(6).tolist() for qubit in (0, 1)]
    files = {
        "results": {job_id: record.result for job_id, record in server.records.items()},
        "raw": run.data(),
        "values": {"elements": elements, "readout": readout, "provenance": model.provenance},
    }
    for stem, value in files.items():
        text = json.dumps(value, cls=ExperimentEncoder)
        (folder / f"{stem}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
