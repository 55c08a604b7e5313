"""The stationary state on a grid, in the form that every method gives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ..flows.patchwork import Patchwork
from ..nodes.survey import check_reached
from ..stationary import Stationary
from ..status import Status
from .density import as_cloud, as_patchwork, smoothed
from .eigenpair import Eigenpair, held_pair, with_derivatives
from .grid import Grid, GridPlan
from .making import LEAST_TOL, final_status, find_grid
from .sources import fitted_to
from .strays import more_stray


@kernel(brief=True)
def _density(grid: Grid, region: Region, masses: Array, smooth: Array) -> Patchwork:
    pointwise = jnp.where(smooth, smoothed(grid, region, masses), masses)
    return as_patchwork(grid, pointwise)._replace(averaged=as_cloud(grid, region, masses))


def _state(grid: Grid, problem: Problem, pair: Eigenpair, check: bool) -> Stationary:
    rate, masses = with_derivatives(check, problem, fitted_to(grid, problem), pair)
    density = _density(jax.lax.stop_gradient(grid), problem.region, masses, pair.smooth)
    plan = GridPlan(grid, pair.fine.shares @ pair.fine.parts, pair.distance, problem.region.walls)
    return Stationary(rate, pair.error, pair.status, pair.distance, plan, density)


def state_on(grid: Grid, problem: Problem, tol: float | None, check: bool = False) -> Stationary:
    """Pure. The problem's functions must close over no traced value.

    It is judged by `tol`, or else by the grid's own. For a `check`, γ and ρ are those of the lower order.
    """
    if tol is not None:
        grid = dataclasses.replace(grid, _tol=np.asarray(tol))
    pair = held_pair(fitted_to(grid, problem), problem)
    if not grid._whole:
        pair = pair._replace(status=jnp.where(more_stray(grid, problem), int(Status.TOO_COARSE), pair.status))
    return _state(grid, problem, pair, check)


def find_grid_state(problem: Problem, tol: float, budget: Budget) -> Stationary:
    """On a grid that is refined for it, and in NumPy."""
    check_reached(problem)
    # On a line it costs little to keep every cell, and a `refit` then reaches further.
    whole = problem.dim == 1
    grid, [pair] = find_grid([problem], max(tol, LEAST_TOL), whole, budget)
    state = jax.device_get(_state(grid, problem, pair, check=False))
    return state._replace(status=final_status(pair))


def carried_state(plan: GridPlan, problem: Problem, tol: float, check: bool = False) -> Stationary:
    """On the grid of a result of `find_grid_state`, for a nearby problem. Pure."""
    state = state_on(plan.grid, problem, max(tol, LEAST_TOL), check)
    too_coarse = state.status == int(Status.TOO_COARSE)
    return state._replace(status=jnp.where(too_coarse, int(Status.TOO_FAR), state.status))
