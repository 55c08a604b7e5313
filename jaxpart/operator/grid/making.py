"""A grid for a user's map, at all the noises and parameters that they list."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._checks import fraction, is_traced, warn
from ..._display import progress_bar
from ..._numerics.budget import Budget, TooLarge
from ...systems.combinations import combinations
from ...systems.map import Map
from ...systems.noise import noise_list
from ...systems.problem import Problem
from ...systems.remainders import hint_at_remainders
from ...systems.system import check_any_system
from ..status import Status
from .eigenpair import Eigenpair
from .first import FEWEST, always_leaves, first_mesh, line_mesh, seldom_leaves, visited_by, within_reach
from .grid import Grid, check_served
from .indicators import error_indicators
from .memory import shift_count
from .mesh import LEAST_FLUX, Mesh, widened
from .packing import SPLIT_FLOOR
from .refinement import NEGLECTED, RARE_FLUX, Task, Trial, refine
from .strays import with_strays_of

LEAST_TOL = 1e-8
"""The operator leaves an error not far below this."""

# If the first mesh for a tight tol is too large, refinement starts from the one for this.
_ROUGH_TOL = 1e-3
# Above the line, a γ below this would need kicks that reach too far.
_LEAST_RATE = 1e-30
# It is sought only if the first grid has at most so many cells, times its shifts.
_MOST_WITH_TAILS = 1500
# An eigensolver takes at least about so many steps.
_FEWEST_STEPS = 20
# A few more cells cost little, and give further digits. By the dimension, there are so many along each axis.
_FEWEST_IF_CHEAP = {2: 12, 3: 5}
# On a line γ is taken this far beyond tol, while there are fewer than so many cells.
_FURTHER, _FEW_ON_A_LINE = 100, 90


def _judged(problems: list[Problem], grid: Grid, pairs: list[Eigenpair]) -> Trial:
    further = _FURTHER if grid.dim == 1 and grid._count < _FEW_ON_A_LINE else 1
    aimed = [pair._replace(excess=pair.excess * [further, 1, 1]) for pair in pairs]
    excesses = np.array([pair.excess.max() for pair in aimed])
    worst = int(np.argmax(excesses))
    rarest = min(np.nan_to_num(pair.fine.rarest) for pair in pairs)
    return Trial(
        outcome=pairs,
        converged=all(pair.status == Status.CONVERGED for pair in pairs)
        and (further == 1 or excesses.max() <= 1),
        excess=excesses[worst],
        fits=all(pair.fine.fits & pair.check.fits for pair in pairs),
        rarest=rarest,
        arrivals=[(pair.fine.arrivals, pair.fine.missing) for pair in pairs],
        tails=rarest < RARE_FLUX,
        indicators=partial(error_indicators, grid, problems[worst], aimed[worst]),
    )


def with_floors(mesh: Mesh, problems: list[Problem]) -> Mesh:
    """The far tails need blocks and many further cells, so a large grid does without them."""
    if len(mesh.shape) == 1:
        return mesh._replace(floors=(LEAST_FLUX, SPLIT_FLOOR))
    large = len(mesh.shape) > 2 or mesh.active.sum() * shift_count(mesh.shifts, problems) > _MOST_WITH_TAILS
    return mesh._replace(floors=(SPLIT_FLOOR if large else _LEAST_RATE, SPLIT_FLOOR))


def _first_mesh(problems: list[Problem], tol: float, whole: bool) -> Mesh:
    if whole:
        mesh = line_mesh(problems, tol) if problems[0].dim == 1 else first_mesh(problems, tol)
        return with_floors(within_reach(mesh), problems)
    visited = [visited_by(problem, start=None) for problem in problems]
    cheap = all(problem.noise.diagonal for problem in problems)
    fewest = _FEWEST_IF_CHEAP.get(problems[0].dim, FEWEST) if cheap else FEWEST
    mesh = first_mesh(problems, tol, visited, fewest=fewest)
    mesh = with_floors(within_reach(mesh), problems)
    region = problems[0].region
    if region.closed or not any(map(seldom_leaves, problems, visited)):
        return mesh
    # A round would be spent in finding that the tails matter.
    assert mesh.floors is not None
    active = widened(mesh.active, 2 if mesh.floors[0] < SPLIT_FLOOR else 1, region.periodic)
    return mesh._replace(active=active, tails=True, faint=NEGLECTED * mesh.floors[0])


def find_grid(
    problems: list[Problem], tol: float, whole: bool, budget: Budget
) -> tuple[Grid, list[Eigenpair]]:
    """One on which ρ and γ meet `tol`, or else the last that was tried; and the result of each problem on it."""
    task = Task(problems, tol, partial(_judged, problems), whole=whole, steps=_FEWEST_STEPS)
    try:
        grid, pairs = refine(task, _first_mesh(problems, tol, whole), budget)
    except TooLarge:
        if tol >= _ROUGH_TOL:
            raise
        grid, pairs = refine(task, _first_mesh(problems, _ROUGH_TOL, whole), budget)
    for problem, pair in zip(problems, pairs, strict=True):
        if pair.status == Status.FAILED and always_leaves(problem):
            raise ValueError(
                "domain holds no periodic orbit, and loses every trajectory at once. Give one that holds the "
                "attractor or repeller."
            )
    return with_strays_of(grid, problems), pairs


def _is_singular(noise: Any, dim: int) -> bool:
    """Whether it is a variance for each axis, one of them zero. As a list of noises that could not be."""
    items = noise_list(noise, dim) or []
    return len(items) == dim and any(np.ndim(item) == 0 and item == 0 for item in items)


def make_grid(
    system: Map,
    noise: Any,
    params: Mapping[str, Any] | None = None,
    tol: float = 1e-3,
    whole: bool = True,
    *,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Grid:
    """Cells on which the functions that take `grid=` are pure in the map and the noise.

    Those are `solve_on_grid`, `first_exit`, `evolve`, `log_likelihood` and `transfer_operator`.

    The cells are refined until γ and ρ meet `tol` at every combination that is listed. They usually serve far more, so
    list only the ends of a range. If `tol` cannot be met, a `ConvergenceWarning` says so.

    Args:
        system: A map of up to three dimensions.
        noise: Δ, or a list of them, as for `sweep`. So `[a, b]` is two noises, and `[[a, b]]` is one with a variance
            for each axis.
        params: Lists of values by the parameter's name, as for `sweep`.
        tol: The relative error wanted in γ. Less than 1e-8 counts as that.
        whole: Whether the cells cover the domain. If not, only those that carry the mass of ρ are kept. That is
            cheaper for weak noise, but serves a narrower range of parameters, and only `solve_on_grid`.
        max_memory: In GiB, as in `solve`.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> grid = jp.make_grid(jp.lozi(), [0.05, 0.1])
        >>> rate = lambda noise: jp.solve_on_grid(jp.lozi(), noise, grid=grid).escape_rate
        >>> jax.vmap(rate)(jnp.array([0.05, 0.1])).round(4).tolist()
        [0.0417, 0.065]
    """
    noise = list(noise) if isinstance(noise, Iterator) else noise
    if is_traced((system, noise, params)):
        raise ValueError(
            "system, noise and params must be concrete in make_grid. Call it outside jit, grad and vmap."
        )
    if whole not in (True, False):
        raise ValueError(f"whole must be True or False, not {whole!r}.")
    tol = max(fraction("tol", tol), LEAST_TOL)
    budget = Budget(max_memory)
    with jax.core.eval_context(), progress_bar(progress, "grid", unit="round") as bar:
        dim = check_any_system(system).dim
        plan = combinations(system, [noise] if _is_singular(noise, dim) else noise, params)
        problems = [plan.problem(index) for index in range(plan.size)]
        for problem in problems:
            check_served(problem)
        hint_at_remainders(system)
        budget.report = bar.update
        try:
            grid, pairs = find_grid(problems, tol, bool(whole), budget)
        except TooLarge:
            raise ValueError(
                f"max_memory={budget.max_memory} GiB is too little for a grid of this map and noise. Raise it, or "
                "use solve."
            ) from None
    failures = [Status(int(pair.status)) for pair in pairs if pair.status != Status.CONVERGED]
    if failures:
        # If the grid is too coarse, no finer one could be afforded.
        cause = Status.GRID_LIMIT if failures[0] == Status.TOO_COARSE else failures[0]
        warn(f"{len(failures)} of the {len(pairs)} listed problems did not converge: {cause.message}")
    return grid
