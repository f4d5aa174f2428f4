"""Choose SKEW, which widens a spread between n sequences by the factor 1 + SKEW / (n − 1).

The signals are those of a twirled over-rotation, the cosine of a random walk, at the default
lengths. The table gives how often a decay's 95% interval covers the true rate, for the worst of
several angles. Student's t alone would be 2.4. The last lines give how far the rates move, in
standard errors, if the fit's search is made four times as thorough.
"""

import argparse
from unittest.mock import patch

import numpy as np

from qiskit_weyl.learning.design.sequences import DEFAULT_LENGTHS
from qiskit_weyl.learning.statistics import decays, variances

SKEWS = 0, 2.4, 4, 8, 16
ANGLES = 0.01, 0.03, 0.1
SHOTS = 200


def fitted_rates(num_samples, angle, runs):
    rng = np.random.default_rng(0)
    lengths = np.repeat([m for m in DEFAULT_LENGTHS if m != 1], num_samples)
    m = lengths[:, None]
    walk = 2 * rng.binomial(m, 0.5, (len(m), runs)) - m
    expected = 0.95 * 0.999**m * np.cos(angle * walk)
    signals = 2 * rng.binomial(SHOTS, (1 + expected) / 2) / SHOTS - 1
    return decays.fit_decays(lengths, signals, SHOTS).rate


def coverage(num_samples, angle, runs):
    rate = fitted_rates(num_samples, angle, runs)
    return np.mean(abs(rate.values - 0.999 * np.cos(angle)) < 1.96 * rate.std)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="few runs")
    runs = 20 if parser.parse_args().smoke else 4000
    print("sequences", *(f"{skew:>6}" for skew in SKEWS))
    for num_samples in (4, 6, 10, 30):
        worst = []
        for skew in SKEWS:
            with patch.object(variances, "SKEW", skew):
                worst.append(min(coverage(num_samples, angle, runs) for angle in ANGLES))
        print(f"{num_samples:>9}", *(f"{share:6.1%}" for share in worst), flush=True)
    usual = [fitted_rates(6, angle, runs) for angle in ANGLES]
    for name in ("GRID_POINTS", "FIT_STEPS"):
        with patch.object(decays, name, 4 * getattr(decays, name)):
            thorough = [fitted_rates(6, angle, runs) for angle in ANGLES]
        moves = [abs(a.values - b.values) / a.std for a, b in zip(usual, thorough, strict=True)]
        print(f"4 {name}: 99% of the rates move by less than {np.quantile(moves, 0.99):.1g}")


if __name__ == "__main__":
    main()
