"""The algorithms on a grid, each handed to a map's operator or to a flow's."""

from typing import Any

import numpy as np

from .._numerics.budget import Budget
from ..systems.problem import Problem
from .cells import Grid
from .courses.course import Courses, Start
from .flows.exits import FlowLeaving, leave_flow, refined_flow_exits
from .flows.grid import FlowGrid, FlowPlan, check_flow_grid, flow_bytes
from .flows.marching import follow_flow, refined_flow_course
from .flows.state import find_flow_states, flow_state_on
from .grid import course, exits, memory, state
from .grid.grid import GridPlan, MapGrid
from .stationary import Stationary
from .status import Status

Leaving = exits.GridLeaving | FlowLeaving


def check_served(problem: Problem) -> None:
    """Refuses what no grid can do."""
    if problem.dim > 3:
        raise ValueError(f"system has {problem.dim} dimensions, and a Grid serves up to three. Use solve.")
    if problem.dim == 3 and problem.continuous and problem.system._period is not None:
        raise ValueError(
            "system has 4 dimensions with the phase of its forcing, and a Grid serves up to three. Use solve."
        )


def check_grid(grid: Any, problem: Problem, whole: bool = True) -> MapGrid | FlowGrid:
    """If it must be `whole`, a grid that keeps only the cells of ρ is refused."""
    check_served(problem)
    if not isinstance(grid, MapGrid | FlowGrid):
        raise ValueError(f"grid must be a result of make_grid, not {type(grid).__name__}.")
    if isinstance(grid, FlowGrid) != problem.continuous:
        kinds = ("a Map", "a Flow") if problem.continuous else ("a Flow", "a Map")
        raise ValueError(
            "grid was made for {}, and system is {}. Call make_grid for this system.".format(*kinds)
        )
    if grid.dim != problem.dim:
        raise ValueError(
            f"grid has {grid.dim} dimensions and system has {problem.dim}. Call make_grid for this system."
        )
    if isinstance(grid, FlowGrid):
        check_flow_grid(grid, problem)
    if isinstance(grid, MapGrid) and whole and not grid._whole:
        raise ValueError(
            "grid covers only the mass of ρ, and this needs all the domain. Make it with whole=True."
        )
    return grid


def bytes_for(grid: MapGrid | FlowGrid, problem: Problem) -> float:
    """The memory of one solve."""
    return flow_bytes(grid) if isinstance(grid, FlowGrid) else memory.bytes_for(grid, [problem])


def find_states(problems: list[Problem], tol: float, budget: Budget) -> list[Stationary]:
    """On one grid that is refined for them all, and in NumPy."""
    return (find_flow_states if problems[0].continuous else state.find_grid_states)(problems, tol, budget)


def state_on(grid: Grid, problem: Problem, tol: float | None) -> Stationary:
    """Pure. It is judged by `tol`, or else by the grid's own."""
    if isinstance(grid, FlowGrid):
        return flow_state_on(grid, problem, tol, Status.TOO_COARSE)
    assert isinstance(grid, MapGrid)
    return state.state_on(grid, problem, tol)


def carried_state(plan: GridPlan | FlowPlan, problem: Problem, tol: float, check: bool = False) -> Stationary:
    """On the grid of a result of `find_states`, for a nearby problem. For a `check` it has the lower order. Pure."""
    if isinstance(plan, FlowPlan):
        return flow_state_on(plan.grid, problem, tol, Status.TOO_FAR, check)
    return state.carried_state(plan, problem, tol, check)


def leave_grid(grid: Grid, problem: Problem) -> Leaving:
    """Pure."""
    if isinstance(grid, FlowGrid):
        return leave_flow(grid, problem)
    assert isinstance(grid, MapGrid)
    return exits.leave_grid(grid, problem)


def refined_exits(problem: Problem, tol: float, budget: Budget) -> tuple[Leaving, float]:
    """On a grid of their own, with the error."""
    return (refined_flow_exits if problem.continuous else exits.refined_exits)(problem, tol, budget)


def follow(
    grid: Grid | None,
    problem: Problem,
    start: Start,
    times: np.ndarray,
    shaped: Any,
    tol: float,
    budget: Budget,
) -> Courses:
    """At rising `times`, of which ρ is held to the error at those that are `shaped`. With a `grid` it is pure."""
    if isinstance(grid, FlowGrid):
        return follow_flow(grid, problem, start, times, shaped, tol)
    if problem.continuous:
        return refined_flow_course(problem, start, times, shaped, tol, budget)
    if isinstance(grid, MapGrid):
        followed = course.follow_on_grid(grid, problem, start, times, shaped)
    else:
        followed = course.refined_course(problem, start, times, shaped, tol, budget)
    return Courses(followed.fine.course, followed.check.course, followed.error, followed.shared)
