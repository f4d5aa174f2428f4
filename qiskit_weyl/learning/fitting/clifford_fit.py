"""The fidelities of a Clifford gate, from its decays.

A decay gives the mean of −log f over two Paulis. That fixes every fidelity whose Pauli keeps its
support under the gate, whatever the errors of preparation and readout. The other fidelities have
a gauge freedom (Chen et al., "The learnability of Pauli noise"), which an assumption must fix.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import image, paulis_in, support
from qiskit_weyl.learning.design.equations import noisy_paulis
from qiskit_weyl.learning.fitting.gate_noise import GateFit
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.pauli_decays import SettingDecays
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.decays import mean_signal
from qiskit_weyl.learning.statistics.estimates import RESOLVED, Estimates, concatenate
from qiskit_weyl.learning.statistics.regression import (
    SIGNIFICANCE,
    LinearFit,
    bonferroni,
    fit_linear,
)

SPLITS = ("readout", "even")
# A fidelity is assumed to be positive and near its even split, unless the signal at length 1 is
# this many standard errors away. Chance does that to 0.3% of the fidelities at most.
_CONTRADICTION = 3.0


def fit_clifford(
    data: Observations,
    block: GateBlock,
    decays: Sequence[SettingDecays],
    twirl_noise: TwirlNoise,
    split: str,
) -> GateFit:
    """Return the fidelities of one block. ``split`` is one of ``SPLITS``."""
    size = len(block.transfer)
    own = [(d, pauli, column) for d in decays for pauli, column in d.columns_of(block).items()]
    # The identity's fidelity is 1: it has the first column, which no equation touches.
    design = np.zeros((len(own), size))
    for row, (d, pauli, _) in zip(design, own, strict=True):
        np.add.at(row, list(noisy_paulis(data.design, block, d.setting, pauli)), 0.5)
    rates = concatenate([d.rates[list(d.columns_of(block).values())] for d in decays])
    resolved, good, chisq, dof, p_values = (
        np.array([getattr(d.fit, name)[column] for d, _, column in own])
        for name in ("resolved", "good", "chisq", "dof", "p_value")
    )
    used = np.flatnonzero(resolved)
    reached = np.count_nonzero(design[used], axis=0) > 0
    fit = fit_linear(design[used][:, reached], rates[used])
    direct = _single_step(data, block, twirl_noise)
    moduli = (-_fix_gauge(fit, direct[reached], split)).exp().mapped(np.eye(size)[:, reached])
    signs = np.where(direct.values < -_CONTRADICTION * direct.std, -1, 1)

    sound = reached & ~design[~good.astype(bool)].any(axis=0)
    agreement = fit.p_value()
    sound &= agreement > SIGNIFICANCE and twirl_noise.failed.isdisjoint(block.sites)
    keeps_support = [support(image(block.transfer.T, p)[0]) == support(p) for p in range(size)]
    return GateFit(
        # Where the signal was gone before the second length, one step is all there is to go by.
        moduli * signs + direct * ~reached,
        learnable=np.array(keeps_support) | data.design.undo,
        good=sound,
        reduced_chisq=float((chisq[used].sum() + fit.chisq) / max(dof[used].sum() + fit.dof, 1)),
        p_value=bonferroni([*p_values[used], agreement]),
        gauge=size - 1 - fit.rank,
    )


def _single_step(data: Observations, block: GateBlock, twirl_noise: TwirlNoise) -> Estimates:
    """Return each fidelity as the signal after one step over that of the same Pauli after none.

    That assumes perfect preparation, wherever the gate changes the Pauli's support.
    """
    design, size = data.design, len(block.transfer)
    signals = [data.spam_signal(block.sites, pauli) for pauli in range(1, size)]
    spam = mean_signal(np.column_stack(signals), data.shots)
    visible = spam.values > RESOLVED * spam.std
    signals, spam_columns, targets, factors = [], [], [], []
    for position, setting in design.of_kind("decay"):
        rows = (data.settings == position) & (data.lengths == 1)
        step, measured = design.step(block, setting), paulis_in(setting.on(block.sites).first_basis)
        twirl_rates = twirl_noise.on(block.sites, setting).values
        for pauli in setting.paulis(block) if rows.any() else []:
            after, sign = image(step, pauli)
            if after in measured and visible[after - 1]:
                noisy = image(block.transfer, pauli)[0]
                signals.append(np.where(rows, data.short_signal(block.sites, pauli, after), np.nan))
                spam_columns.append(after - 1)
                targets.append(noisy)
                factors.append(sign * np.exp(twirl_rates[pauli if design.undo else noisy]))
    # Without any signal a fidelity is only known to lie between −1 and 1.
    counts = np.bincount([0, *targets], minlength=size)
    unmeasured = Estimates.independent(np.eye(size)[0], 1.0 * (counts == 0))
    if not signals:
        return unmeasured
    ratios = mean_signal(np.column_stack(signals), data.shots) / spam[spam_columns]
    return unmeasured + ratios.mapped(np.eye(size)[:, targets] * factors / counts[targets])


def _fix_gauge(fit: LinearFit, direct: Estimates, split: str) -> Estimates:
    """Return −log f: the even split that ``fit`` found, plus the part that decays cannot see.

    That part lies in the null space of the decays' equations, and is fitted to two kinds of data.
    The first are the ``direct`` fidelities from length 1, if ``split`` is "readout". The second is
    a prior of zero whose width is the even split itself, since no fidelity exceeds 1. The prior
    keeps the shot noise of length 1 from swamping a small error rate. It is widened by as much as
    the direct fidelities contradict it.
    """
    even, null_space = fit.solution, fit.null_space
    free = np.flatnonzero(~fit.identifiable)
    if not len(free):
        return even

    def gauge_part(paulis: NDArray, shifts: Estimates) -> Estimates:
        return fit_linear(null_space[paulis], shifts).solution.mapped(null_space)

    resolved = free[direct.resolved[free] & (split == "readout")]
    measured = -abs(direct[resolved]).log() - even[resolved]
    shift = gauge_part(resolved, measured)
    excess = np.maximum(shift.values**2 - (_CONTRADICTION * shift.std) ** 2, 0)
    variances = (even.values**2 + even.std**2 + excess)[free]
    # Paulis that share a degree of freedom repeat the same bound, which must count only once.
    repeats = 1 / (null_space[free] ** 2).sum(axis=1)
    prior = Estimates.independent(np.zeros(len(free)), np.sqrt(variances * repeats))
    return even + gauge_part(np.concatenate([resolved, free]), concatenate([measured, prior]))
