"""The fidelities of a Clifford gate, from its decays.

A decay gives the mean of −log f over two Paulis. That fixes every fidelity whose Pauli keeps its
support under the gate, whatever the errors of preparation and readout. The other fidelities have
a gauge freedom (Chen et al., "The learnability of Pauli noise"), which an assumption must fix.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import Z, image, paulis_in
from qiskit_weyl.learning.design.equations import noisy_paulis
from qiskit_weyl.learning.fitting.gate_noise import GateFit
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.pauli_decays import SettingDecays, allow_for_rotation
from qiskit_weyl.learning.fitting.preparation import Preparation, gauge_matrix, preparation_range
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
# A fidelity is assumed to be positive, and to follow a faint decay, unless the signal at length 1
# is this many standard errors away. Chance does that to 0.3% of the fidelities at most.
_CONTRADICTION = 3.0
# Preparation error is taken out from ``RESOLVED`` standard errors on, so less than that may remain.
_UNEXPLAINED = RESOLVED + 1


class CliffordFit:
    """The fit to one block's decays, which holds whatever the preparation.

    Args:
        data: The circuits' parities.
        block: The gate.
        decays: The decays of each setting.
        twirl_noise: The noise of the twirl gates.
    """

    def __init__(
        self,
        data: Observations,
        block: GateBlock,
        decays: Sequence[SettingDecays],
        twirl_noise: TwirlNoise,
    ) -> None:
        size, self._transfer = len(block.transfer), block.transfer
        own = [(d, pauli, column) for d in decays for pauli, column in d.columns_of(block).items()]
        # The identity's fidelity is 1: it has the first column, which no equation touches.
        design = np.zeros((len(own), size))
        for row, (d, pauli, _) in zip(design, own, strict=True):
            np.add.at(row, list(noisy_paulis(data.design, block, d.setting, pauli)), 0.5)
        rates = concatenate([d.rates[list(d.columns_of(block).values())] for d in decays])
        resolved, faint, good, chisq, dof, p_values = (
            np.array([getattr(d.fit, name)[column] for d, _, column in own])
            for name in ("resolved", "faint", "good", "chisq", "dof", "p_value")
        )
        used = np.flatnonzero(resolved)
        self._reached = reached = np.count_nonzero(design[used], axis=0) > 0
        fit = fit_linear(design[used][:, reached], rates[used])
        # The second round no longer depends on the biased weights of the start.
        for _ in range(2 if fit.dof else 0):
            variance = _expected_variance(block, decays, design[:, reached] @ fit.solution.values)
            fit = fit_linear(design[used][:, reached], rates[used], variance[used])
        if len(block.sites) == 1 and reached.any():
            by_pauli = fit.solution.mapped(np.eye(size)[:, reached])
            fit = replace(fit, solution=allow_for_rotation(data, block, decays, by_pauli)[reached])
        self._fit = fit
        shares = design[faint.astype(bool)].T
        with np.errstate(invalid="ignore"):
            self._faint = np.exp(-shares @ rates.values[faint.astype(bool)] / shares.sum(axis=1))
        self._gauge = gauge_matrix(block.transfer) * (not data.design.undo)
        self._step = _single_step(data, block, twirl_noise)
        # The random Pauli that chooses the state is noisy, which must not pass for preparation.
        first_twirl = twirl_noise.on(block.sites).values[Z * 4 ** np.arange(len(block.sites))]
        self._direct = self._step * np.exp(self._gauge @ first_twirl)

        sound = reached & ~design[~good.astype(bool)].any(axis=0)
        agreement = fit.p_value()
        sound &= agreement > SIGNIFICANCE and twirl_noise.failed.isdisjoint(block.sites)
        self._result = partial(
            GateFit,
            learnable=~self._gauge.any(axis=1),
            good=sound,
            reduced_chisq=float(
                (chisq[used].sum() + fit.chisq) / max(dof[used].sum() + fit.dof, 1)
            ),
            p_value=bonferroni([*p_values[used], agreement]),
            gauge=size - 1 - fit.rank,
        )

    def preparation(self) -> dict[int, Preparation]:
        """Return what the gate says about the preparation of its qubits, by their position."""
        fit, direct = self._fit, self._direct[1:]
        if not self._gauge.any() or not direct.resolved.all():
            return {}
        rates = [-abs(direct).log()]
        if self._reached[1:].all():
            # The decays sharpen one step's fidelities, unless a coherent error scatters them.
            paulis = np.arange(len(direct.values))
            rates.append(fit.solution + _gauge_part(fit, paulis, rates[0] - fit.solution))
        best = min(rates, key=lambda option: option.std.sum())
        return preparation_range(self._transfer, best.mapped(np.eye(len(self._transfer))[:, 1:]))

    def gate(self, split: str, preparation: Sequence[Preparation]) -> GateFit:
        """Return the fidelities, given one of ``SPLITS`` and the preparation of each qubit."""
        reached, (rates, _, leeways) = self._reached, np.array(preparation).T
        # The first twirl's noise matters only beside a preparation error, or if it lifts a
        # fidelity above 1. Elsewhere it stays in, so that stored data keep their results.
        corrected = self._direct * np.exp(self._gauge @ rates)
        for direct in [corrected] if rates.any() else [self._step, corrected]:
            logs, unexplained = _fix_gauge(self._fit, direct[reached], split)
            if not unexplained:
                break
        if split == "readout":
            # A preparation error is found by taking the gates as physical, so that one step
            # no longer tells where in that range they lie.
            logs += Estimates.independent(0 * rates, leeways).mapped(self._gauge[reached])
        moduli = (-logs).exp().mapped(np.eye(len(reached))[:, reached])
        signs = np.where(direct.values < -_CONTRADICTION * direct.std, -1, 1)
        # Where no decay was resolved, one step gives the error bar. With few shots that happens to
        # sound gates too, and a faint decay that agrees with the step is then the better value.
        agrees = abs(self._faint * signs - direct.values) < _CONTRADICTION * direct.std
        values = np.where(agrees, self._faint * signs, direct.values)
        rough = direct.with_values(np.clip(values, -1, 1)) * ~reached
        return self._result(moduli * signs + rough, unexplained=unexplained)


def _expected_variance(
    block: GateBlock, decays: Sequence[SettingDecays], rates: NDArray
) -> NDArray:
    """Return the variance of each of a block's decay rates, if the true ones are ``rates``.

    Amplitudes and the twirls' share are averaged over the settings, to keep a decay's own noise
    out of its weight.
    """
    columns = list(decays[0].columns_of(block).values())
    amplitude = np.mean([abs(d.fit.amplitude[columns]) for d in decays], axis=0)
    twirls = np.mean([d.twirls.values[columns] for d in decays], axis=0)
    twirl_variance = np.mean([d.twirls.std[columns] ** 2 for d in decays], axis=0)
    survival = np.exp(-np.maximum(rates.reshape(len(decays), -1) + twirls, 0))
    return np.concatenate(
        [
            d.fit.expected_variance(columns, amplitude, own) + twirl_variance
            for d, own in zip(decays, survival, strict=True)
        ]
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


def _fix_gauge(fit: LinearFit, direct: Estimates, split: str) -> tuple[Estimates, bool]:
    """Return −log f: the even split that ``fit`` found, plus the part that decays cannot see.

    That part lies in the null space of the decays' equations, and is fitted to two kinds of data.
    The first are the ``direct`` fidelities from length 1, if ``split`` is "readout". The second is
    a prior of zero whose width is the even split itself, since no fidelity exceeds 1. The prior
    keeps the shot noise of length 1 from swamping a small error rate.

    The second result is whether the direct fidelities clearly ask for one above 1. They then say
    nothing about the gate, and the split is even.
    """
    even, null_space = fit.solution, fit.null_space
    free = np.flatnonzero(~fit.identifiable)
    if not len(free):
        return even, False
    resolved = free[direct.resolved[free] & (split == "readout")]
    measured = -abs(direct[resolved]).log() - even[resolved]
    alone = (even + _gauge_part(fit, resolved, measured))[resolved]
    unexplained = bool((alone.values < -_UNEXPLAINED * alone.std).any())
    if unexplained:
        resolved, measured = resolved[:0], measured[:0]
    variances = (even.values**2 + even.std**2)[free]
    # Paulis that share a degree of freedom repeat the same bound, which must count only once.
    repeats = 1 / (null_space[free] ** 2).sum(axis=1)
    prior = Estimates.independent(np.zeros(len(free)), np.sqrt(variances * repeats))
    shift = _gauge_part(fit, np.concatenate([resolved, free]), concatenate([measured, prior]))
    return even + shift.with_values(_within_bounds(fit, shift.values)), unexplained


def _gauge_part(fit: LinearFit, paulis: NDArray, shifts: Estimates) -> Estimates:
    """Return the vector in the null space that best fits the shifts of some Paulis' −log f."""
    return fit_linear(fit.null_space[paulis], shifts).solution.mapped(fit.null_space)


def _within_bounds(fit: LinearFit, shift: NDArray) -> NDArray:
    """Move a shift within the null space until it raises no fidelity above 1.

    The bounds are met in turn, by projection. A shift of zero meets them all, so this converges.
    """
    room, projector = np.maximum(fit.solution.values, 0), fit.null_space @ fit.null_space.T
    for _ in range(100):
        worst = np.argmin(room + shift)
        if (excess := -(room + shift)[worst]) < 1e-9:
            break
        shift = shift + projector[worst] * excess / projector[worst, worst]
    return shift
