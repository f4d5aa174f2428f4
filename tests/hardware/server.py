"""A stand-in for IBM's service, in this process, behind the runtime's own backend and job classes.

Jobs pass through the runtime's real encoder and decoder. Aer runs them, with the noise of a fake
backend, when their result is first asked for. Attributes inject faults.
"""

import json
import threading
from dataclasses import dataclass

import numpy as np
import pytest

pytest.importorskip("ibm_quantum_schemas", reason="The server speaks as a recent runtime does.")

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel, QuantumProgramResultModel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import IBMBackend, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import quantum_program_from_2_0
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

SECRET = "crn:v1:not-to-be-stored"


@dataclass
class Record:
    payload: str
    options: dict
    status: str = "Completed"
    result: str | None = None

    def program(self):
        """Return the program and its options, as the service would read them."""
        return quantum_program_from_2_0(ParamsModel.model_validate_json(self.payload))

    def circuits(self):
        """Return the bound circuits of each item."""
        return [
            [
                item.circuit.assign_parameters(row)
                for row in item.circuit_arguments.reshape(item.size(), -1)
            ]
            for item in self.program()[0].items
        ]


class Server:
    """Both the service and its client.

    Attributes:
        records: The jobs by their ids, in the order of submission.
        status: The status that new jobs get.
        faults: For "submit", "poll" and "download", what the next requests raise. None is no fault.
        requests: The name of every request so far.
    """

    is_local = False

    def __init__(self, fake, noise=None, target=None):
        self.records, self.status, self.requests = {}, "Completed", []
        self.faults = {"submit": [], "poll": [], "download": []}
        self._fake, self._noise, self._lock = fake, noise, threading.Lock()
        self.device = IBMBackend(fake.configuration(), self, self, instance=SECRET)
        self.device._properties, self.device._target = fake.properties(), target or fake.target

    @property
    def noise(self):
        if self._noise is None:
            self._noise = NoiseModel.from_backend(self._fake)
        return self._noise

    def backend(self, name, **options):
        assert name == self.device.name
        return self.device

    def job(self, job_id):
        tags = self.records[job_id].options["job_tags"]
        return RuntimeJobV2(self.device, self, job_id, "executor", self, tags=tags)

    def jobs(self, job_tags=(), limit=None):
        return [job for job in map(self.job, self.records) if set(job_tags) <= set(job.tags or ())]

    def finish(self):
        for record in self.records.values():
            record.status = "Completed" if record.status == "Queued" else record.status

    def _request(self, name):
        with self._lock:
            self.requests.append(name)
            if self.faults[name] and (fault := self.faults[name].pop(0)):
                raise fault

    def _run(self, program_id, inputs, options, **others):
        self._request("submit")
        payload, job_id = json.dumps(inputs, cls=RuntimeEncoder), f"job{len(self.records):017}"
        assert len(payload) < 50e6
        self.records[job_id] = Record(payload, options, self.status)
        return self.job(job_id)

    def job_get(self, job_id, **options):
        self._request("poll")
        status = self.records[job_id].status
        return {"state": {"status": status, "reason": "a fault" if status == "Failed" else None}}

    def job_cancel(self, job_id):
        self.records[job_id].status = "Cancelled"

    def job_results(self, job_id):
        self._request("download")
        if (record := self.records[job_id]).status != "Completed":
            return "a fault"
        record.result = record.result or self._execute(record, seed=int(job_id[3:]))
        return record.result

    def _execute(self, record, seed):
        simulator = AerSimulator(method="density_matrix", noise_model=self.noise)
        program, data = record.program()[0], []
        for index, (item, circuits) in enumerate(
            zip(program.items, record.circuits(), strict=True)
        ):
            assert not any(is_isa_circuit(circuit, self.device.target) for circuit in circuits)
            options = {"shots": program.shots, "seed_simulator": 10**6 * (1000 * seed + index)}
            result = simulator.run(circuits, memory=True, **options).result()
            shots = np.array([[int(s, 16) for s in each.data.memory] for each in result.results])
            bits = shots.reshape(*item.shape, -1, 1) >> np.arange(item.circuit.num_clbits) & 1
            tensors = {
                register.name: CompressedTensorModel.from_numpy(
                    bits[..., [item.circuit.find_bit(bit).index for bit in register]].astype(bool)
                )
                for register in item.circuit.cregs
            }
            data.append({"results": tensors, "metadata": {}})
        sent = ParamsModel.model_validate_json(record.payload).quantum_program
        return QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=sent.passthrough_data,
            semantic_role=sent.semantic_role,
        ).model_dump_json()


def outage(count=1):
    return [RequestsApiError("Temporary failure in name resolution") for _ in range(count)]
