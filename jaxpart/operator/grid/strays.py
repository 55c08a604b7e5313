"""A watch on the part of the domain that a grid leaves out, where another attractor can be born unseen by ρ."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._numerics.compiling import kernel, tracing
from ...systems.problem import Problem
from ...systems.structure import over_points
from .grid import MapGrid, cell_numbers, strip_at

_WALKERS, _STEPS = 1024, 200
# At other parameters they may take this many times as long to arrive.
_PATIENCE = 4


@kernel(static_argnames="alone")
def _strays(grid: MapGrid, problem: Problem, steps: Int[Array, ""], alone: bool) -> Int[Array, ""]:
    """Of walkers that start all over the domain and feel no noise, how many neither leave nor meet an active cell."""
    region = problem.region
    missing = cell_numbers(grid) == len(grid._cells)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, astray, taken = state
        images = region.mirrored(region.wrap(over_points(problem.image, points, alone)))
        astray &= region.inside(images) & missing[tuple(map(strip_at, grid._edges, images.T))]
        return jnp.where(astray[:, None], images, points), astray, taken + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, astray, taken = state
        return astray.any() & (taken < steps)

    starts = np.random.default_rng(0).uniform(size=(_WALKERS, grid.dim))
    return jax.lax.while_loop(unfinished, step, (starts, np.ones(_WALKERS, bool), 0))[1].sum()


def with_strays_of(grid: MapGrid, problems: list[Problem]) -> MapGrid:
    """Notes how many walkers stray in the problems that the grid is known to serve."""
    if grid._whole:
        return grid
    most = max(int(_strays(grid, problem, np.asarray(_STEPS), alone=True)) for problem in problems)
    return dataclasses.replace(grid, _strays=np.asarray(most))


def more_stray(grid: MapGrid, problem: Problem) -> Bool[Array, ""]:
    """Whether more of them do in this one."""
    grid, problem = jax.lax.stop_gradient((grid, problem))
    return _strays(grid, problem, np.asarray(_PATIENCE * _STEPS), alone=not tracing()) > grid._strays
