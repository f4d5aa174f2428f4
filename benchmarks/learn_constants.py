"""Choose SKEW, which widens a spread between n sequences by the factor 1 + SKEW / (n − 1).

The signals are those of a twirled over-rotation, the cosine of a random walk, at the default
lengths. The table gives how often a decay's 95% interval covers the true rate, for the worst of
several angles. Student's t alone would be 2.4. The next lines give how far the rates move, in
standard errors, if the fit's search is made four times as thorough.

The second table chooses ENOUGH_SEQUENCES. It gives how often a one-qubit gate's decay at length 16
errs by five of the error bars that its spread gives, for the worst of several angles. The target is
0.1%. The line after it gives how the error bars from the walks change on a finer grid of rotations.
"""

import argparse
from unittest.mock import patch

import numpy as np

from qiskit_weyl.learning.design.sequences import DEFAULT_LENGTHS
from qiskit_weyl.learning.statistics import decays, pooling, rotations, variances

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


def one_qubit_signals(num_samples, angle, runs, shots):
    """Return lengths, walks and signals by run and Pauli, for a rotation about the first axis."""
    rng, lengths = np.random.default_rng(0), np.repeat([0, 16], num_samples)
    m = lengths[:, None, None]
    walks = 2 * rng.binomial(m[..., None], 0.5, (len(m), runs, 3, 3)) - m[..., None]
    expected = 0.95 * 0.999**m * np.cos(angle * walks[..., 0] * [0, 1, 1])
    return lengths, walks, 2 * rng.binomial(shots, (1 + expected) / 2) / shots - 1


def misses_by_spread(num_samples, angle, runs, shots=20_000):
    lengths, _, signals = one_qubit_signals(num_samples, angle, runs, shots)
    table = signals.reshape(len(lengths), -1)
    spread = np.array(decays.spread_of(lengths, table, shots, np.unique(lengths)))
    excess = [pooling.expected_excess(pooling.Spread(*s)) for s in np.split(spread, runs, axis=2)]
    rate = decays.fit_decays(lengths, table, shots, np.hstack(excess)).rate
    truth = np.tile(0.999 * np.cos([0, angle, angle]), runs)
    return np.mean(abs(rate.values - truth) > rotations.MISS_BARS * rate.std)


def errors_by_walks(angle, runs, shots=2000):
    lengths, walks, signals = one_qubit_signals(4, angle, runs, shots)
    found = []
    for run in range(runs):
        own, matrices = signals[:, run], walks[:, run, :, :, None] * np.eye(3)
        walked = [
            rotations.WalkedDecay(k, lengths, own[:, k], shots, matrices[:, k]) for k in range(3)
        ]
        rates = -np.log(decays.fit_decays(lengths, own, shots).rate.values)
        found.append(rotations.least_errors(walked, rates))
    return np.array(found)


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
    print("sequences  past five sigma")
    for num_samples in (4, 8, 12, 16, 24, 30):
        share = max(misses_by_spread(num_samples, angle, runs) for angle in (0.03, 0.1, 0.2))
        print(f"{num_samples:>9}  {share:.2%}", flush=True)
    coarse = np.array([errors_by_walks(angle, runs // 200 + 1) for angle in ANGLES])
    with patch.multiple(rotations, AXIS_STEPS=6, ANGLE_RATIO=rotations.ANGLE_RATIO**0.5):
        fine = np.array([errors_by_walks(angle, runs // 200 + 1) for angle in ANGLES])
    median, most = np.quantile(abs(fine / coarse - 1), [0.5, 0.9])
    print(f"A grid twice as fine: median change {median:.0%}, 90% change by less than {most:.0%}")


if __name__ == "__main__":
    main()
