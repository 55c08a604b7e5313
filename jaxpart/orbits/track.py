"""Follows an orbit to other parameters, differentiably."""

import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives import variation
from ..systems.map import Map, check_system, unit_box
from .multipliers import schur_monodromy
from .newton import closing_tolerance, newton_step
from .search import Orbit, by_modulus, jacobians_along

_STEPS = 24
# Points of a cycle that come this close, in units of the domain, have merged in a bifurcation.
_MERGED = 1e-7


@jax.jit
def _track(points: Array, system: Map) -> Orbit:
    period, frozen = len(points), jax.lax.stop_gradient(system)
    middle, half = unit_box(frozen)
    start = jax.lax.stop_gradient((points - middle) / half)[..., None]
    cycle = jax.lax.fori_loop(
        0, _STEPS, lambda _, cycle: cycle + newton_step(frozen, cycle, period)[0], start
    )
    cycle = jax.lax.stop_gradient(cycle)
    step, error, _ = newton_step(system, cycle, period)
    found = error[0] < closing_tolerance(frozen)
    for shift in (shift for shift in range(1, period) if period % shift == 0):
        found &= jnp.abs(cycle - jnp.roll(cycle, shift, 0)).max() > _MERGED
    # The Newton step from a closed cycle is zero, and its derivative is that of the cycle.
    cycle = cycle + variation(step)
    # Unwrapped, the period stays static, as reverse mode needs.
    multipliers = jnp.linalg.eigvals(
        schur_monodromy.__wrapped__(jacobians_along(system, cycle)[..., 0], period)
    )
    middle, half = unit_box(system)
    mask = jnp.where(found, 1.0, jnp.nan)
    return Orbit(mask * (middle + half * cycle[..., 0]), mask * by_modulus(multipliers))


def track_orbit(orbit: Orbit, system: Map) -> Orbit:
    """The same orbit at the parameters of `system`. Pure: jit, grad, jacfwd and vmap work.

    Newton starts from `orbit`, so the parameters should be near its own. Where the orbit no longer exists
    the result is NaN. A multiplier that coincides with another has no derivative.

    Examples:
        >>> fixed = jp.find_orbits(jp.lozi(), 1)[0]
        >>> def width(a):
        ...     system = jp.lozi(a=a)
        ...     jacobians = jax.vmap(system.jacobian)(jp.track_orbit(fixed, system).points)
        ...     return jp.periodic_covariance(jacobians, 0.01 * jnp.eye(2))[0, 0, 0]
        >>> bool(jax.grad(width)(1.85) < 0)
        True
    """
    check_system(system)
    if not isinstance(orbit, Orbit) or orbit.points.shape[-1] != system.dim:
        raise ValueError(f"orbit must be an item of find_orbits, for a map in {system.dim} dimensions.")
    return _track(orbit.points, system)
