"""Running a job's circuits, and writing their results as Qiskit expects them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.result.models import ExperimentResult, ExperimentResultData

from qiskit_weyl.circuits.flat import FlatCircuit, FlatLowering
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.model import WeylNoiseModel
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.simulation.counts.sampling import Shots


def run_circuits(
    circuits: Sequence[QuantumCircuit | FlatCircuit],
    model: WeylNoiseModel,
    signals: Signals,
    *,
    shots: int,
    seed: int,
    memory: bool,
) -> list[ExperimentResult]:
    """Sample each circuit, with a random stream of its own."""
    lowering = FlatLowering(model)
    results = []
    for index, given in enumerate(circuits):
        circuit = given.new if isinstance(given, FlatCircuit) else given
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
        methods = set()
        sampler = Shots(shots, rng, signals.stop, signals.warnings)
        try:
            if isinstance(given, FlatCircuit):
                parts = sampler.sample_numbered(*lowering.numbered(given))
            else:
                parts = sampler.sample(lowering.operations(circuit))
            for method, clbits, values in parts:
                bits[:, clbits] = values
                methods.add(method)
        except WeylError as error:
            raise type(error)(f"Circuit {index} ({circuit.name}): {error}") from error
        results.append(
            ExperimentResult(
                shots=shots,
                success=True,
                data=ExperimentResultData(**_outcomes(bits, memory)),
                status="DONE",
                seed=seed,
                header=_header(circuit),
                metadata={"methods": sorted(methods)},
            )
        )
    signals.warnings += lowering.warnings()
    return results


def _outcomes(bits: NDArray[np.bool_], memory: bool) -> dict[str, Any]:
    """Return counts and memory, with outcomes as hexadecimal numbers."""
    if not bits.shape[1]:
        return {}
    packed = np.packbits(bits, axis=1, bitorder="little")
    size = packed.shape[1]
    rows = packed.view(f"<u{size}" if size in (1, 2, 4, 8) else f"V{size}").ravel()
    distinct, which, counts = np.unique(rows, return_inverse=True, return_counts=True)
    keys = [
        hex(row if isinstance(row, int) else int.from_bytes(row, "little"))
        for row in distinct.tolist()
    ]
    data: dict[str, Any] = {"counts": dict(zip(keys, counts.tolist(), strict=True))}
    if memory:
        data["memory"] = np.array(keys, dtype=object)[which].tolist()
    return data


def _header(circuit: QuantumCircuit) -> dict[str, Any]:
    header = {
        "name": circuit.name,
        "n_qubits": circuit.num_qubits,
        "memory_slots": circuit.num_clbits,
        "qreg_sizes": [[register.name, register.size] for register in circuit.qregs],
        "global_phase": float(circuit.global_phase),
        "metadata": circuit.metadata,
    }
    # Qiskit cuts a result by these sizes alone, and would lose bits that are in no register.
    if [clbit for register in circuit.cregs for clbit in register] == list(circuit.clbits):
        header["creg_sizes"] = [[register.name, register.size] for register in circuit.cregs]
    return header
