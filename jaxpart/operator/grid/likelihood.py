"""The likelihood of a series, on a grid. All of it is pure."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.compiling import kernel
from ...systems.problem import Problem, hoisted
from ..courses.filtering import Filtered, Record, compared, filtered_terms
from ..hopping import shares_of
from ..leading import Parts, hopping_rates, implicit
from ..status import Status
from .eigenpair import cores_of, held_pair
from .grid import Grid, check_room, neglected
from .operator import operator_at
from .sources import fitted_to
from .starts import launched

# One surprising row can need a long kick, so kicks are followed at least this many σ.
_REACH = 9.0


def _far_reaching(grid: Grid) -> Grid:
    if grid._layout.split:
        return grid
    layout = grid._layout._replace(blocks=grid._layout.blocks * (grid.dim + 1))
    return dataclasses.replace(grid, _reach=jnp.maximum(grid._reach, _REACH), _layout=layout)


@kernel(static_argnames="check")
def _terms(
    grid: Grid, problem: Problem, params: Any, record: Record, parts: Parts | None, check: bool
) -> tuple[Array, Array]:
    """With whether the grid had room."""
    operator = operator_at(grid, problem, check)

    def launch(u: Array) -> Array:
        return operator.sources.from_cells(launched(grid, problem, u, check)[0]).ravel()

    def stationary() -> Array:
        assert parts is not None
        cores = cores_of(grid, operator)
        moving = (
            parts
            if check
            else implicit(operator, operator.frozen(), parts, cores, relative=not grid._layout.split)
        )
        masses = shares_of(hopping_rates(operator, moving, cores)) @ moving
        # The eigensolver's rounding in the tails is swept away by a step or two.
        masses = jax.lax.fori_loop(0, 2, lambda _, masses: operator.step(masses), masses)
        return masses / masses.sum()

    # Only the check puts back the kicks that are not followed, so the two differ if those matter.
    stray = neglected(grid) * (operator.volumes > 0) if check and not grid._layout.split else 0.0
    terms = filtered_terms(
        problem, params, record, operator, operator.points, launch, stationary, stray=stray
    )
    return terms, operator.fits


def filter_on_grid(grid: Grid, problem: Problem, record: Record) -> Filtered:
    params = problem.system.params
    problem = hoisted(*problem)
    grid = _far_reaching(fitted_to(grid, problem))
    parts: Any = None, None
    mixes: Any = True
    if record.point is None and record.law is None:
        pair = held_pair(grid, problem)
        parts = pair.fine.parts, pair.check.parts
        mixes = pair.status != int(Status.SLOW_MIXING)
    fine, fits = _terms(grid, problem, params, record, parts[0], check=False)
    check, check_fits = _terms(grid, *jax.lax.stop_gradient((problem, params, record)), parts[1], check=True)
    check_room(fits & check_fits)
    result = compared(fine, check)
    return result._replace(error=jnp.where(fits & check_fits & mixes, result.error, jnp.inf))
