"""Finding, opening and comparing what earlier releases stored. See write_files.py."""

import gzip
import json
import math
import pickle
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import pytest
from qiskit_experiments.framework import ExperimentDecoder

DATA = Path(__file__).parent / "data"


def stored(pattern):
    """Parametrize a test over the matching files of every release, as its argument ``path``."""
    paths = sorted(DATA.glob(f"*/{pattern}"))
    if not paths:
        raise FileNotFoundError(f"No release holds {pattern}.")
    ids = [f"{path.relative_to(DATA).parts[0]}-{stem(path)}" for path in paths]
    return pytest.mark.parametrize("path", paths, ids=ids)


def stem(path):
    return path.name.partition(".")[0]


def read(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def decode(path):
    return json.loads(read(path), cls=ExperimentDecoder)


def skip_if_qiskit_cannot_open(path, control):
    """Skip where other versions of Qiskit's packages cannot read their own part of a file.

    The control was stored in the same way, and holds nothing of this package. So no change here
    can cause a skip.
    """
    release = path.parents[1]
    written = json.loads(read(release / "versions.json"))
    if all(version(name) == number for name, number in written.items()):
        return
    control = release / "controls" / control
    try:
        with warnings.catch_warnings():
            # The decoder only warns of an object that it cannot build.
            warnings.filterwarnings("error", "(?i).*(cannot|could not) deserialize")
            pickle.loads(read(control)) if ".pickle" in control.suffixes else decode(control)
    except Exception as error:
        pytest.skip(f"Qiskit cannot open what {written} stored: {error!r:.100}")


def pinned(path):
    """Return the values that a file gave in the release that wrote it."""
    return json.loads(read(path.parent.with_suffix(".values.json.gz")))[stem(path)]


def differences(old, new, tolerance=1e-10, where=""):
    """List what ``new`` has lost or changed of the JSON data ``old``. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}/{key} is gone" for key in old if key not in new]
        pairs = [(key, old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found, pairs = [], zip(range(len(old)), old, new, strict=True)
    else:
        if re.fullmatch(r"/channels/.*/(fidelities|error_probabilities)/[IXYZ]+/1", where):
            # These standard errors come from the eigenvalues of a singular covariance of about
            # 1e-6. Its zeros are rounded to 1e-22 or so, differently on each processor.
            same = math.isclose(old**2, new**2, rel_tol=2 * tolerance, abs_tol=1e-20)
        elif {type(old), type(new)} <= {int, float}:
            same = math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 1000)
        else:
            same = type(old) is type(new) and old == new
        return [] if same else [f"{where} was {old!r:.200} and is {new!r:.200}"]
    for key, before, after in pairs:
        found += differences(before, after, tolerance, f"{where}/{key}")
    return found
