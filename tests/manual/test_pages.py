"""Every Python block of the manual runs. The blocks of one page share their names, in order."""

import re
from pathlib import Path

import matplotlib
import pytest

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page):
    """Return a page's Python blocks, padded so that a traceback gives the page's own lines."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


PAGES = [page for page in sorted(DOCS.glob("*.md")) if blocks(page)]


@pytest.mark.filterwarnings("error::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)


def test_no_python_block_hides_under_another_name():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert not re.findall(r"^ +```py|^```(?:py|python3|pycon|\{code.*)$", text, re.MULTILINE)
