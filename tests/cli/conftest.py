import json
import warnings
from dataclasses import dataclass

import pytest

from qiskit_weyl.cli import main


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def data(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def value(self):
        return self.data["results"][0]["value"]

    @property
    def refusal(self):
        """The one line that a mistake gets."""
        assert self.status != 0 and not self.out
        (line,) = self.err.splitlines()
        assert line.startswith("qiskit-weyl: error: ")
        return line


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run the command in an empty folder, and capture even what native code prints."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            try:
                status = main([str(word) for word in words])
            except SystemExit as stop:
                status = stop.code
        return Finished(status, *capfd.readouterr())

    return run
