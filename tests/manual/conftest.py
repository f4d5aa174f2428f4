"""The manual's examples get the in-process server in place of IBM's service."""

from functools import cache

import pytest
import qiskit_ibm_runtime

from tests.hardware.plans import small_server


def stand_in():
    """Return a server whose one small device answers to any name, such as ``ibm_fez``."""
    server = small_server()
    server.backend = lambda name, **options: server.device
    return server


def refuse_login(*args, **options):
    pytest.fail("Import QiskitRuntimeService from qiskit_ibm_runtime, which has the stand-in.")


@pytest.fixture(autouse=True)
def no_real_service(monkeypatch):
    # The runtime's own modules hold the real class too, and log in if they are given no backend.
    monkeypatch.setattr(qiskit_ibm_runtime.QiskitRuntimeService, "__init__", refuse_login)
    # Every login of a page finds the same jobs, as a later process would.
    server = cache(stand_in)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda *_, **__: server())
