"""A flow's nodes all over the domain, and their refinement until two orders agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.batches import pad_rows
from ..._numerics.budget import SECOND, Budget, TooLarge
from ..._numerics.grids import whole_cells
from ...systems.noise import Noise
from ...systems.problem import Problem
from ...systems.seals import with_seals
from ..flows.accuracy import STANDARDS, roughness
from ..flows.element import element
from ..flows.generator import generator_on
from ..flows.grid import Grid, breaks_of, even_lines, make_grid, refined, space_of, stretched
from ..flows.patchwork import Patchwork
from ..flows.poles import check_poles
from ..flows.refinement import pace_of, parts_for
from ..flows.resolvent import forecast
from ..flows.stages import Stages, stages_on

# A flow's wait, in units of its own time all over the domain; and the solves that its forecast allows for.
_WAIT, _USUAL_SOLVES = 300.0, 40
# Refining ends after so many covers, or so many that do not halve an error below the third.
_MOST_COVERS, _MOST_STALE, _RESOLVED = 60, 4, 0.03
# Once `tol` is met, this share of it is sought, on a line and otherwise, until the work has reached the last numbers.
_AIM, _SPARE = (1e-3, 0.1), (0.5 * SECOND, 4 * SECOND)


def _singular_and_correlated(noise: Noise) -> bool:
    if noise.diagonal or noise.matrix is None or is_traced(noise.matrix):
        return False
    sigmas = np.sqrt(np.diagonal(noise.matrix)) + 1e-150
    return bool(np.linalg.cond(noise.matrix / np.outer(sigmas, sigmas)) > 1e8)


def check_reach(problem: Problem, caller: str) -> Problem:
    """Refuses what nodes cannot do, and gives a flow its seals."""
    advice = "Use simulate(start=...), or trajectories of your own."
    if problem.dim > 3:
        raise ValueError(f"system has {problem.dim} dimensions, and {caller} serves up to three. {advice}")
    if problem.continuous and problem.system._period is not None:
        raise ValueError(
            f"system is a forced flow, which {caller} does not take. Make the phase a periodic coordinate. {advice}"
        )
    if not problem.continuous and _singular_and_correlated(problem.noise):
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


class Cover(NamedTuple):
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
        """Its bytes, the work to make it, and that of a step of one vector."""
        size, work = forecast(self.grid, order)
        return size, work, work / _USUAL_SOLVES / 2 + 1e-4 * SECOND

    def finer(self, problem: Problem, fields: Float[np.ndarray, "k n nodes"], excess: float) -> "Cover":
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

    def extended(
        self, problem: Problem, order: int, sums: Any, u: Float[Array, "m d"]
    ) -> Float[Array, "k m"]:
        """The result of `pass_through` at any points."""
        grid = self.moved(problem)
        masses = sums.reshape(len(sums), grid.count, -1) * whole_cells(grid.boxes, order).volumes
        return jnp.stack([patchwork_on(grid, each).signed(u) for each in masses])


def patchwork_on(grid: Grid, masses: Float[Array, "n nodes"]) -> Patchwork:
    if is_traced((grid.edges, masses)):
        return Patchwork(grid.edges, grid.cells, grid.count, masses)
    padded = grid.padded()
    return Patchwork(
        padded.edges, padded.cells, padded.count, pad_rows(np.asarray(masses), len(padded.cells), blank=True)
    )


def first_cover(problem: Problem) -> Cover:
    space, standards = jax.device_get(space_of(problem)), STANDARDS[problem.dim]
    grid = make_grid(space, even_lines(space, standards.intervals))
    return Cover(
        grid,
        breaks_of(space),
        pace_of(grid, generator_on(problem, grid, standards.orders[1])[1], grid.widths.prod(1)),
    )


class Attempt(NamedTuple):
    outcome: Any
    error: float
    fields: Any
    """For `Cover.finer`."""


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
        gaining = best is None or error < best.error / 2 or error >= _RESOLVED
        stale = 0 if gaining else stale + 1
        best = made._replace(error=error) if best is None or error <= best.error else best
        if error <= aim:
            break
        cover = cover.finer(problem, made.fields, min(error, 1e3) / aim)
    if best is None:
        raise TooLarge
    return best
