"""The stationary state on a grid, in the form that every method gives."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ..leading import each
from ..patchwork import Patchwork
from ..stationary import Stationary
from ..status import Status
from .density import as_cloud, as_patchwork, smoothed
from .eigenpair import Eigenpair, Eigenstate, held_pair, with_derivatives
from .grid import GridPlan, MapGrid
from .making import LEAST_TOL, find_grid
from .probing import check_reached
from .sources import fitted_to, realigned
from .strays import more_stray


@kernel(brief=True)
def _density(
    grid: MapGrid, region: Region, state: Eigenstate, smooth: Array
) -> tuple[Patchwork, Array | None]:
    """With that of each well, if there are several."""
    wells = jnp.where(smooth, each(partial(smoothed, grid, region), state.densities), state.densities)
    density = as_patchwork(grid, state._replace(densities=wells).masses)
    return density._replace(averaged=as_cloud(grid, region, state.masses)), wells if len(wells) > 1 else None


def _stationary(grid: MapGrid, problem: Problem, pair: Eigenpair, check: bool) -> Stationary:
    fitted = fitted_to(grid, problem)
    state = with_derivatives(check, problem, fitted, pair)
    density, wells = _density(fitted, problem.region, state, pair.smooth)
    plan = GridPlan(grid, pair.distance, pair.fine.resolution, state.shares, wells, problem.region.walls)
    return Stationary(state.escape_rate, pair.error, pair.status, pair.distance, plan, density)


def state_on(grid: MapGrid, problem: Problem, tol: float | None, check: bool = False) -> Stationary:
    """Pure. The problem's functions must close over no traced value.

    It is judged by `tol`, or else by the grid's own. For a `check`, γ and ρ are those of the lower order.
    """
    if tol is not None:
        grid = dataclasses.replace(grid, _tol=np.asarray(tol))
    pair = held_pair(fitted_to(grid, problem), problem)
    if not grid._whole:
        pair = pair._replace(status=jnp.where(more_stray(grid, problem), int(Status.TOO_COARSE), pair.status))
    return _stationary(grid, problem, pair, check)


def find_grid_states(problems: list[Problem], tol: float, budget: Budget) -> list[Stationary]:
    """On one grid that is refined for them all, and in NumPy."""
    check_reached(problems[0])
    # On a line it costs little to keep every cell, and a `refit` then reaches further.
    whole = problems[0].dim == 1
    grid, pairs = find_grid(problems, max(tol, LEAST_TOL), whole, budget)
    states = []
    for problem, pair in zip(problems, pairs, strict=True):
        state = jax.device_get(_stationary(grid, problem, pair, check=False))
        status = Status.QUADRATURE if pair.status == Status.TOO_COARSE else Status(int(pair.status))
        states.append(state._replace(status=status))
    return states


def carried_state(plan: GridPlan, problem: Problem, tol: float, check: bool = False) -> Stationary:
    """On the grid of a result of `find_grid_states`, for a nearby problem. Pure."""
    state = state_on(plan.grid, problem, max(tol, LEAST_TOL), check)
    too_coarse = state.status == int(Status.TOO_COARSE)
    return state._replace(status=jnp.where(too_coarse, int(Status.TOO_FAR), state.status))


def refitted_state(plan: GridPlan, problem: Problem, tol: float) -> Stationary:
    """The same, for a problem that may also have another domain or function."""
    state = carried_state(dataclasses.replace(plan, grid=realigned(plan.grid, problem)), problem, tol)
    assert isinstance(state.plan, GridPlan)
    return state._replace(plan=dataclasses.replace(state.plan, grid=plan.grid))
