"""Figures. Each function draws on `ax`, or on new axes, and returns them.

Above two dimensions, `coordinates` picks the plane to show. Matplotlib is imported on first use.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks
from .baselines.langevin import Simulation
from .baselines.result import product_grid
from .density.solution import Solution
from .orbits.guesses import Trajectories
from .orbits.search import Orbit
from .partition.optimal import Partition
from .sweep.result import Sweep
from .systems.map import Map, unit_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "density", "difference", "ellipses", "orbits", "partition", "sweep"]

# Colour maps whose lightness carries the value, and the line colours of Okabe and Ito.
_SEQUENTIAL, _DIVERGING = "viridis", "RdBu_r"
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_PIXELS, _CURVE_POINTS = 400, 2000


def _axes(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxpart.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _next_colour(ax: "Axes") -> str:
    return COLOURS[len(ax.containers or ax.lines) % len(COLOURS)]


def _plane(ax: "Axes", coordinates: Any, dim: int, height: str) -> list[int]:
    """The coordinates to show, after labelling the axes; on a line, the vertical axis is `height`."""
    shown = list(_checks.coordinates(range(min(dim, 2)) if coordinates is None else coordinates, dim))
    if len(shown) > 2:
        raise ValueError(f"coordinates must be one or two indices, not {coordinates!r}.")
    names = [f"${'xy'[i]}$" if dim <= 2 else f"$x_{{{i}}}$" for i in shown]
    ax.set(xlabel=names[0], ylabel=names[1] if len(shown) == 2 else height)
    return shown


def _by_period(ax: "Axes", artist: Any, periods: np.ndarray) -> None:
    from matplotlib import colormaps, ticker

    longest = int(periods.max(initial=1))
    artist.set(
        array=periods, cmap=colormaps[_SEQUENTIAL].resampled(max(longest, 2)), clim=(0.5, longest + 0.5)
    )
    ax.figure.colorbar(artist, ax=ax, label="period", ticks=ticker.MaxNLocator(integer=True))


def orbits(
    orbits: Iterable[Orbit], *, ax: "Axes | None" = None, coordinates: Sequence[int] | None = None
) -> "Axes":
    """The points of periodic orbits, coloured by period."""
    ordered = sorted([orbits] if isinstance(orbits, Orbit) else orbits, key=lambda orbit: -orbit.period)
    if not ordered:
        raise ValueError("orbits is empty; give a result of find_orbits.")
    ax, x = _axes(ax), np.concatenate([orbit.points for orbit in ordered])
    periods = np.concatenate([[orbit.period] * orbit.period for orbit in ordered])
    shown = _plane(ax, coordinates, x.shape[1], "period")
    height = x[:, shown[1]] if len(shown) == 2 else periods
    _by_period(ax, ax.scatter(x[:, shown[0]], height, s=6 + 50 / periods, linewidths=0), periods)
    return ax


def _outline(center: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The shadow in the plane of a parallelogram of any dimension: its half-axes, joined by angle."""
    edges = axes.T * np.where(axes[1] < 0, -1, 1)[:, None]
    edges = 2 * edges[np.argsort(np.arctan2(np.abs(edges[:, 1]), edges[:, 0]))]
    return center - edges.sum(0) / 2 + np.cumsum(np.concatenate([edges, -edges]), 0)


def partition(
    partition: Partition | Solution,
    system: Map | None = None,
    *,
    ax: "Axes | None" = None,
    max_period: int | None = None,
    coordinates: Sequence[int] | None = None,
) -> "Axes":
    """The 1σ parallelograms up to `max_period`, coloured by period, over the attractor of `system` if given."""
    cells = partition.partition if isinstance(partition, Solution) else partition
    if not isinstance(cells, Partition):
        raise ValueError(f"partition must be a Partition or a Solution, not {type(partition).__name__}.")
    ax = _axes(ax)
    from matplotlib.collections import LineCollection, PolyCollection

    shown = _plane(ax, coordinates, cells.centers.shape[1], "period")
    keep = np.asarray(cells.periods) <= (
        np.inf if max_period is None else _checks.count("max_period", max_period)
    )
    centers, axes, periods = (
        np.asarray(field)[keep] for field in (cells.centers[:, shown], cells.axes[:, shown], cells.periods)
    )
    if len(shown) == 2:
        artist: Any = PolyCollection(
            list(map(_outline, centers, axes)), alpha=0.6, edgecolors="0.2", linewidths=0.4
        )
    else:
        ends = centers + np.abs(axes).sum(2) * [-1, 1]
        artist = LineCollection(list(np.stack([ends, np.stack([periods] * 2, 1)], -1)), linewidths=6)
    ax.add_collection(artist)
    ax.autoscale_view()
    if system is not None:
        middle, half = map(np.asarray, unit_box(system))
        x = (middle + half * Trajectories(system).attractor(20_000))[:, shown]
        height = x[:, 1] if len(shown) == 2 else 0 * x[:, 0]
        ax.plot(x[:, 0], height, ".", color="k", markersize=0.6, markeredgewidth=0, rasterized=True)
    _by_period(ax, artist, periods)
    return ax


def ellipses(
    solution: Solution, *, ax: "Axes | None" = None, coordinates: Sequence[int] | None = None
) -> "Axes":
    """The 1σ ellipses of a solution's Gaussians, coloured by weight; on a line, the weighted Gaussians."""
    ax = _axes(ax)
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm

    shown = _plane(ax, coordinates, solution.dim, r"$h\,\phi$")
    centers, weights = np.asarray(solution.centers)[:, shown], np.asarray(solution.weights)
    factors = np.linalg.cholesky(np.asarray(solution.covariances)[:, shown][:, :, shown])
    if len(shown) == 2:
        angle = np.linspace(0, 2 * np.pi, 60)
        curves = centers[:, None] + np.stack([np.cos(angle), np.sin(angle)], 1) @ factors.mT
        artist: Any = PolyCollection(list(curves), alpha=0.6, edgecolors="0.2", linewidths=0.4)
    else:
        z, widths = np.linspace(-4, 4, 80), factors[:, 0]
        heights = weights[:, None] * np.exp(-(z**2) / 2) / (widths * np.sqrt(2 * np.pi))
        artist = LineCollection(list(np.stack([centers + widths * z, heights], -1)))
    sizes = np.maximum(np.abs(weights), 1e-3 * weights.max())
    artist.set(array=sizes, cmap=_SEQUENTIAL, norm=LogNorm())
    ax.add_collection(artist)
    ax.autoscale_view()
    ax.set_xlim(*(corner[shown[0]] for corner in solution.domain))
    if len(shown) == 2:
        ax.set_ylim(*(corner[shown[1]] for corner in solution.domain))
    ax.figure.colorbar(artist, ax=ax, label="weight $|h|$")
    return ax


def _marginal(result: Any, shown: list[int], edges: list[np.ndarray]) -> np.ndarray:
    """The density of the shown coordinates, on the cells between `edges`."""
    if not hasattr(result, "_quadrature"):
        raise ValueError(
            f"solution must be a result of solve, solve_on_grid or simulate, not {type(result).__name__}."
        )
    x, shape = product_grid([(edge[1:] + edge[:-1]) / 2 for edge in edges]), [len(edge) - 1 for edge in edges]
    if isinstance(result, Solution):
        return np.asarray(result.marginal(x, shown)).reshape(shape)
    if len(shown) == result.dim:
        return result.density(x[:, np.argsort(shown)]).reshape(shape)
    if isinstance(result, Simulation):
        return np.histogramdd(result.samples[:, shown], edges, density=True)[0]
    other = result._axes[1 - shown[0]]
    return (
        result.density(product_grid([x[:, 0], other.nodes])[:, [shown[0], 1 - shown[0]]]).reshape(len(x), -1)
        @ other.weights
    )


def _field(results: list[Any], ax: "Axes | None", coordinates: Any, quantity: str, **style: Any) -> "Axes":
    """Draws the first result's density, less the second's if there is one."""
    ax = _axes(ax)
    shown = _plane(ax, coordinates, getattr(results[0], "dim", 1), quantity)
    # A marginal of a simulation is a histogram of its kept states, which are too few for fine cells.
    sampled = any(isinstance(result, Simulation) and result.dim > len(shown) for result in results)
    cells = _PIXELS // 4 if sampled else _PIXELS if len(shown) == 2 else _CURVE_POINTS
    domain = getattr(results[0], "domain", ([0], [1]))
    edges = [np.linspace(domain[0][i], domain[1][i], cells + 1) for i in shown]
    values, *subtracted = (_marginal(result, shown, edges) for result in results)
    values = values - sum(subtracted)
    if len(shown) == 1:
        ax.plot((edges[0][1:] + edges[0][:-1]) / 2, values, **{"color": _next_colour(ax), **style})
        return ax
    limit = np.abs(values).max()
    colours = (
        {"cmap": _DIVERGING, "vmin": -limit, "vmax": limit}
        if subtracted
        else {"cmap": _SEQUENTIAL, "vmin": 0}
    )
    if "norm" in style:
        colours = {"cmap": colours["cmap"]}
    extent = edges[0][0], edges[0][-1], edges[1][0], edges[1][-1]
    image = ax.imshow(values.T, origin="lower", extent=extent, **{"aspect": "auto", **colours, **style})
    ax.figure.colorbar(image, ax=ax, label=quantity)
    return ax


def density(
    solution: Any, *, ax: "Axes | None" = None, coordinates: Sequence[int] | None = None, **style: Any
) -> "Axes":
    """ρ from `solve`, `solve_on_grid` or `simulate`: a curve in 1-d, an image in 2-d, a marginal above.

    `style` goes to Matplotlib's `plot` or `imshow`.
    """
    return _field([solution], ax, coordinates, r"density $\rho$", **style)


def difference(
    solution: Any,
    reference: Any,
    *,
    ax: "Axes | None" = None,
    coordinates: Sequence[int] | None = None,
    **style: Any,
) -> "Axes":
    """ρ − ρ_ref, drawn like `density`."""
    if not np.array_equal(getattr(solution, "domain", ()), getattr(reference, "domain", ())):
        raise ValueError("solution and reference must be results on the same domain.")
    return _field([solution, reference], ax, coordinates, r"$\rho - \rho_\mathrm{ref}$", **style)


def convergence(solution: Solution, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The residual on fresh points, round by round."""
    ax = _axes(ax)
    ax.semilogy(np.asarray(solution.history), **{"marker": "o", "color": _next_colour(ax), **style})
    ax.set(xlabel="round", ylabel="squared residual")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def sweep(sweep: Sweep, *, ax: "Axes | None" = None, along: str | None = None, **style: Any) -> "Axes":
    """γ with its error bars against the axis `along`, by default the longest, with a curve for each value
    of the other axes. Points that did not converge are crossed, on the lower edge if they have no γ."""
    along = max(sweep.coords, key=lambda name: len(sweep.coords[name])) if along is None else along
    if along not in sweep.coords:
        raise ValueError(f"along must be one of {list(sweep.coords)}, not {along!r}.")
    ax, x, others = _axes(ax), sweep.coords[along], {k: v for k, v in sweep.coords.items() if k != along}
    fields = sweep.escape_rate, sweep.escape_rate_error, sweep.converged
    rows = (np.moveaxis(field, list(sweep.coords).index(along), -1).reshape(-1, len(x)) for field in fields)
    for values, rate, error, converged in zip(itertools.product(*others.values()), *rows, strict=True):
        label = ", ".join(f"{name} = {value:g}" for name, value in zip(others, values, strict=True))
        look = {
            "marker": "o",
            "markersize": 3,
            "capsize": 2,
            "color": _next_colour(ax),
            "label": label,
            **style,
        }
        ax.errorbar(x, rate, np.where(np.isfinite(error), error, np.nan), **look)
        ax.scatter(x[~converged], rate[~converged], marker="x", color="k", zorder=3)
        if (unsolved := x[np.isnan(rate)]).size:
            ax.plot(unsolved, 0 * unsolved, "kx", transform=ax.get_xaxis_transform(), clip_on=False)
    if not sweep.converged.all():
        ax.scatter([], [], marker="x", color="k", label="not converged")
    # Noises that are not plain variances are known only by their place in the list.
    name = along if along != "noise" else r"noise $\Delta$" if x.dtype.kind == "f" else "index of the noise"
    ax.set(xlabel=name, ylabel=r"escape rate $\gamma$")
    if along == "noise" and x.min() > 0:
        rates = sweep.escape_rate[np.isfinite(sweep.escape_rate)]
        ax.set(xscale="log", yscale="log" if rates.size and rates.min() > 0 else "linear")
    if others or not sweep.converged.all():
        ax.legend()
    return ax
