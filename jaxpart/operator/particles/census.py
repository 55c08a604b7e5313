"""What populations of walkers count on their way. All of it is pure, and has a first axis of populations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import branch
from ..._numerics.compiling import kernel
from ..._numerics.devices import on_cpu
from ..._numerics.random import bits
from ...gaussians.normal import rough_tail
from ...systems.problem import Problem
from ...systems.system import region_of
from ...systems.walkers import Clock, Step, leg, states_after, variances_at

# This many walkers are set aside at each step. Taking a few at every step gives each phase of a cycle its share.
SET_ASIDE = 32


class Tally(NamedTuple):
    """Sums over steps and walkers."""

    steps: Any
    escapes: Any
    passed: Any
    expected: Any
    """The faces that were passed, and the chances of that. Of each axis only the face nearer to the image counts."""
    features: Any
    weight: Any
    """The sum of `features` over the survivors, and of the weights that they had in it."""

    def __add__(self, other: Any) -> "Tally":  # type: ignore[override]
        return Tally(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Frame(NamedTuple):
    """About the mean and the standard deviation of each coordinate."""

    center: Float[Array, " d"]
    width: Float[Array, " d"]

    def features(self, x: Float[Array, "... d"]) -> Float[Array, "... 2d"]:
        return jnp.concatenate([u := (x - self.center) / self.width, u * u], -1)


class Walkers(NamedTuple):
    x: Float[Array, "populations d n"]
    kept: Float[Array, "populations slots d+1 aside"]
    """Those that were last set aside, and below their coordinates whether they had survived."""


class Pace(NamedTuple):
    legs: Any
    stride: Any
    """So many legs of so many steps, each of which ends with a restart."""
    integrates: Any = 1
    """Whether the chances of passing a face are worth their cost."""
    begun: Any = 0
    """The steps taken before."""
    taper: Any = 0.0
    """With 1, the features' weights rise and fall smoothly, so that a cycle leaves no trace in their sums."""


def each_population(function: Callable[[Any], Any], items: Any) -> Any:
    """One at a time fits a CPU's cache."""
    return jax.lax.map(function, items) if on_cpu() else jax.vmap(function)(items)


def near_faces(problem: Problem, faces: Any, x: Array, images: Array) -> tuple[Array, Array, Array]:
    """Along each axis of each walker: the chance that the kick ends beyond the nearer face, that face, and its side.

    A face that the image has already passed has the chance 0 and the side 0, like one of a circle or of an axis
    with a wall.
    """
    lower, upper = (jnp.asarray(face)[:, None] for face in faces)
    variances = variances_at(problem.noise, x)
    high, noisy = (
        images > (lower + upper) / 2,
        (variances > 0) & region_of(problem.system).open_faces.all(0)[:, None],
    )
    gaps = jnp.where(high, upper - images, images - lower) * jnp.where(noisy, variances, 1.0) ** -0.5
    counts = noisy & (gaps > 0)
    chances = jnp.where(counts, rough_tail(jnp.where(counts, gaps, 0.0).astype(jnp.float32)), 0.0)
    return chances, jnp.where(high, upper, lower), jnp.where(counts, jnp.where(high, 1.0, -1.0), 0.0)


def crossings(problem: Problem, step: Step) -> tuple[Array, Array]:
    """Along each axis: whether each walker passed the near face, and the chance that it had."""
    chances, faces, sides = near_faces(problem, problem.system.domain, step.before, step.images)
    passed = (sides * (step.after - faces) > 0).astype(jnp.float32)
    return passed * step.started, chances * step.started


def _advanced(problem: Problem, frame: Frame, pace: Pace, population: tuple[Walkers, Array]) -> Any:
    (x, kept), stream = population
    (dim, size), length = x.shape, pace.legs * pace.stride

    def observe(step: Step, rows: Array, sums: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
        faces, totals, kept = sums

        def with_crossings() -> tuple[Array, ...]:
            return tuple(map(jnp.add, faces, crossings(problem, step)))

        count, now = step.clock.count, step.clock.count + pace.begun
        weight = step.survived * (1 - pace.taper * jnp.cos(2 * np.pi * (count + 0.5) / length))
        x = states_after(*problem, step)
        u = jnp.where(step.survived, (x - frame.center[:, None]) * (1 / frame.width[:, None]), 0.0)
        more = 1.0 * step.started, weight * u, weight * u * u, weight
        few = partial(
            jax.lax.dynamic_slice_in_dim, start_index=now * SET_ASIDE % size, slice_size=SET_ASIDE, axis=1
        )
        aside = jnp.concatenate([few(x), few(step.survived[None])])
        faces = branch(pace.integrates, with_crossings, lambda: faces)
        return rows, (faces, tuple(map(jnp.add, totals, more)), kept.at[now % len(kept)].set(aside))

    def turn(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        clock = Clock(count=k * pace.stride)
        state, sums, lost = leg(*problem, carry[0], bits(stream, k), pace.stride, clock, observe, carry[1])
        return state, sums, carry[2] + lost

    row, table, single = jnp.zeros(size), jnp.zeros_like(x), jnp.zeros_like(x, jnp.float32)
    start = (
        jnp.concatenate([x, jnp.arange(size)[None]]),
        ((single, single), (row, table, table, row), kept),
        0.0,
    )
    state, ((passed, expected), (steps, *powers, weights), kept), escapes = jax.lax.fori_loop(
        0, pace.legs, turn, start
    )
    sums = jnp.concatenate(powers)
    tally = Tally(
        steps.sum(),
        escapes,
        passed.astype(float).sum(),
        expected.astype(float).sum(),
        sums.sum(1),
        weights.sum(),
    )
    return (
        Walkers(state[:dim], kept),
        tally,
        (sums / jnp.maximum(weights, 1e-300)).astype(jnp.float32),
        state[dim],
    )


@kernel
def advance(
    problem: Problem, frame: Frame, pace: Pace, walkers: Walkers, streams: Array
) -> tuple[Walkers, Tally, Float[Array, "populations 2d n"], Float[Array, "populations n"]]:
    """The walkers later on, their tally, each one's mean features, and the walker that it descends from."""
    return each_population(partial(_advanced, problem, frame, pace), (walkers, streams))
