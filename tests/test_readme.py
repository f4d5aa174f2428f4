import re
from dataclasses import replace

import pytest

from benchmarks.readme_scatter import README, measured, run_example
from qiskit_weyl import WeylEstimator, WeylSamplerBackend
from qiskit_weyl.noise.model import model_from_parts, parts_of

# Five times the root mean square error over 20 other seeds, from benchmarks/readme_scatter.py.
TOLERANCE = 5 * 0.0087


def test_the_example_predicts_its_device():
    printed, names = run_example()
    expected = measured(names["device"], names["circuit"])
    assert printed == pytest.approx(expected, abs=TOLERANCE)

    # The example must depend on the gate noise so strongly that a model without it fails.
    readout_only = model_from_parts(replace(parts_of(names["model"]), gates={}, layers=()))
    estimator = WeylEstimator(WeylSamplerBackend(readout_only), readout=True)
    (result,) = estimator.run([(names["circuit"], "IIIZZ", [3.0] * 35)]).result()
    assert abs(result.data.evs - expected) > 1.5 * TOLERANCE


def test_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", README.read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (README.parent / link).exists()] == []
