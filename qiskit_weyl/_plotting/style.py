"""The figures, colours and text of all plots. Nothing here changes Matplotlib's settings."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from qiskit_weyl import _checks

# Colours of Okabe and Ito's palette for colour-blind readers. Each goes with its own marker.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
SERIES = ((BLUE, "o"), (RED, "s"), (GREEN, "^"))
BAND, GUIDE = "0.88", "0.3"
# For any text that holds a user's names, in which Matplotlib must not look for formulas.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class AnalysisFigure(Figure):
    """A figure that pyplot does not know of, since analyses run in threads."""

    def _repr_png_(self) -> bytes:
        """Return the picture for a notebook, which knows figures only once pyplot has made one."""
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def analysis_figure(width: float, height: float) -> Figure:
    """Return an empty figure for an analysis, with a size in inches."""
    figure = AnalysisFigure(figsize=(width, height), layout="constrained")
    FigureCanvasSVG(figure)
    return figure


def user_figure(width: float, height: float) -> Figure:
    """Return an empty figure that ``pyplot.show`` and a notebook will show."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """Return the user's axes, or else those of a new figure."""
    if ax is None:
        return user_figure(width, height).add_subplot()
    return _checks.instance("ax", ax, Axes, "Pass one of the axes from pyplot.subplots.")


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    return ax.figure.figure


def residual_band(ax: Axes, largest: float) -> None:
    """Shade two standard errors about zero, on a scale that holds the ``largest`` residual."""
    ax.axhspan(-2, 2, color=BAND, linewidth=0, zorder=0, label="±2 standard errors")
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=1)
    reach = max(4, 1.15 * largest)
    ax.set(ylim=(-reach, reach), ylabel="Residual (standard errors)")


def percent(value: float, _position: float | None = None) -> str:
    """Write a probability as a percentage with two digits. This serves as a tick formatter."""
    return f"{float(f'{100 * value:.2g}'):g}%"
