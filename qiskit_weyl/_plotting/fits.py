"""The panel that shows how well each gate of a wide experiment was fitted."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from qiskit_weyl._plotting.style import GUIDE, PLAIN, SERIES, percent

_NAMED = 4


class FitQuality(NamedTuple):
    """A gate's name, its infidelity, its χ² per degree of freedom, and the analysis's verdict."""

    name: str
    infidelity: float
    misfit: float
    good: bool

    @property
    def badness(self) -> tuple[bool, float]:
        """The key that sorts gates from the best fit to the worst."""
        return not self.good, self.misfit

    @property
    def heading(self) -> str:
        """The gate and its error, for a title."""
        return f"{self.name}: process infidelity {percent(self.infidelity)}"

    @property
    def verdict(self) -> str:
        """How well it is fitted, for a title."""
        quality = "good" if self.good else "bad"
        return f"Quality: {quality}, χ² per degree of freedom {self.misfit:.2f}"


def draw_qualities(ax: Axes, gates: Sequence[FitQuality]) -> None:
    """Draw the misfit of each gate, the noisiest first, and name those that are fitted worst."""
    ranked = list(enumerate(sorted(gates, key=lambda gate: -gate.infidelity), start=1))
    ax.axhline(1, color=GUIDE, linewidth=0.8)
    for good, (colour, marker) in zip((True, False), SERIES, strict=False):
        if points := [(rank, gate.misfit) for rank, gate in ranked if gate.good == good]:
            label = f"quality: {'good' if good else 'bad'}"
            ax.plot(*zip(*points, strict=True), marker, color=colour, markersize=4, label=label)
    worst = sorted(ranked, key=lambda item: item[1].badness, reverse=True)[:_NAMED]
    # Each name has its own line above all points. The outer ones are higher, to cross no other.
    worst.sort(key=lambda item: min(item[0], len(gates) - item[0]))
    for line, (rank, gate) in enumerate(worst):
        left = rank <= len(gates) / 2
        ax.annotate(
            f"{gate.name}, {percent(gate.infidelity)}",
            (rank, gate.misfit),
            (rank, 0.93 - 0.075 * line),
            textcoords=("data", "axes fraction"),
            ha="left" if left else "right",
            size="small",
            arrowprops={"arrowstyle": "-", "color": "0.6", "lw": 0.6, "relpos": (1 - left, 0)},
            **PLAIN,
        )
    ax.set(xlabel="Gates, from the noisiest to the best", ylabel="χ² per degree of freedom")
    top = 1.55 * max(1.2, *(gate.misfit for gate in gates))
    ax.set(xticks=[], xlim=(0, len(gates) + 1), ylim=(0, top))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False)
