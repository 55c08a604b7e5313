"""The likelihood of a flow's series. It is pure at fixed numbers of cells, which are raised until two orders agree."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.budget import Budget, TooLarge
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import known
from ..._numerics.grids import whole_cells
from ..._numerics.krylov import begin_search
from ...systems.problem import Problem
from ...systems.seals import seals
from ..flows.accuracy import STANDARDS
from ..flows.grid import EXIT, WALL, even_lines, make_grid
from ..flows.patchwork import Patchwork
from ..flows.rebuilding import moving_jumps
from ..flows.stages import WAIT_SHARE, dense_stages, stages_on
from ..leading import arnoldi, implicit
from ..transfer import TransferOperator
from .filtering import Counts, Filtered, Record, compared, even_edges, feature_counts, filtered_terms

# The search for ρ: its relative residual, and the most steps.
_RESIDUAL, _MOST_STEPS = 1e-12, 2000
# The stages between two rows, at each order: on a line, where they are squared, and otherwise.
_STAGES = (128, 64), (10, 8)
# By dimension, the cells along each axis where nothing is known of the parameters.
_BLIND = {1: 48, 2: 10, 3: 3}
# Otherwise a cell first holds so many of the narrowest features.
_FEATURES = {1: 4.0, 2: 4.5, 3: 7.0}
# From this `tol` on no more than it is sought, and above the line a cell first holds twice as many.
_LOOSE = 1e-2
# A value may take so many seconds. Below the second number, the error is taken on to the last share of `tol`.
_MOST_SECONDS, _QUICK, _AIM = 120.0, 1.0, 1e-2


def _of_flow(
    problem: Problem, record: Record, even: list[Array], order: int, finer: bool
) -> tuple[Any, Array, Any]:
    space = dataclasses.replace(problem.region, holes=np.reshape(record.holes, (-1, 2, problem.dim)))
    lines = even_lines(space, [len(line) - 1 for line in even])
    grid = make_grid(space, lines)
    if not space.has_holes:
        grid = grid._replace(
            edges=jnp.stack([jnp.pad(line, (0, grid.edges.shape[1] - len(line)), "edge") for line in even])
        )
    if problem.noise.function:
        faces = np.clip(EXIT - grid.links, 0, 2 * grid.dim)
        sealed = jnp.append(seals(*problem).T.ravel(), False)[faces] & (grid.links <= EXIT)
        grid = grid._replace(links=jnp.where(sealed, WALL, grid.links))
    count, points = (
        _STAGES[grid.dim > 1][not finer],
        whole_cells(grid.boxes, order).points.reshape(-1, grid.dim),
    )
    operator = (stages_on if grid.dim > 1 else dense_stages)(
        problem, grid, order, WAIT_SHARE * record.interval / count, count
    )
    field = Patchwork(grid.edges, grid.cells, grid.count, jnp.zeros((grid.count, order**grid.dim)))
    return operator, points, lambda u: operator.step(field.point_mass(u))


def _stationary(operator: TransferOperator, points: Array, finer: bool) -> Array:
    """The two orders set out from different laws, so that wells which never meet do not agree by accident."""
    held, start = jax.lax.stop_gradient(
        (operator, operator.volumes * (1 + (points.sum(1) ** 2) * (not finer)))
    )
    search = arnoldi(held, begin_search(start), 0.0, _RESIDUAL, _MOST_STEPS)
    masses = jnp.where(search.excess <= 1, search.vector / search.vector.sum(), jnp.nan)
    # The solver's rounding in the tails is swept away by a step or two.
    masses = implicit(operator, held, masses[None], jnp.ones((1, len(masses))), relative=False)[0]
    masses = jax.lax.fori_loop(0, 2, lambda _, masses: operator.step(masses), masses)
    return masses / masses.sum()


@kernel(static_argnames="counts")
def filter_flow(problem: Problem, record: Record, counts: Counts, tilts: Array | None = None) -> Filtered:
    def terms(problem: Problem, record: Record, tilts: Array | None, finer: bool) -> Array:
        order = STANDARDS[problem.dim].orders[not finer]
        operator, points, launch = _of_flow(
            problem, record, even_edges(problem, record, counts), order, finer
        )
        stationary = partial(_stationary, operator, points, finer)
        found = filtered_terms(
            problem, problem.system.params, record, operator, points, launch, stationary, tilts
        )
        return found * (1 + moving_jumps(problem))

    given = problem, record, tilts
    held: tuple[Problem, Record, Array | None] = jax.lax.stop_gradient(given)
    return compared(terms(*given, finer=True), terms(*held, finer=False))


def _seconds(counts: Counts, rows: int, budget: Budget) -> float:
    """Roughly, for a value. They are infinite if its gradient would not fit in memory."""
    dim = len(counts)
    order = STANDARDS[dim].orders[0]
    nodes = float(np.prod(counts)) * order**dim
    if dim == 1:
        size = 40 * nodes**2
        seconds = (rows + 40 + nodes) * nodes**2 / 1.5e9
    else:
        size = 4000 * nodes * order ** (dim - 2)
        seconds = 1e-4 * (rows + 40) * nodes
    return seconds if size + 16 * rows * nodes <= budget.bytes else np.inf


def _rung(size: float) -> int:
    """The least of 4, 6, 8, 12, 16, … that holds it, so that nearby problems share compiled code."""
    return min(count for k in range(1, 40) for count in (2 << k, 3 << k) if count >= size)


def refined_flow_filter(
    problem: Problem, record: Record, tol: float, budget: Budget, least: Counts | None
) -> tuple[Counts, Filtered]:
    """From the `least` cells, on ever more until the error is small, or on a fixed number if it cannot be seen."""
    dim = problem.dim
    running = known(feature_counts(problem, record))
    if running is None:
        counts = (_BLIND[dim],) * dim
        return counts, filter_flow(problem, record, counts=counts)
    seconds = partial(_seconds, rows=len(record.seen), budget=budget)
    per_cell = _FEATURES[dim] * (2 if tol >= _LOOSE and dim > 1 else 1)
    counts = least or tuple(map(_rung, running[:, -1] / per_cell))
    if seconds(counts) > _MOST_SECONDS:
        # The count of features is cautious.
        counts = tuple(_rung(count / 2) for count in counts)
    if seconds(counts) > _MOST_SECONDS:
        raise TooLarge
    failures = 0
    while True:
        result = filter_flow(problem, record, counts=counts)
        terms, error = known(result) or (np.zeros(1), 0.0)
        failures += not np.isfinite(terms).all()
        more = tuple(_rung(count * (2 if dim == 1 else 1.2)) for count in counts)
        aim = _AIM * tol if seconds(more) < _QUICK and tol < _LOOSE else tol
        if error <= aim or seconds(more) > _MOST_SECONDS or failures > 1:
            return counts, result
        counts = more
