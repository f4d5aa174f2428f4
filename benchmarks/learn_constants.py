"""Choose SKEW, which widens a spread between n sequences by the factor 1 + SKEW / (n − 1).

The signals are those of a twirled over-rotation, the cosine of a random walk, at the default
lengths. The table gives how often a decay's 95% interval covers the true rate, for the worst of
several angles. Student's t alone would be 2.4.
"""

import argparse
from unittest.mock import patch

import numpy as np

from qiskit_weyl.learning.design.sequences import DEFAULT_LENGTHS
from qiskit_weyl.learning.statistics import variances
from qiskit_weyl.learning.statistics.decays import fit_decays

SKEWS = 0, 2.4, 4, 8, 16
ANGLES = 0.01, 0.03, 0.1
SHOTS = 200


def coverage(num_samples, angle, runs):
    rng = np.random.default_rng(0)
    lengths = np.repeat([m for m in DEFAULT_LENGTHS if m != 1], num_samples)
    m = lengths[:, None]
    walk = 2 * rng.binomial(m, 0.5, (len(m), runs)) - m
    expected = 0.95 * 0.999**m * np.cos(angle * walk)
    signals = 2 * rng.binomial(SHOTS, (1 + expected) / 2) / SHOTS - 1
    rate = fit_decays(lengths, signals, SHOTS).rate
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


if __name__ == "__main__":
    main()
