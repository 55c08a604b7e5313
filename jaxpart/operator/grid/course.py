"""A density carried forward on a grid, one step at a time. All of it is pure."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ..cloud import Cloud
from ..courses.marching import Course, course_error
from .density import as_cloud, as_patchwork, at_gauss_nodes
from .grid import ORDERS, Grid, neglected
from .operator import OnGrid, operator_at, rules_of
from .sources import fitted_to
from .starts import launched, projected

# The steps times the nodes of one call, which are some minutes' work.
_MOST_NODE_STEPS = 1e9

State = tuple[Float[Array, "cells nodes"], Array]
"""The masses of the survivors, and the log of their chance."""


def _normalised(operator: OnGrid, masses: Array) -> State:
    kept = operator.sources.from_cells(masses).sum()
    gone = kept <= 0
    kept = jnp.where(gone, 1.0, kept)
    return jnp.where(gone, 0.0, masses / kept), jnp.where(gone, -jnp.inf, jnp.log(kept))


def _advanced(operator: OnGrid, state: State) -> State:
    masses = operator.sources.from_cells(state[0]).ravel()
    landed, fall = _normalised(operator, operator.landed(masses))
    # A small loss is lost in the rounding of what is kept.
    loss = operator._leaves @ masses
    seldom = (loss < 0.5) & (fall > -jnp.inf)
    return landed, state[1] + jnp.where(seldom, jnp.log1p(-jnp.where(seldom, loss, 0.0)), fall)


@kernel(static_argnames=("longest", "from_point", "check"))
def _carried(
    grid: Grid,
    problem: Problem,
    start: Array,
    legs: Int[Array, " legs"],
    ends: Array,
    longest: int,
    from_point: bool,
    check: bool,
) -> tuple[Course, Array]:
    """After the legs with the numbers in `ends`; and whether the grid had room. `start` is a point, or masses.

    A reverse derivative keeps the masses after each leg, and after each step of only one.
    """
    operator = operator_at(grid, problem, check)
    masses, log = _normalised(operator, launched(grid, problem, start, check)[0] if from_point else start)
    if not from_point:
        log = jnp.where(jnp.isfinite(log), 0.0, jnp.nan)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, wanted: Array) -> tuple[State, None]:
        return jax.lax.cond(wanted, partial(_advanced, operator), lambda state: state, state), None

    @partial(jax.checkpoint, prevent_cse=False)
    def leg(state: State, length: Array) -> tuple[State, State]:
        state = jax.lax.scan(step, state, np.arange(longest) < length)[0]
        return state, state

    masses, logs = (each[ends] for each in jax.lax.scan(leg, (masses, log), legs)[1])
    masses = jax.vmap(partial(at_gauss_nodes, rules=rules_of(grid, check)))(masses)
    cloud = jax.vmap(partial(as_cloud, grid, problem.region), out_axes=Cloud(None, 0))(masses)  # type: ignore[arg-type]
    return Course(as_patchwork(grid, masses), cloud, logs), operator.fits


_error = kernel(course_error, brief=True)


def follow_on_grid(
    grid: Grid,
    problem: Problem,
    start: Float[Array, " d"] | Callable[[Array], Array],
    times: np.ndarray,
    shaped: np.ndarray,
) -> tuple[Course, Course, Array]:
    """As `follow`. `start` is a unit point, or a density at one such."""
    most = int(_MOST_NODE_STEPS / len(grid._cells) / ORDERS[grid.dim][0] ** grid.dim)
    if times[-1] > most:
        raise ValueError(
            f"times must be at most {most} on this grid, where every step is taken. Leave out grid."
        )
    grid = fitted_to(grid, problem)
    from_point = not callable(start)
    steps = np.maximum(times.astype(int) - from_point, 0)
    longest = math.isqrt(steps[-1]) + 1
    stops = np.union1d(steps, np.arange(0, steps[-1], longest))
    legs = np.diff(stops, prepend=0)

    def at_order(check: bool) -> tuple[Course, Array]:
        first = projected(grid, start, check) if callable(start) else start
        held = jax.lax.stop_gradient((problem, first)) if check else (problem, first)
        ends = np.searchsorted(stops, steps)
        return _carried(grid, *held, legs, ends, longest=longest, from_point=from_point, check=check)

    (fine, fits), (check, check_fits) = at_order(False), at_order(True)
    error = _error(jax.lax.stop_gradient(fine), check, shaped) + neglected(grid) * times[-1]
    return fine, check, jnp.where(fits & check_fits, error, jnp.inf)
