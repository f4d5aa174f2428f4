"""False alarms and detections of the goodness-of-fit tests, over repeated runs on a dense oracle.

The tests are: whether a gate's decays agree between the bases, whether its noise is a textbook
mixture, and whether a layer's noise is as local as assumed. Where the model holds, a p-value should
fall below 0.05 in at most 5% of the runs. Where it does not, the test should reject.
"""

import argparse
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate, RZZGate
from qiskit.quantum_info import PTM, Operator, Pauli, SuperOp
from qiskit_aer.noise import depolarizing_error

from qiskit_weyl import WeylRBExperiment
from qiskit_weyl.learning.fitting.mixtures import REJECTION, identify_mixture
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE, LinearFit

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.learning.oracle import fit_counts, synthesize

OPTIONS = {"lengths": [8, 48], "num_samples": 6}
SHOTS = 200


def flip(label, probability):
    error = SuperOp(Operator(Pauli(label)))
    return (1 - probability) * SuperOp(np.eye(4 ** len(label))) + probability * error


def noisy_cz(depolarizing=0.01):
    return SuperOp(Operator(CZGate())) & depolarizing_error(depolarizing, 2).to_quantumchannel()


def gate_p_values(channel, seed, first_basis=None):
    """Return the p-values of the first two tests. The first basis may meet another channel."""
    experiment = WeylRBExperiment(CZGate(), (0, 1), **OPTIONS)
    data = synthesize(experiment, channel, SHOTS, seed)
    if first_basis is not None:
        others = synthesize(experiment, first_basis, SHOTS, seed)
        pairs = zip(data, others, strict=True)
        data = [pair[pair[0]["metadata"]["setting"] == 0] for pair in pairs]
    # A gate keeps only the verdict of its regression, so the p-value is caught on the way.
    with patch.object(LinearFit, "p_value", autospec=True, side_effect=LinearFit.p_value) as spy:
        gate = fit_counts(experiment, data).gates[0]
    return spy.call_args.args[0].p_value(), identify_mixture(gate).p_value


def layer_p_value(channel, seed):
    layer = QuantumCircuit(4)
    layer.cz([0, 2], [1, 3])
    experiment = WeylRBExperiment(layer, range(4), locality=[(1, 2)], **OPTIONS)
    fit = fit_counts(experiment, synthesize(experiment, channel, SHOTS, seed))
    return fit.layer.regression.p_value()


def report(test, case, p_values, threshold):
    rates = [np.mean(np.array(p_values) < level) for level in (0.05, 0.01, threshold)]
    print(
        "{}, {}: p < 0.05 in {:.1%}, p < 0.01 in {:.1%}, ".format(test, case, *rates[:2])
        + f"rejected in {rates[2]:.1%} of {len(p_values)} runs",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="one or two runs")
    parser.add_argument("--runs", type=int, default=200, help="where the model holds")
    args = parser.parse_args()
    sound, faulty = (range(2), range(1)) if args.smoke else (range(args.runs), range(50))
    turn = Operator(RZZGate(0.05))
    # Twirling makes an over-rotation into Pauli noise, but spreads the sequences.
    for case, channel in [("Pauli noise", noisy_cz()), ("over-rotated", noisy_cz() & turn)]:
        bases, mixture = zip(*(gate_p_values(channel, seed) for seed in sound), strict=True)
        report("bases agree", case, bases, SIGNIFICANCE)
        if case == "Pauli noise":
            report("mixture", case, mixture, REJECTION)
    p_values = [gate_p_values(noisy_cz(), seed, noisy_cz(0.02))[0] for seed in faulty]
    report("bases agree", "FAULT: one basis is twice as noisy", p_values, SIGNIFICANCE)
    p_values = [gate_p_values(noisy_cz() & flip("XY", 1.5e-3), seed)[1] for seed in faulty]
    report("mixture", "FAULT: XY with probability 1.5e-3", p_values, REJECTION)
    pairs = noisy_cz().tensor(noisy_cz()) & flip("IXZI", 2e-3)
    for case, channel, seeds in [
        ("Pauli noise", pairs, sound[::2]),
        ("over-rotated", pairs.compose(turn, [1, 2]), sound[::2]),
        ("FAULT: ZIIZ with probability 1e-3", pairs & flip("ZIIZ", 1e-3), faulty),
    ]:
        transfer = PTM(channel)
        report("layer", case, [layer_p_value(transfer, seed) for seed in seeds], SIGNIFICANCE)


if __name__ == "__main__":
    main()
