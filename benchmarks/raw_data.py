"""The size of a whole device's stored raw data, and the time to write and to read them.

The data are stored by the recipe of docs/hardware.md, and must come back equal in under 30 MB.
Each plan is stored with counts alone, as a backend gives them, and with every shot in its order,
as a sampler does.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings

import numpy as np
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from rehearsal import EXPERIMENTS, ansatz, fez

from qiskit_weyl import LearningPlan, WeylWarning

MAX_MEGABYTES = 30


def add_memory(data):
    """Give each circuit its shots in a random order."""
    rng = np.random.default_rng(0)
    for entry in (entry for item in data for entry in item.data()):
        shots = [outcome for outcome, count in entry["counts"].items() for _ in range(count)]
        entry["memory"] = [shots[index] for index in rng.permutation(len(shots))]


def measure(name, data):
    """Print the figures, and return whether the target is met."""
    with tempfile.TemporaryFile("w+") as file:
        started = time.process_time()
        json.dump([item.block_for_results() for item in data], file, cls=ExperimentEncoder)
        written, megabytes = time.process_time(), file.tell() / 1e6
        file.seek(0)
        again = json.load(file, cls=ExperimentDecoder)
        read = time.process_time()
    equal = all(old.data() == new.data() for old, new in zip(data, again, strict=True))
    print(
        f"  {name}: {megabytes:.1f} MB, {written - started:.1f} s of CPU to write and "
        f"{read - written:.1f} s to read, {'equal' if equal else 'NOT EQUAL'}",
        flush=True,
    )
    return equal and megabytes < MAX_MEGABYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true")
    parser.add_argument("--experiment", choices=EXPERIMENTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", WeylWarning)
    backend, edges = fez(options.smoke)
    circuit, met = ansatz(backend.num_qubits, edges), []
    shots, lengths = (20_000, [2, 8]) if options.smoke else (2_000_000, None)
    for name in [options.experiment] if options.experiment else EXPERIMENTS:
        twirled = EXPERIMENTS[name]
        plan = LearningPlan(backend, circuit, shots, seed=1, lengths=lengths, twirled=twirled)
        print(f"{name}: {plan}", flush=True)
        data = [item.block_for_results() for item in plan.run()]
        met.append(measure("counts", data))
        add_memory(data)
        met.append(measure("counts and memory", data))
    if not all(met):
        sys.exit(f"The data must come back equal, in under {MAX_MEGABYTES} MB.")


if __name__ == "__main__":
    main()
