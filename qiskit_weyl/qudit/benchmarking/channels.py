"""Learning a qudit operation's noise as a Weyl channel that is local on a hypergraph."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, counted, with_error
from qiskit_weyl.algebra.weyl import eigenvalues_from_probabilities, probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.statistics.hypergraph import design_matrix, linearize, local_errors
from qiskit_weyl.learning.statistics.regression import fit_linear
from qiskit_weyl.noise.channels import FORMS
from qiskit_weyl.qudit import checks
from qiskit_weyl.qudit.benchmarking.decays import Decay, Seed, as_strings, fit_strings
from qiskit_weyl.qudit.benchmarking.sequences import QuditDevice, Schedule
from qiskit_weyl.qudit.checks import String
from qiskit_weyl.qudit.circuit import QuditCircuit, circuit_of, require_circuit
from qiskit_weyl.qudit.instructions import (
    QuditEvolution,
    QuditInstruction,
    is_gate,
    shared,
    weyl_kraus,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class LearnedChannel(Summarized):
    """The noise of a qudit operation as random Weyl errors, as :func:`learn_channel` returns it.

    This is the Weyl twirl of the true noise. The dictionaries have Weyl strings as their keys. A
    string has a pair (a, b), for :math:`Z^a X^b`, for each qudit.

    Attributes:
        num_qudits: The number of qudits.
        dim: The dimension of each qudit.
        form: ``"mixture"`` if at most one error happens, or ``"lindblad"`` if the errors are
            independent.
        weights: The probability of each error in a mixture, or else its rate. Statistical error can
            make a small weight negative.
        stds: The standard error of each weight.
        decays: For each string that was measured, the :class:`Decay` that gives the noise's
            eigenvalue on it.

    Examples:
        Put the learned noise into a circuit, to predict what the device will do.

        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, estimate, learn_channel
        >>> device = SimulatedDevice({"shift": QuditCircuit(1).depolarize(0.15, 0)}, seed=1)
        >>> channel = learn_channel(QuditCircuit(1).shift(0), device, seed=1)
        >>> noisy = QuditCircuit(1).shift(0).extend(channel.to_circuit())
        >>> round(estimate(noisy, [(np.diag([0, 1, 0]), 0)], precision=0).value, 1)
        0.9
    """

    num_qudits: int
    dim: int
    form: str
    weights: dict[String, float]
    stds: dict[String, float]
    decays: dict[String, Decay]

    def _summary(self) -> Summary:
        weight = "rate" if self.form == "lindblad" else "probability"
        errors = {s: w for s, w in self.weights.items() if any(map(any, s))}
        good = sum(decay.good for decay in self.decays.values())
        facts: dict[str, object] = {
            "Form": self.form,
            f"Total error {weight}": float(sum(errors.values())),
            "Good decays": f"{good} of {len(self.decays)}",
        }
        rows = [
            [
                ", ".join(f"Z^{a} X^{b} on {q}" for q, (a, b) in enumerate(string) if a or b),
                with_error(errors[string], self.stds[string]),
            ]
            for string in sorted(errors, key=lambda string: -errors[string])
        ]
        title = f"LearnedChannel on {counted(self.num_qudits, 'qudit')} of dimension {self.dim}"
        return Summary(
            title, facts, [Listing("Errors, the likeliest first", ["error", weight], rows)]
        )

    def to_circuit(self) -> QuditCircuit:
        """Convert the channel to a circuit, which you can pass to :meth:`QuditCircuit.extend`.

        Returns:
            A circuit that applies the noise alone. Negative weights are kept, since setting them to
            zero would overstate the noise.

        Raises:
            WeylError: If a mixture is on too many qudits for one 64×64 matrix.
        """
        dim, groups = self.dim, {}
        for string, weight in self.weights.items():
            support = [q for q, pair in enumerate(string) if any(pair) or self.form == "mixture"]
            qudits = checks.sites(support, self.num_qudits, dim)
            if qudits not in groups:
                groups[qudits] = np.zeros(dim ** (2 * len(qudits)))
            digits = (
                (string[q][0] * dim + string[q][1]) * dim ** (2 * k) for k, q in enumerate(qudits)
            )
            groups[qudits][sum(digits)] = weight
        instructions = []
        for qudits, weights in groups.items():
            weights[0] = (self.form == "mixture") - weights.sum()
            if self.form == "lindblad":
                eigenvalues = np.exp(eigenvalues_from_probabilities(weights, dim))
                weights = probabilities_from_eigenvalues(eigenvalues, dim)
            kraus, negative = weyl_kraus(weights, dim, len(qudits))
            instructions.append(QuditInstruction("learned", qudits, kraus, negative))
        return circuit_of(instructions, self.num_qudits, dim)


def learn_channel(
    operation: QuditCircuit,
    device: QuditDevice,
    *,
    hyperedges: Sequence[Sequence[int]] | None = None,
    form: str | None = None,
    schedule: Schedule | None = None,
    seed: Seed = None,
) -> LearnedChannel:
    r"""Learn the probability of each Weyl error that follows a qudit operation.

    The device is taken to run the operation :math:`\mathcal{U}` as
    :math:`\mathcal{N} \circ \mathcal{U}`. In the form ``"mixture"``, the twirl of the noise is
    fitted as

    .. math::

        \mathcal{N}(\rho) = \sum_W p_W \, W \rho W^\dagger.

    Before each repetition of the operation, the inverses of its gates are inserted under the name
    ``"insertion"``. Any noise that they have is counted as part of :math:`\mathcal{N}`.

    Args:
        operation: The operation. Any channels in it count as noise.
        device: A function that runs circuits and returns their counts, as in :func:`benchmark`.
        hyperedges: The sets of qudits on which one error can act. By default, an error can act on
            all qudits.
        form: ``"mixture"`` for at most one error at a time, or ``"lindblad"`` for independent
            errors. The default is ``"mixture"`` without hyperedges, and ``"lindblad"`` with them.
        schedule: The lengths, sequences and shots to run. By default, it is ``Schedule()``.
        seed: The seed of the random sequences.

    Returns:
        The weight of each error with its standard error. There is a warning if some decays were not
        resolved or not exponential.

    Raises:
        WeylError: If the operation holds a Hamiltonian evolution, the hyperedges are empty or allow
            too many errors, the form is unknown, or the device's counts are malformed.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice, learn_channel
        >>> noise = QuditCircuit(1).weyl_channel({(0, 1): 0.1}, 0)
        >>> device = SimulatedDevice({"fourier": noise}, seed=1)
        >>> channel = learn_channel(QuditCircuit(1).fourier(0), device, seed=1)
        >>> worst = max(channel.weights, key=channel.weights.get)
        >>> worst, round(channel.weights[worst], 1)
        (((0, 1),), 0.1)
    """
    width, dim = require_circuit(operation).num_qudits, operation.dim
    form = _checks.choice("form", form or ("mixture" if hyperedges is None else "lindblad"), FORMS)
    edges = [range(width)] if hyperedges is None else hyperedges
    errors = local_errors([checks.sites(edge, width, 1) for edge in edges], width, dim)
    if not len(errors):
        raise WeylError("There are no hyperedges. List at least one set of qudits.")
    fit, decays = fit_strings(_inverse(operation).extend(operation), errors, device, schedule, seed)
    if bad := [string for string, decay in decays.items() if not decay.good]:
        warnings.warn(
            f"{len(bad)} of {len(decays)} decays, such as that of {bad[0]}, are unresolved or not "
            "exponential. Check the channel's decays, and use more shots or shorter lengths.",
            WeylWarning,
            stacklevel=2,
        )
    solved = fit_linear(design_matrix(errors, errors, dim), linearize(fit.rate, form)).solution
    strings = as_strings(errors, dim)
    return LearnedChannel(
        num_qudits=width,
        dim=dim,
        form=form,
        weights=dict(zip(strings, solved.values.tolist(), strict=True)),
        stds=dict(zip(strings, solved.std.tolist(), strict=True)),
        decays=decays,
    )


def _inverse(operation: QuditCircuit) -> QuditCircuit:
    """Return the inverses of the operation's gates, without its channels."""
    inverse = []
    for instruction in reversed(operation.instructions):
        if isinstance(instruction, QuditEvolution):
            if instruction.hamiltonian:
                raise WeylError(
                    "The operation holds a Hamiltonian evolution, which could be the gate or its "
                    "noise. Write the gate as a unitary, or use benchmark()."
                )
        elif is_gate(instruction):
            adjoint = shared(instruction.kraus.conj().transpose(0, 2, 1))
            inverse.append(QuditInstruction("insertion", instruction.qudits, adjoint))
    return circuit_of(inverse, operation.num_qudits, operation.dim)
