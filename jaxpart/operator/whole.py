"""L on the whole domain, of a map or a flow."""

from typing import Any

from .._checks import fraction, positive
from .._numerics.budget import Budget, TooLarge
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import concrete_problem, hoisted, make_problem
from ..systems.remainders import hint_at_remainders
from .cells import Grid
from .dispatch import check_grid
from .flows.public import evolution_on, whole_evolution
from .grid.grid import MapGrid
from .grid.public import operator_on, whole_operator
from .transfer import TransferOperator


def transfer_operator(
    system: Map | Flow,
    noise: Any,
    tol: float = 1e-3,
    *,
    max_memory: float | None = None,
    time_step: float | None = None,
    grid: Grid | None = None,
) -> TransferOperator:
    """L on quadrature nodes that cover the whole domain, in any dimension whose nodes fit in memory.

    It is the operator that `solve` uses, except that no part of the domain is left out. It has no error bar of its own:
    to check a result, repeat it at a smaller `tol`. For a map, chances of one step below about 1e-8 are too small in
    proportion, or below 1e-30 on a line.

    Args:
        system: The map; or a flow of up to three dimensions that is not forced.
        noise: Δ, in any of the forms that `solve` takes.
        tol: Chooses nodes as fine as `solve` usually needs for this relative error in γ.
        max_memory: In GiB. A larger operator is refused before it is built.
        time_step: For a flow, the time that a step advances. By default, its shortest time scale, or with
            a `grid` a typical one. With both, the grid must be concrete.
        grid: From `make_grid`. It takes the place of `tol` and `max_memory`, and makes L a pure function of the system
            and the noise. Some points then have no volume: they are padding, and leave by the first exit. If the grid
            has no room for the steps, that is an error, or under a transformation they are NaN.

    Examples:
        >>> L = jp.transfer_operator(jp.lozi(), 0.1)
        >>> masses = L.volumes
        >>> for _ in range(50):
        ...     masses = L.step(masses / masses.sum())
        >>> f"{-jnp.log(masses.sum()):.5f}", L.leaks.shape == (len(L.points), 4)
        ('0.06500', True)
    """
    tol, budget = fraction("tol", tol), Budget(max_memory)
    if time_step is not None and isinstance(system, Map):
        raise ValueError("time_step is for a Flow. Leave it out for a map.")
    time = None if time_step is None else positive("time_step", time_step)
    if grid is not None:
        problem = hoisted(*make_problem(system, noise))
        grid = check_grid(grid, problem)
        if isinstance(grid, MapGrid):
            return operator_on(grid, problem)
        return evolution_on(grid, problem, time)
    problem = concrete_problem(system, noise, "transfer_operator", "For derivatives, give grid or use refit.")
    if problem.continuous and problem.dim > 3:
        raise ValueError(
            f"system has {problem.dim} dimensions, and a flow's nodes serve up to three. Use simulate."
        )
    try:
        if problem.continuous:
            return whole_evolution(problem, tol, time, budget)
        hint_at_remainders(system)
        return whole_operator(problem, tol, budget)
    except TooLarge:
        raise ValueError(
            f"noise is so weak that nodes all over the domain pass max_memory={budget.max_memory} GiB. Raise that "
            "or tol, or use a smaller domain or stronger noise."
        ) from None
