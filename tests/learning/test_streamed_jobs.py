"""Circuits that are written and submitted job by job."""

import gc
import weakref

from qiskit import QuantumCircuit

from qiskit_weyl.learning.hardware import jobs, writer
from qiskit_weyl.learning.hardware.waiting import Submission


def write(length):
    circuit = QuantumCircuit(1)
    circuit.x([0] * length)
    return circuit


def test_lazy_circuits_read_as_a_list():
    lazy, expected = writer.LazyCircuits(write, [3, 1, 2]), [write(3), write(1), write(2)]
    assert len(lazy) == 3
    assert list(lazy) == list(lazy) == expected
    assert (lazy[-1], lazy[1:]) == (expected[-1], expected[1:])


def test_the_circuits_of_earlier_jobs_are_freed(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_INSTRUCTIONS", 20)
    monkeypatch.setattr(writer, "_BETWEEN_COLLECTIONS", 20)
    written, alive = [], []

    def tracked(length):
        written.append(weakref.ref(circuit := write(length)))
        return circuit

    def send(batch):
        assert len(batch) == 2
        alive.append(sum(reference() is not None for reference in written))

    gc.disable()
    try:
        batches = jobs.stream_jobs(writer.LazyCircuits(tracked, [10] * 16), 1, None)
        assert len(jobs.submit_batches(Submission(""), None, send, batches)) == 8
    finally:
        gc.enable()
    # A job, the one before it, and the three circuits between two collections.
    assert max(alive) <= 7
