"""The stationary state on a grid, in the form that every method gives. It is pure."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ..flows.patchwork import Patchwork
from ..stationary import Stationary
from ..status import Status
from .density import as_cloud, as_patchwork, smoothed
from .eigenpair import eigenpair
from .grid import Grid, GridPlan
from .strays import more_stray


@kernel(brief=True)
def _density(grid: Grid, region: Region, masses: Array, smooth: Array) -> Patchwork:
    pointwise = jnp.where(smooth, smoothed(grid, region, masses), masses)
    return as_patchwork(grid, pointwise)._replace(averaged=as_cloud(grid, region, masses))


def state_on(grid: Grid, problem: Problem, tol: float | None) -> Stationary:
    """It is judged by `tol`, or else by the grid's own. The problem's functions must close over no traced value."""
    if tol is not None:
        grid = dataclasses.replace(grid, _tol=np.asarray(tol))
    pair = eigenpair(grid, problem)
    if not grid._whole:
        pair = pair._replace(status=jnp.where(more_stray(grid, problem), int(Status.TOO_COARSE), pair.status))
    density = _density(jax.lax.stop_gradient(grid), problem.region, pair.fine.masses, pair.smooth)
    plan = GridPlan(grid, pair.fine.shares @ pair.fine.parts, pair.distance, problem.region.walls)
    return Stationary(pair.escape_rate, pair.error, pair.status, pair.distance, plan, density)
