"""``qiskit-weyl learn``."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from qiskit_weyl import LearningPlan, WeylError, WeylNoiseModel
from qiskit_weyl.cli.devices import find_device
from qiskit_weyl.cli.output import Output, say, table, with_error
from qiskit_weyl.cli.readers.circuits import read_circuit

_LISTED_GATES = 20


def run(arguments: Namespace) -> Output:
    """Learn a simulated device's noise, and save the model."""
    if arguments.noise is None and arguments.backend is None:
        raise WeylError("Name the device to learn: --backend NAME, or --noise with a model's file.")
    if not arguments.dry_run:
        _check_output(arguments)
    circuit, _ = read_circuit(arguments.circuit)
    device = find_device(arguments.noise, arguments.backend)
    fitted = device.fit(circuit)
    plan = LearningPlan(
        device.simulator,
        fitted.circuit,
        arguments.shots,
        arguments.seed,
        locality=arguments.locality,
        twirled=arguments.twirled,
    )
    data = {**fitted.facts, "circuits": plan.num_circuits, "shots": plan.total_shots}
    cost = f"{plan.num_circuits:,} circuits, {plan.total_shots:,} shots in all"
    if arguments.dry_run:
        return Output(data, cost)
    say(f"Running on the simulated device: {cost}.")
    model = plan.analyze(plan.run())
    model.save(arguments.output)
    gates = [
        gate_error(model, name, qubits)
        for name, qubits in model.gates
        if qubits and model.channel(name, qubits).provenance.get("source") != "virtual"
    ]
    gates.sort(key=lambda gate: -gate["infidelity"])
    text = f"{_listing(gates)}\nSaved the model as {arguments.output}."
    return Output({**data, "output": arguments.output, "gates": gates}, text)


def _check_output(arguments: Namespace) -> None:
    """Refuse before the shots are spent what would fail, or do harm, afterwards."""
    output = Path(arguments.output)
    if os.path.isdir(output):
        raise WeylError(f"Cannot write {output}: it is a folder. Name a file.")
    if not (os.path.isdir(output.parent) and os.access(output.parent, os.W_OK)):
        raise WeylError(f"Cannot write {output}: its folder is missing or read-only.")
    for source in (arguments.circuit, arguments.noise or ""):
        if os.path.exists(output) and os.path.exists(source) and output.samefile(source):
            raise WeylError(f"The model would overwrite the input {source}. Name another file.")


def gate_error(model: WeylNoiseModel, name: str, qubits: tuple[int, ...]) -> dict[str, Any]:
    """Return a gate's process infidelity and its standard error, as JSON data."""
    channel: Any = model.channel(name, qubits)
    std = channel.error_probabilities()["I" * len(qubits)].std_dev
    return {"gate": name, "qubits": list(qubits), "infidelity": channel.infidelity, "std": std}


def _listing(gates: list[dict[str, Any]]) -> str:
    rows = [["gate", "qubits", "process infidelity"]]
    for gate in gates[:_LISTED_GATES]:
        qubits = ", ".join(map(str, gate["qubits"]))
        rows.append([gate["gate"], qubits, with_error(gate["infidelity"], gate["std"])])
    more = len(gates) - _LISTED_GATES
    return table(rows) + (f"\nand {more} better gates" if more > 0 else "")
