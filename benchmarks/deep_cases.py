"""Deep circuits with reference values, for calibrating the engines that truncate.

``cases()`` reads the values from deep_cases.json, and this script writes that file anew. With
--smoke it repeats a few references, and compares them with the file.
"""

import json
import time
from dataclasses import dataclass
from pathlib import Path

from deep_cases_circuits import RECIPES, problem
from deep_cases_references import TOLERANCE, noise_model
from workloads import smoke_requested

PATH = Path(__file__).with_suffix(".json")


@dataclass(frozen=True)
class DeepCase:
    """An expectation value with its reference. The circuit is built when it is first read.

    Attributes:
        recipe: The function in deep_cases_circuits.py that makes the circuit.
        seed: Which of its circuits it is.
        index: Which of that circuit's observables it is.
        family: The graph and the kind of noise.
        width: The number of qubits.
        value: The reference value.
        uncertainty: That of the reference, which is 0 if it is exact.
    """

    recipe: str
    seed: int
    index: int
    family: str
    width: int
    value: float
    uncertainty: float

    @property
    def name(self):
        return f"{self.recipe}-{self.seed}-{self.index}"

    @property
    def split(self):
        """Either "fit" or "report", and the same for all observables of a circuit."""
        return ("fit", "report")[self.seed % 2]

    @property
    def circuit(self):
        return problem(self.recipe, self.seed).circuit

    @property
    def observable(self):
        return problem(self.recipe, self.seed).observables[self.index]

    @property
    def noise(self):
        """An Aer noise model, or None."""
        return noise_model(problem(self.recipe, self.seed).errors)


def cases(split=None):
    """Return all cases, or those to "fit" to, or those to "report" on."""
    found = [DeepCase(*row) for row in json.loads(PATH.read_text(encoding="utf-8"))]
    return [case for case in found if split in (None, case.split)]


def reference_rows(recipe, seed):
    """Return the fields of a circuit's cases, but for those whose contraction did not converge."""
    family, circuit, errors, observables, reference = problem(recipe, seed)
    return [
        [recipe, seed, k, family, circuit.num_qubits, round(float(value), 8), round(float(std), 8)]
        for k, (value, std) in enumerate(reference(circuit, errors, observables))
        if std <= TOLERANCE or family == "published"
    ]


def regenerate():
    rows = []
    for recipe, count in RECIPES.items():
        for seed in range(count):
            start = time.process_time()
            rows += (new := reference_rows(recipe.__name__, seed))
            seconds, values = time.process_time() - start, [row[-2] for row in new]
            print(f"{recipe.__name__} {seed}: {values} in {seconds:.1f} s", flush=True)
    PATH.write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n", encoding="utf-8")


def check():
    stored = {case.name: case.value for case in cases()}
    for recipe, seed in (("free_fermions", 0), ("heavy_hex", 4), ("hexagons", 0)):
        for case in (DeepCase(*row) for row in reference_rows(recipe, seed)):
            assert abs(case.value - stored[case.name]) < 1e-7, case
    print(f"{len(stored)} cases")


if __name__ == "__main__":
    check() if smoke_requested(__doc__) else regenerate()
