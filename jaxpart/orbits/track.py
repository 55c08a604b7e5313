"""Follows an orbit to other parameters, differentiably."""

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.compiling import kernel
from .._numerics.derivatives import variation
from ..systems.flow import Flow, check_flow
from ..systems.map import Map, check_map
from ..systems.system import scaled_region, unit_box
from .census import is_prime
from .flows import EXACT, crossing_map, track_cycle
from .multipliers import schur_monodromy
from .newton import closing_tolerance, wrapped
from .orbit import FlowOrbit, Orbit, by_modulus
from .search import jacobians_along
from .shooting import stable_correction

_STEPS = 24


@kernel
def _track(points: Array, system: Map) -> Orbit:
    period, frozen = len(points), jax.lax.stop_gradient(system)
    middle, half = unit_box(frozen)
    start = jax.lax.stop_gradient((points - middle) / half)[..., None]
    cycle = jax.lax.fori_loop(
        0, _STEPS, lambda _, cycle: cycle + stable_correction(frozen, cycle, period).steps, start
    )
    cycle, region = jax.lax.stop_gradient(wrapped(frozen, cycle)), scaled_region(frozen)
    last = stable_correction(system, cycle, period)
    # At a period doubling the points merge into a repeat of a shorter cycle.
    found = (last.error < closing_tolerance(frozen)) & is_prime(region.embed(jnp.moveaxis(cycle, -1, 0)))
    found = found[0] & ~region.in_hole(cycle[..., 0]).any()
    # The Newton step from a closed cycle is zero, and its derivative is that of the cycle.
    cycle = cycle + variation(last.steps)
    # Unwrapped, the period stays static, as reverse mode needs.
    multipliers = jnp.linalg.eigvals(
        schur_monodromy.__wrapped__(jacobians_along(system, cycle)[..., 0], period)
    )
    middle, half = unit_box(system)
    mask = jnp.where(found, 1.0, jnp.nan)
    return Orbit(mask * (middle + half * cycle[..., 0]), mask * by_modulus(multipliers))


def track_orbit(orbit: Orbit, system: Map | Flow) -> Orbit:
    """The same orbit at the parameters of `system`. Pure: jit, grad, jacfwd and vmap work.

    Newton starts from `orbit`, so the parameters should be near its own. Where the orbit no longer exists,
    or enters a hole, the result is NaN. A multiplier that coincides with another has no derivative. An
    orbit of a flow keeps its section, and its `time` has derivatives too.

    Examples:
        >>> fixed = jp.find_orbits(jp.lozi(), 1)[0]
        >>> def width(a):
        ...     system = jp.lozi(a=a)
        ...     jacobians = jax.vmap(system.jacobian)(jp.track_orbit(fixed, system).points)
        ...     return jp.periodic_covariance(jacobians, 0.01 * jnp.eye(2))[0, 0, 0]
        >>> bool(jax.grad(width)(1.85) < 0)
        True
    """
    if isinstance(system, Flow):
        if not isinstance(orbit, FlowOrbit) or orbit.points.shape[-1] != system.dim:
            raise ValueError(f"orbit must be an item of find_orbits, for a flow in {system.dim} dimensions.")
        u = orbit.points if orbit.section is None else orbit.section.coordinates(orbit.points)
        return track_cycle(
            u, crossing_map(check_flow(system, orbit.section, "track_orbit"), orbit.section, EXACT)
        )
    check_map(system, "track_orbit")
    if not isinstance(orbit, Orbit) or isinstance(orbit, FlowOrbit) or orbit.points.shape[-1] != system.dim:
        raise ValueError(f"orbit must be an item of find_orbits, for a map in {system.dim} dimensions.")
    return _track(orbit.points, system)
