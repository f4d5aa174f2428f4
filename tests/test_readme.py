import math
import re
from dataclasses import replace
from pathlib import Path

from qiskit_weyl import WeylEstimator, WeylSamplerBackend
from qiskit_weyl.noise.model import model_from_parts, parts_of

README = Path(__file__).parent.parent / "README.md"
SHOTS = 1_000_000


def measured(device, circuit):
    """Return the example's observable from the device's own counts, which Aer simulates."""
    circuit = circuit.assign_parameters([3.0] * circuit.num_parameters)
    circuit.measure_all()
    counts = device.run(circuit, shots=SHOTS, seed_simulator=1).result().get_counts()
    return sum((-1) ** key[-2:].count("1") * count for key, count in counts.items()) / SHOTS


def test_the_example_predicts_its_device_within_its_error_bar(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)
    exec(example, names := {})
    printed, std = map(float, capsys.readouterr().out.split())
    expected = measured(names["device"], names["circuit"])
    tolerance = 5 * math.hypot(std, SHOTS**-0.5)
    assert abs(printed - expected) < tolerance

    # The example must depend on the gate noise so strongly that a model without it fails.
    readout_only = model_from_parts(replace(parts_of(names["model"]), gates={}, layers=()))
    estimator = WeylEstimator(WeylSamplerBackend(readout_only), readout=True)
    (result,) = estimator.run([(names["circuit"], "IIIZZ", [3.0] * 35)]).result()
    assert abs(result.data.evs - expected) > 1.5 * tolerance


def test_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", README.read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (README.parent / link).exists()] == []
