"""A grid for a user's map or flow, at all the noises and parameters that they list."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._checks import fraction, is_traced, warn
from .._display import progress_bar
from .._numerics.budget import Budget, TooLarge
from ..systems.combinations import combinations
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.noise import noise_list
from ..systems.problem import Problem
from ..systems.remainders import hint_at_remainders
from ..systems.system import check_any_system
from .cells import Grid
from .dispatch import check_served
from .flows.state import whole_flow_grid
from .grid.making import LEAST_TOL, find_grid
from .status import Status


def _found(problems: list[Problem], tol: float, whole: bool, budget: Budget) -> tuple[Grid, list[Status]]:
    if problems[0].continuous:
        return whole_flow_grid(problems, tol, budget)
    grid, pairs = find_grid(problems, tol, whole, budget)
    return grid, [Status(int(pair.status)) for pair in pairs]


def _is_singular(noise: Any, dim: int) -> bool:
    """Whether it is a variance for each axis, one of them zero. As a list of noises that could not be."""
    items = noise_list(noise, dim) or []
    return len(items) == dim and any(np.ndim(item) == 0 and item == 0 for item in items)


def make_grid(
    system: Map | Flow,
    noise: Any,
    params: Mapping[str, Any] | None = None,
    tol: float = 1e-3,
    whole: bool = True,
    *,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Grid:
    """Cells on which the functions that take `grid=` are pure in the system and the noise.

    Those are `solve_on_grid`, `first_exit`, `evolve`, `log_likelihood` and `transfer_operator`.

    The cells are refined until γ and ρ meet `tol` at every combination that is listed. They usually serve far more, so
    list only the ends of a range. If `tol` cannot be met, a `ConvergenceWarning` says so.

    Args:
        system: A map or a flow of up to three dimensions, counting the phase of a forcing.
        noise: Δ, or a list of them, as for `sweep`. So `[a, b]` is two noises, and `[[a, b]]` is one with a variance
            for each axis.
        params: Lists of values by the parameter's name, as for `sweep`.
        tol: The relative error wanted in γ. Less than 1e-8 counts as that.
        whole: Whether the cells cover the domain. If not, only those that carry the mass of ρ are kept. That is
            cheaper for weak noise, but serves a narrower range of parameters, and only `solve_on_grid`. A flow's
            grid always covers the domain.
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
            grid, statuses = _found(problems, tol, bool(whole), budget)
        except TooLarge:
            raise ValueError(
                f"max_memory={budget.max_memory} GiB is too little for a grid of this system and noise. Raise it, or "
                "use solve."
            ) from None
    failures = [status for status in statuses if status != Status.CONVERGED]
    if failures:
        # If the grid is too coarse, no finer one could be afforded.
        cause = Status.GRID_LIMIT if failures[0] == Status.TOO_COARSE else failures[0]
        warn(f"{len(failures)} of the {len(statuses)} listed problems did not converge: {cause.message}")
    return grid
