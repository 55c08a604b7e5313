"""Rare escape: the barrier, and the way over it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import count
from ..sampling.rare.escape import RareEscape
from ..sweep.result import Sweep
from .fields import density
from .frame import COLOURS, axes_or_new, next_colour, plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The barrier is fitted to this many of the weakest noises, where the prefactor matters least.
_FITTED = 3


def _log_rates(result: Any) -> list[np.ndarray]:
    """Δ, ln γ, its error and whether it converged, at each noise that has a rate."""
    if isinstance(result, RareEscape):
        fields = result.noise, result.log_escape_rate, result.log_escape_rate_error, result.converged
    elif (
        isinstance(result, Sweep)
        and list(result.coords) == ["noise"]
        and result.coords["noise"].dtype.kind == "f"
    ):
        rates = np.where(result.escape_rate > 0, result.escape_rate, np.nan)
        fields = result.coords["noise"], np.log(rates), result.escape_rate_error / rates, result.converged
    else:
        raise ValueError("result must come from rare_escape, or from a sweep over variances alone.")
    order = [k for k in np.argsort(np.atleast_1d(fields[0])) if np.isfinite(np.atleast_1d(fields[1])[k])]
    if len(order) < 2:
        raise ValueError(
            "result has a rate at fewer than two noise levels. Give a list of variances as noise."
        )
    return [field[order] for field in fields]


def barrier(result: RareEscape | Sweep, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """ln γ against 1/Δ, with the line γ ∝ exp(−barrier/Δ) through the three weakest noises."""
    noise, logs, errors, converged = _log_rates(result)
    ax, x = axes_or_new(ax), 1 / noise
    look = {"marker": "o", "markersize": 4, "linestyle": "", "capsize": 2, "color": next_colour(ax), **style}
    slope, offset = np.polyfit(x[:_FITTED], logs[:_FITTED], 1)
    ax.errorbar(x, logs, errors, **look)
    ax.plot(x, offset + slope * x, "--", color=look["color"], linewidth=1, label=f"barrier {-slope:.3g}")
    if not converged.all():
        ax.scatter(x[~converged], logs[~converged], marker="x", color="k", zorder=3, label="not converged")
    ax.set(xlabel=r"$1/\Delta$", ylabel=r"$\ln\gamma$")
    ax.legend()
    return ax


def escape_paths(
    rare: RareEscape,
    solution: Any = None,
    *,
    ax: "Axes | None" = None,
    coordinates: Sequence[int] | None = None,
    n: int = 30,
) -> "Axes":
    """`n` escape paths at the weakest noise, over the density of `solution` if given. A cross marks each end.

    On a line, the vertical axis counts the steps, and the density is drawn behind at its own scale.
    """
    if not isinstance(rare, RareEscape):
        raise ValueError(f"rare must be a result of rare_escape, not {type(rare).__name__}.")
    paths = (rare.paths[np.argmin(rare.noise)] if np.ndim(rare.noise) else rare.paths)[: count("n", n)]
    ax = axes_or_new(ax)
    shown = plane(ax, coordinates, paths.shape[-1], "steps to the escape")
    if solution is not None:
        behind: Any = {"color": "0.6"} if len(shown) == 1 else {"cmap": "Greys"}
        density(solution, ax=ax.twinx() if len(shown) == 1 else ax, coordinates=shown, **behind)
    x = paths[..., shown[0]]
    y = paths[..., shown[1]] if len(shown) == 2 else 0 * x + np.arange(1 - x.shape[1], 1)
    ax.plot(x.T, y.T, ".-", color=COLOURS[1], alpha=0.35, linewidth=0.5, markersize=4)
    ax.plot(x[:, -1], y[:, -1], "x", color=COLOURS[0])
    ax.autoscale()
    return ax
