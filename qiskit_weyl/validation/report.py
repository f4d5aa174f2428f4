"""The verdict on a model's predictions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl._summary import Listing, Summarized, Summary, counted
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE, chisq_p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ValidationReport(Summarized):
    """A model's predictions beside the device's results, as :func:`validate_model` returns them.

    Read :attr:`holds` for the verdict. Each array has one entry for each observable of each run.

    Attributes:
        observables: For each entry, the number of the run and the qubits on which the product of Z
            was measured. A circuit with parameters has one run for each set of angles.
        predicted: The model's values, with its readout error.
        measured: The device's values.
        stds: The standard errors of the differences, from the shots, the twirls and the simulation.
        tolerance: The root-mean-square (RMS) error that the model was allowed.
        model_stds: The standard errors that the model's own uncertainty gives to its values, or
            None if it has none. They do not excuse an error beyond the tolerance.
        missing_circuits: The number of circuits that were to be run but gave no counts.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import WeylNoiseModel, WeylSamplerBackend, validate_model
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.x(0)
        >>> _ = circuit.cz(0, 1)
        >>> report = validate_model(WeylNoiseModel(), WeylSamplerBackend(), circuit, seed=1)
        >>> report.observables
        ((0, (0,)), (0, (1,)), (0, (0, 1)))
        >>> report.predicted.round(3).tolist(), report.measured.round(3).tolist()
        ([-1.0, 1.0, -1.0], [-1.0, 1.0, -1.0])
    """

    observables: tuple[tuple[int, tuple[int, ...]], ...]
    predicted: NDArray[np.float64]
    measured: NDArray[np.float64]
    stds: NDArray[np.float64]
    tolerance: float
    # For each observable i, m_i = Σ_j R_ij² over its correlations R: 1 if it is independent.
    _multiplicities: NDArray[np.float64] | float = 1.0
    model_stds: NDArray[np.float64] | None = None
    missing_circuits: int = 0

    @property
    def z_scores(self) -> NDArray[np.float64]:
        r"""The differences between prediction and measurement, in units of their standard errors.

        .. math::

            z = \frac{\text{predicted} - \text{measured}}
            {\sqrt{\text{stds}^2 + \text{model\_stds}^2}}
        """
        own = 0.0 if self.model_stds is None else self.model_stds
        return (self.predicted - self.measured) / np.hypot(self.stds, own)

    @property
    def covered(self) -> bool:
        """Whether the error bars explain every difference, by Bonferroni's test on the z-scores.

        If not, the device has drifted, or has noise of a kind that the model does not hold.
        """
        return not _outlier(self.z_scores**2)

    @property
    def rms(self) -> float:
        """The RMS difference between prediction and measurement, shot noise included."""
        return float(np.sqrt(np.mean((self.predicted - self.measured) ** 2)))

    @property
    def model_error(self) -> float:
        r"""The part of :attr:`rms` that shot noise does not explain.

        .. math::

            \sqrt{\max(\text{rms}^2 - \operatorname{mean}(\text{stds}^2), 0)}
        """
        return float(np.sqrt(max(self.rms**2 - np.mean(self.stds**2), 0)))

    @property
    def conclusive(self) -> bool:
        """Whether there were enough shots to see an error of twice the tolerance.

        This test treats the observables as independent. The result is also False if the differences
        are too large for independent observables, but could be chance for correlated ones.
        """
        allowance = self._allowance(1.0)
        undecided = self.model_error**2 > self.tolerance**2 + allowance and not self._refuted
        # Twice the tolerance gives a mean square of 4 tolerance², which is 3 tolerance² too much.
        return allowance < 3 * self.tolerance**2 and not undecided

    @property
    def holds(self) -> bool:
        """Whether the test was conclusive, and the model within the tolerance with no outlier."""
        return self.conclusive and not self._refuted

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the predicted values against the measured ones, with their error bars.

        The horizontal bars are ``stds``, the vertical ones are ``model_stds``, and the band about
        the diagonal is the tolerance. An inset compares ``z_scores`` with the normal distribution
        that they follow if the error bars explain the differences. The largest is circled.

        Args:
            ax: The Matplotlib axes to draw on. By default, pyplot makes a figure.

        Returns:
            The Matplotlib figure.

        Raises:
            WeylError: If ``ax`` is not one set of axes.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_weyl import WeylNoiseModel, WeylSamplerBackend, validate_model
            >>> circuit = QuantumCircuit(2)
            >>> _ = circuit.ry(0.7, [0, 1])
            >>> report = validate_model(WeylNoiseModel(), WeylSamplerBackend(), circuit, seed=1)
            >>> report.plot().axes[0].get_ylabel()
            'Predicted expectation value'
        """
        from qiskit_weyl.validation.plot import plot_validation

        return plot_validation(self, self._verdict, ax)

    def _allowance(self, multiplicities: NDArray[np.float64] | float) -> float:
        """Three standard deviations of the mean square difference, for a model at the tolerance.

        A difference with the bias t and normal noise σ has a square of variance v = 2σ⁴ + 4σ²t².
        The observables of a circuit share their shots. If their biases are correlated as their
        noise is, two squares have a covariance of at most R_ij² (v_i + v_j) / 2, and so the sum of
        all has a variance of at most Σ m_i v_i.
        """
        variances = 2 * self.stds**4 + 4 * self.stds**2 * self.tolerance**2
        return float(3 * np.sqrt((multiplicities * variances).sum()) / len(variances))

    @property
    def _refuted(self) -> bool:
        """Whether the mean square is too large, or the worst value is, by Bonferroni's test."""
        outlier = _outlier(
            (self.predicted - self.measured) ** 2 / (self.stds**2 + self.tolerance**2)
        )
        limit = self.tolerance**2 + self._allowance(self._multiplicities)
        return bool(outlier or self.model_error**2 > limit)

    @property
    def _verdict(self) -> str:
        if self._refuted:
            return "does not hold"
        return "holds" if self.conclusive else "needs more shots to be judged"

    def _summary(self) -> Summary:
        circuits = counted(len({circuit for circuit, _ in self.observables}), "circuit")
        facts: dict[str, object] = {
            "Compared": f"{counted(len(self.stds), 'value')} from {circuits}",
            "Circuits without counts": self.missing_circuits or None,
            "RMS difference": f"{self.rms:.2g}",
            "Beyond shot noise": f"{self.model_error:.2g}, with a tolerance of {self.tolerance:g}",
        }
        if self.model_stds is not None:
            covers = "covers" if self.covered else "does not cover"
            size = np.sqrt(np.mean(self.model_stds**2))
            facts["Model's error bar"] = f"{size:.2g}, which {covers} the differences"
        rows, scores = [], self.z_scores
        for k in np.argsort(-np.abs(scores), kind="stable"):
            circuit, qubits = self.observables[k]
            values = f"{self.predicted[k]:+.4f}", f"{self.measured[k]:+.4f}", f"{scores[k]:+.1f}"
            rows.append([circuit, " ".join(f"Z{qubit}" for qubit in qubits), *values])
        columns = ["circuit", "observable", "predicted", "measured", "z-score"]
        worst = Listing("Observables, the largest z-score first", columns, rows)
        return Summary(
            f"ValidationReport: the model {self._verdict}", facts, [worst], self._reason()
        )

    def _reason(self) -> str:
        if self.holds:
            return "The predictions agree with the device within the tolerance."
        if not self._refuted:
            return "Shot noise could hide an error beyond the tolerance. Run more shots."
        return (
            "Some predictions miss by more than the tolerance and shot noise allow. The device "
            "may have drifted, or have noise that the model does not hold."
        )

    def __repr__(self) -> str:
        bars = ""
        if self.model_stds is not None:
            size = np.sqrt(np.mean(self.model_stds**2))
            covers = "covers" if self.covered else "does not cover"
            bars = f"; its own error bar of {size:.2g} {covers} the differences"
        lost = f"; {self.missing_circuits} circuits gave no counts" if self.missing_circuits else ""
        return (
            f"<ValidationReport: the model {self._verdict}; RMS difference {self.rms:.2g} over "
            f"{len(self.stds)} values, {self.model_error:.2g} beyond shot noise, "
            f"tolerance {self.tolerance:g}{bars}{lost}>"
        )


def _outlier(squares: NDArray[np.float64]) -> bool:
    """Return whether the largest squared z-score is too large, whatever the correlations."""
    return bool(chisq_p_value(squares.max(), 1) * len(squares) < SIGNIFICANCE)
