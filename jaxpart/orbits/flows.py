"""Periodic orbits of a flow, from cycles of its return map."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced, warn
from .._numerics import linalg as la
from .._numerics.batches import in_batches, on_ladder, pad_rows
from .._numerics.compiling import kernel
from .._numerics.derivatives import variation
from ..systems.crossing import SLIDES
from ..systems.flow import Flow, Section, section_box
from ..systems.jumps import HIDDEN, hides_jumps
from ..systems.map import Map
from ..systems.passage import Linearized, Passage
from ..systems.switches import may_jump
from ..systems.system import region_of, unit_box
from .census import is_prime
from .multipliers import schur_monodromy
from .newton import closing_tolerance
from .orbit import FlowOrbit, by_modulus

# Of the integration: in the search, and in the orbits that it returns, whose times are then right to 1e-11.
ROUGH, EXACT = 1e-8, 1e-13
_POINTS_PER_CALL = 64
# Newton steps from the search's cycle, and from an orbit at other parameters.
_POLISHES, _STEPS = 3, 10
# Trajectories are watched for sliding over this many returns.
_RETURNS = 32


def crossing_map(flow: Flow, section: Section | None, tolerance: float, box: Any = None) -> Map:
    """The return map on a box of the section; by default on all of it that lies in the domain."""
    periodic, box = (
        flow.periodic if section is None else False,
        section_box(flow, section) if box is None else box,
    )
    return Map(Passage(flow, section, tolerance), flow.params, box, periodic)


@kernel
def _slides(system: Map, u: Float[Array, "n d"]) -> tuple[Array, Array]:
    """Whether any of the trajectories slides, and whether any goes on without."""
    assert isinstance(passage := system.f, Passage)

    def turn(u: Array, _: None) -> tuple[Array, Array]:
        ends = jax.vmap(passage.arrival, (0, None))(u, system.params)
        going = jnp.isfinite(ends).all(1, keepdims=True)
        # A lost one joins a survivor, since the solver would spend all its steps on NaN.
        following = jnp.where(going, ends[:, :-1], jnp.where(going.any(), ends[jnp.argmax(going), :-1], u))
        return region_of(system).wrap(following), jnp.stack([jnp.isinf(ends[:, -1]).any(), going.any()])

    seen = jax.lax.scan(turn, u, length=_RETURNS)[1]
    return seen[:, 0].any(), seen[-1, 1]


def check_crossings(flow: Flow, system: Map) -> None:
    """Refuses a flow whose `crossing_map` only leads to sliding, and warns if some of it does or a jump is hidden."""
    if is_traced(system):
        return
    with jax.core.eval_context():
        if hides_jumps(flow):
            warn(HIDDEN)
    if not may_jump(flow):
        return
    u = np.random.default_rng(0).uniform(*system.domain, (_POINTS_PER_CALL, system.dim))
    with jax.core.eval_context():
        slides, goes_on = jax.device_get(_slides(system, u))
    if slides and not goes_on:
        raise ValueError(SLIDES)
    if slides:
        warn(f"From some points the trajectory counts as escaped, because there the {SLIDES}")


@kernel
def _linearized(system: Map, u: Float[Array, "n d"]) -> Linearized:
    assert isinstance(system.f, Passage)
    return jax.vmap(system.f.linearized, (0, None))(u, system.params)


def _orbit(system: Map, linear: Linearized, multipliers: Array) -> FlowOrbit:
    assert isinstance(system.f, Passage)
    path = linear.path.reshape(-1, linear.path.shape[-1])
    return FlowOrbit(linear.path[:, 0], by_modulus(multipliers), linear.time.sum(), path, system.f.section)


def _newton_matrix(jacobians: Any) -> Any:
    """It takes the corrections of a cycle's points to its gaps; in NumPy or JAX."""
    period, dim = jacobians.shape[-3:-1]
    blocks = jacobians[..., None, :] * np.eye(period)[:, None, :, None]
    return np.roll(np.eye(period * dim), dim, 1) - blocks.reshape(*jacobians.shape[:-3], period * dim, -1)


def _polished(system: Map, u: Float[np.ndarray, "cycles period d"]) -> Linearized:
    region, shape = jax.device_get(region_of(system)), u.shape
    for _ in range(_POLISHES):
        flat = in_batches(partial(_linearized, system), _POINTS_PER_CALL, u.reshape(-1, system.dim))
        linear = jax.tree.map(lambda field: field.reshape(shape[:2] + field.shape[1:]), flat)
        jacobians = reduce(np.matmul, np.moveaxis(linear.factors, 2, 0)[::-1])
        gaps = region.shortest(linear.image - np.roll(u, -1, 1)).reshape(len(u), -1, 1)
        # The pseudo-inverse leaves a cycle of a continuum where it is.
        steps = np.linalg.pinv(np.nan_to_num(_newton_matrix(jacobians)), 1e-9) @ gaps
        u = region.wrap(u + steps.reshape(shape))
    return linear


def flow_orbits(flow: Flow, section: Section | None, known: Iterable[np.ndarray]) -> Iterator[FlowOrbit]:
    """From the scaled cycles of a rough `crossing_map`, period by period."""
    system = crossing_map(flow, section, EXACT)
    middle, half = unit_box(system)
    for cycles in filter(len, known):
        for linear in map(Linearized._make, zip(*_polished(system, middle + half * cycles), strict=True)):
            factors = linear.factors.reshape(-1, system.dim, system.dim)
            if not np.isfinite(factors).all():
                warn(
                    f"An orbit of period {cycles.shape[1]} grazes the section or a face, and is left out. Move it."
                )
                continue
            reduced = schur_monodromy(pad_rows(factors, on_ladder(len(factors), 512, 4)), len(factors))
            yield _orbit(system, linear, np.linalg.eigvals(np.asarray(reduced)).astype(complex))


@kernel
def track_cycle(u: Float[Array, "period d"], system: Map) -> FlowOrbit:
    """Newton's method on all the points at once. Each use of the solver is dear to compile, and this has few."""
    (period, dim), frozen = u.shape, jax.lax.stop_gradient(system)
    region, half = region_of(frozen), unit_box(frozen)[1]

    def gaps(images: Array, u: Array) -> Array:
        return region.shortest(images - jnp.roll(u, -1, 0))

    def correction(jacobians: Array, gaps: Array) -> Array:
        return la.least_squares(_newton_matrix(jacobians), gaps.reshape(-1, 1)).reshape(u.shape)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobians, images = jax.vmap(jax.jacfwd(lambda x: (frozen(x),) * 2, has_aux=True))(state[0])
        return region.wrap(state[0] + correction(jacobians, gaps(images, state[0]))), jacobians

    start = jax.lax.stop_gradient(u), jnp.zeros((period, dim, dim))
    u, jacobians = jax.lax.stop_gradient(jax.lax.fori_loop(0, _STEPS, step, start))
    left = gaps(jax.vmap(system)(u), u)
    allowed = closing_tolerance(frozen) * (1 + jnp.abs(jacobians).max())
    found = (jnp.abs(left / half).max() < allowed) & is_prime(region.embed(u)[None] / half.max())[0]
    linear = _linearized(system, u + correction(jacobians, variation(left)))
    factors = linear.factors.reshape(-1, dim, dim)
    orbit = _orbit(system, linear, jnp.linalg.eigvals(schur_monodromy.__wrapped__(factors, len(factors))))
    return jax.tree.map(lambda field: jnp.where(found, 1.0, jnp.nan) * field, orbit)
