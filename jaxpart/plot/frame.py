"""The axes, labels and colours that all figures share."""

from typing import TYPE_CHECKING, Any

from .. import _checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Colour maps whose lightness carries the value, and the line colours of Okabe and Ito.
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


def axes_or_new(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxpart.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def next_colour(ax: "Axes") -> str:
    return COLOURS[len(ax.containers or ax.lines) % len(COLOURS)]


def plane(ax: "Axes", coordinates: Any, dim: int, height: str) -> list[int]:
    """The coordinates to show, after labelling the axes; on a line, the vertical axis is `height`."""
    shown = list(_checks.coordinates(range(min(dim, 2)) if coordinates is None else coordinates, dim))
    if len(shown) > 2:
        raise ValueError(f"coordinates must be one or two indices, not {coordinates!r}.")
    names = [f"${'xy'[i]}$" if dim <= 2 else f"$x_{{{i}}}$" for i in shown]
    ax.set(xlabel=names[0], ylabel=names[1] if len(shown) == 2 else height)
    return shown
