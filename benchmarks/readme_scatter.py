"""How far the README's example lands from its device, over learning seeds.

The root mean square sets the tolerance of tests/test_readme.py. This takes about four minutes.
"""

import contextlib
import io
import re
from pathlib import Path

import numpy as np

README = Path(__file__).parent.parent / "README.md"
SHOTS = 1_000_000


def run_example(seed=1):
    """Return what the example prints, and its variables."""
    (example,) = re.findall(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(example.replace("seed=1", f"seed={seed}"), names)
    return float(output.getvalue()), names


def measured(device, circuit):
    """Return the example's observable from the device's own counts, which Aer simulates."""
    circuit = circuit.assign_parameters([3.0] * circuit.num_parameters)
    circuit.measure_all()
    counts = device.run(circuit, shots=SHOTS, seed_simulator=1).result().get_counts()
    return sum((-1) ** key[-2:].count("1") * count for key, count in counts.items()) / SHOTS


if __name__ == "__main__":
    # The test's seed is left out.
    values, variables = zip(*map(run_example, range(2, 22)), strict=True)
    errors = np.array(values) - measured(variables[0]["device"], variables[0]["circuit"])
    print(f"mean {errors.mean():.4f}, root mean square {np.sqrt(np.mean(errors**2)):.4f}")
