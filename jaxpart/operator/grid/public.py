"""L on a grid, in the user's coordinates."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ..transfer import TransferOperator, check_vector
from .grid import Grid, check_room
from .operator import OnGrid, operator_at
from .sources import fitted_to


@kernel(static_argnames="back")
def _applied(operator: OnGrid, vector: Array, back: bool) -> Array:
    result = operator.step_back(vector) if back else operator.step(vector)
    return jnp.where(operator.fits, result, jnp.nan)


class GridOperator(TransferOperator):
    """In the user's coordinates. Points of no volume are padding, and leave by the first exit."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    _operator: OnGrid

    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        return _applied(self._operator, check_vector("masses", masses, len(self.volumes)), back=False)

    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return _applied(self._operator, check_vector("values", values, len(self.volumes)), back=True)

    def __repr__(self) -> str:
        size, dim = self.points.shape[-2:]
        return f"TransferOperator on {size} points in {dim}-d, with {self.leaks.shape[-1]} exits"


@kernel
def _in_user_units(grid: Grid, problem: Problem) -> GridOperator:
    operator = operator_at(grid, problem, check=False)
    leaks = operator.leaks.at[:, 0].add(operator.volumes == 0)
    return GridOperator(
        problem.point(operator.points), operator.volumes * problem.widths.prod(), leaks, operator
    )


def operator_on(grid: Grid, problem: Problem, positive: bool) -> GridOperator:
    """Pure. If it need not keep masses `positive`, it is the one whose eigenvector `eigenpair` finds."""
    grid = fitted_to(grid, problem)
    if positive and grid.dim < 3:
        grid = dataclasses.replace(grid, _layout=grid._layout._replace(split=False))
    result = _in_user_units(grid, problem)
    check_room(result._operator.fits)
    return result
