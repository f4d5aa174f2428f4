"""A device's graph, with a line for each pair of qubits, and a disc in a ring for each qubit."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from scipy.spatial import KDTree

from qiskit_weyl._plotting.layout import Edge, Positions, qubit_positions
from qiskit_weyl._plotting.style import figure_of

# The distance between neighbours, in points, beyond which markers and letters grow no more.
_LARGEST_PITCH = 64


class DeviceGraph:
    """Lays the graph out, and draws it uncoloured. The caller colours its three collections.

    Attributes:
        at: The position of each qubit.
        width: The inches that the graph needs to be legible.
        height: The same, upwards.
        lines: The edges, once they are drawn.
        rings: The outer parts of the qubits.
        discs: Their inner parts.
    """

    def __init__(self, qubits: list[int], edges: list[Edge], positions: Positions | None) -> None:
        self._qubits, self._edges = qubits, edges
        self.at = qubit_positions(qubits, edges, positions)
        self._points = np.array([self.at[qubit] for qubit in qubits])
        gaps = KDTree(self._points).query(self._points, k=2)[0][:, 1]
        gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
        self._gap = float(np.median(gaps)) if gaps.size else 1.0
        # In units of the distance between neighbours, with room for the tags around the graph.
        self._sides = np.ptp(self._points, axis=0) / self._gap + 1.6
        inches = min(max(0.5, min(1.1, 6 / self._sides.max())), 16 / self._sides.max())
        self.width, self.height = inches * self._sides
        self._tags: dict[Edge, str] = {}
        self._taken = [*self._points, *map(self._middle, edges)]

    def draw(self, ax: Axes, right: float, below: float) -> NDArray:
        """Fill the axes, but for some inches to the right and below, which are left for keys.

        Colour bars and keys stay inside the axes, so that they fit in any figure of the user's.

        Returns:
            The shares of the axes' width and height that are left free.
        """
        self._ax = ax
        ax.set_axis_off()
        # The markers' sizes are in points, so the size of the axes must be known first.
        if engine := figure_of(ax).get_layout_engine():
            engine.execute(figure_of(ax))
        inches = np.array(ax.bbox.size) / ax.figure.dpi
        free = np.minimum((right, below) / inches, 0.42)
        spacing = 72 * (inches * (1 - free) / self._sides).min()
        self._pitch = min(spacing, _LARGEST_PITCH)
        # The same length as the pitch, in the units of the positions.
        self._unit = self._gap * self._pitch / spacing
        segments = [[self.at[a], self.at[b]] for a, b in self._edges]
        self.lines = LineCollection(segments, zorder=1)
        ax.add_collection(self.lines)
        x, y = self._points.T
        self.rings, self.discs = (
            ax.scatter(x, y, (share * self._pitch) ** 2, edgecolors="white", lw=0.5, clip_on=False)
            for share in (0.58, 0.44)
        )
        centre = (self._points.min(axis=0) + self._points.max(axis=0)) / 2
        span = 72 * inches * self._gap / spacing
        centre += span * free * (0.5, -0.5)
        ax.update_datalim([centre - span / 2, centre + span / 2])
        ax.set(aspect="equal", adjustable="datalim", xmargin=0, ymargin=0)
        ax.autoscale_view()
        return free

    def thicken(self, shares: NDArray) -> None:
        """Set each edge's width from a number between 0 and 1, so that colour is not alone."""
        self.lines.set_linewidth(self._pitch * (0.1 + 0.24 * shares))

    def number_qubits(self) -> None:
        """Write each qubit's number on its disc, in white where that is dark."""
        self.discs.update_scalarmappable()
        fills = np.broadcast_to(self.discs.get_facecolor(), (len(self._qubits), 4))
        for qubit, luma in zip(self._qubits, fills[:, :3] @ [0.299, 0.587, 0.114], strict=True):
            self._write(self.at[qubit], str(qubit), 0.2, color="white" if luma < 0.5 else "black")

    def tag(self, qubits: Sequence[int]) -> str:
        """Mark a qubit or a pair with the next letter, unless it has one, and return the letter."""
        place = tuple(sorted(qubits))
        if place not in self._tags:
            letter = self._tags[place] = ascii_uppercase[len(self._tags)]
            # The tag goes on the side that is farthest from all that has been drawn.
            angles, middle = np.pi / 4 * np.array([2, 6, 0, 4, 1, 3, 5, 7]), self._middle(place)
            reach = self._unit * (0.55 if len(place) == 2 else 0.7)
            spots = middle + reach * np.column_stack([np.cos(angles), np.sin(angles)])
            spot = spots[KDTree(self._taken).query(spots)[0].round(9).argmax()]
            self._taken.append(spot)
            self._ax.plot(*np.transpose([middle, spot]), color="black", linewidth=0.8, zorder=0.5)
            box = {"boxstyle": "square,pad=0.2", "facecolor": "white", "linewidth": 0.8}
            self._write(spot, letter, 0.3, weight="bold", color="black", bbox=box)
        return self._tags[place]

    def cross_out(self, places: Sequence[Edge], label: str) -> Line2D:
        """Put a cross on each pair and beside each qubit, and return the entry for a legend."""
        shift = 0.22 * self._unit
        x, y = np.transpose([self._middle(p) + shift * (len(p) == 1) for p in places])
        style: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "label": label}
        return self._ax.plot(x, y, "X", markersize=min(0.34 * self._pitch, 12), **style)[0]

    def _middle(self, place: Edge) -> NDArray:
        return np.mean([self.at[qubit] for qubit in place], axis=0)

    def _write(self, point: NDArray, text: str, share: float, **style: Any) -> None:
        size = min(share * self._pitch, 12)
        self._ax.text(
            point[0], point[1], text, size=size, ha="center", va="center_baseline", **style
        )
