"""A solution at nearby parameters, as a pure and differentiable function."""

from typing import Any

from .._checks import is_traced, warn
from ..fit.nodes.continuation import carry_on_nodes
from ..fit.particles import refitted
from ..fit.pieces.continuation import carry_on_pieces
from ..operator import FlowPlan, GridPlan, carried_state, rerun
from ..operator.stationary import Stationary
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import Problem, hoisted, make_problem
from ..systems.system import region_of
from .solution import Solution, check_solution, make_solution


def carried(solution: Solution, problem: Problem) -> Stationary:
    if isinstance(solution._plan, FlowPlan):
        return carried_state(solution._plan, problem, solution.settings.tol_on_grid(problem.system))
    if isinstance(solution._plan, GridPlan):
        return carry_on_nodes(solution._state, solution.domain, problem, solution.settings.tol)
    if solution.operator == "particles":
        state = rerun(solution._state, problem, solution.settings.tol_on_particles, solution.settings.stream)
        return refitted(state, region_of(problem.system))
    return carry_on_pieces(solution._state, solution.partition.structure, problem, solution.settings)


def refit(solution: Solution, system: Map | Flow, noise: Any) -> Solution:
    """The solution for nearby parameters or noise. Pure: jit, grad, jacfwd and vmap work.

    The Gaussians of `solution` move to the new optimum; none is added. Derivatives of `escape_rate`,
    `average` and `density` are those of the optimum, including the motion of the basis, by the implicit
    function theorem. On nodes, second derivatives work too. Particles are run again, and give sampled derivatives
    of `escape_rate` and `average`, whose errors `response` tells. The result has its own error bar. If it no longer
    meets the `tol` of `solution`, `converged` is False; under a transformation nothing can warn, so check it.

    A flow keeps its grid. Its derivative in what moves a jump of v or Δ is NaN.

    Args:
        solution: A refined result of `solve`, `refit` or `load`.
        system: The same map or flow, at any nearby parameters.
        noise: Δ, in any of the forms that `solve` takes.

    Examples:
        >>> solution = jp.solve(jp.lozi(), 0.1)
        >>> slope = jax.grad(lambda a: jp.refit(solution, jp.lozi(a=a), 0.1).escape_rate)(1.85)
        >>> f"{slope:.2f}"
        '0.25'
    """
    system, noise = make_problem(system, noise)
    check_solution(solution, system)
    state = carried(solution, hoisted(system, noise))
    state = state._replace(history=state.residual[None][: solution._fitted])
    result = make_solution(state, Problem(system, noise), solution.partition, solution.settings)
    if not is_traced(result.status) and not result.converged:
        warn(f"The refit did not converge: {result.message}")
    return result
