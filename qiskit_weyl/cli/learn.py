"""``qiskit-weyl learn``."""

import re
from argparse import Namespace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_weyl import LearningPlan, WeylError
from qiskit_weyl.cli.cost import Bill
from qiskit_weyl.cli.devices import find_device, snapshot_device
from qiskit_weyl.cli.learn_rules import names_hardware
from qiskit_weyl.cli.output import Output, say
from qiskit_weyl.cli.readers.circuits import read_circuit
from qiskit_weyl.cli.saving import check_output, check_receipt, check_writable, save_model
from qiskit_weyl.cli.snapshot import take_snapshot, with_snapshot

_OPTIONS = {"total_shots": "--shots", "qpu_seconds": "--qpu-seconds", "rep_delay": "--rep-delay"}


def run(arguments: Namespace) -> Output:
    """Learn a device's noise, and save the model."""
    if arguments.noise is None and arguments.backend is None and arguments.resume is None:
        raise WeylError("Name the device to learn: --backend NAME, or --noise with a model's file.")
    if not arguments.dry_run:
        check_output(arguments)
    if arguments.resume is not None:
        return _resume(arguments)
    circuit, _ = read_circuit(arguments.circuit)
    learn = _on_hardware if names_hardware(arguments.backend) else _on_simulator
    return learn(arguments, circuit)


def _on_simulator(arguments: Namespace, circuit: QuantumCircuit) -> Output:
    device = find_device(arguments.noise, arguments.backend)
    if device.fake is None and (arguments.qpu_seconds, arguments.rep_delay) != (None, None):
        raise WeylError(
            f"--qpu-seconds and --rep-delay need a device's timing, which {arguments.noise} does "
            "not give. Add --backend with a fake backend's name, or use --shots."
        )
    fitted = device.fit(circuit)
    plan = _plan(arguments, device.simulator, fitted.circuit)
    bill = Bill.of(plan)
    facts = {**fitted.facts, **bill.facts}
    if arguments.dry_run:
        return Output(facts, str(bill))
    say(f"Running on the simulated device: {bill}.")
    model = with_snapshot(plan.analyze(plan.run()), device.snapshot)
    return save_model(model, arguments.output, facts)


def _on_hardware(arguments: Namespace, circuit: QuantumCircuit) -> Output:
    # The runtime takes a second to import, which a model's file does not need.
    from qiskit_weyl.cli.ibm import service, submit

    if not arguments.dry_run:
        check_receipt(arguments)
    with service.without_secrets():
        name = arguments.backend.lower()
        backend = service.find_backend(service.connect(arguments.account), name, [circuit])
        # Transpiling for the snapshot, and not the device, is what `estimate` can repeat offline.
        device = snapshot_device(take_snapshot(backend))
        fitted = device.fit(circuit)
        if fitted.transpiled:
            say(
                f"The model keeps today's target of {name}, so 'estimate --noise' lays this "
                "circuit out in the same way without contacting IBM."
            )
        plan = _plan(arguments, backend, fitted.circuit)
        facts = {**fitted.facts, **Bill.of(plan).facts}
        return submit.start(arguments, plan, device.snapshot, facts)


def _resume(arguments: Namespace) -> Output:
    from qiskit_weyl.cli.ibm import service, submit

    if arguments.resubmit:
        check_writable(arguments.receipt)
    with service.without_secrets():
        return submit.resume(arguments)


def _plan(arguments: Namespace, backend: BackendV2, circuit: QuantumCircuit) -> LearningPlan:
    names = ("seed", "locality", "twirled", "qpu_seconds", "rep_delay")
    options: dict[str, Any] = {name: getattr(arguments, name) for name in names}
    options["total_shots"] = arguments.shots
    try:
        return LearningPlan(backend, circuit, **{k: v for k, v in options.items() if v is not None})
    except WeylError as error:
        message = re.sub("|".join(_OPTIONS), lambda name: _OPTIONS[name[0]], str(error))
        raise WeylError(message) from error
