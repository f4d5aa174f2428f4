"""Each target damages a valid input, reads it, and uses what was read.

It returns whether the input was read. ``python -m tests.fuzz.targets NAME COUNT [FIRST_SEED]`` runs
one for longer than the tests do, and lists each kind of failure with a seed.
"""

import json
import lzma
import math
import random
import sys
import tempfile
import traceback
from base64 import b85decode, b85encode
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import LearningRun, WeylEstimator, WeylNoiseModel, WeylSamplerBackend
from qiskit_weyl._files import decode as decode_text
from qiskit_weyl.circuits.variation.uncertainty import has_uncertainty
from qiskit_weyl.cli.devices import find_device
from qiskit_weyl.cli.readers.observables import build_observable, parse_terms
from qiskit_weyl.cli.readers.values import parse_values
from qiskit_weyl.cli.snapshot import take_snapshot, with_snapshot
from qiskit_weyl.learning.hardware.labels import pack, unpack
from qiskit_weyl.learning.storage import packing
from qiskit_weyl.noise.format.serialization import parts_to_dict
from qiskit_weyl.noise.model import parts_of
from tests.fuzz.caps import attempt, capped
from tests.fuzz.mutations import mutate_bytes, mutate_json, mutate_words
from tests.hardware.plans import chain, manila
from tests.hardware.test_stored_run import server_of
from tests.noise.examples import fitted_model, full_model

TESTS = Path(__file__).parents[1]
RUN = TESTS / "hardware" / "data" / "version-1"
OBSERVABLES = [
    "0.5 Z0 Z1 - X_1 +\n2 * IZ # note\n-1.5",
    "IZ 0.5\nXX -1",
    "My model\n,pauli,real,imag,remark\n0,IZ,(0.5+0j),0,fitted\n1,Z0 X1,-2,0,guess",
    'sep=;\n"weight";"pauli"\n0,5;"IZ"\n;\n1,234;"XY"',
    "1\tIZ\t0.5\n2\tZI\t2",
    '"pauli" "x"\n"1" "IZ" 0.5\n"2" "ZI" 2',
]
VALUES = [
    "[0.5, -3*pi/4]",
    "theta = 0.5\nphi=pi/2 # note",
    "Angles\n,phi,theta,remark\n0,0.5,2,best",
    "name;value\nphi;0,5\ntheta;2",
    '"","x"\n"1",0.5\n"2",2',
    "# phi theta\n0.5\t2",
]


def _damaged_text(samples, rng):
    text = mutate_words(rng.choice(samples), rng)
    if text and rng.random() < 0.2:
        data = mutate_bytes(text.encode(rng.choice(["utf-8", "utf-16"])), rng)
        return attempt(decode_text, data, "file") or ""
    return text


def _damaged_json(data, rng):
    if rng.random() < 0.15:
        return mutate_bytes(json.dumps(data).encode(), rng)
    return json.dumps(mutate_json(data, rng)).encode()


def observables(rng, folder):
    terms = attempt(parse_terms, _damaged_text(OBSERVABLES, rng))
    observable = terms and attempt(build_observable, terms, 2)
    assert observable is None or np.isfinite(observable.coeffs).all()
    return observable is not None


def values(rng, folder):
    found = attempt(parse_values, _damaged_text(VALUES, rng), ["theta", "phi"])
    assert found is None or list(found) == ["theta", "phi"]
    assert found is None or all(map(math.isfinite, found.values()))
    return found is not None


@cache
def _models():
    stored = [json.loads(path.read_text()) for path in sorted(TESTS.glob("noise/data/*.json"))]
    made = [parts_to_dict(parts_of(model)) for model in (full_model(), fitted_model())]
    local = {**made[1]["gates"][0], "name": "crosstalk"}
    channel = {"form": "lindblad", "num_qubits": 2, "terms": [["ZZ", [0, 1], 0.01]]}
    layer = {"gates": [{"name": "cz", "qubits": [0, 1]}], "qubits": [0, 1], "channel": channel}
    return [*stored, *made, {**made[1], "layers": [{**layer, "local": [local]}]}]


def simulate(model):
    circuit = QuantumCircuit(7)
    circuit.reset(3)
    circuit.sx([0, 3])
    circuit.cz([0, 3], [1, 4])
    circuit.cz(5, 6) if ("cz", (5, 6)) in model.gates else circuit.cx(6, 5)
    circuit.delay(100, [3, 4])
    circuit.ccx(0, 1, 2)
    options = {"readout": True, "model_error": has_uncertainty(parts_of(model))}
    estimator = WeylEstimator(WeylSamplerBackend(model), method="exact", **options)
    return estimator.run([(circuit, SparsePauliOp(["IIIIIZY", "IZZYIII"]))]).result()[0].data


def models(rng, folder):
    (path := folder / "model.json").write_bytes(_damaged_json(rng.choice(_models()), rng))
    if (model := attempt(WeylNoiseModel.load, path)) is None:
        return False
    (repr(model) + str(model) + model._repr_html_()).encode()
    for gate in model.gates:
        attempt(lambda gate=gate: f"{model.channel(*gate)!r} {model.channel(*gate)}")
    model.save(path)
    assert WeylNoiseModel.load(path) == model
    attempt(model.merge, model)
    attempt(model.to_aer)
    if (data := attempt(simulate, model)) is not None:
        assert np.isfinite(data.evs) and not np.isnan(data.stds)
    return True


@cache
def _model_with_target():
    return parts_to_dict(parts_of(with_snapshot(WeylNoiseModel(), take_snapshot(manila()))))


def targets_in_models(rng, folder):
    data = _model_with_target()
    provenance = {"target": mutate_json(data["provenance"]["target"], rng)}
    (path := folder / "model.json").write_text(json.dumps({**data, "provenance": provenance}))
    (circuit := chain()).h(0)
    return attempt(lambda: find_device(str(path), None).fit(circuit)) is not None


def receipts(rng, folder):
    data, path = json.loads((RUN / "run.json").read_text()), folder / "run.json"
    stored, inside = unpack(data["experiments"][0]), rng.random()
    # The QPY inside is left whole. A checksum guards it, and Qiskit's loader trusts its sizes.
    if inside < 0.6:
        stored = mutate_json(stored, rng)
    data["experiments"][0] = pack(stored)
    path.write_bytes(json.dumps(data).encode() if inside < 0.6 else _damaged_json(data, rng))
    status = rng.choice(["Completed", "Failed"])
    if (run := attempt(LearningRun.load, path, server_of(RUN, status))) is None:
        return False
    repr(run), str(run), run.status()
    attempt(run.resubmit if status == "Failed" else run.data)
    return True


@cache
def _packed():
    shots = ["011", "011", "110", "000"] * 5
    entry = {"counts": dict(Counter(shots)), "metadata": {"cliffords": "AAEC", "length": 2}}
    return packing.pack_results([entry, {**entry, "memory": shots}, {"counts": {"0x1": 2}}])


def raw_counts(rng, folder):
    ((size, coded, bits),) = _packed()["parts"]
    line, _, binary = (plain := lzma.decompress(b85decode(coded))).partition(b"\n")
    part, where = [size, coded, bits], rng.randrange(5)
    if where < 2:
        changed = _damaged_json(json.loads(line), rng) + b"\n" + binary
        part[:2] = (
            size + len(changed) - len(plain),
            b85encode(lzma.compress(changed, 1, -1, 0)).decode(),
        )
    elif where == 2:
        at = rng.choice([1, 2])
        part[at] = b85encode(mutate_bytes(b85decode(part[at]), rng)).decode()
    elif where == 3:
        at = rng.randrange(3)
        part[at] = mutate_json(part[at], rng)
    # With a checksum that is right, the damage reaches the decoders.
    checksum = attempt(packing._checksum, [[ascii(each).strip("'") for each in part]])
    stored = {**_packed(), "parts": [part], "checksum": checksum}
    entries = attempt(packing.unpack_results, mutate_json(stored, rng) if where == 4 else stored)
    if entries is not None:
        assert all(isinstance(entry, dict) for entry in entries)
        assert len(packing.unpack_results(packing.pack_results(entries))) == len(entries)
    return entries is not None


TARGETS = {
    target.__name__: target
    for target in (observables, values, models, targets_in_models, receipts, raw_counts)
}


def run(name, seeds, folder):
    """Return how many inputs were read, and a seed and a traceback for each kind of failure."""
    if name == "models":
        # Compiling the kernels is not under the cap.
        for model in (full_model(), fitted_model()):
            attempt(simulate, model)
    read, failures = 0, {}
    for seed in seeds:
        try:
            with capped():
                read += TARGETS[name](random.Random(seed), folder)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            report = f"seed {seed}: {''.join(traceback.format_exception(error, limit=-4))}"
            failures.setdefault((type(error), place.filename, place.lineno), report)
    return read, list(failures.values())


if __name__ == "__main__":
    count, first = int(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        read, failures = run(sys.argv[1], range(first, first + count), Path(scratch))
    print(
        *failures, f"{read} of {count} were read, with {len(failures)} kinds of failure", sep="\n"
    )
    sys.exit(bool(failures))
