"""The analysis of Weyl randomized benchmarking, for qiskit-experiments."""

import warnings
from collections.abc import Sequence
from typing import Any

from qiskit_experiments.framework import BaseAnalysis, ExperimentData, Options

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.figures import plot_decays
from qiskit_weyl.learning.fitting.clifford_fit import SPLITS
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit, joint_fit
from qiskit_weyl.learning.fitting.preparation import warn_of_preparation
from qiskit_weyl.learning.results import closing_rows, result_rows
from qiskit_weyl.learning.untwirled.analysis import analyze_alone
from qiskit_weyl.learning.untwirled.design import METADATA_KEY
from qiskit_weyl.noise.channels import FORMS
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.parts import NoiseParts

# The table of results takes milliseconds for each row, so that wide layers get the main ones only.
_MAX_DETAILED_QUBITS = 8


class WeylRBAnalysis(BaseAnalysis):
    """The analysis that fits the data of a :class:`WeylRBExperiment`.

    An experiment runs this analysis by itself, as ``experiment.analysis``. It needs only the counts
    and the metadata in the ``ExperimentData``, so you can also run it on saved data. It stores the
    learned noise there, for :meth:`WeylNoiseModel.from_experiments`.

    The main rows of its table of results have these names:

    - ``"fidelity"`` is the factor by which the noise shrinks one Pauli.
    - ``"process_infidelity"`` is the probability that a twirled gate has any error.
    - ``"error_probability"`` is the probability of one Pauli error.
    - ``"transfer_element"`` is an entry of the transfer matrix that ``elements`` asked for.
    - ``"over_rotation"`` is the angle of a coherent error.
    - ``"crosstalk"`` is the weight of an error that reaches across gates.
    - ``"mixture"`` names the standard kinds of noise that explain the data.
    - ``"preparation_error"`` is the probability that a qubit starts in the wrong state. It is
      listed only where the data show such an error.

    Examples:
        Analyse the same data again, with another option.

        >>> from qiskit.circuit.library import XGate
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylRBAnalysis, WeylRBExperiment, WeylSamplerBackend
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), "x")
        >>> experiment = WeylRBExperiment(XGate(), [0], WeylSamplerBackend(noise), seed=1)
        >>> data = experiment.run(analysis=None).block_for_results()
        >>> analysis = WeylRBAnalysis()
        >>> analysis.set_options(plot=False)
        >>> data = analysis.run(data).block_for_results()
        >>> sorted(data.analysis_results("fidelity", dataframe=True)["pauli"])
        ['X', 'Y', 'Z']
    """

    @classmethod
    def _default_options(cls) -> Options:
        """Return the default options.

        Analysis Options:
            split (str): How to divide fidelities that decays give only as a product. "readout"
                takes preparation as perfect unless the data rule that out, which suits
                predictions; "even" makes them equal.
            form (str): A layer's noise as independent errors, "lindblad", or as a "mixture".
            details (bool | None): Whether to list each gate's error probabilities, decays, gap
                and mixture. By default, for up to 8 qubits.
            plot (bool): Whether to draw the decays.
        """
        options = super()._default_options()
        options.update_options(split="readout", form="lindblad", details=None, plot=True)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set the options of the analysis.

        - ``split`` says how to divide fidelities that the decays give only as a product. The
          default, ``"readout"``, takes state preparation as perfect unless the data rule that out,
          which suits predictions. ``"even"`` makes the fidelities equal.
        - ``form`` describes a layer's noise as independent errors (``"lindblad"``, the default), or
          as at most one error at a time (``"mixture"``).
        - ``details`` says whether to list each gate's error probabilities, decays, spectral gap and
          mixture. By default, they are listed for up to 8 qubits.
        - ``plot`` says whether to draw the decays. It is True by default.

        Args:
            **fields: The options to change, by name.

        Raises:
            WeylError: If an option or its value is unknown.
        """
        for name, value in fields.items():
            _checks.choice("option", name, list(self.options))
            if choices := {"split": SPLITS, "form": FORMS}.get(name):
                _checks.choice(name, value, choices)
        super().set_options(**fields)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        options = self.options
        if METADATA_KEY in experiment_data.metadata:
            if options.form != "lindblad":
                raise WeylError('form="mixture" needs the data of a plan with twirled=True.')
            return analyze_alone(experiment_data, options.split, plot=options.plot)
        fit = fit_experiment(experiment_data, split=options.split, form=options.form)
        details = options.details
        details = len(fit.qubits) <= _MAX_DETAILED_QUBITS if details is None else details
        results = [
            *result_rows(fit, details=details),
            *closing_rows(experiment_data, len(fit.data), fit.parts()),
        ]
        warn_of_bad_gates(fit)
        _warn_of_one_step([fit])
        return results, [plot_decays(fit)] if options.plot else []


def fit_experiment(data: ExperimentData, *, split: str, form: str) -> ExperimentFit:
    """Fit the counts that an experiment has gathered."""
    if "weyl_design" not in data.metadata:
        raise WeylError("These data do not come from a WeylRBExperiment, or lost their metadata.")
    design = Design.from_dict(data.metadata["weyl_design"])
    qubits = tuple(data.metadata["physical_qubits"])
    return ExperimentFit(design, data.data(), qubits, split=split, form=form)


def joint_parts(fits: Sequence[ExperimentFit]) -> NoiseParts:
    """Return the model of several experiments on one device, with one readout and preparation."""
    fits, parts = joint_fit(fits)
    _warn_of_one_step(fits)
    return parts


def warn_of_bad_gates(fit: ExperimentFit) -> None:
    """Name the gates whose noise is only roughly known."""
    bad = [
        (block.name or "idle", fit.physical(block.sites))
        for block, gate in zip(fit.design.blocks, fit.gates, strict=True)
        if not gate.all_good
    ]
    if bad:
        warnings.warn(
            f"The decays of {list_gates(bad, limit=20)} had no signal or were not exponential. "
            'Their results have quality="bad", and the model holds only a rough estimate for them.',
            WeylWarning,
            stacklevel=3,
        )


def _warn_of_one_step(fits: Sequence[ExperimentFit]) -> None:
    """Name the qubits that start in the wrong state, and the gates that this does not explain."""
    warn_of_preparation({q: p.probability for fit in fits for q, p in fit.preparation.items()})
    unexplained = [
        (block.name or "idle", fit.physical(block.sites))
        for fit in fits
        for block, gate in zip(fit.design.blocks, fit.gates, strict=True)
        if gate.unexplained
    ]
    if unexplained:
        warnings.warn(
            f"One step of {list_gates(unexplained, limit=20)} gave a fidelity above 1 that no "
            "preparation error of single qubits explains. Their unlearnable fidelities are split "
            "evenly, and predictions may be off. Check the device's reset and one-qubit gates, "
            "and test the model with validate_model.",
            WeylWarning,
            stacklevel=4,
        )
