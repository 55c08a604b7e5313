"""A solution at nearby parameters, as a pure and differentiable function."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import is_traced, warn
from ..fit.pieces.continuation import (
    WORSE,
    Plan,
    continue_fit,
)
from ..fit.pieces.error_estimate import FORGOTTEN
from ..fit.pieces.refinement import ZERO_WITHIN, aims, loosest_residual
from ..fit.status import Status
from ..gaussians.mixture import Mixture
from ..gaussians.reshaping import resized
from ..operator.pieces.shapes import allows_gauss_newton, padded, sizes_for
from ..systems.map import Map, check_system
from ..systems.noise import Noise, as_noise
from .solution import Solution, check_solution


def _hoisted(system: Map, noise: Noise) -> tuple[Map, Noise]:
    """Turns traced values that the user's functions close over into leaves, where `stop_gradient` sees them."""
    x, f, params = jnp.zeros(system.dim), system.f, system.params
    pure_map, closed_over = jax.closure_convert(lambda x, params: f(x, params), x, params)
    if closed_over:
        system = Map(lambda x, both: pure_map(x, both[0], *both[1]), (params, closed_over), system.domain)
    if (function := noise.function) is not None:
        pure_noise, closed_over = jax.closure_convert(lambda x: function(x), x)
        noise = Noise(None, pure_noise, tuple(closed_over)) if closed_over else noise
    return system, noise


def _refined(solution: Solution, system: Map, noise: Noise) -> dict[str, Any]:
    numerics, tol, size = solution._numerics, solution.settings.tol, len(solution.weights)
    capacity = padded(size, system.dim)
    sizes = sizes_for(capacity, system.dim, numerics.met if numerics.met < size else capacity)
    if not allows_gauss_newton(sizes, capacity, system.dim):
        raise ValueError(
            f"solution has {size} Gaussians in {system.dim} dimensions, whose Jacobian is too large for "
            "refit. Call solve at each parameter value, or use stronger noise."
        )
    plan = Plan(sizes, tol, numerics.horizon, (solution.settings.seed << 20) + 2**19)
    aim = jnp.clip(1.5 * solution.residual, aims(tol, True)[0] / 10, loosest_residual(tol) / 2)
    problem = *_hoisted(system, noise), solution.partition.structure
    start = resized(solution._mixture, capacity), jnp.asarray(solution.escape_rate), aim
    mixture, rate, verdict, supported = continue_fit(
        *start, problem, numerics.cut, numerics.level, numerics.closed, plan
    )
    mixture = Mixture(*(field[:size] for field in mixture))

    closed = numerics.closed & (jnp.abs(rate) < ZERO_WITHIN * verdict.error)
    reported = jnp.where(closed | (rate < 0), 0.0, rate)
    # A density far worse than the one that it started from means that the basis no longer suits.
    sound = supported & (
        verdict.residual < jnp.minimum(loosest_residual(tol), WORSE * jnp.maximum(aim, tol**2))
    )
    outcomes = [
        # Only `solve` looks for attractors that the basis has missed.
        (solution.status == int(Status.SEPARATE_ATTRACTORS), Status.SEPARATE_ATTRACTORS),
        (sound & (verdict.memory > 1.5 * FORGOTTEN), Status.SLOW_MIXING),
        (sound & (closed | (verdict.error <= tol * rate)), Status.CONVERGED),
        (sound & (rate < jnp.sqrt(verdict.residual)), Status.TOO_RARE),
    ]
    status = jnp.select(
        [test for test, _ in outcomes], [int(code) for _, code in outcomes], int(Status.TOO_FAR)
    )
    return {
        "escape_rate": reported,
        "escape_rate_error": jax.lax.stop_gradient(jnp.maximum(verdict.error, jnp.abs(reported - rate))),
        "status": status,
        "residual": verdict.residual,
        "weights": mixture.weights,
        "centers": mixture.centers,
        "covariances": mixture.factors @ mixture.factors.mT,
    }


def refit(solution: Solution, system: Map, noise: Any) -> Solution:
    """The solution for nearby parameters or noise. Pure: jit, grad, jacfwd and vmap work.

    The Gaussians of `solution` move to the new optimum; none is added. Derivatives of `escape_rate`,
    `average` and `density` are those of the optimum, including the motion of the basis, by the implicit
    function theorem. The result has its own error bar. If it no longer meets the `tol` of `solution`,
    `converged` is False; under a transformation nothing can warn, so check it.

    Args:
        solution: A refined result of `solve`, `refit` or `load`.
        system: The same map, at any nearby parameters.
        noise: Δ, in any of the forms that `solve` takes.

    Examples:
        >>> solution = jp.solve(jp.lozi(), 0.1)
        >>> slope = jax.grad(lambda a: jp.refit(solution, jp.lozi(a=a), 0.1).escape_rate)(1.85)
        >>> f"{slope:.2f}"
        '0.25'
    """
    noise = as_noise(noise, check_system(system))
    check_solution(solution, system)
    fields = _refined(solution, system, noise)
    result = dataclasses.replace(
        solution,
        **fields,
        converged=fields["status"] == int(Status.CONVERGED),
        history=fields["residual"][None],
        domain=system.domain,
        params=system.params,
        noise=noise.matrix,
    )
    if not is_traced(result.status) and not result.converged:
        warn(f"The refit did not converge: {result.message}")
    return result
