"""Densities and their differences."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.grids import product_grid
from ..operator import Patchwork
from ..sampling.result import Simulation
from ..solution.solution import Solution
from ..sweep.result import Sweep
from .frame import DIVERGING, SEQUENTIAL, axes_or_new, draw_holes, next_colour, plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PIXELS, _CURVE_POINTS = 400, 2000
# The current is taken at so many points along each axis, and is not drawn below this share of its largest.
_STREAM_POINTS, _FAINTEST = 200, 0.02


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
    return np.asarray(result._answer.marginal(x, shown))


def _field(results: list[Any], ax: "Axes | None", coordinates: Any, quantity: str, **style: Any) -> "Axes":
    """Draws the first result's density, less the second's if there is one."""
    ax = axes_or_new(ax)
    shown = plane(ax, coordinates, getattr(results[0], "dim", 1), quantity)
    # A marginal of a simulation is a histogram of its kept states, which are too few for fine cells.
    sampled = any(isinstance(result, Simulation) and result.dim > len(shown) for result in results)
    cells = _PIXELS // 4 if sampled else _PIXELS if len(shown) == 2 else _CURVE_POINTS
    domain = getattr(results[0], "domain", ([0], [1]))
    edges = [np.linspace(domain[0][i], domain[1][i], cells + 1) for i in shown]
    values, *subtracted = (_marginal(result, shown, edges) for result in results)
    values = values - sum(subtracted)
    draw_holes(ax, results[0]._region, shown)
    if len(shown) == 1:
        ax.plot((edges[0][1:] + edges[0][:-1]) / 2, values, **{"color": next_colour(ax), **style})
        return ax
    limit = np.abs(values).max()
    colours = (
        {"cmap": DIVERGING, "vmin": -limit, "vmax": limit} if subtracted else {"cmap": SEQUENTIAL, "vmin": 0}
    )
    if "norm" in style:
        colours = {"cmap": colours["cmap"]}
    extent = edges[0][0], edges[0][-1], edges[1][0], edges[1][-1]
    image = ax.imshow(values.T, origin="lower", extent=extent, **{"aspect": "auto", **colours, **style})
    ax.figure.colorbar(image, ax=ax, label=quantity)
    return ax


def _draw_current(ax: "Axes", solution: Solution, shown: list[int]) -> None:
    """As streamlines, whose width is the current's strength."""
    field, units = solution._density, (np.arange(_STREAM_POINTS) + 0.5) / _STREAM_POINTS
    assert isinstance(field, Patchwork) and field.current is not None
    region, points = solution._region, product_grid([units, units])[:, np.argsort(shown)]
    current = np.stack([field._replace(masses=field.current[i]).signed(points) for i in shown])
    strength = np.hypot(*current).reshape(2 * [_STREAM_POINTS]).T
    if not strength.any():
        return
    faint = strength < _FAINTEST * strength.max()
    x, y = (np.asarray(region.lower[i] + region.widths[i] * units) for i in shown)
    u, v = (
        np.ma.array(float(region.widths[i]) * part.reshape(faint.shape).T, mask=faint)
        for i, part in zip(shown, current, strict=True)
    )
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.streamplot(
        x,
        y,
        u,
        v,
        1.5,
        0.2 + 1.2 * strength / strength.max(),
        "white",
        arrowsize=0.7,
        broken_streamlines=True,
    )
    ax.set(**limits)


def density(
    solution: Any,
    *,
    ax: "Axes | None" = None,
    coordinates: Sequence[int] | None = None,
    current: bool = True,
    **style: Any,
) -> "Axes":
    """ρ from `solve`, `solve_on_grid` or `simulate`: a curve in 1-d, an image in 2-d, a marginal above.

    A planar flow's probability `current` is drawn over it, if that was solved on nodes and is not forced. `style` goes
    to Matplotlib's `plot` or `imshow`.
    """
    ax, field = (
        _field([solution], ax, coordinates, r"density $\rho$", **style),
        getattr(solution, "_density", None),
    )
    if (
        current
        and getattr(field, "current", None) is not None
        and len(shown := np.ravel([0, 1] if coordinates is None else coordinates)) == 2
    ):
        _draw_current(ax, solution, shown.tolist())
    return ax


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


def bifurcation(sweep: Sweep, *, ax: "Axes | None" = None, coordinate: int = 0, **style: Any) -> "Axes":
    """The noisy bifurcation diagram: ρ of one `coordinate` against the one axis of a sweep.

    Points that did not converge are crossed on the lower edge. `style` goes to Matplotlib's `pcolormesh`.
    """
    from matplotlib.colors import PowerNorm

    swept = [name for name, values in getattr(sweep, "coords", {}).items() if len(values) > 1]
    if len(swept) != 1:
        raise ValueError("sweep must be a result of sweep in which one axis has several values.")
    ax, first, values = axes_or_new(ax), sweep._solutions.flat[0], sweep.coords[swept[0]]
    [shown] = plane(ax, [coordinate], first.dim, "")
    x, order = np.linspace(first.domain[0][shown], first.domain[1][shown], _PIXELS), np.argsort(values)
    heights = sweep.density(x[:, None], [shown] if first.dim > 1 else None).reshape(len(values), -1)
    look = {
        "cmap": SEQUENTIAL,
        "rasterized": True,
        **({} if {"vmin", "vmax"} & set(style) else {"norm": PowerNorm(0.5, 0)}),
    }
    image = ax.pcolormesh(values[order], x, heights[order].T, **{**look, **style})
    failed = values[~sweep.converged.ravel()]
    ax.plot(failed, 0 * failed, "rx", transform=ax.get_xaxis_transform(), clip_on=False)
    variances = swept == ["noise"] and values.dtype.kind == "f"
    ax.set(ylabel=ax.get_xlabel(), xlabel=r"noise $\Delta$" if variances else swept[0], ylim=(x[0], x[-1]))
    if variances:
        ax.set(xscale="log", xlim=(values.min(), values.max()))
    ax.figure.colorbar(image, ax=ax, label=r"density $\rho$")
    return ax
