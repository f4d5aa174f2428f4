"""Every public name has a complete entry in the reference, and its examples run."""

import ast
import doctest
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import matplotlib
import pytest

import qiskit_weyl
import qiskit_weyl.qudit

API = (Path(__file__).parents[2] / "docs" / "api.rst").read_text(encoding="utf-8")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qiskit_weyl, qiskit_weyl.qudit)
    for name in module.__all__
}


def listed_names(template=""):
    """Yield the names in the reference's tables, or in those that use one template."""
    for part in API.split(".. module:: ")[1:]:
        for table in re.findall(r"^\.\. autosummary::\n((?:   .*\n|\n)+)", part, re.MULTILINE):
            if template in table:
                for name in re.findall(r"^   (\w+)$", table, re.MULTILINE):
                    yield f"{part.split()[0]}.{name}"


# The classes whose constructors are not public.
RETURNED = set(listed_names(":template: returned.rst"))


def members(name, cls):
    """Yield the public methods and properties that a class defines itself."""
    for key, member in vars(cls).items():
        if not key.startswith("_") or key == "__call__":
            member = getattr(member, "__func__", member)
            if inspect.isfunction(member) or isinstance(member, property | cached_property):
                yield f"{name}.{key}", member


ENTRIES = dict(PUBLIC)
for name, value in PUBLIC.items():
    ENTRIES.update(members(name, value) if inspect.isclass(value) else ())


def section(entry, title):
    """Return the text of one section of a docstring, which is empty if there is none."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(entry) + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(entry, title):
    return set(re.findall(r"^    \**(\w+): \S", section(entry, title), re.MULTILINE))


def raised(function):
    """Yield the nearest public class of each error that a function raises or checks for."""
    function = inspect.unwrap(function)
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
        if isinstance(node, ast.Name) and node.id == "_checks":
            yield "WeylError"
        elif isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            made = function.__globals__.get(name := ast.unparse(node.exc.func))
            kind = inspect.signature(made).return_annotation if inspect.isfunction(made) else made
            public = (base for base in getattr(kind, "__mro__", ()) if base in PUBLIC.values())
            yield next((base.__name__ for base in public), name)


def omissions(entry):
    """Return what the docstring of a function, or of a class that users build, gets wrong."""
    function = entry.__init__ if inspect.isclass(entry) else entry
    signature = inspect.signature(function)
    wrong = (set(signature.parameters) - {"self", "cls"}) ^ described(entry, "Args")
    if signature.return_annotation is not None and not section(entry, "Returns"):
        wrong.add("Returns")
    # A dataclass has no source for its __init__.
    errors = set(raised(getattr(entry, "__post_init__", function)))
    return wrong | (errors - described(entry, "Raises"))


def test_the_reference_lists_each_public_name_once():
    assert sorted(listed_names()) == sorted(PUBLIC)


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_is_complete(name):
    entry = ENTRIES[name]
    assert entry.__doc__
    if name in PUBLIC:
        assert ">>> " in section(entry, "Examples")
    if name in RETURNED:
        fields = {field for field in inspect.get_annotations(entry) if not field.startswith("_")}
        assert fields == described(entry, "Attributes")
    elif inspect.isfunction(entry) or (inspect.isclass(entry) and "__init__" in vars(entry)):
        assert not omissions(entry)


def test_the_check_finds_what_a_docstring_omits():
    def halve(number, *, exact=False) -> float:
        """Halve a number.

        Args:
            number: The number.
            rounded: An argument that does not exist.
        """
        raise ValueError(number, exact)

    assert omissions(halve) == {"exact", "rounded", "Returns", "ValueError"}


@pytest.mark.filterwarnings("error::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize("name", [name for name in ENTRIES if ">>>" in str(ENTRIES[name].__doc__)])
def test_an_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(ENTRIES[name].__doc__, {}, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not failed, "".join(report)
    assert attempted == len(example.examples)
