"""Objects pickled by every release load, and give what they gave."""

import pickle

from qiskit_weyl import WeylNoiseModel
from tests.release.readings import read_unpickled
from tests.release.stored import differences, pinned, read, skip_if_qiskit_cannot_open, stem, stored


def assert_unchanged(path):
    value = pickle.loads(read(path))
    assert differences(pinned(path), read_unpickled(stem(path), value)) == []
    copy = pickle.loads(pickle.dumps(pickle.loads(read(path))))
    assert differences(pinned(path), read_unpickled(stem(path), copy)) == []


@stored("pickles/*")
def test_a_pickle_gives_the_same_values(path):
    assert_unchanged(path)


@stored("circuit_pickles/*")
def test_a_pickle_that_holds_circuits_gives_the_same_values(path):
    skip_if_qiskit_cannot_open(path, "circuits.pickle.gz")
    assert_unchanged(path)


@stored("pickles/model-*")
def test_an_unpickled_model_can_be_saved(path, tmp_path):
    model = pickle.loads(read(path))
    model.save(tmp_path / "model.json")
    loaded = WeylNoiseModel.load(tmp_path / "model.json")
    assert loaded == model and hash(loaded) == hash(model)
