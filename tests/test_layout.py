"""Two rules of the source's layout that no linter checks."""

import ast
from collections import Counter
from pathlib import Path

import qiskit_weyl

SOURCES = sorted(Path(qiskit_weyl.__file__).parent.rglob("*.py"))


def test_no_folder_has_more_than_15_files():
    sizes = Counter(path.parent for path in SOURCES)
    assert len(sizes) > 10
    assert [folder for folder, size in sizes.items() if size > 15] == []


def type_names(path):
    """Yield the names of a file's classes and type aliases, without leading underscores."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ClassDef):
            yield node.name.lstrip("_")
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            name = node.targets[0].id.lstrip("_")
            if name[:1].isupper() and not name.isupper():
                yield name


def test_no_type_name_has_two_meanings():
    uses = Counter(name for path in SOURCES for name in type_names(path))
    assert "WeylEstimator" in uses
    assert [name for name, count in uses.items() if count > 1] == []
