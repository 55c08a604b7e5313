"""The leading eigenpair of L by quadrature on ever finer grids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from .._checks import count, fraction, warn
from .._display import with_progress
from .._numerics.grids import product_grid
from ..operator.nodes.nystrom import Axis, Grid, TooLarge, interpolate, survey
from ..systems.map import Map, check_observable, check_system
from ..systems.noise import as_noise
from .pointwise import Baseline

_MOST_GRIDS = 14
# The kernel's truncated tails lose this much mass in a step, whatever the grid.
_FLOOR = 2e-9
# Two eigenvalues this close belong to separate attractors, whose shares rounding then decides.
_DEGENERATE, _NARROW_GAP = 1e-6, 0.02


@dataclass(frozen=True, repr=False, eq=False)
class GridSolution(Baseline):
    """The result of `solve_on_grid`. Its `escape_rate_error` is the change between the last two grids."""

    _axes: list[Axis]
    _lattice: np.ndarray
    _nodes: np.ndarray
    _node_masses: np.ndarray
    _rebuild: Callable[[], Grid]

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        return interpolate(self._axes, self._lattice, x)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        volumes = reduce(np.multiply.outer, [axis.weights for axis in self._axes]).ravel()
        return product_grid([axis.nodes for axis in self._axes]), volumes

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        return self._nodes, self._node_masses

    def eigenvalues(self, k: int = 3) -> np.ndarray:
        """The `k` eigenvalues of L of largest modulus; of a complex pair, the upper one first."""
        grid, k = self._rebuild(), count("k", k)
        start = np.random.default_rng(0).uniform(size=len(self._nodes))
        values = eigs(grid.operator(), k + 1, v0=start, tol=1e-10, return_eigenvectors=False)
        return values[np.lexsort((-values.imag, -np.abs(values).round(9)))][:k]

    def autocorrelation(self, observable: Callable[[Any], Any], max_lag: int = 20) -> np.ndarray:
        """The covariance of a scalar observable with itself 0 to `max_lag` steps later, among survivors."""
        grid, lags = self._rebuild(), count("max_lag", max_lag, 0) + 1
        values = np.asarray(jax.vmap(check_observable(observable, self.dim))(self._nodes)).reshape(
            len(self._nodes)
        )
        values = values - values @ self._node_masses
        masses, result = values * self._node_masses, np.zeros(lags)
        for lag in range(lags):
            result[lag] = values @ masses
            masses = grid.step(masses) * np.exp(self.escape_rate)
        return result

    def _rows(self) -> list[tuple[str, str]]:
        return [*super()._rows(), ("nodes", " × ".join(str(len(axis.nodes)) for axis in self._axes))]


def _leading(grid: Grid, start: np.ndarray, tol: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` rightmost eigenvalues, and the masses of the first."""
    if len(start) < 8 or not grid.step(grid.step(start)).any():
        raise ValueError(
            "domain loses every trajectory at once. Give one that holds the attractor or repeller."
        )
    try:
        values, vectors = eigs(grid.operator(), k, which="LR", v0=start, tol=tol, maxiter=300)
    except ArpackNoConvergence as error:
        raise RuntimeError(
            "The eigensolver reached its cap, as the map hardly mixes. Use simulate."
        ) from error
    order = np.argsort(-values.real)
    return values[order], (vectors[:, order[0]] / vectors[:, order[0]].sum()).real


def solve_on_grid(
    system: Map,
    noise: Any,
    tol: float = 1e-5,
    *,
    max_entries: int = 200_000_000,
    progress: bool | None = None,
) -> GridSolution:
    """ρ and γ by Nyström quadrature, in one or two dimensions.

    The grid is refined until γ and ρ stop changing. Panels end on kinks and jumps that run along an axis;
    others slow the convergence. If `max_entries` comes first, a `ConvergenceWarning` says so.

    Args:
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.
        tol: The relative error wanted in γ.
        max_entries: The most entries in the matrix, at 12 bytes each. A larger problem is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> f"{jp.solve_on_grid(jp.lozi(), 0.1).escape_rate:.6f}"
        '0.065005'
    """
    noise = as_noise(noise, check_system(system))
    tol, max_entries = fraction("tol", tol), count("max_entries", max_entries)
    if system.dim > 2:
        raise ValueError(
            f"system has {system.dim} dimensions, and a grid serves one or two. Use solve or simulate."
        )
    known, domain = survey(system, noise), (np.asarray(system.domain[0]), np.asarray(system.domain[1]))
    last, gap, doubt = None, 0.0, "the grid reached its finest level"
    for level in with_progress(range(_MOST_GRIDS), progress, "grid", "level"):
        build = partial(Grid, system, noise, known, level, max_entries)
        try:
            grid = build()
        except TooLarge as large:
            if level < 2:
                raise ValueError(
                    f"noise is too weak or too uneven for a grid: that needs over {large.entries:.0e} entries, "
                    f"above the limit max_entries={max_entries}. Use solve, or raise max_entries."
                ) from None
            doubt = "a finer grid would pass max_entries. Raise max_entries or tol"
            break
        start = grid.volumes * (1 if last is None else last._inside_density(grid.nodes))
        # The second eigenvalue is followed only while it may belong to another attractor.
        if gap < _NARROW_GAP:
            values, masses = _leading(grid, start + grid.volumes / grid.volumes.sum(), 1e-5 * tol, 2)
            gap = abs(values[0] - values[1])
        else:
            values, masses = _leading(grid, start, 1e-5 * tol, 1)
        degenerate = gap < _DEGENERATE
        rate, eigenvalue = -np.log(values[0].real), values[0].real
        change = np.inf if last is None else abs(max(rate, 0.0) - last.escape_rate)
        moved = ((masses - start) ** 2 / grid.volumes).sum() / (masses**2 / grid.volumes).sum()
        settled = change <= tol * rate + _FLOOR and moved < tol * (10 if grid.blurred else 0.01)
        lattice, error = grid.to_lattice(masses) / eigenvalue, float(change + _FLOOR + max(-rate, 0.0))
        converged = bool(settled and not degenerate)
        last = GridSolution(
            max(float(rate), 0.0), error, converged, domain, grid.axes, lattice, grid.nodes, masses, build
        )
        del grid
        if settled or (degenerate and change < _DEGENERATE):
            break
    assert last is not None
    if degenerate:
        doubt = (
            "the domain holds separate attractors whose shares are not determined. Give each its own domain"
        )
    if not last.converged:
        warn(f"γ = {last.escape_rate:.6g} ± {last.escape_rate_error:.1e} did not converge: {doubt}.")
    return last
