"""``qiskit-weyl negativity``."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from qiskit_weyl import NegativityReport, negativity
from qiskit_weyl._summary import duration, table
from qiskit_weyl.cli.inputs import read_inputs
from qiskit_weyl.cli.output import Output, finite, shorten
from qiskit_weyl.noise.parts import describe


def run(arguments: Namespace) -> Output:
    """Report the cost of sampling each observable."""
    inputs = read_inputs(arguments, needs_values=False)
    target = arguments.epsilon, arguments.delta
    entries: list[dict[str, Any]] = []
    texts = []
    for name, observable in zip(arguments.observable, inputs.observables, strict=True):
        report = negativity(inputs.circuit, observable, inputs.device.simulator.noise_model)
        upper = report.log10_bound_upper
        entries.append(
            {
                "observable": name,
                "log10_gatewise": finite(report.log10_gatewise),
                "log10_bound": finite(report.log10_bound),
                "log10_bound_upper": None if upper is None else finite(upper),
                "log10_samples": finite(report.log10_samples(*target)),
                "seconds": finite(report.seconds(*target)),
                "costliest": [asdict(gate) for gate in report.costliest],
            }
        )
        texts.append(_text(name, report, *target))
    data = {"results": entries, "epsilon": arguments.epsilon, "delta": arguments.delta}
    return Output({**data, **inputs.facts}, "\n\n".join(texts))


def _text(name: str, report: NegativityReport, epsilon: float, delta: float) -> str:
    rows = [
        ["observable", shorten(name)],
        ["log10 M_B, gate by gate", f"{report.log10_gatewise:.3f}"],
        ["log10 M_B, after light cone and fusion", f"{report.log10_bound:.3f}"],
    ]
    if report.log10_bound_upper is not None:
        rows.append(["  with the weakest plausible noise", f"{report.log10_bound_upper:.3f}"])
    paths = f"paths for an error of {epsilon:g}, at {100 * (1 - delta):g}%"
    rows.append([paths, f"{report.samples(epsilon, delta):.3g}"])
    rows.append(["time for those on one core", duration(report.seconds(epsilon, delta))])
    for gate in report.costliest[:5]:
        where = describe(gate.name, gate.qubits)
        rows.append([f"log10 cost of gate {gate.position}, {where}", f"{gate.log10_cost:.3f}"])
    return table(rows)
