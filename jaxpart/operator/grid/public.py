"""L on a grid, in the user's coordinates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel, tracing
from ...systems.problem import Problem
from ..cells import check_room
from ..transfer import TransferOperator, check_vector
from .axes import WIDEST
from .blocks import Blocks
from .first import FEWEST, first_mesh, line_mesh, within_reach
from .grid import MapGrid
from .operator import OnGrid, frozen_operator, operator_at
from .refinement import Task, Trial, refine
from .sources import fitted_to

# With no grid of the user's, a step with a chance below this is not followed: on a line, and otherwise.
_FAINT = 1e-35, 1e-12


@kernel(static_argnames=("back", "differentiable"))
def _applied(operator: OnGrid, real: Array | None, vector: Array, back: bool, differentiable: bool) -> Array:
    if differentiable:
        operator = dataclasses.replace(
            operator, landing=dataclasses.replace(operator.landing, differentiable=True)
        )
    if real is not None:
        vector = jnp.zeros_like(operator.volumes).at[real].set(vector)
    result = operator.step_back(vector) if back else operator.step(vector)
    return jnp.where(operator.fits, result if real is None else result[real], jnp.nan)


class GridOperator(TransferOperator):
    """In the user's coordinates. Any points of no volume are padding, and leave by the first exit."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    _operator: OnGrid
    _real: Int[Array, " n"] | None = None
    """The places of the points among the nodes of that operator, if its padding is left out."""

    def _apply(self, name: str, vector: Array, back: bool) -> Array:
        vector = check_vector(name, vector, len(self.volumes))
        return _applied(self._operator, self._real, vector, back=back, differentiable=tracing())

    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("masses", masses, back=False)

    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("values", values, back=True)

    def __repr__(self) -> str:
        size, dim = self.points.shape[-2:]
        return f"TransferOperator on {size} points in {dim}-d, with {self.leaks.shape[-1]} exits"


@kernel
def _in_user_units(grid: MapGrid, problem: Problem) -> GridOperator:
    operator = operator_at(grid, problem, check=False)
    leaks = operator.leaks.at[:, 0].add(operator.volumes == 0)
    return GridOperator(
        problem.point(operator.points), operator.volumes * problem.widths.prod(), leaks, operator
    )


def operator_on(grid: MapGrid, problem: Problem) -> GridOperator:
    """Pure. Up to the plane it is in blocks, whose weights are positive where the cells resolve the kicks."""
    if grid.dim < 3:
        grid = dataclasses.replace(grid, _layout=grid._layout._replace(split=False))
    result = _in_user_units(fitted_to(grid, problem), problem)
    check_room(result._operator.fits)
    return result


@kernel(brief=True)
def _made_positive(operator: OnGrid) -> OnGrid:
    """Where the noise vanishes, no cell resolves it, and some weights are negative. They are dropped."""
    assert isinstance(operator.landing, Blocks)
    blocks = dataclasses.replace(
        operator.landing, factors=[jnp.maximum(each, 0) for each in operator.landing.factors]
    )
    unscaled = dataclasses.replace(operator, landing=blocks, scales=jnp.ones_like(operator.scales))
    sums = unscaled.step_back(jnp.ones_like(operator.volumes))
    return dataclasses.replace(unscaled, scales=jnp.where(sums > 0, operator.stays / sums, 0.0))


def whole_operator(problem: Problem, tol: float, budget: Budget) -> GridOperator:
    """On cells that resolve the kicks all over the domain, and with no padding."""

    def attempt(grid: MapGrid, _: list) -> Trial:
        operator = frozen_operator(fitted_to(grid, problem), problem, check=False)
        fits = bool(operator.fits)
        return Trial(operator, converged=fits, excess=0.0, fits=fits, rarest=1.0)

    if problem.dim == 1:
        mesh = line_mesh([problem], tol)
    else:
        mesh = first_mesh([problem], tol, widest=WIDEST / 1.2, fewest=FEWEST if problem.dim == 2 else 2)
    mesh = within_reach(mesh, 2 * WIDEST)._replace(positive=problem.dim <= 3)
    task = Task([problem], tol, attempt, stationary=False, faint=_FAINT[problem.dim > 1])
    grid, operator = refine(task, mesh, budget)
    check_room(operator.fits)
    if not (grid._layout.split or any(grid._layout.thin)):
        operator = _made_positive(operator)

    lower, upper = jax.device_get(problem.system.domain)
    sources = jax.device_get(operator.sources)
    real = np.flatnonzero(sources.volumes)
    points = lower + (upper - lower) * sources.points.reshape(-1, problem.dim)[real]
    volumes = np.prod(upper - lower) * sources.volumes.ravel()[real]
    leaks = np.asarray(operator.leaks)[real]
    return GridOperator(*jax.device_put((points, volumes, leaks, operator, real)))
