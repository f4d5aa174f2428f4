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
    r"""The fit of one benchmarking signal, from :func:`benchmark` or :func:`transfer_element`.

    After :math:`m` repetitions of the operation, the signal is

    .. math::

        q(m) = A \mu^m.

    Attributes:
        value: The complex number that was measured. It is :math:`\mu`, after any known phase has
            been divided out, and with ``noisy_twirls`` the decay of the twirls too.
        std: The standard error of the value, as a root-mean-square distance in the complex plane.
        modulus_std: The standard error of :attr:`modulus`.
        phase_std: The standard error of :attr:`phase`.
        good: Whether the signal was exponential, and stood out from the noise at two lengths. If it
            did not stand out, the value is known only to be within twice its error.
        lengths: The lengths :math:`m` that were run.
        means: The mean signal at each length.
        errors: The standard error of each mean.
        squared_moduli: An unbiased estimate of :math:`|q(m)|^2` at each length.

    Examples:
        The clock gate multiplies the shift operator by a phase of 2π/3.

        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, benchmark
        >>> device = SimulatedDevice({"clock": QuditCircuit(1).depolarize(0.1, 0)}, seed=1)
        >>> gate = QuditCircuit(1).clock(0)
        >>> (decay,) = benchmark(gate, device, strings=[(0, 1)], seed=1).values()
        >>> round(decay.modulus, 1), round(decay.phase, 1)
        (0.9, 2.1)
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
    r"""Measure diagonal entries of a noisy qudit operation's transfer matrix.

    For the operation :math:`U` on :math:`n` qudits, followed by the noise :math:`\mathcal{N}`, the
    entry of the Weyl string :math:`W` is

    .. math::

        \mu(W) = \operatorname{tr}[W^\dagger \, \mathcal{N}(U W U^\dagger)] / d^n.

    Each entry is the rate of a decay in Weyl randomized benchmarking. Errors of preparation and
    readout change only the amplitudes of the decays.

    Args:
        operation: The operation :math:`U`. The circuits that the device gets have the same qudits.
        device: A function, such as a :class:`SimulatedDevice`, that takes a list of circuits and a
            number of shots, and returns a dictionary of counts for each circuit. A key is a tuple
            of levels that starts with qudit 0, or a string with qudit 0 on the right.
        strings: The Weyl strings to measure. Each has a pair (a, b), for :math:`Z^a X^b`, for each
            qudit from 0 on. By default, all strings but the identity are measured.
        schedule: The lengths, sequences and shots to run. By default, it is ``Schedule()``.
        seed: The seed of the random sequences.

    Returns:
        The :class:`Decay` of each string, under the string's tuple of pairs.

    Raises:
        WeylError: If a string is the identity or does not fit the operation, there are none or too
            many, or the device's counts are malformed.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, benchmark
        >>> device = SimulatedDevice({"clock": QuditCircuit(1).depolarize(0.1, 0)}, seed=1)
        >>> decays = benchmark(QuditCircuit(1).clock(0), device, strings=[(1, 0)], seed=1)
        >>> round(decays[((1, 0),)].modulus, 1)
        0.9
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
    r"""Measure any entry of a noisy qudit operation's transfer matrix.

    .. math::

        \operatorname{tr}[W_\text{output}^\dagger \,
        \mathcal{N}(U W_\text{input} U^\dagger)] / d^n

    After each repetition of :math:`U`, a Clifford gate is inserted that takes the output string
    back to the input string. The inserted gates have the name ``"insertion"``, and are taken to be
    noiseless. They act on single qudits if the two strings act on the same qudits.

    Args:
        operation: The operation :math:`U`. Its dimension should be prime.
        device: A function that runs circuits and returns their counts, as in :func:`benchmark`.
        output: The Weyl string that comes out, with a pair (a, b) for each qudit from 0 on.
        input: The Weyl string that goes in.
        schedule: The lengths, sequences and shots to run. By default, it is ``Schedule()``.
        seed: The seed of the random sequences.

    Returns:
        The decay, whose ``value`` is the entry.

    Raises:
        WeylError: If a string is the identity or does not fit the operation, the dimension is not
            prime and shares a factor with a pair, or the device's counts are malformed.

    Examples:
        The Fourier gate takes the shift operator to the clock operator.

        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, transfer_element
        >>> device = SimulatedDevice({"fourier": QuditCircuit(1).depolarize(0.1, 0)}, seed=1)
        >>> gate = QuditCircuit(1).fourier(0)
        >>> round(transfer_element(gate, device, output=(1, 0), input=(0, 1), seed=1).modulus, 1)
        0.9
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
