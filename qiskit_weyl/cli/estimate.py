"""``qiskit-weyl estimate``."""

import time
from argparse import Namespace

from qiskit_weyl import WeylEstimator
from qiskit_weyl.cli.inputs import read_inputs
from qiskit_weyl.cli.output import Output, finite, shorten, table, with_error

_OPTIONS = "method readout samples cutoff threads max_seconds max_memory_mb seed"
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
    estimator = WeylEstimator(inputs.device.simulator, **given)
    pubs = [(inputs.circuit, observable) for observable in inputs.observables]
    start = time.perf_counter()
    results = estimator.run(pubs, precision=arguments.precision).result()
    seconds = time.perf_counter() - start
    entries, rows = [], [["observable", "value", "method", "guarantee"]]
    for name, result in zip(arguments.observable, results, strict=True):
        value, std, facts = float(result.data.evs), float(result.data.stds), result.metadata
        kept = ("target_precision", "method", "guarantee", "samples", "converged")
        numbers = {"value": finite(value), "std": finite(std)}
        entries.append({"observable": name, **numbers, **{key: facts[key] for key in kept}})
        guarantee = _GUARANTEES[facts["guarantee"]]
        rows.append([shorten(name), with_error(value, std), facts["method"], guarantee])
    return Output({"results": entries, **inputs.facts, "seconds": seconds}, table(rows))
