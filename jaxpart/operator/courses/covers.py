"""Nodes all over the domain, of a map or a flow, and their refinement until two orders agree."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.batches import in_batches, pad_rows
from ..._numerics.budget import SECOND, Budget
from ..._numerics.grids import module_of, whole_cells
from ...systems.problem import Problem
from ...systems.region import make_region
from ...systems.seals import with_seals
from ..flows.accuracy import STANDARDS, roughness
from ..flows.element import element
from ..flows.generator import generator_on
from ..flows.grid import NARROWEST, Grid, breaks_of, even_lines, make_grid, refined, space_of, stretched
from ..flows.patchwork import Patchwork
from ..flows.poles import check_poles
from ..flows.refinement import pace_of, parts_for
from ..flows.resolvent import forecast
from ..flows.stages import Stages, stages_on
from ..nodes.mesh import TooLarge
from .direct import Direct, direct_cost
from .spacing import even_in, lines_for, map_demands

# By dimension: the widths of the narrowest feature in a map's first cells, and the growth of their number.
_FEATURES, _GROWTH = {1: 4.0, 2: 7.0, 3: 8.0}, {1: 1.6, 2: 1.3, 3: 1.2}
# The products that a step of a map does in a second: with a matrix for each axis, and with one in all.
_PRODUCTS = 1.2e10, 2e9
# A flow's wait, in units of its own time all over the domain; and the solves that its forecast allows for.
_WAIT, _USUAL_SOLVES = 300.0, 40
# Refining ends after so many covers, or so many that do not halve the error; for a flow, one below the third.
_MOST_COVERS, _MOST_STALE, _RESOLVED = 60, 4, 0.03
# Once `tol` is met, this share of it is sought, on a line and otherwise, until the work has reached the last numbers.
_AIM, _SPARE = (1e-3, 0.1), (0.5 * SECOND, 4 * SECOND)
_POINTS_PER_CALL = 2**10


def check_reach(problem: Problem, caller: str) -> Problem:
    """Refuses what nodes cannot do, and gives a flow its seals."""
    advice = "Use simulate(start=...), or trajectories of your own."
    if problem.dim > 3:
        raise ValueError(f"system has {problem.dim} dimensions, and {caller} serves up to three. {advice}")
    if problem.continuous and problem.system._period is not None:
        raise ValueError(
            f"system is a forced flow, which {caller} does not take. Make the phase a periodic coordinate. {advice}"
        )
    matrix = problem.noise.matrix
    if (
        not (problem.continuous or problem.noise.diagonal or matrix is None or is_traced(matrix))
        and np.linalg.cond(matrix / np.sqrt(np.outer(*[matrix.diagonal() + 1e-300] * 2))) > 1e8
    ):
        raise ValueError(
            f"noise is both singular and correlated, which {caller} does not take for a map. Turn the axes. {advice}"
        )
    corner = problem.system.domain[0]
    if not problem.continuous or is_traced((problem, problem.system(corner), problem.noise(corner))):
        return problem
    problem = problem._replace(system=with_seals(*problem))
    check_poles(problem, jax.device_get(space_of(problem)))
    return problem


def too_large(caller: str, budget: Budget) -> ValueError:
    return ValueError(
        f"noise is too weak, or mixing too slow, for the nodes of {caller} within max_memory={budget.max_memory} GiB "
        "and a few minutes. Use a smaller domain, or simulate(start=...)."
    )


class MapCover(NamedTuple):
    running: np.ndarray
    """Its `demands`."""
    scale: float
    diagonal: bool
    alike: bool = False

    def aligned(self) -> "MapCover":
        """With the same cells along every axis. A delay then takes nodes to nodes, and leaves no ripple in ρ."""
        common = np.append(0, np.cumsum(np.diff(self.running).max(0)))
        return self._replace(running=np.tile(common, (len(self.running), 1)), alike=True)

    @property
    def counts(self) -> list[int]:
        return [max(math.ceil(total * self.scale), 3) for total in self.running[:, -1]]

    def lines(self, problem: Problem) -> list[Any]:
        even = [even_in(row, count) for row, count in zip(self.running, self.counts, strict=True)]
        lines = lines_for(problem, even)
        return [np.unique(np.concatenate(lines))] * len(lines) if self.alike else lines

    def operator(self, problem: Problem, order: int) -> Direct:
        return Direct(problem, self.lines(problem), order)

    def cost(self, order: int) -> tuple[float, float, float]:
        """Its bytes, the work to make it, and that of a step of one vector."""
        size, products = direct_cost(self.counts, order, self.diagonal)
        return size, SECOND * size / 2e8, SECOND * (1e-5 + products / _PRODUCTS[not self.diagonal])

    def finer(self, problem: Problem, fields: Any, excess: float) -> "MapCover":
        return self._replace(scale=self.scale * _GROWTH[problem.dim])

    def launched(self, problem: Problem, order: int, u: Float[np.ndarray, " d"]) -> tuple[np.ndarray, int]:
        """The masses of a start from one point, and the time at which they hold."""
        return Direct(problem, self.lines(problem), order, u[None]).step(np.ones(1)), 1

    def extended(
        self, problem: Problem, order: int, sums: Any, u: Float[Array, "m d"]
    ) -> Float[Array, "k m"]:
        """The result of `pass_through` at any points: one step more, and then that."""
        lines = self.lines(problem)
        sums = sums if is_traced((problem, u, sums)) else np.asarray(sums)

        def at(u: Array) -> Array:
            step = Direct(problem, lines, order, u)
            return (
                step.step_back(sums) + module_of(step.leaks).concatenate([step._dwell[None], step.leaks.T])
            ).T

        return (
            at(u)
            if len(u) <= _POINTS_PER_CALL or is_traced((problem, u, sums))
            else in_batches(at, _POINTS_PER_CALL, np.asarray(u))
        ).T

    def cells(self, problem: Problem, order: int) -> tuple[Grid, np.ndarray]:
        """A grid with no idle cells, and for each of its nodes the operator's number."""
        lines = jax.device_get(self.lines(problem))
        wide, box = (
            [np.flatnonzero(np.diff(line) > NARROWEST) for line in lines],
            np.arange(2.0)[:, None] * np.ones(len(lines)),
        )
        grid = make_grid(
            make_region(box), [np.append(line[kept], 1.0) for line, kept in zip(lines, wide, strict=True)]
        )
        local = np.indices([order] * grid.dim).reshape(grid.dim, -1)
        places = [
            order * kept[cells, None] + own
            for kept, cells, own in zip(wide, grid.cells.T, local, strict=True)
        ]
        return grid, np.ravel_multi_index(places, [order * (len(line) - 1) for line in lines])


class FlowCover(NamedTuple):
    grid: Grid
    breaks: np.ndarray
    pace: float

    def moved(self, problem: Problem) -> Grid:
        grid, fits = stretched(self.grid, self.breaks, space_of(problem))
        grid = grid._replace(edges=jnp.where(fits, grid.edges, jnp.nan)) if problem.region.has_holes else grid
        return grid if is_traced(grid.edges) else jax.device_get(grid)

    def operator(self, problem: Problem, order: int) -> Stages:
        """Over one long wait."""
        return stages_on(problem, self.moved(problem), order, _WAIT / self.pace, 0)

    def cost(self, order: int) -> tuple[float, float, float]:
        size, work = forecast(self.grid, order)
        return size, work, work / _USUAL_SOLVES / 2 + 1e-4 * SECOND

    def finer(self, problem: Problem, fields: Float[np.ndarray, "k n nodes"], excess: float) -> "FlowCover":
        """The roughness of the `fields` in a cell is taken for its share of the error."""
        errors = (
            roughness(
                element(STANDARDS[problem.dim].orders[0], problem.dim),
                np.nan_to_num(fields, posinf=0, neginf=0),
            ).sum(0)
            + 1e-300
        )
        parts = parts_for(self.grid, errors * (excess / errors.sum()), 0 * errors)
        return self._replace(grid=refined(self.grid, jax.device_get(space_of(problem)), parts))

    def launched(self, problem: Problem, order: int, u: Float[np.ndarray, " d"]) -> tuple[np.ndarray, int]:
        return patchwork_on(self.grid, np.zeros((self.grid.count, order**problem.dim))).point_mass(u), 0

    def extended(
        self, problem: Problem, order: int, sums: Any, u: Float[Array, "m d"]
    ) -> Float[Array, "k m"]:
        grid = self.moved(problem)
        masses = sums.reshape(len(sums), grid.count, -1) * whole_cells(grid.boxes, order).volumes
        return jnp.stack([patchwork_on(grid, each).signed(u) for each in masses])

    def cells(self, problem: Problem, order: int) -> tuple[Grid, np.ndarray]:
        return self.grid, np.arange(self.grid.count * order**problem.dim).reshape(self.grid.count, -1)


Cover = MapCover | FlowCover


def patchwork_on(grid: Grid, masses: Float[Array, "n nodes"]) -> Patchwork:
    if is_traced((grid.edges, masses)):
        return Patchwork(grid.edges, grid.cells, grid.count, masses)
    padded = grid.padded()
    return Patchwork(
        padded.edges, padded.cells, padded.count, pad_rows(np.asarray(masses), len(padded.cells), blank=True)
    )


def first_cover(problem: Problem) -> Cover:
    if not problem.continuous:
        return MapCover(np.asarray(map_demands(problem)), 1 / _FEATURES[problem.dim], problem.noise.diagonal)
    space, standards = jax.device_get(space_of(problem)), STANDARDS[problem.dim]
    grid = make_grid(space, even_lines(space, standards.intervals))
    return FlowCover(
        grid,
        breaks_of(space),
        pace_of(grid, generator_on(problem, grid, standards.orders[1])[1], grid.widths.prod(1)),
    )


class Attempt(NamedTuple):
    outcome: Any
    error: float
    fields: Any
    """For `FlowCover.finer`."""


@np.errstate(all="ignore")
def refine_cover(
    problem: Problem,
    cover: Cover,
    tol: float,
    budget: Budget,
    attempt: Callable[[Cover, Callable[[float], bool]], Attempt | None],
) -> Attempt:
    """The best of the attempts. Each asks a function before it takes so many steps, and gives None if refused."""
    order, above = STANDARDS[problem.dim].orders[0], problem.dim > 1
    aim, best, stale, last = max(_AIM[above] * tol, min(tol / 5, 1e-9)), None, 0, 0.0
    for _ in range(_MOST_COVERS):
        size, making, per_step = cover.cost(order)
        met = best is not None and best.error <= tol
        if (
            size > budget.bytes
            or budget.over
            or stale >= _MOST_STALE
            or (met and budget.spent + 2 * last > _SPARE[above])
        ):
            break

        def allowed(steps: float, per_step: float = per_step) -> bool:
            if fits := steps * per_step <= budget.work:
                budget.spend(steps * per_step)
            return fits

        before = budget.spent
        budget.spend(2 * making)
        if (made := attempt(cover, allowed)) is None:
            break
        error, last = np.nan_to_num(made.error, nan=np.inf), budget.spent - before
        stale = (
            0
            if best is None or error < best.error / 2 or (problem.continuous and not error < _RESOLVED)
            else stale + 1
        )
        best = made._replace(error=error) if best is None or error <= best.error else best
        if error <= aim:
            break
        cover = cover.finer(problem, made.fields, min(error, 1e3) / aim)
    if best is None:
        raise TooLarge
    return best
