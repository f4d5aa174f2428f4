"""The files that ``learn`` writes. What would fail, or do harm, is refused before any shot."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from qiskit_weyl import WeylError, WeylNoiseModel
from qiskit_weyl._summary import table, with_error
from qiskit_weyl.cli.output import Output
from qiskit_weyl.learning.hardware.manifest import check_receipt_is_new, read_receipt

_LISTED_GATES = 20


def check_output(arguments: Namespace) -> None:
    """Refuse a path for the model that cannot be written, or that holds an input or a receipt."""
    output = arguments.output
    check_writable(output)
    for source in (arguments.circuit, arguments.noise):
        if source and os.path.exists(source) and _same_file(output, source):
            raise WeylError(f"The model would overwrite the input {source}. Name another file.")
    if (arguments.receipt and _same_file(output, arguments.receipt)) or _is_receipt(output):
        raise WeylError(f"The model would overwrite the receipt {output}. Name another file.")


def check_receipt(arguments: Namespace) -> None:
    """Refuse a path for a new receipt that cannot be written, or that is taken."""
    check_writable(arguments.receipt)
    try:
        check_receipt_is_new(arguments.receipt)
    except WeylError:
        raise WeylError(
            f"{arguments.receipt} exists, and may be the receipt of an earlier run. Nothing was "
            "submitted. Take that run up with --resume, or name another file with --receipt."
        ) from None


def check_writable(path: str) -> None:
    """Refuse a path at which no file can be written."""
    if os.path.isdir(path or "."):
        raise WeylError(f"Cannot write {path}: it is a folder. Name a file.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise WeylError(f"Cannot write {path}: it is not a regular file.")
    folder = os.path.dirname(os.path.realpath(path))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise WeylError(f"Cannot write {path}: its folder is missing or read-only.")


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return Path(first).samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _is_receipt(path: str) -> bool:
    try:
        return any(read_receipt(path)[1])
    except WeylError:
        return False


def save_model(model: WeylNoiseModel, path: str, facts: dict[str, Any]) -> Output:
    """Save a model, and list its gates from the worst to the best."""
    model.save(path)
    gates = [
        gate_error(model, name, qubits)
        for name, qubits in model.gates
        if qubits and model.channel(name, qubits).provenance.get("source") != "virtual"
    ]
    gates.sort(key=lambda gate: -gate["infidelity"])
    text = f"{_listing(gates)}\nSaved the model as {path}."
    return Output({**facts, "output": path, "gates": gates}, text)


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
