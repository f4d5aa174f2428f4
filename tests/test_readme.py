import re
from pathlib import Path

import pytest

README = Path(__file__).parent.parent / "README.md"


def test_the_example_predicts_its_device(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(example, names)
    circuit = names["circuit"].assign_parameters([0.2] * 15)
    circuit.measure_all()
    counts = names["device"].run(circuit, shots=100_000, seed_simulator=1).result().get_counts()
    measured = sum((-1) ** key[-2:].count("1") * count for key, count in counts.items()) / 100_000
    # Five times the device's shot noise and the scatter of models learned with this budget.
    assert float(capsys.readouterr().out) == pytest.approx(measured, abs=0.03)


def test_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", README.read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (README.parent / link).exists()] == []
