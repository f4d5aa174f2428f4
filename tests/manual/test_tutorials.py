"""The form of the stored notebooks. ``tutorials/run.py`` executes them."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "tutorials").glob("*.ipynb"))


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def cells(request):
    return json.loads(request.param.read_text(encoding="utf-8"))["cells"]


def test_a_tutorial_opens_with_a_question(cells):
    title, question, *_ = "".join(cells[0]["source"]).split("\n\n")
    assert title.startswith("# ")
    assert question.endswith("?**")


def test_a_tutorial_ends_with_a_picture(cells):
    *_, last = (cell for cell in cells if cell["cell_type"] == "code")
    assert any("image/png" in output.get("data", {}) for output in last["outputs"])


def test_no_output_gives_a_time_that_was_rounded_to_nothing(cells):
    for cell in cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", [])
            assert not re.search(r"(?<![\d.])0 s\b", "".join(text))
