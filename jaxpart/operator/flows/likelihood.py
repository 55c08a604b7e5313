"""The likelihood of a flow's series. It is pure at fixed numbers of cells, which are raised until two orders agree."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.budget import Budget, TooLarge
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import known
from ..._numerics.krylov import begin_search, rightmost
from ...systems.problem import Problem, hoisted
from ...systems.region import Region
from ...systems.seals import seals
from ..courses.filtering import Counts, Filtered, Record, compared, even_edges, feature_counts, filtered_terms
from ..leading import implicit
from ..transfer import TransferOperator
from .features import sees_all
from .grid import FlowGrid, order_of, pack, placed
from .marching import point_mass
from .mesh import EXIT, WALL, breaks_of, even_lines, make_mesh
from .stages import stages_on
from .standards import STANDARDS
from .state import moving_jumps

# The search for ρ: its relative residual, and the most steps.
_RESIDUAL, _MOST_STEPS = 1e-12, 2000
# The stages between two rows, at each order: where their matrix is squared; and otherwise, on a line and above it.
_SQUARED_STAGES, _STAGES = (128, 64), ((24, 16), (10, 8))
# By dimension, the cells along each axis where nothing is known of the parameters.
_BLIND = {1: 48, 2: 10, 3: 3}
# Otherwise a cell first holds so many of the narrowest features.
_FEATURES = {1: 4.0, 2: 4.5, 3: 7.0}
# From this `tol` on no more than it is sought, and above the line a cell first holds twice as many.
_LOOSE = 1e-2
# A value may take so many seconds. Below the second number, the error is taken on to the last share of `tol`.
_MOST_SECONDS, _QUICK, _AIM = 120.0, 1.0, 1e-2


def _moving_grid(problem: Problem, record: Record, counts: Counts) -> FlowGrid:
    """So many cells, whose edges and seals follow the problem."""
    flow = problem.system
    holes = np.reshape(record.holes, (-1, 2, problem.dim))
    space = Region(np.zeros(flow.dim), np.ones(flow.dim), holes, flow.periodic, flow._walls)
    mesh = make_mesh(space, even_lines(space, list(counts)))
    grid = pack(mesh, breaks_of(space), flow._walls, flow.periodic, pad=False)
    if not space.has_holes:
        length = mesh.edges.shape[1]
        lines = [
            jnp.pad(line, (0, length - len(line)), "edge") for line in even_edges(problem, record, counts)
        ]
        grid = dataclasses.replace(grid, _edges=jnp.stack(lines))
    if problem.noise.function:
        faces = np.clip(EXIT - mesh.links, 0, 2 * mesh.dim)
        sealed = jnp.append(seals(*problem).T.ravel(), False)[faces] & (mesh.links <= EXIT)
        grid = dataclasses.replace(grid, _links=jnp.where(sealed, WALL, mesh.links))
    return grid


def _stationary(operator: TransferOperator, check: bool) -> Array:
    """The two orders set out from different laws, so that wells which never meet do not agree by accident."""
    held = jax.lax.stop_gradient(operator)
    start = held.volumes * (1 + held.points.sum(1) ** 2) if check else held.volumes
    search = rightmost(held.step, begin_search(start), lambda _: jnp.asarray(_RESIDUAL), _MOST_STEPS)
    masses = jnp.where(search.excess <= 1, search.vector / search.vector.sum(), jnp.nan)
    if not check:
        masses = implicit(operator, held, masses[None], jnp.ones((1, len(masses))), relative=False)[0]
    # The solver's rounding in the tails is swept away by a step or two.
    masses = jax.lax.fori_loop(0, 2, lambda _, masses: operator.step(masses), masses)
    return masses / masses.sum()


def _filtered(grid: FlowGrid, problem: Problem, record: Record, tilts: Array | None, dense: bool) -> Filtered:
    def terms(grid: FlowGrid, problem: Problem, record: Record, tilts: Array | None, check: bool) -> Array:
        count = (_SQUARED_STAGES if dense else _STAGES[grid.dim > 1])[check]
        stages = stages_on(grid, problem, record.interval, count, check, differentiable=not check)
        operator = stages.dense() if dense else stages

        def launch(u: Array) -> Array:
            return operator.step(point_mass(grid, u, order=order_of(grid, check)).ravel())

        stationary = partial(_stationary, operator, check)
        params = problem.system.params
        return filtered_terms(problem, params, record, operator, operator.points, launch, stationary, tilts)

    given = grid, problem, record, tilts
    held: tuple[FlowGrid, Problem, Record, Array | None] = jax.lax.stop_gradient(given)
    return compared(terms(*given, check=False) * (1 + moving_jumps(problem)), terms(*held, check=True))


@kernel(static_argnames="counts")
def filter_flow(problem: Problem, record: Record, counts: Counts, tilts: Array | None = None) -> Filtered:
    return _filtered(_moving_grid(problem, record, counts), problem, record, tilts, dense=problem.dim == 1)


@kernel
def filter_flow_on(grid: FlowGrid, problem: Problem, record: Record) -> tuple[Filtered, Array]:
    """On a user's grid, with whether that has the problem's holes and walls."""
    grid, fits = placed(grid, problem)
    result = _filtered(grid, problem, record, None, dense=False)
    return result._replace(
        error=jnp.where(fits & sees_all(grid._mesh, hoisted(*problem)), result.error, jnp.inf)
    ), fits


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
