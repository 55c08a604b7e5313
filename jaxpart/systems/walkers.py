"""The one loop that moves noisy trajectories, of a map or a flow. Each that escapes restarts from a survivor.

What is measured on the way is left to an observer. Walkers are the columns of an array.

A step of a flow is half a kick, a Runge-Kutta step of the drift, and half a kick. That has weak order two for constant
noise, and one for noise that depends on x or at a face.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.batches import fetching_loop
from .._numerics.compiling import kernel
from .._numerics.linalg import UNROLLED, matvec
from .._numerics.random import bits, normal
from .crossing import INSTANT, step_across
from .flow import Flow, ito_drift
from .map import Map, lift
from .noise import Noise
from .stepping import Stepped, drifted
from .switches import drift_switches, may_jump
from .system import System, region_of, unit_box

# A face that is looked at once a step acts as if it lay this many σ further out (Gobet and Menozzi, 2010).
_OVERSHOOT = 0.5826

# A jump of the drift that moves a walker by less than this share of the domain in a step is only a kink.
_SLIGHT = 1e-8

# Lost walkers restart once about this share of them is waiting.
_LOST_PER_LEG, _LONGEST_LEG = 0.2, 32

JITTER = 1e-13
"""In half-widths of the domain. Without noise the copies of a survivor would never part, and x → 2x would end on 0."""


class Clock(NamedTuple):
    """A map has steps of 1."""

    step: Any = 1.0
    per_period: Any = 1
    """The steps in one period of a forcing."""
    count: Any = 0
    """The steps taken so far."""

    def after(self, steps: Any) -> "Clock":
        return self._replace(count=self.count + steps)

    @property
    def phase(self) -> Any:
        return self.count % self.per_period


class Step(NamedTuple):
    """What an observer sees. A walker that has escaped waits in the middle of the domain until the leg ends."""

    before: Float[Array, "d n"]
    after: Float[Array, "d n"]
    started: Bool[Array, " n"]
    survived: Bool[Array, " n"]
    """Whether each walker was alive before the step, and after it."""
    tangents: Float[Array, "d k n"] | None
    """The images of the walkers' frames."""
    troubles: Float[Array, "2 n"] | None
    """With frames: whether a walker slid along a jump of the drift, and whether it met one that its noise crosses."""
    clock: Clock
    images: Any
    kicks: Float[Array, "d n"]
    """For a map without frames: f(before), and the standard normal numbers that the noise was made of."""


Observer = Callable[[Step, Array, Any], tuple[Array, Any]]
"""Updates the rows that each walker hands to its copies, and a tally that it does not."""


def kicked(noise: Noise, x: Array, image: Array, kick: Array) -> Array:
    """The image of x after the noise there, from a standard normal `kick`."""
    if noise.diagonal:
        # A variance of zero must have a derivative, for the tangent vectors.
        live = (variances := noise.variances(x)) > 0
        return image + live * jnp.sqrt(jnp.where(live, variances, 1.0)) * kick
    if len(x) > UNROLLED:
        return image + noise.root(x) @ kick
    return image + sum(column * part for column, part in zip(noise.root(x).T, kick, strict=True))


def all_kicked(noise: Noise, x: Array, images: Array, kicks: Array) -> Array:
    """The same for columns of walkers."""
    if noise.diagonal:
        return images + jnp.sqrt(jnp.maximum(variances_at(noise, x), 0)) * kicks
    if noise.function is None:
        root = noise.root(x[:, 0])
        return images + (root @ kicks if len(x) > UNROLLED else matvec(root[..., None], kicks))
    return jax.vmap(partial(kicked, noise), 1, 1)(x, images, kicks)


def images_of(system: Map, x: Float[Array, "d n"], count: Any = 0) -> Float[Array, "d n"]:
    """They are not wrapped. The steps of a forced flow differ with their `count`."""
    f = partial(lift, system.after(count) if isinstance(system, Stepped) else system)
    return jax.vmap(f, 1, 1)(x)


def variances_at(noise: Noise, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """One column, if the noise is constant."""
    return jax.vmap(noise.variances, 1, 1)(x) if noise.function else noise.variances(x[:, 0])[:, None]


def _within_walls(system: System, noise: Noise, x: Array) -> Array:
    """A flow is turned back along the noise that pushed it through, which leaves no flux across the wall."""
    if not (region := region_of(system)).walls:
        return x
    if isinstance(system, Flow | Stepped) and not noise.diagonal:
        matrix = noise(region.clamp(x))
        x += (
            matrix / jnp.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) * (region.mirrored(x) - x)
        ).sum(1)
    return region.mirrored(x)


def all_within_walls(system: System, noise: Noise, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return jax.vmap(partial(_within_walls, system, noise), 1, 1)(x) if system._walls else x


def _drifted_across(flow: Flow, noise: Noise, x: Array, t: Array, h: Array) -> tuple[Array, Array]:
    """With the derivatives that jumps add, and with the `troubles`. The state holds the time and the second of them."""
    dim, half, drift = flow.dim, unit_box(flow)[1], partial(ito_drift, flow, noise)

    def field(z: Array) -> Array:
        return jnp.append(drift(z[:dim], z[dim]), np.array([1.0, 0.0]))

    def leap(z: Array, jump: Array, normal: Array) -> Array:
        shaken = normal[:dim] @ noise(z[:dim]) @ normal[:dim] > 0
        return z.at[-1].add(shaken & (h * jnp.abs(jump[:dim] / half).max() > _SLIGHT))

    start = jnp.append(x, jnp.array([t, 0.0]))
    z, slid = step_across(field, lambda z: drift_switches(flow, z[:-1]), start, h, 4, 10 * INSTANT * h, leap)
    return jnp.where(slid, drifted(drift, x, t, h), z[:dim]), jnp.array([slid, z[-1]])


def one_step(
    system: Map | Flow, noise: Noise, clock: Clock, kicks: Array, x: Array, jumps: bool = False
) -> tuple[Array, Array]:
    """The point after a step, and its `troubles`. Only derivatives need to heed `jumps`."""
    troubles, held = jnp.zeros(2), partial(_within_walls, system, noise)
    if isinstance(system, Map):
        return held(kicked(noise, x, lift(system, x), kicks[0])), troubles
    h, t = clock.step, clock.phase * clock.step
    x = held(kicked(noise, x, x, kicks[0] * (h / 2) ** 0.5))
    if jumps:
        x, troubles = _drifted_across(system, noise, x, t, h)
    else:
        x = drifted(partial(ito_drift, system, noise), x, t, h)
    return held(kicked(noise, x := held(x), x, kicks[1] * (h / 2) ** 0.5)), troubles


def inset_at(system: System, noise: Noise, x: Float[Array, "d n"], step: Any = 1.0) -> Any:
    """By how much each way out is brought nearer, for the paths that touch it between two steps; in rows."""
    if not isinstance(system, Flow | Stepped):
        return 0.0
    live = (variances := step * variances_at(noise, x)) > 0
    return _OVERSHOOT * (live * jnp.sqrt(jnp.where(live, variances, 1.0))).T


def _landed(system: System, noise: Noise, clock: Clock, x: Array) -> tuple[Array, Array]:
    """The walkers, wrapped round any circles, and whether each has not escaped."""
    region = region_of(system)
    x = jax.vmap(region.wrap, 1, 1)(x) if region.wraps else x
    return x, region.inside(x.T, inset_at(system, noise, x, clock.step))


def states_after(system: Map, noise: Noise, step: Step) -> Float[Array, "d n"]:
    """Where the survivors are. In the steps of a flow, that is halfway through the kick."""
    if not isinstance(system, Stepped):
        return step.after
    before, *_, images, kicks = step
    x = all_within_walls(system, noise, all_kicked(noise, before, images, kicks * 0.5**0.5))
    region = region_of(system)
    x = jax.vmap(region.wrap, 1, 1)(x) if region.wraps else x
    return jnp.where(region.inside(x.T), x, step.after)


def _restart(state: Array, lost: Array, draw: Array) -> Array:
    """Each lost walker copies the one a random distance along the ring. If that is lost too it tries again,
    so it gets a uniformly chosen survivor."""
    walkers = len(lost)
    ring, lost_ring = jnp.tile(state, (1, 2)), jnp.tile(lost, 2)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, waiting, draw = carry
        others, also_lost = (
            jax.lax.dynamic_slice_in_dim(field, (draw % walkers).astype(int), walkers, -1)
            for field in (ring, lost_ring)
        )
        return jnp.where(waiting, others, state), waiting & also_lost, bits(draw, 0)

    extinct = lost.all()
    state = jax.lax.while_loop(lambda carry: carry[1].any() & ~extinct, attempt, (state, lost, draw))[0]
    return jnp.where(extinct, jnp.nan, state)


def kicks_of_step(draw: Array, step: Any, shape: tuple[int, ...]) -> Array:
    """The standard normal numbers of one step of a leg."""
    return normal(bits(draw, 1 + step), shape)


def leg(
    system: Map | Flow,
    noise: Noise,
    state: Float[Array, "rows n"],
    draw: Array,
    steps: Array | int,
    clock: Clock,
    observe: Observer = lambda _, rows, tally: (rows, tally),
    tally: Any = None,
    frames: bool = False,
) -> tuple[Array, Any, Array]:
    """The state after some `steps`, the observer's tally, and the number of escapes. If all escape, the state is NaN.

    The first d rows of `state` are the coordinates. Restarting costs more than a step, so it waits for the end.
    With `frames` the other rows are a d × k matrix of tangent vectors, and the walkers get a `JITTER`.
    """
    dim, (middle, half) = system.dim, unit_box(system)
    shape = 1 if isinstance(system, Map) else 2, dim, state.shape[1]
    jumps = frames and isinstance(system, Flow) and may_jump(system)

    def one(clock: Clock, kicks: Array, x: Array, rows: Array) -> tuple[Any, ...]:
        move = partial(one_step, system, noise, clock, kicks, jumps=jumps)
        if not frames:
            return move(x)[0], None, None
        image, tangents, troubles = jax.vmap(
            lambda column: jax.jvp(move, (x,), (column,), has_aux=True), 1, (None, 1, None)
        )(rows.reshape(dim, -1))
        return image + JITTER * half * kicks[0], tangents, troubles

    def step(k: Array, kicks: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, alive, rows, tally = carry
        x, now, images, tangents, troubles = (
            jnp.where(alive, x, middle[:, None]),
            clock.after(k),
            None,
            None,
            None,
        )
        if isinstance(system, Map) and not frames:
            images = images_of(system, x, now.count)
            ends = all_within_walls(system, noise, all_kicked(noise, x, images, kicks[0]))
        else:
            ends, tangents, troubles = jax.vmap(partial(one, now), -1, -1)(kicks, x, rows)
        after, inside = _landed(system, noise, clock, ends)
        seen = Step(x, after, alive, alive & inside, tangents, troubles, now, images, kicks[0])
        return after, seen.survived, *observe(seen, rows, tally)

    start = state[:dim], ~jnp.isnan(state[0]), state[dim:], tally
    x, alive, rows, tally = fetching_loop(steps, lambda k: kicks_of_step(draw, k, shape), step, start)
    return _restart(jnp.concatenate([x, rows]), ~alive, draw), tally, (~alive).sum()


@kernel
def walk(system: Map, noise: Noise, x: Float[Array, "d n"], stream: int, steps: int) -> Float[Array, "d n"]:
    """Walkers of a map some steps later, with a restart after each."""
    return jax.lax.fori_loop(0, steps, lambda k, x: leg(system, noise, x, bits(stream, k), 1, Clock())[0], x)


def stride_for(loss: float, longest: int) -> int:
    """The steps between restarts, if this share of the walkers escapes in each."""
    return max(1, min(int(_LOST_PER_LEG / loss), longest, _LONGEST_LEG))


def first_states(system: Any, uniform: Float[Array, "d n"]) -> Array:
    """From numbers within ±1. In nested boxes, since in many dimensions nearly every uniform start escapes at once."""
    middle, half = (np.asarray(vector)[:, None] for vector in unit_box(system))
    size = uniform.shape[1]
    return middle + half * np.where(np.arange(size) % 2, 1.0, np.geomspace(1, 1 / 64, size)) * uniform
