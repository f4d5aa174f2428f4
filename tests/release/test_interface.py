"""What a release made public stays: additions pass, and removals and changes fail."""

import json
import subprocess
import sys

import pytest

from tests.release import interface
from tests.release.stored import differences, read, stored


@stored("interface/names.json")
def test_names_members_and_signatures_stay(path):
    now, changes = interface.names(), []
    for name, old in json.loads(read(path)).items():
        if (new := now.get(name)) is None:
            changes.append(f"{name} is gone")
            continue
        if "parameters" in old and "parameters" in new:
            found = interface.signature_changes(old.pop("parameters"), new["parameters"])
            changes += [f"{name}: {change}" for change in found]
        if "fields" in old:
            new["fields"] = [field for field in new["fields"] if field in old["fields"]]
        changes += differences(old, new, where=name)
    assert changes == []


@stored("interface/result_keys.json")
def test_the_keys_of_results_stay(path):
    assert differences(json.loads(read(path)), interface.result_keys()) == []


@stored("interface/options.json")
def test_options_and_their_defaults_stay(path):
    assert differences(json.loads(read(path)), interface.options()) == []


@stored("interface/commands.json")
def test_commands_and_flags_stay(path):
    old, new = json.loads(read(path)), interface.commands()
    commands = [name for name in old if not name.startswith("-")]
    for command in commands:
        for name, was in old[command].items():
            # What had to be given may become optional, with any default.
            if was["required"] and not new[command].get(name, was)["required"]:
                del was["required"], was["default"]
    assert differences(old, new) == []
    for command in commands:
        added = new[command].keys() - old[command].keys()
        assert [flag for flag in added if new[command][flag]["required"]] == []


def test_no_module_hides_a_public_name():
    # Importing a submodule binds its name in the package, over a function such as negativity.
    script = """
import importlib, inspect, pkgutil
import qiskit_weyl
for module in pkgutil.walk_packages(qiskit_weyl.__path__, "qiskit_weyl."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
for package in (qiskit_weyl, qiskit_weyl.qudit):
    assert inspect.isfunction(package.negativity), package.negativity
    for name in package.__all__:
        assert not inspect.ismodule(getattr(package, name)), name
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("function", "compatible"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a=0, b=1, new=0, *, c=2, more=0, d=3: None, True),
        (lambda a, *, c=2, d=3: None, False),
        (lambda x, b=1, *, c=2, d=3: None, False),
        (lambda a, new=0, b=1, *, c=2, d=3: None, False),
        (lambda a, *, b=1, c=2, d=3: None, False),
        (lambda a, b=1, *, d=3, c=2: None, False),
        (lambda a, b=5, *, c=2, d=3: None, False),
        (lambda a, b, *, c=2, d=3: None, False),
        (lambda a, b=1, *, c=2, d=3, new: None, False),
    ],
)
def test_the_comparison_of_signatures_allows_only_additions(function, compatible):
    old = interface.parameters(lambda a, b=1, *, c=2, d=3: None)
    assert (not interface.signature_changes(old, interface.parameters(function))) == compatible
