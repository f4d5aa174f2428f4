"""Draw docs/prediction.png: a learned model's prediction, beside the device and no noise.

The device is Aer with six transmons. The model is learned from a circuit with other angles.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit_aer import AerSimulator
from transmons import Line, predicted, rms
from workloads import smoke_requested

from qiskit_weyl import learn_noise

LINE, QUBIT, KICK, SHOTS = Line(6), 2, 0.3, 40_000


def measured(device, circuit):
    job = device.run(circuit.measure_all(inplace=False), shots=SHOTS, seed_simulator=len(circuit))
    counts = job.result().get_counts()
    return sum(count * (-1) ** int(key[-1 - QUBIT]) for key, count in counts.items()) / SHOTS


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    device = AerSimulator(noise_model=LINE.noise(), method="density_matrix")
    model = learn_noise(device, LINE.trotter(0.6), 30_000 if smoke else 300_000, seed=1)
    steps = np.arange(1, 4 if smoke else 17)
    circuits = [LINE.trotter(KICK, count) for count in steps]
    found = [predicted(circuit, model, [(QUBIT,)], model_error=True) for circuit in circuits]
    values, bars = np.array([(data.evs[0], data.stds[0]) for data in found]).T
    ideal = [predicted(circuit, None, [(QUBIT,)]).evs[0] for circuit in circuits]
    seen = np.array([measured(device, circuit) for circuit in circuits])
    scores = (values - seen) / np.sqrt(bars**2 + (1 - seen**2) / SHOTS)
    print(f"The median bar is {np.median(bars):.4f}, and the z-scores have RMS {rms(scores):.2f}.")

    figure = Figure(figsize=(7.5, 3.1), layout="constrained")
    ax = figure.subplots()
    ax.plot(steps, ideal, "--", color="0.5", label="without noise")
    style = {"color": "#0072B2", "capsize": 5, "linewidth": 1.2}
    ax.errorbar(steps, values, 2 * bars, label="predicted, ± two error bars", **style)
    ax.plot(steps, seen, "o", color="#D55E00", markersize=3.5, zorder=3, label="simulated device")
    ax.set(xlabel="Trotter steps", ylabel="⟨Z⟩ of one qubit", xticks=steps[1::2])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    if not smoke:
        figure.savefig(Path(__file__).parents[1] / "docs" / "prediction.png", dpi=110)
