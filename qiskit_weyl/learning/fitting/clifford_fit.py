"""The fidelities of a Clifford gate, from its decays.

A decay gives the mean of −log f over two Paulis. That fixes every fidelity whose Pauli keeps its
support under the gate, whatever the errors of preparation and readout. The other fidelities have
a gauge freedom (Chen et al., "The learnability of Pauli noise"), which an assumption must fix.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import Block, image
from qiskit_weyl.learning.design.cliffords import SIGNS, letters_of, string_in, support
from qiskit_weyl.learning.design.design import Setting
from qiskit_weyl.learning.fitting.calibration import TwirlNoise
from qiskit_weyl.learning.fitting.observations import Observations, subsets
from qiskit_weyl.learning.fitting.paths import SettingDecays, block_paulis, visits
from qiskit_weyl.learning.statistics.decays import SIGNIFICANCE, mean_signal, p_value
from qiskit_weyl.learning.statistics.estimates import Estimates, GateFit, join
from qiskit_weyl.learning.statistics.regression import LinearFit, fit_linear

SPLITS = ("readout", "even")


def fit_clifford(
    seen: Observations,
    block: Block,
    decays: Sequence[SettingDecays],
    twirl_noise: TwirlNoise,
    split: str,
) -> GateFit:
    """Return the fidelities of one block. ``split`` is one of ``SPLITS``."""
    size = len(block.transfer)
    # The identity's fidelity is 1: it has the first column, which no equation touches.
    design = np.concatenate([np.zeros((0, size)), *(_rows(seen, block, d.setting) for d in decays)])
    picks = [(d, [d.columns[sites] for sites in subsets(block.sites)]) for d in decays]
    nothing = Estimates(np.zeros(0), np.zeros((len(seen), 0)))
    rates = join([nothing, *(d.rates[columns] for d, columns in picks)], len(seen))
    resolved, good, chisq, dof = (
        np.array([getattr(d.fit, name)[column] for d, columns in picks for column in columns])
        for name in ("resolved", "good", "chisq", "dof")
    )
    used = np.flatnonzero(resolved)
    reached = np.count_nonzero(design[used], axis=0) > 0
    fit = fit_linear(design[used][:, reached], rates.values[used], rates.influence[:, used])
    direct = _first_step(seen, block, twirl_noise)
    logs = _fix_gauge(fit, direct[reached], split)

    # Where the signal was gone before the second length, one step is all there is to go by.
    values = direct.values.copy()
    influence = np.zeros((len(logs.influence), size))
    influence[: len(seen)] = direct.influence
    signs = np.where(direct.values < -3 * direct.std, -1, 1)
    values[reached] = signs[reached] * np.exp(-logs.values)
    influence[:, reached] = -values[reached] * logs.influence

    sound = reached & ~design[~good.astype(bool)].any(axis=0)
    # The equations are not quite independent, so their misfit gets a wide margin.
    sound &= p_value(fit.chisq / 2, fit.dof) > SIGNIFICANCE
    sound &= twirl_noise.failed.isdisjoint(block.sites)
    return GateFit(
        Estimates(values, influence),
        _learnable(seen, block),
        sound,
        float(chisq[used].sum() + fit.chisq),
        int(dof[used].sum() + fit.dof),
        gauge=size - 1 - fit.rank,
    )


def _rows(seen: Observations, block: Block, setting: Setting) -> NDArray:
    paulis = block_paulis(block, setting)
    rows = np.zeros((len(paulis), len(block.transfer)))
    for row, pauli in zip(rows, paulis, strict=True):
        np.add.at(row, list(visits(seen.design, block, setting, pauli)), 0.5)
    return rows


def _learnable(seen: Observations, block: Block) -> NDArray:
    size = len(block.transfer)
    sources = np.abs(block.transfer).argmax(axis=1)
    return np.array([seen.design.undo or support(p) == support(sources[p]) for p in range(size)])


def _first_step(seen: Observations, block: Block, twirl_noise: TwirlNoise) -> Estimates:
    """Return each fidelity as the signal after one step over that of the same Pauli after none.

    That assumes perfect preparation, wherever the gate changes the Pauli's support.
    """
    sites, size = np.array(block.sites), len(block.transfer)
    totals = Estimates(np.zeros(size), np.zeros((len(seen), size)))
    counts = np.zeros(size)
    for position, setting in seen.design.of_kind("decay"):
        rows = (seen.settings == position) & (seen.lengths == 1)
        step, first = seen.design.step(block, setting), setting.on(block.sites).first_basis
        twirl_rates = twirl_noise.on(block.sites, setting).values
        for pauli in block_paulis(block, setting) if rows.any() else []:
            after, sign = image(step, pauli)
            if string_in(first, support(after)) != after:
                continue
            before, letters = (np.array(letters_of(p, len(sites))) for p in (pauli, after))
            ideal = (
                SIGNS[seen.frames[0][:, sites], before] * SIGNS[seen.frames[1][:, sites], letters]
            )
            measured = sites[letters > 0].tolist()
            signal = seen.parity(tuple(sorted(measured))) * sign * ideal.prod(axis=1)
            idle = seen.idle_signal(measured, letters[letters > 0].tolist())
            both = np.column_stack([np.where(rows, signal, np.nan), idle])
            (top, bottom), shares = mean_signal(both, seen.shots)
            if bottom > 4 * np.linalg.norm(shares[:, 1]) > 0:
                met = image(block.transfer, pauli)[0]
                scale = np.exp(twirl_rates[pauli if seen.design.undo else met]) / bottom
                totals.values[met] += top * scale
                totals.influence[:, met] += shares @ [scale, -scale * top / bottom]
                counts[met] += 1
    values, influence = (
        totals.values / np.maximum(counts, 1),
        totals.influence / np.maximum(counts, 1),
    )
    # Without any signal a fidelity is only known to lie between −1 and 1.
    blind = np.flatnonzero(counts == 0)[1:]
    influence[blind % len(seen), blind] = 1
    values[0] = 1
    return Estimates(values, influence)


def _fix_gauge(fit: LinearFit, direct: Estimates, split: str) -> Estimates:
    """Add to the even split of −log f the part that decays cannot see.

    Fidelities are at most 1, so that part is no larger than the even split itself. This prior is
    the whole error bar of the even split. It also keeps the shot noise of a single step from
    swamping a small error rate, but gives way to data that contradict it.
    """
    free = np.flatnonzero(~fit.identifiable)
    even = Estimates(fit.values, np.vstack([fit.influence, np.zeros((len(free), len(fit.values)))]))
    if not len(free):
        return even
    circuits = len(fit.influence)
    widths = np.hypot(fit.values, fit.std)
    clear = (
        free[np.abs(direct.values[free]) > 4 * direct.std[free]] if split == "readout" else free[:0]
    )
    measured = Estimates(
        -np.log(np.abs(direct.values[clear])) - fit.values[clear],
        -direct.influence[:, clear] / direct.values[clear] - fit.influence[:, clear],
    )
    surprise = fit_linear(fit.null_space[clear], measured.values, measured.influence)
    shift = Estimates(surprise.values, surprise.influence).mapped(fit.null_space)
    widths = np.sqrt(widths**2 + np.maximum(shift.values**2 - 9 * shift.std**2, 0))
    # Paulis that share a degree of freedom repeat the same bound; it must count only once.
    repeats = 1 / (fit.null_space[free] ** 2).sum(axis=1)
    spread = np.diag(widths[free] * np.sqrt(repeats))
    prior = Estimates(np.zeros(len(free)), np.vstack([np.zeros((circuits, len(free))), spread]))
    both = join([measured, prior], circuits)
    gauge = fit_linear(fit.null_space[np.concatenate([clear, free])], both.values, both.influence)
    shift = Estimates(gauge.values, gauge.influence).mapped(fit.null_space)
    return Estimates(even.values + shift.values, even.influence + shift.influence)
