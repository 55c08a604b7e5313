"""Exits, densities over time, and a series with its smoothed states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import count
from .._numerics.grids import product_grid
from ..analysis.evolving import Evolution
from ..analysis.exits import Exits
from ..analysis.scoring import Estimate
from .frame import SEQUENTIAL, axes_or_new, draw_holes, next_colour, plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _PIXELS = 600, 160
# Up to so many times are drawn as curves, and more as an image.
_MOST_CURVES = 8


def _check(name: str, result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise ValueError(f"{name} must be a result of {source}, not {type(result).__name__}.")


def exits(
    exits: Exits,
    way: int | None = None,
    *,
    ax: "Axes | None" = None,
    coordinates: Sequence[int] | None = None,
    **style: Any,
) -> "Axes":
    """The mean time to leave, or the chance of the exit numbered `way`, over the domain.

    Coordinates that are not shown are held at the middle. `style` goes to Matplotlib's `plot` or `imshow`.
    """
    _check("exits", exits, Exits, "first_exit")
    region, ax = exits._region, axes_or_new(ax)
    if way is not None and count("way", way, 0) >= (ways := 2 * exits.dim + len(region.holes)):
        raise ValueError(f"way must be the number of an exit, from 0 to {ways - 1}, not {way}.")
    shown = plane(
        ax,
        coordinates,
        exits.dim,
        quantity := "mean time to leave" if way is None else f"chance of exit {way}",
    )
    size = _CURVE_POINTS if len(shown) == 1 else _PIXELS
    lines = [region.lower[k] + region.widths[k] * (np.arange(size) + 0.5) / size for k in shown]
    x = np.tile((region.lower + region.upper) / 2, (size ** len(shown), 1))
    x[:, shown] = product_grid(lines)
    values = np.where(
        region.inside(x), exits.mean_time(x) if way is None else exits.chance(x)[:, way], np.nan
    )
    draw_holes(ax, region, shown)
    if len(shown) == 1:
        ax.plot(lines[0], values, **{"color": next_colour(ax), **style})
        return ax
    extent: Any = [corner[k] for k in shown for corner in (region.lower, region.upper)]
    look = {"aspect": "auto", "cmap": SEQUENTIAL, **style}
    ax.figure.colorbar(
        ax.imshow(values.reshape(size, size).T, origin="lower", extent=extent, **look), ax=ax, label=quantity
    )
    return ax


def survival(
    result: Exits | Evolution, x0: Any = None, times: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The survival curve: of an `evolve`, or of a `first_exit` from the point `x0`, by default to four mean times."""
    if isinstance(result, Exits):
        if x0 is None:
            raise ValueError("x0 must be the point from which to start, for a result of first_exit.")
        if times is None:
            times = np.linspace(0, 4 * np.nan_to_num(np.ravel(result.mean_time(x0))[0], posinf=1), 101)
            times = times if result._problem.continuous else np.unique(times.round())
        values = result.survival(x0, times)
    else:
        _check("result", result, Evolution, "first_exit or evolve")
        times, values = result.times, result.survival
    ax, order = axes_or_new(ax), np.argsort(times)
    ax.plot(np.asarray(times)[order], values[order], **{"color": next_colour(ax), **style})
    ax.set(xlabel="time", ylabel="chance of not having left")
    return ax


def evolution(evolution: Evolution, *, ax: "Axes | None" = None, coordinate: int = 0, **style: Any) -> "Axes":
    """The density of one `coordinate` over time: a curve for each of a few times, and an image for many."""
    from matplotlib import colormaps
    from matplotlib.colors import PowerNorm

    _check("evolution", evolution, Evolution, "evolve")
    ax, region = axes_or_new(ax), evolution._region
    [shown] = plane(ax, [coordinate], evolution.dim, quantity := r"density $\rho$")
    x = np.linspace(region.lower[shown], region.upper[shown], _CURVE_POINTS)
    values, order = evolution.marginal(x[:, None], [shown]), np.argsort(evolution.times)
    order = order[np.isfinite(values[order]).all(1)]
    if len(order) <= _MOST_CURVES:
        for k, colour in zip(order, colormaps[SEQUENTIAL](np.linspace(0, 0.9, len(order))), strict=True):
            ax.plot(x, values[k], **{"color": colour, "label": f"$t$ = {evolution.times[k]:g}", **style})
        ax.legend()
        return ax
    look: dict[str, Any] = {
        "cmap": SEQUENTIAL,
        "rasterized": True,
        **({} if {"vmin", "vmax"} & set(style) else {"norm": PowerNorm(0.5, 0)}),
    }
    ax.figure.colorbar(
        ax.pcolormesh(evolution.times[order], x, values[order].T, **look | style), ax=ax, label=quantity
    )
    ax.set(ylabel=ax.get_xlabel(), xlabel="time")
    return ax


def series(
    estimate: Estimate,
    observed: Any = None,
    *,
    ax: "Axes | None" = None,
    coordinate: int = 0,
    times: Any = None,
    **style: Any,
) -> "Axes":
    """One `coordinate` of the smoothed states of a `fit_series`, in a band of two standard deviations.

    `observed` are numbers in the units of that coordinate, one for each row, and are drawn as dots.
    """
    if getattr(estimate, "states", None) is None or estimate.states is None or estimate.states_error is None:
        raise ValueError(f"estimate must be a result of fit_series, not this {type(estimate).__name__}.")
    ax = axes_or_new(ax)
    [shown] = plane(ax, [coordinate], estimate.states.shape[1], "")
    mean, band, colour = (
        estimate.states[:, shown],
        2 * estimate.states_error[:, shown],
        style.pop("color", next_colour(ax)),
    )
    for name, values in [("observed", observed), ("times", times)]:
        if values is not None and np.shape(values) != mean.shape:
            raise ValueError(
                f"{name} must have one number for each of the {len(mean)} rows, not shape {np.shape(values)}."
            )
    ax.set(ylabel=ax.get_xlabel(), xlabel="row" if times is None else "time")
    times = np.arange(len(mean)) if times is None else times
    ax.fill_between(times, mean - band, mean + band, color=colour, alpha=0.25, linewidth=0)
    ax.plot(times, mean, **{"color": colour, "label": "smoothed", **style})
    if observed is not None:
        ax.plot(times, np.asarray(observed, float), "k.", markersize=4, label="observed")
        ax.legend()
    return ax
