"""Fit the tensor network's error bar on half of the deep cases, and report on the others.

The exponent and the two factors of each law maximise the Gaussian likelihood of the errors of all
runs. Real errors have longer tails, and the solver stops where a bar happens to be small. So both
factors are then raised by a fifth, which leaves a margin for other circuits. They rise further, in
steps of a tenth, until 95% of the results lie within two bars in every family and precision.
"""

import argparse
import math

import numpy as np
from calibration import outcomes, ratios, recorded, table
from deep_cases import cases
from network_runs import ladder, record
from scipy.optimize import minimize

from qiskit_weyl.simulation.solver.network_error import LAWS, ErrorLaw

# The references are stored to eight digits, and some are published to six.
ROUNDING = 1e-6


def likeliest(pairs, pure):
    def loss(point):
        law, total = ErrorLaw(point[0], *np.exp(point[1:])), 0.0
        for case, own in pairs:
            for value, std in ladder(own, {pure: law})[1:]:
                bar = math.hypot(std, case.uncertainty, ROUNDING)
                total += math.log(bar) + ((value - case.value) / bar) ** 2 / 2
        return total

    point = minimize(loss, [0.4, 0, -3], method="Nelder-Mead", options={"xatol": 1e-2}).x
    return ErrorLaw(point[0], *np.exp(point[1:]))


def results(pairs, laws):
    ladders = [ladder(own, laws) for _, own in pairs]
    return above_rounding(outcomes([case for case, _ in pairs], ladders))


def above_rounding(found):
    return [own._replace(std=math.hypot(own.std, ROUNDING)) for own in found if own.std > ROUNDING]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="run a small size, as a check")
    parser.add_argument("--runs", help="a folder that keeps the runs, while the engine is the same")
    options = parser.parse_args()
    fit, report = (
        list(zip(own, recorded(own, record, options.runs), strict=True))
        for split in ("fit", "report")
        for own in [cases(split)[:: 25 if options.smoke else 1]]
    )
    for pure, in_use in LAWS.items():
        own = [(case, recording) for case, recording in fit if recording.pure == pure]
        exponent, measured, typical = likeliest(own, pure)
        for factor in np.arange(1.2, 5, 0.1):
            law = ErrorLaw(exponent, factor * measured, factor * typical)
            if all(np.mean(z <= 2) >= 0.95 for z in ratios(results(own, {pure: law})).values()):
                break
        print(f"pure={pure}: {np.round(law, 3)} with the factor {factor:.1f}; in use {in_use}")
    print(f"{len(fit)} cases to fit, and {len(report)} to report on, with the laws in use:")
    print(table(results(report, LAWS)))


if __name__ == "__main__":
    main()
