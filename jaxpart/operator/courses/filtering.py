"""The likelihood of a series, by carrying the law of the state from row to row. Pure, at fixed numbers of cells."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.compiling import kernel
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
from .direct import Direct, direct_cost
from .spacing import demands, even_in, lines_for

# The rows that are looked at in order to place the cells.
_SAMPLED_ROWS = 64
# The search for ρ: its relative residual, and the most steps.
_RESIDUAL, _MOST_STEPS = 1e-12, 2000
# A flow's stages between two rows, at each order: on a line, where they are squared, and otherwise.
_STAGES = (128, 64), (10, 8)


class Record(eqx.Module):
    """A series, and how it came from the states."""

    rows: Float[Array, "rows ..."]
    """One that was not observed holds a copy of another."""
    seen: Bool[Array, " rows"]
    interval: Any
    point: Float[Array, " d"] | None
    observe: Callable[..., Array] = eqx.field(static=True)
    law: Callable[..., Array] | None = eqx.field(static=True)
    """The state at the first row is the `point`, or has this density, or with neither ρ."""
    holes: tuple[float, ...] = eqx.field(static=True)
    """A flow's, in unit coordinates and flat. They decide which cells there are."""

    def log_chances(self, params: Any, row: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jax.vmap(lambda x: jnp.sum(self.observe(row, x, params)))(x)


def _demands(problem: Problem, record: Record) -> Float[Array, "d points"]:
    rows = record.rows[np.unique(np.linspace(0, len(record.seen) - 1, _SAMPLED_ROWS).astype(int))]
    return demands(
        problem,
        record.interval,
        lambda u: jax.vmap(record.log_chances, (None, 0, None))(
            problem.system.params, rows, problem.point(u)
        ),
    )


@kernel
def features(problem: Problem, record: Record) -> Float[Array, " d"]:
    """How many of the narrowest features lie along each axis."""
    return _demands(problem, record)[:, -1]


def filter_cost(problem: Problem, counts: tuple[int, ...], rows: int) -> tuple[float, float]:
    """The bytes with a gradient, and roughly the seconds without."""
    order = STANDARDS[problem.dim].orders[0]
    size, products = direct_cost(list(counts), order, problem.noise.diagonal and not problem.continuous)
    nodes, fast = products**0.5, problem.dim > 1 and problem.noise.diagonal
    if problem.continuous and problem.dim > 1:
        return 4000 * nodes * order ** (problem.dim - 2) + 16 * rows * nodes, 1e-4 * (rows + 40) * nodes
    return size + 16 * rows * nodes, (rows + 40 + problem.continuous * nodes) * products / (
        6e9 if fast else 1.5e9
    )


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


def filtered_terms(
    problem: Problem,
    params: Any,
    record: Record,
    operator: TransferOperator,
    points: Float[Array, "n d"],
    launch: Callable[[Array], Array],
    stationary: Callable[[], Array],
    tilts: Array | None = None,
    stray: Array | float = 0.0,
) -> Float[Array, " rows"]:
    """As `log_terms`, on any operator. `launch` gives the masses one step after a unit point, and `stationary` those
    of ρ. `params` are for `observe`. The `stray` masses are added after each step."""
    tilts = jnp.zeros((len(record.seen), 2, problem.dim)) if tilts is None else tilts

    def weigh(x: Array, masses: Array, row: Array, seen: Array, tilt: Array) -> tuple[Array, Array]:
        logs = jnp.where(seen, record.log_chances(params, row, x), 0.0) + x @ tilt[0] + x**2 @ tilt[1]
        logs = jnp.where(masses != 0, logs, -jnp.inf)
        top = jax.lax.stop_gradient(jnp.maximum(logs.max(), -1e300))
        total = (masses := masses * jnp.exp(logs - top)).sum()
        return masses / jnp.where(total == 0, 1.0, total), jnp.log(total) + top

    x, items = problem.point(points), (record.rows, record.seen, tilts)
    first = jax.tree.map(lambda field: field[0], items)
    if record.point is not None:
        term = weigh(record.point[None], jnp.ones(1), *first)[1]
        masses = launch((record.point - problem.system.domain[0]) / problem.widths)
    else:
        law = record.law and operator.volumes * jax.vmap(lambda x: jnp.sum(record.law(x)))(x)  # type: ignore[misc]
        masses, term = weigh(x, stationary() if law is None else law / law.sum(), *first)
        masses = operator.step(masses)

    @partial(jax.checkpoint, prevent_cse=False)
    def turn(masses: Array, item: Any) -> tuple[Array, Array]:
        masses, term = weigh(x, masses + stray, *item)
        return operator.step(masses), term

    terms = jax.lax.scan(turn, masses, jax.tree.map(lambda field: field[1:], items))[1]
    return jnp.append(term, terms)


def log_terms(
    problem: Problem, record: Record, counts: tuple[int, ...], finer: bool, tilts: Array | None = None
) -> Float[Array, " rows"]:
    """The log chance of each row given those before. `tilts` multiply each state's powers 1 and 2, and are added."""
    order = STANDARDS[problem.dim].orders[not finer]
    even = [even_in(row, count) for row, count in zip(_demands(problem, record), counts, strict=True)]
    if problem.continuous:
        operator, points, launch = _of_flow(problem, record, even, order, finer)
    else:
        operator = Direct(problem, lines := lines_for(problem, even), order)
        points, launch = operator.points, lambda u: Direct(problem, lines, order, u[None]).step(jnp.ones(1))
    stationary = partial(_stationary, operator, points, finer)
    terms = filtered_terms(
        problem, problem.system.params, record, operator, points, launch, stationary, tilts
    )
    return terms * (1 + moving_jumps(problem))


class Filtered(NamedTuple):
    terms: Float[Array, " rows"]
    error: Array
    """Of their sum."""


def compared(fine: Float[Array, " rows"], coarse: Float[Array, " rows"]) -> Filtered:
    gaps = jnp.where(jnp.isneginf(fine) & jnp.isneginf(coarse), 0.0, jax.lax.stop_gradient(fine - coarse))
    return Filtered(fine, jnp.hypot(gaps.sum(), jnp.linalg.norm(gaps)))


@kernel(static_argnames="counts")
def run_filter(problem: Problem, record: Record, counts: tuple[int, ...]) -> Filtered:
    fine, held = log_terms(problem, record, counts, True), jax.lax.stop_gradient((problem, record))
    return compared(fine, log_terms(held[0], held[1], counts, False))


@kernel(static_argnames="counts")
def smoothed(problem: Problem, record: Record, counts: tuple[int, ...]) -> tuple[Array, Array]:
    """The mean and the standard deviation of each state, given all the rows. They are derivatives of the likelihood."""
    blank = jnp.zeros((len(record.seen), 2, problem.dim))
    mean, square = jax.grad(lambda tilts: log_terms(problem, record, counts, True, tilts).sum())(
        blank
    ).swapaxes(0, 1)
    return mean, jnp.sqrt(jnp.maximum(square - mean**2, 0))
