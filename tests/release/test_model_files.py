"""Noise-model files of every release open, and mean what they meant."""

import json

from qiskit_weyl import WeylNoiseModel
from tests.release.readings import read_model
from tests.release.stored import differences, pinned, read, stored


def load(path, folder):
    (folder / "old.json").write_bytes(read(path))
    return WeylNoiseModel.load(folder / "old.json")


@stored("models/*")
def test_a_file_gives_the_same_channels_and_values(path, tmp_path):
    assert differences(pinned(path), read_model(load(path, tmp_path))) == []


@stored("models/*")
def test_saving_again_loses_nothing(path, tmp_path):
    model = load(path, tmp_path)
    model.save(tmp_path / "new.json")
    assert WeylNoiseModel.load(tmp_path / "new.json") == model
    old, new = json.loads(read(path)), json.loads(read(tmp_path / "new.json"))
    assert new["version"] >= old.pop("version")
    assert differences(old, new, tolerance=1e-14) == []
