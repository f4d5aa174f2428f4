"""Measuring the entries of a noisy qudit operation as the rates of decays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl import _checks
from qiskit_weyl._summary import Summarized, Summary, with_error
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.statistics.decays import DecayFit, fit_decays
from qiskit_weyl.learning.statistics.doubling import squared_modulus
from qiskit_weyl.learning.statistics.hypergraph import local_errors
from qiskit_weyl.qudit import checks
from qiskit_weyl.qudit.benchmarking.cliffords import exchange
from qiskit_weyl.qudit.benchmarking.sequences import QuditDevice, SampleSignals, Schedule, measure
from qiskit_weyl.qudit.checks import String
from qiskit_weyl.qudit.circuit import QuditCircuit, require_circuit

Seed = int | np.random.Generator | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Decay(Summarized):
    """The fit of one signal q(m) = A μ^m.

    Attributes:
        value: The complex number measured: μ, less any known phase and the twirls' own decay.
        std: Its standard error, as the RMS distance in the plane.
        modulus_std: The standard error of :attr:`modulus`.
        phase_std: The standard error of :attr:`phase`.
        good: Whether the signal was resolved at two lengths, and exponential. A value that is not
            resolved is only bounded, by twice its error.
        lengths: The lengths m.
        means: The mean signal at each.
        errors: Its standard error.
        squared_moduli: The unbiased estimate of the squared modulus of q(m) at each.
    """

    value: complex
    std: float
    modulus_std: float
    phase_std: float
    good: bool
    lengths: NDArray[np.int64]
    means: NDArray
    errors: NDArray[np.float64]
    squared_moduli: NDArray[np.float64]

    @property
    def modulus(self) -> float:
        """The modulus of the value."""
        return abs(self.value)

    @property
    def phase(self) -> float:
        """The phase of the value, in radians."""
        return float(np.angle(self.value))

    def _summary(self) -> Summary:
        facts: dict[str, object] = {
            "Modulus": with_error(self.modulus, self.modulus_std),
            "Phase": f"{with_error(self.phase, self.phase_std)} rad",
            "Fit": "good" if self.good else "not resolved, or not exponential",
            "Lengths": ", ".join(map(str, self.lengths)),
        }
        return Summary("Decay", facts)


def benchmark(
    operation: QuditCircuit,
    device: QuditDevice,
    *,
    strings: Sequence[Any] | None = None,
    schedule: Schedule | None = None,
    seed: Seed = None,
) -> dict[String, Decay]:
    """Measure diagonal elements μ(W) = tr(W† N(U W U†)) / d^n of a noisy operation N∘U.

    Errors of preparation and readout change only the amplitudes of the decays.

    Args:
        operation: The operation U, on all the qudits of the circuits that the device is given.
        device: A callable that takes a list of circuits and a number of shots, and returns a
            dictionary of counts for each. A key is a tuple of levels from qudit 0 on, or a string
            with qudit 0 on the right.
        strings: The strings W, each with a pair (a, b), for Z^a X^b, for each qudit from 0 on. By
            default, all but the identity.
        schedule: How many circuits to run.
        seed: Fixes the sequences.

    Returns:
        The decay of each string, by its tuple of pairs.
    """
    width, dim = require_circuit(operation).num_qudits, operation.dim
    if strings is None:
        letters = local_errors([range(width)], width, dim)
    else:
        letters = np.unique([checks.letters(string, width, dim) for string in strings], axis=0)
    if not letters.size or not letters.any(axis=1).all():
        raise WeylError("Name at least one string, and leave out the identity, whose μ is 1.")
    return fit_strings(operation, letters, device, schedule, seed)[1]


def transfer_element(
    operation: QuditCircuit,
    device: QuditDevice,
    output: Any,
    input: Any,
    *,
    schedule: Schedule | None = None,
    seed: Seed = None,
) -> Decay:
    """Measure tr(W_output† N(U W_input U†)) / d^n, by inserting a Clifford gate after each U.

    The inserted gates, named ``"insertion"``, are taken to be noiseless. They act on single
    qudits if the strings have the same support. The dimension should be prime. The other
    arguments are those of :func:`benchmark`.
    """
    width, dim = require_circuit(operation).num_qudits, operation.dim
    source, target = (checks.letters(string, width, dim) for string in (output, input))
    insertion, phase = exchange(source, target, dim)
    step = QuditCircuit(width, dim).extend(operation).extend(insertion)
    (decay,) = fit_strings(step, np.array([target]), device, schedule, seed)[1].values()
    return replace(decay, value=complex(decay.value / phase))


def fit_strings(
    step: QuditCircuit, letters: NDArray, device: QuditDevice, schedule: Schedule | None, seed: Seed
) -> tuple[DecayFit, dict[String, Decay]]:
    """Run and fit the decays of some strings, given as a row of letters each."""
    schedule, rng = Schedule() if schedule is None else schedule, _checks.generator(seed)
    if not callable(device) or not isinstance(schedule, Schedule):
        raise WeylError("Expected a callable device(circuits, shots), and a Schedule or None.")
    signals = measure(step, letters, device, schedule, rng)
    fit = fit_decays(signals.lengths, signals.values, signals.shots)
    good = fit.good
    if schedule.noisy_twirls:
        # Neighbouring twirls are merged, so each step brings one noisy layer of them, not two.
        alone = measure(QuditCircuit(step.num_qudits, step.dim), letters, device, schedule, rng)
        twirls = fit_decays(alone.lengths, alone.values, alone.shots)
        first, total = len(signals.lengths), len(signals.lengths) + len(alone.lengths)
        rate = fit.rate.among(slice(first), total) / twirls.rate.among(slice(first, None), total)
        fit, good = replace(fit, rate=rate), good & twirls.good
    return fit, {
        string: Decay(
            value=complex(fit.rate.values[k]),
            std=float(fit.rate.std[k]),
            modulus_std=float(fit.modulus_std[k]),
            phase_std=float(fit.phase_std[k]),
            good=bool(good[k]),
            lengths=fit.lengths,
            means=fit.means[:, k],
            errors=fit.errors[:, k],
            squared_moduli=_squared_moduli(signals, k, fit.lengths),
        )
        for k, string in enumerate(as_strings(letters, step.dim))
    }


def as_strings(letters: NDArray, dim: int) -> list[String]:
    """Return rows of letters as tuples of pairs."""
    return [tuple(divmod(letter, dim) for letter in row) for row in letters.tolist()]


def _squared_moduli(signals: SampleSignals, column: int, lengths: NDArray) -> NDArray[np.float64]:
    values = signals.values[:, column]
    present = ~np.isnan(values)
    return np.array([squared_modulus(values[present & (signals.lengths == m)]) for m in lengths])
