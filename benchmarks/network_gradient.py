"""The error bars and the cost of gradients from a tensor network.

By default, the bars are compared with true errors on cases that the weights were not fitted to, at
every bond dimension that has a bar. References are the dense engine on 10 to 17 qubits, free
fermions on wide noiseless chains, and a network of three times the bond on wide noisy ones.

With --fit, the weights of solver/network_gradient.py are fitted on other cases. They maximise a
normal likelihood, and are then scaled until 97.5% lie within two bars in every family. Those of √D
and of the weak links are held: they guard against cases that are too rare to show in a likelihood.

With --cost, a gradient is timed against a value at the same bond dimension.
"""

import argparse
import time
import warnings
from unittest.mock import patch

import numpy as np
from deep_cases_references import by_fermions
from deep_workloads import chain_bonds, pair_noise, z_on
from network_gradient_cases import FAMILIES, GradientCase, coloured, random_case, trotter
from qiskit.transpiler import CouplingMap
from scipy.optimize import bisect, minimize

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend
from qiskit_weyl.simulation.solver.network_gradient import (
    LEAST_RUNS,
    WEIGHTS,
    NetworkGradientEngine,
)

FREE, COVERAGE = [0, 1, 2, 4], 0.975
# Smaller errors are those of the references, or belong to parameters outside the light cone.
FLOOR = 1e-8


def estimator(case, **options):
    return WeylEstimator(WeylSamplerBackend(case.noise), threads=1, max_seconds=600, **options)


def gradient(case, **options):
    job = WeylEstimatorGradient(estimator(case, **options), 0).run(*([each] for each in case[:3]))
    return job.result().gradients[0]


def recorded(case, bond):
    """Return the derivatives, and the bond, derivatives and indicators of each truncated run."""
    rows, estimate = [], NetworkGradientEngine.estimate

    def recording(engine, groups):
        found = estimate(engine, groups)
        truncated = found and found.guarantee == "truncated"
        if truncated and (len(engine.runs) >= LEAST_RUNS or engine.finished()):
            rows.append((engine.effort, found.value, engine.indicators(groups)))
        return found

    with patch.object(NetworkGradientEngine, "estimate", recording):
        return gradient(case, max_bond=bond), rows


def by_differences(case, step=1e-5):
    def value(point):
        return by_fermions(case.circuit.assign_parameters(point), None, [case.observable])[0][0]

    shifts = step * np.eye(len(case.values))
    return np.array([value(case.values + h) - value(case.values - h) for h in shifts]) / (2 * step)


def outcomes(family, seed, largest):
    """Return the errors and the indicators of each run of a case."""
    case, bond = random_case(family, seed), largest // 2 if "loops" in family else largest
    reference, rows = recorded(case, 3 * bond if family == "noisy wide" else bond)
    if family != "noisy wide":
        reference = by_differences(case) if "wide" in family else gradient(case, method="exact")
    runs = [(np.abs(found - reference), own) for effort, found, own in rows if effort <= bond]
    return [(e[e > FLOOR], own[:, e > FLOOR]) for e, own in runs if e.max() > FLOOR]


def bars(indicators, weights):
    return np.linalg.norm(weights[:, None] * indicators, axis=0) + FLOOR


def coverage(runs, weights):
    """Each run counts the same, however many parameters it has."""
    return np.mean([np.mean(errors <= 2 * bars(own, weights)) for errors, own in runs])


def fitted(families):
    runs = [run for own in families.values() for run in own]

    def weights(logs):
        found = WEIGHTS.copy()
        found[FREE] = np.exp(logs)
        return found

    def loss(logs):
        pairs = ((errors, bars(own, weights(logs))) for errors, own in runs)
        return np.mean([np.mean(np.log(bar) + (errors / bar) ** 2 / 2) for errors, bar in pairs])

    best = minimize(loss, np.zeros(len(FREE)), bounds=[(-6, 3)] * len(FREE)).x

    def shortfall(shift):
        return min(coverage(own, weights(best + shift)) for own in families.values()) - COVERAGE

    return weights(best + (bisect(shortfall, -9, 9, xtol=0.01) if shortfall(-9) < 0 else 0))


def show(families, weights):
    print("| family | runs | within 2 bars | median bar / error | largest bar / largest error |")
    print("| --- | --- | --- | --- | --- |")
    for name, runs in families.items():
        pairs = [(errors, bars(own, weights)) for errors, own in runs]
        median = np.median([np.median(bar / errors) for errors, bar in pairs])
        largest = np.median([bar.max() / errors.max() for errors, bar in pairs])
        share = coverage(runs, weights)
        print(f"| {name} | {len(runs)} | {share:.1%} | {median:.1f} | {largest:.1f} |")


def show_costs(smoke):
    lattice = CouplingMap.from_heavy_hex(3 if smoke else 7).get_edges()
    heavy_hex = coloured(sorted({tuple(sorted(edge)) for edge in lattice}))
    workloads = {
        "chain": (chain_bonds(12 if smoke else 100), 18, {"rx": 0.5, "rzz": -0.6, "rz": 0.2}, 32),
        "heavy hex": (heavy_hex, 8, {"rx": 0.5, "rzz": -1.2}, 11),
    }
    print("| circuit | noise | parameters | bond | value | gradient | in values |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, (edges, steps, gates, bond) in workloads.items():
        rng, bond = np.random.default_rng(0), 4 if smoke else bond
        circuit, values = trotter(edges, 3 if smoke else steps, gates, "none", rng, 0.05)
        width = circuit.num_qubits
        observable = z_on(width // 2 if name == "chain" else width // 5, width)
        for rate in (0, 0.005):
            case = GradientCase(circuit, observable, values, pair_noise("rzz", rate))
            start = time.process_time()
            estimator(case, max_bond=bond).run([case[:3]]).result()
            middle = time.process_time()
            gradient(case, max_bond=bond)
            one, both = middle - start, time.process_time() - middle
            cells = f"{one:.2f} s | {both:.2f} s | {both / one:.1f}"
            print(f"| {width}-qubit {name} | {rate} | {len(values)} | {bond} | {cells} |")


def collected(seeds, largest):
    """Return the runs of each family. The wide ones cost more, and get half of the seeds."""
    return {
        family: [
            run
            for seed in seeds[: (len(seeds) + 1) // 2 if "wide" in family else None]
            for run in outcomes(family, seed, largest)
        ]
        for family in FAMILIES
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--fit", "--cost", "--smoke"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "These gates got no noise")
    gradient(random_case("pure loops", 0), max_bond=2)
    if arguments.cost:
        show_costs(arguments.smoke)
    else:
        first, count = 0 if arguments.fit else 100, 1 if arguments.smoke else 24
        found = collected(range(first, first + count), 16 if arguments.smoke else 32)
        found = {family: runs for family, runs in found.items() if runs}
        chosen = fitted(found) if arguments.fit else WEIGHTS
        print("weights:", chosen.round(3))
        show(found, chosen)
