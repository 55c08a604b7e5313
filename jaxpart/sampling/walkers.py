"""A population of noisy trajectories, in which each that escapes restarts from a survivor."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.batches import fetching_loop
from .._numerics.compiling import kernel
from .._numerics.random import bits, normal
from ..systems.map import Map, lift, region_of, unit_box
from ..systems.noise import Noise

# Lost walkers restart once about this share of them is waiting.
_LOST_PER_LEG, _LONGEST_LEG = 0.2, 32


def kicked(noise: Noise, x: Array, image: Array, kick: Array) -> Array:
    """The image of x after the noise there, from a standard normal `kick`."""
    return image + sum(column * part for column, part in zip(noise.root(x).T, kick, strict=True))


def first_states(system: Any, key: Array, size: int) -> Array:
    """In nested boxes, since in many dimensions nearly every uniform start escapes at once."""
    middle, half = (np.asarray(vector)[:, None] for vector in unit_box(system))
    scale = np.where(np.arange(size) % 2, 1.0, np.geomspace(1, 1 / 64, size))
    return middle + half * scale * jax.random.uniform(key, (system.dim, size), minval=-1)


def stride_for(loss: float, longest: int) -> int:
    """The steps between restarts, if this share of the walkers escapes in each."""
    return max(1, min(int(_LOST_PER_LEG / loss), longest, _LONGEST_LEG))


def first_stream(key: Array) -> int:
    return int(jax.random.bits(key, (), jnp.uint64)) >> 2


def lost_all(walkers: int) -> ValueError:
    return ValueError(
        f"All {walkers} walkers left the domain at once. Give a domain that holds the attractor or repeller, weaker "
        "noise, or more walkers."
    )


def restart(x: Array, lost: Array, draw: Array) -> Array:
    """Each lost walker copies the one a random distance along the ring. If that is lost too it tries again,
    so it gets a uniformly chosen survivor."""
    walkers = len(lost)
    ring, lost_ring = jnp.tile(x, (1, 2)), jnp.tile(lost, 2)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, waiting, draw = carry
        others, also_lost = (
            jax.lax.dynamic_slice_in_dim(field, (draw % walkers).astype(int), walkers, -1)
            for field in (ring, lost_ring)
        )
        return jnp.where(waiting, others, x), waiting & also_lost, bits(draw, 0)

    extinct = lost.all()
    x = jax.lax.while_loop(lambda carry: carry[1].any() & ~extinct, attempt, (x, lost, draw))[0]
    return jnp.where(extinct, jnp.nan, x)


@kernel(hot=True, static_argnames="bins", donate_argnames="counts")
def _advance(
    system: Map,
    noise: Noise,
    x: Array,
    counts: Array,
    stream: int,
    legs: int,
    stride: int,
    bins: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Walkers of shape (d, n) after `legs` times `stride` steps, the histogram, and the escapes and steps.

    Restarting costs more than a step, so a lost walker waits in the last bin of `counts` until the leg ends.
    """
    walkers, (lower, upper), nowhere = x.shape[1], system.domain, math.prod(bins)
    middle, region = unit_box(system)[0][:, None], region_of(system)

    def move(x: Array, kick: Array) -> Array:
        x = kicked(noise, x, lift(system, x), kick)
        return jnp.where(np.array(region.periodic), region.clamp(x), x) if region.wraps else x

    def step(_: Array, kicks: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, place, counts = carry
        alive, place = place < nowhere, jnp.zeros_like(place)
        x = jax.vmap(move, -1, -1)(jnp.where(alive, x, middle), kicks)
        alive &= ~region.in_hole(x.T)
        for axis, size in enumerate(bins):
            alive &= (x[axis] >= lower[axis]) & (x[axis] <= upper[axis])
            index = (x[axis] - lower[axis]) * (size / (upper[axis] - lower[axis]))
            place = place * size + jnp.minimum(index.astype(jnp.int32), size - 1)
        place = jnp.where(alive, place, nowhere)
        return x, place, counts.at[place].add(1, mode="promise_in_bounds")

    def leg(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (x, counts, escapes), draw = carry, bits(stream, k)
        start = x, jnp.where(jnp.isnan(x[0]), nowhere, 0).astype(jnp.int32), counts
        x, place, counts = fetching_loop(stride, lambda j: normal(bits(draw, 1 + j), x.shape), step, start)
        return restart(x, place == nowhere, draw), counts, escapes + (place == nowhere).sum()

    x, counts, escapes = jax.lax.fori_loop(0, legs, leg, (x, counts.at[-1].set(0), jnp.zeros((), int)))
    return x, counts, jnp.stack([escapes, legs * stride * walkers - counts[-1] + escapes])


class Population:
    def __init__(self, system: Map, noise: Noise, key: Array, size: int, bins: tuple[int, ...], counter: Any):
        start_key, stream_key = jax.random.split(key)
        self._problem, self._bins = (system, noise), bins
        self._streams = itertools.count(first_stream(stream_key))
        self._counts = jnp.zeros(math.prod(bins) + 1, counter)
        self.x = first_states(system, start_key, size)

    def take_visits(self) -> np.ndarray:
        """The histogram since the last call."""
        counts, self._counts = self._counts, jnp.zeros_like(self._counts)
        return np.asarray(counts)[:-1].reshape(self._bins)

    def run(self, legs: int, stride: int) -> np.ndarray:
        """The escapes and the steps taken in `legs` of `stride` steps, each of which ends with a restart."""
        self.x, self._counts, tally = _advance(
            *self._problem, self.x, self._counts, next(self._streams), legs, stride, self._bins
        )
        if np.isnan(np.asarray(self.x)[0, 0]):
            raise lost_all(self.x.shape[1])
        return np.asarray(tally)
