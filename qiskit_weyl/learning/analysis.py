"""The analysis of Weyl randomized benchmarking, for qiskit-experiments."""

import warnings
from typing import Any

from qiskit_experiments.framework import ArtifactData, BaseAnalysis, ExperimentData, Options

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.figures import plot_decays
from qiskit_weyl.learning.fitting.clifford_fit import SPLITS
from qiskit_weyl.learning.fitting.findings import Findings, analyse
from qiskit_weyl.learning.results import result_rows, row
from qiskit_weyl.learning.statistics.hypergraph import FORMS
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.format.serialization import parts_to_dict

# The table of results takes milliseconds for each row, so that wide layers get the main ones only.
_MAX_DETAILED_QUBITS = 8


class WeylRBAnalysis(BaseAnalysis):
    """Fits the data of a :class:`WeylRBExperiment`.

    It needs only the counts and metadata in the ``ExperimentData``, so that saved data can be
    analysed again. The learned noise is stored for :meth:`WeylNoiseModel.from_experiments`. The
    main results are ``"fidelity"``, ``"process_infidelity"``, ``"error_probability"``,
    ``"transfer_element"``, ``"over_rotation"``, ``"crosstalk"`` and ``"mixture"``.
    """

    @classmethod
    def _default_options(cls) -> Options:
        """Return the default options.

        Analysis Options:
            split (str): How to divide fidelities that decays give only as a product. "readout"
                takes preparation as perfect, which suits predictions; "even" makes them equal.
            form (str): A layer's noise as independent errors, "lindblad", or as a "mixture".
            details (bool | None): Whether to list each gate's error probabilities, decays, gap
                and mixture. By default, for up to 8 qubits.
            plot (bool): Whether to draw the decays.
        """
        options = super()._default_options()
        options.update_options(split="readout", form="lindblad", details=None, plot=True)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set the options ``split``, ``form``, ``details`` and ``plot``.

        Raises:
            WeylError: If an option or its value is unknown.
        """
        for name, value in fields.items():
            choices = {"split": SPLITS, "form": FORMS}.get(name, (value,))
            if name not in self.options:
                raise WeylError(f"There is no option {name!r}. Use one of {list(self.options)}.")
            if value not in choices:
                raise WeylError(f"{name} must be one of {choices}, not {value!r}.")
        super().set_options(**fields)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        options = self.options
        found = read_findings(experiment_data, split=options.split, form=options.form)
        details = options.details
        details = len(found.qubits) <= _MAX_DETAILED_QUBITS if details is None else details
        missing = max(experiment_data.metadata["weyl_circuits"] - len(found.seen), 0)
        results = [
            *result_rows(found, details=details),
            row("missing_circuits", missing, not missing),
            ArtifactData("weyl_noise_model", parts_to_dict(found.parts())),
        ]
        warn_of_bad_gates(found)
        return results, [plot_decays(found)] if options.plot else []


def read_findings(data: ExperimentData, *, split: str, form: str) -> Findings:
    """Fit the counts that an experiment has gathered."""
    if "weyl_design" not in data.metadata:
        raise WeylError("These data do not come from a WeylRBExperiment, or lost their metadata.")
    design = Design.from_dict(data.metadata["weyl_design"])
    qubits = tuple(data.metadata["physical_qubits"])
    return analyse(design, data.data(), qubits, split=split, form=form)


def warn_of_bad_gates(found: Findings) -> None:
    """Name the gates whose noise is only roughly known."""
    bad = [
        (block.name or "idle", found.physical(block.sites))
        for block, gate in zip(found.seen.design.blocks, found.gates, strict=True)
        if not gate.good[1:].all()
    ]
    if bad:
        warnings.warn(
            f"The decays of {list_gates(bad, limit=20)} had no signal or were not exponential. "
            'Their results have quality="bad", and the model holds only a rough estimate for them.',
            WeylWarning,
            stacklevel=3,
        )
