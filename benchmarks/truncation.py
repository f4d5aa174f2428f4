"""How well the truncation error estimate covers, on circuits that it was not fitted to."""

import warnings

import numpy as np
from truncation_cases import FAMILIES, exact_value, make_case
from workloads import smoke_requested

from qiskit_weyl import WeylEstimator, WeylSamplerBackend, WeylWarning

# Cutoffs are relative to the observable's largest coefficient.
CUTOFFS = (3e-3, 1e-3, 3e-4)
PRECISIONS = (1e-2, 1e-3)


def scores(case):
    """Yield the way of running, and the error over the error bar, for each truncated result."""
    backend, exact = WeylSamplerBackend(case.noise), exact_value(case)
    scale = np.abs(case.observable.coeffs).max()
    runs = [("cutoff", {"cutoff": scale * cutoff}) for cutoff in CUTOFFS]
    runs += [("precision", {"default_precision": p, "max_seconds": 1}) for p in PRECISIONS]
    for way, options in runs:
        estimator = WeylEstimator(backend, method="propagate", threads=1, **options)
        data = estimator.run([case[:2]]).result()[0].data
        if data.stds > 1e-12:
            yield way, abs(data.evs - exact) / data.stds


def row(name, found):
    ratios = np.array(found)
    print(
        f"| {name} | {len(ratios)} | {np.mean(ratios <= 2):.1%} | "
        f"{1 / np.median(ratios):.1f} | {ratios.max():.1f} |"
    )


if __name__ == "__main__":
    smoke = smoke_requested(__doc__)
    warnings.simplefilter("ignore", WeylWarning)
    seeds = range(1 if smoke else 10)
    results = [
        (family, way, ratio)
        for family in FAMILIES
        for seed in seeds
        for way, ratio in scores(make_case(family, seed, small=smoke))
    ]
    print(f"{len(FAMILIES) * len(seeds)} circuits")
    print("| cases | results | within 2 `stds` | median `stds` / error | worst error / `stds` |")
    print("| --- | --- | --- | --- | --- |")
    for tag in dict.fromkeys(tag for tags in zip(*FAMILIES, strict=True) for tag in tags):
        row(tag, [ratio for family, _, ratio in results if tag in family])
    for way in ("cutoff", "precision"):
        row(f"fixed {way}", [ratio for _, other, ratio in results if other == way] or [np.nan])
    row("all", [ratio for _, _, ratio in results])
