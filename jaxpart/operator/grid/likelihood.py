"""The likelihood of a series on a map's grid, and the grids for it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import known
from ...systems.problem import Problem, hoisted
from ...systems.switches import switches
from ..cells import at_both_orders
from ..courses.filtering import Filtered, Record, compared, even_edges, feature_counts, filtered_terms
from ..hopping import shares_of
from ..leading import Parts, hopping_rates
from ..status import Status
from .eigenpair import Eigenpair, cores_of, held_pair, moving_parts
from .grid import SMALL, Layout, MapGrid, neglected
from .mesh import LEAST_FLUX, WHOLE_REACH
from .operator import OnGrid, is_check, operator_at
from .packing import SPLIT_FLOOR
from .refinement import FAR_KICK, FAR_REACH, Task, Trial, refine_evenly
from .sources import fitted_to
from .starts import launched

# By dimension, for a problem whose values cannot be seen: the cells along each axis, and the room for cut cells.
_BLIND = {1: (128, 16), 2: (12, 48), 3: (4, 32)}
# And the shifts of correlated noise, by dimension; and the turns round a circle.
_BLIND_SHIFTS, _BLIND_TURNS = {1: 1, 2: 24, 3: 6}, 6
# Then the eigensolver may take so many steps, towards this tol.
_BLIND_STEPS, _BLIND_TOL = 2000, 1e-6


def far_reaching(grid: MapGrid) -> MapGrid:
    """One surprising row can need a long kick, which a grid that was made for ρ does not follow."""
    if grid._layout.split:
        return grid
    layout = grid._layout._replace(blocks=grid._layout.blocks * (grid.dim + 1))
    return dataclasses.replace(grid, _reach=jnp.maximum(grid._reach, FAR_REACH), _layout=layout)


def blind_grid(problem: Problem, record: Record) -> MapGrid:
    """A fixed number of cells, whose edges follow the problem. Every cell can reach every other. Pure."""
    dim = problem.dim
    count, cut = _BLIND[dim]
    strips = (count,) * dim
    if not (problem.region.has_holes or jax.eval_shape(switches, problem, np.zeros(dim)).size):
        cut = 0
    layout = Layout(
        strips=strips,
        split=False,
        window=strips,
        blocks=0,
        cut=cut,
        aligned=False,
        thin=(False,) * dim,
        shifts=_BLIND_SHIFTS[dim],
        turns=_BLIND_TURNS,
        unseen=False,
    )
    return MapGrid(
        _edges=jnp.stack(even_edges(problem, record, strips)).at[:, -1].set(1),
        _cells=jnp.argwhere(np.ones(strips), size=count**dim),
        _count=jnp.asarray(count**dim),
        _reach=jnp.asarray(WHOLE_REACH),
        _floor=jnp.asarray(LEAST_FLUX),
        _most_steps=jnp.asarray(_BLIND_STEPS),
        _tol=jnp.asarray(_BLIND_TOL),
        _strays=jnp.asarray(0),
        _wells=None,
        _layout=layout,
        _whole=True,
    )


@kernel(brief=SMALL)
def _stationary(grid: MapGrid, operator: OnGrid, parts: Parts) -> Float[Array, " n"]:
    parts = moving_parts(grid, operator, parts, rare=False)
    masses = shares_of(hopping_rates(operator, parts, cores_of(grid, operator))) @ parts
    # The eigensolver's rounding in the tails is swept away by a step or two.
    masses = jax.lax.fori_loop(0, 2, lambda _, masses: operator.step(masses), masses)
    return masses / masses.sum()


@kernel
def _terms(
    grid: MapGrid,
    problem: Problem,
    params: Any,
    record: Record,
    operator: OnGrid,
    stationary: Any,
    tilts: Any,
) -> Float[Array, " rows"]:
    check = is_check(grid, operator.sources)

    def launch(u: Array) -> Array:
        return operator.sources.from_cells(launched(grid, problem, u, check)).ravel()

    # Only the check puts back the kicks that are not followed, so the two differ if those matter.
    stray = neglected(grid) * (operator.volumes > 0) if check and not grid._layout.split else 0.0
    return filtered_terms(
        problem, params, record, operator, operator.points, launch, lambda: stationary, tilts, stray
    )


def filter_on_grid(
    grid: MapGrid,
    problem: Problem,
    record: Record,
    tilts: Array | None = None,
    pairs: Sequence[Eigenpair] = (),
) -> tuple[Filtered, Array]:
    """With whether the grid had room. The eigenpair is found unless it is in `pairs`. Pure."""
    params = problem.system.params
    problem = hoisted(*problem)
    grid = fitted_to(grid, problem)
    pair = None
    if record.from_stationary:
        pair = pairs[0] if pairs else held_pair(grid, problem)

    def prepared(check: bool) -> tuple[OnGrid, Array | None]:
        operator = operator_at(grid, problem, check)
        return operator, _stationary(grid, operator, pair.parts(check)) if pair else None

    # The filters run in turn, since the observation's density may not be safe on two threads.
    for_fine, for_check = at_both_orders(prepared, problem)
    fine = _terms(grid, problem, params, record, *for_fine, tilts)
    check = _terms(grid, *jax.lax.stop_gradient((problem, params, record, *for_check, tilts)))
    fits = for_fine[0].fits & for_check[0].fits
    mixes = pair.status != int(Status.SLOW_MIXING) if pair else True
    result = compared(fine, check)
    return result._replace(error=jnp.where(fits & mixes, result.error, jnp.inf)), fits


def _rarest(terms: Float[np.ndarray, " rows"]) -> float:
    """A guess at the least chance that matters. Surprises in a row multiply, so it is the square of the greatest."""
    if np.isneginf(terms).any():
        return 0.0
    if np.isnan(terms).any():
        # Negative weights may be the cause.
        return SPLIT_FLOOR / 2
    return np.exp(2 * (terms.min() - np.median(terms)))


def refined_filter(
    problem: Problem, record: Record, tol: float, budget: Budget, differentiated: bool
) -> tuple[MapGrid, Filtered]:
    """On a grid of its own, which is blind if the values cannot be seen.

    If it is to be `differentiated`, the memory allows for that.
    """
    seen = known((hoisted(*problem), feature_counts(problem, record), record))
    if seen is None:
        grid = blind_grid(problem, record)
        return grid, filter_on_grid(grid, problem, record)[0]
    concrete, running, _ = seen
    rows = len(record.seen)

    def attempt(grid: MapGrid, pairs: list[Eigenpair]) -> Trial:
        result, fits = filter_on_grid(grid, problem, record, pairs=pairs)
        terms, error = known(result) or (np.zeros(1), 0.0)
        return Trial(
            outcome=result,
            converged=error <= tol,
            excess=error / tol if np.isfinite(error) else np.nan,
            fits=bool(fits),
            rarest=_rarest(terms),
            steps=rows,
        )

    task = Task(
        problems=[concrete],
        tol=tol,
        attempt=attempt,
        stationary=record.from_stationary,
        steps=rows,
        vectors=2 * rows if differentiated else 0,
        faint=FAR_KICK,
        dense=True,
    )
    return refine_evenly(task, budget, needs=np.diff(running) * (running.shape[1] - 1))
