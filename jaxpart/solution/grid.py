"""The leading eigenpair of L on quadrature nodes, with no Gaussians fitted to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._checks import count, fraction, warn
from .._display import progress_bar
from .._numerics.grids import product_grid
from ..operator.nodes.cells import whole_cells
from ..operator.nodes.chain import field_values
from ..operator.nodes.eigenpair import bounding_box
from ..operator.nodes.levels import Level
from ..operator.nodes.mesh import TooLarge
from ..operator.nodes.modes import Modes
from ..operator.nodes.stationary import Doubt, find_stationary
from ..systems.map import Map, check_observable, region_of
from ..systems.problem import Problem, make_problem
from ..systems.remainders import hint_at_remainders
from .pointwise import Pointwise

# On a line, averages use this many panels, which is enough for an observable with a logarithmic pole.
_AVERAGING_PANELS = 2**14
# The lattice leaves an error not far below this.
_LEAST_TOL = 1e-8
# Integrals over the whole domain take panels of this many σ where ρ lives, and a few wide ones beyond.
_PANEL_WIDTH, _OUTER_PANELS = 4.0, 16


@dataclass(frozen=True, repr=False, eq=False)
class GridSolution(Pointwise):
    """The result of `solve_on_grid`. Its `escape_rate_error` comes from the change between the last two grids."""

    _problem: Problem
    _level: Level

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        widths, field = self.domain[1] - self.domain[0], self._level.pair.field
        values = field_values(field, (x - self.domain[0]) / widths) / widths.prod()
        return values if any(field.kick.windowing.blurred) else np.maximum(values, 0)

    def _axis(self, axis: int, panels: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that integrate along the whole of one axis."""
        lower, upper = (corner[axis] for corner in bounding_box(self._level.mesh.panels))
        panels = panels or max(
            math.ceil((upper - lower) / self._level.mesh.kick.sigma[axis] / _PANEL_WIDTH), _OUTER_PANELS
        )
        stretches = (0, lower, _OUTER_PANELS), (lower, upper, panels + 1), (upper, 1, _OUTER_PANELS)
        holes = self._problem.region.cells()[0][:, axis]
        edges = np.unique(np.concatenate([holes, *(np.linspace(*stretch) for stretch in stretches)]))
        edges = self.domain[0][axis] + edges * (self.domain[1] - self.domain[0])[axis]
        points, weights = whole_cells(np.stack([edges[:-1], edges[1:]], 1)[..., None])
        return points.ravel(), weights.ravel()

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = zip(*map(self._axis, range(self.dim)), strict=True)
        return product_grid(list(nodes)), product_grid(list(weights)).prod(1)

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dim == 2:
            masses = self._level.pair.masses
            masses = masses if any(self._level.mesh.kick.windowing.blurred) else np.maximum(masses, 0)
            return np.asarray(self._problem.point(self._level.mesh.nodes.points)), masses
        points, weights = self._axis(0, _AVERAGING_PANELS)
        masses = weights * self.density(points[:, None])
        return points[:, None], masses / masses.sum()

    def eigenvalues(self, k: int = 3) -> np.ndarray:
        """The `k` eigenvalues of L of largest modulus; of a complex pair, the upper one first."""
        return Modes(self._problem, self._level.mesh).eigenpairs(count("k", k))[0]

    def autocorrelation(self, observable: Callable[[Any], Any], max_lag: int = 20) -> np.ndarray:
        """The covariance of a scalar observable with itself 0 to `max_lag` steps later, among survivors."""
        checked, lags = check_observable(observable, self.dim), count("max_lag", max_lag, 0) + 1
        return Modes(self._problem, self._level.mesh).autocorrelation(self._level.pair.masses, checked, lags)

    def _rows(self) -> list[tuple[str, str]]:
        return [*super()._rows(), ("nodes", str(len(self._level.mesh.nodes.points)))]


def solve_on_grid(
    system: Map,
    noise: Any,
    tol: float = 1e-5,
    *,
    max_entries: int = 200_000_000,
    progress: bool | None = None,
) -> GridSolution:
    """ρ and γ on quadrature nodes, in one or two dimensions.

    This is the operator that `solve` uses there, without the partition and the Gaussians. The nodes are
    refined until γ and ρ stop changing. If `max_entries` comes first, a `ConvergenceWarning` says so.

    Args:
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.
        tol: The relative error wanted in γ. Less than 1e-8 counts as that.
        max_entries: The most entries in the kernel: the nodes times the lattice points that each reaches.
            A larger problem is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> f"{jp.solve_on_grid(jp.lozi(), 0.1).escape_rate:.6f}"
        '0.065005'
    """
    problem = make_problem(system, noise)
    tol, max_entries = max(fraction("tol", tol), _LEAST_TOL), count("max_entries", max_entries)
    if system.dim > 2:
        raise ValueError(
            f"system has {system.dim} dimensions, and a grid serves one or two. Use solve or simulate."
        )
    hint_at_remainders(system)
    with progress_bar(progress, "grid", unit="level") as bar:
        try:
            found = find_stationary(problem, tol, max_entries, bar.update)
        except TooLarge:
            raise ValueError(
                f"noise is too weak or too uneven for a grid within the limit max_entries={max_entries}, or "
                "within two million nodes. Use solve, or raise max_entries."
            ) from None
    if found.doubt is not Doubt.NONE:
        remedy = ". Raise max_entries or tol" * (found.doubt is Doubt.LIMIT)
        warn(
            f"γ = {found.escape_rate:.6g} ± {found.error:.1e} did not converge: {found.doubt.value}{remedy}."
        )
    domain = np.asarray(system.domain[0]), np.asarray(system.domain[1])
    return GridSolution(
        found.escape_rate,
        found.error,
        found.doubt is Doubt.NONE,
        domain,
        problem,
        found.fine,
        _region=jax.device_get(region_of(system)),
    )
