"""The error bars of propagation and the tensor network together, on the cases not fitted to.

The recorded runs of both engines are taken in the order of their summed nominal work, and the
latest two results are combined as the solver combines them. Nothing is fitted here.
"""

import argparse
from itertools import accumulate

import network_runs
import truncation_runs
from calibration import outcomes, recorded, table
from deep_cases import cases
from network_error import above_rounding

from qiskit_weyl.simulation.estimate import Estimate
from qiskit_weyl.simulation.solver.agreement import combined


def ladder(propagation, network):
    work = list(accumulate(sum(run.work for run in level) for level in propagation.runs))
    propagated = truncation_runs.ladder(truncation_runs.indicators(propagation))
    steps = [(w, 0, *own) for w, own in zip(work[::-1], propagated[::-1], strict=False)]
    work = accumulate(run.work for run in network.runs)
    steps += [(w, 1, *own) for w, own in zip(work, network_runs.ladder(network), strict=True)]
    latest, results = {}, []
    for _, engine, value, std in sorted(steps):
        latest[engine] = Estimate(value, std, "truncated")
        both = combined(list(latest.values()))
        results.append((both.value, both.std))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--runs", nargs=2, default=[None] * 2, help="folders that keep the runs")
    options = parser.parse_args()
    chosen = cases("report")[:: 25 if options.smoke else 1]
    first = recorded(chosen, truncation_runs.record, options.runs[0])
    second = recorded(chosen, network_runs.record, options.runs[1])
    # A case that propagation solves exactly has no runs, and never meets the network.
    kept = [k for k, own in enumerate(first) if own.runs]
    ladders = [ladder(first[k], second[k]) for k in kept]
    print(table(above_rounding(outcomes([chosen[k] for k in kept], ladders))))


if __name__ == "__main__":
    main()
