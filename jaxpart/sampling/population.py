"""A population of walkers of a map, and the histogram that they leave."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, points
from .._numerics.batches import loop_length
from .._numerics.compiling import kernel
from .._numerics.devices import gain
from .._numerics.random import bits
from ..systems.map import Map
from ..systems.noise import Noise
from ..systems.system import region_of
from ..systems.verification import check_step
from ..systems.walkers import Clock, Step, first_states, leg


def check_start(start: Any, system: Any) -> np.ndarray | None:
    """A user's `start`, as rows."""
    if start is None:
        return None
    if is_traced(start):
        raise ValueError("start must be concrete, so it cannot come from inside jit, grad or vmap.")
    rows, region = jnp.atleast_2d(points(start, system.dim, "start")), region_of(system)
    if rows.ndim > 2:
        raise ValueError(
            f"start must have shape ({system.dim},) or (n, {system.dim}), not {np.shape(start)}."
        )
    if not len(rows) or not (jnp.isfinite(rows).all() and region.inside(region.wrap(rows)).all()):
        raise ValueError("start must be one or more finite points, in the domain and outside its holes.")
    return np.asarray(region.wrap(rows))


def walkers_for(steps: int, least_steps: int, fewest: int, most: int) -> int:
    """A power of two, with which each takes the `least_steps` if that is within the bounds. The `most` is a CPU's."""
    filling = 1 << (steps // least_steps or 1).bit_length() - 1
    return min(max(filling, fewest), most * gain())


def random_start(system: Any, key: Array, size: int, start: np.ndarray | None) -> tuple[Any, int]:
    """The walkers' first states, and the first of their random streams. They share the rows of a `start` evenly."""
    start_key, stream_key = jax.random.split(key)
    if start is None:
        x: Any = first_states(system, jax.random.uniform(start_key, (system.dim, size), minval=-1))
    else:
        x = start[np.resize(jax.random.permutation(start_key, len(start)), size)].T
    return x, int(jax.random.bits(stream_key, (), jnp.uint64)) >> 2


def lost_all(walkers: int) -> ValueError:
    return ValueError(
        f"All {walkers} walkers left the domain at once. Give a domain that holds the attractor or repeller, weaker "
        "noise, or more walkers."
    )


@kernel(static_argnames="bins", donate_argnames="counts")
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

    A lost walker is counted in the last bin until its leg ends.
    """
    (lower, upper), nowhere = system.domain, math.prod(bins)

    def observe(step: Step, rows: Array, counts: Array) -> tuple[Array, Array]:
        place = jnp.zeros(x.shape[1], jnp.int32)
        for axis, size in enumerate(bins):
            index = (step.after[axis] - lower[axis]) * (size / (upper[axis] - lower[axis]))
            place = place * size + jnp.clip(index.astype(jnp.int32), 0, size - 1)
        return rows, counts.at[jnp.where(step.survived, place, nowhere)].add(1, mode="promise_in_bounds")

    def turn(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, counts, lost = leg(system, noise, carry[0], bits(stream, k), stride, Clock(), observe, carry[1])
        return x, counts, carry[2] + lost

    x, counts, escapes = jax.lax.fori_loop(0, legs, turn, (x, counts.at[-1].set(0), jnp.zeros((), int)))
    return x, counts, jnp.stack([escapes, legs * stride * x.shape[1] - counts[-1] + escapes])


class Population:
    def __init__(
        self,
        system: Map,
        noise: Noise,
        key: Array,
        size: int,
        bins: tuple[int, ...],
        counter: Any,
        start: Any = None,
    ):
        self.x, stream = random_start(system, key, size, start)
        self._problem, self._bins = (system, noise), bins
        self._streams = itertools.count(stream)
        self._counts = jnp.zeros(math.prod(bins) + 1, counter)

    @property
    def visits(self) -> np.ndarray:
        """The histogram since it was last taken."""
        return np.asarray(self._counts)[:-1].reshape(self._bins)

    def take_visits(self) -> np.ndarray:
        visits, self._counts = self.visits, jnp.zeros_like(self._counts)
        return visits

    def verify(self) -> None:
        """Raises if the compiled loop does not follow the user's functions. The walkers stay where they are."""
        counts = jnp.zeros_like(self._counts)
        after, _, _ = _advance(*self._problem, self.x, counts, 0, 1, loop_length(1), self._bins)
        check_step(*self._problem, Clock(), 0, self.x, after)

    def run(self, legs: int, stride: int) -> np.ndarray:
        """The escapes and the steps taken in `legs` of `stride` steps, each of which ends with a restart."""
        self.x, self._counts, tally = _advance(
            *self._problem, self.x, self._counts, next(self._streams), legs, loop_length(stride), self._bins
        )
        if np.isnan(np.asarray(self.x)[0, 0]):
            raise lost_all(self.x.shape[1])
        return np.asarray(tally)
