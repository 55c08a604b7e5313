"""The axes, labels and colours that all figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from ..systems.region import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Colour maps whose lightness carries the value, and the line colours of Okabe and Ito.
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


def axes_or_new(ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def next_colour(ax: "Axes") -> str:
    return COLOURS[len(ax.containers or ax.lines) % len(COLOURS)]


def draw_holes(ax: "Axes", region: Region, shown: list[int]) -> None:
    """Hatched; in a marginal they are only outlined, since other parts of the domain lie behind them."""
    from matplotlib.patches import Rectangle

    boxes = np.clip(np.concatenate(region.copies(np.asarray(region.holes))), region.lower, region.upper)
    look: dict[str, Any] = {"fill": False, "edgecolor": "0.55", "hatch": "///" * (len(shown) == region.dim)}
    for lower, upper in boxes[(boxes[:, 1] > boxes[:, 0]).all(1)][..., shown]:
        if len(shown) == 2:
            ax.add_patch(Rectangle(tuple(lower), *(upper - lower), **look))
        else:
            ax.axvspan(lower[0], upper[0], **look)


def plane(ax: "Axes", coordinates: Any, dim: int, height: str) -> list[int]:
    """The coordinates to show, after labelling the axes; on a line, the vertical axis is `height`."""
    shown = list(_checks.coordinates(range(min(dim, 2)) if coordinates is None else coordinates, dim))
    if len(shown) > 2:
        raise ValueError(f"coordinates must be one or two indices, not {coordinates!r}.")
    names = [f"${'xy'[i]}$" if dim <= 2 else f"$x_{{{i}}}$" for i in shown]
    ax.set(xlabel=names[0], ylabel=names[1] if len(shown) == 2 else height)
    return shown
