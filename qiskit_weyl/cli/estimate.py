"""``qiskit-weyl estimate``."""

import time
from argparse import Namespace

from qiskit_weyl import WeylEstimator
from qiskit_weyl._summary import table, with_error
from qiskit_weyl.circuits.variation.uncertainty import has_uncertainty
from qiskit_weyl.cli.inputs import read_inputs
from qiskit_weyl.cli.output import Output, finite, shorten
from qiskit_weyl.noise.model import parts_of

_OPTIONS = "method readout twirl samples cutoff max_bond threads max_seconds max_memory_mb seed"
_GUARANTEES = {
    "exact": "exact",
    "unbiased": "unbiased; the error bar is one standard error",
    "truncated": "truncated; the error bar is an estimate",
}


def run(arguments: Namespace) -> Output:
    """Estimate each observable."""
    inputs = read_inputs(arguments, needs_values=True)
    options = {name: getattr(arguments, name) for name in _OPTIONS.split()}
    given = {name: value for name, value in options.items() if value is not None}
    simulator = inputs.device.simulator
    carried = not arguments.no_model_error and has_uncertainty(parts_of(simulator.noise_model))
    estimator = WeylEstimator(simulator, model_error=carried, **given)
    pubs = [(inputs.circuit, observable) for observable in inputs.observables]
    start = time.perf_counter()
    results = estimator.run(pubs, precision=arguments.precision).result()
    seconds = time.perf_counter() - start
    entries, rows = (
        [],
        [["observable", "value", *["model's error"] * carried, "method", "guarantee"]],
    )
    for name, result in zip(arguments.observable, results, strict=True):
        value, std, facts = float(result.data.evs), float(result.data.stds), result.metadata
        kept = ("target_precision", "method", "guarantee", "samples", "converged")
        model_stds = [float(result.data.model_stds)] if carried else []
        model_std = finite(model_stds[0]) if carried else None
        numbers = {"value": finite(value), "std": finite(std), "model_std": model_std}
        entries.append({"observable": name, **numbers, **{key: facts[key] for key in kept}})
        guarantee = _GUARANTEES[facts["guarantee"]]
        shown = [with_error(value, std), *(f"{each:.2g}" for each in model_stds)]
        rows.append([shorten(name), *shown, facts["method"], guarantee])
    text = table(rows)
    if carried:
        text += "\nThe error bar includes the model's error. The guarantee is the simulation's."
    elif arguments.noise or arguments.backend:
        text += "\nThe error bar takes the noise model as exact."
    return Output({"results": entries, **inputs.facts, "seconds": seconds}, text)
