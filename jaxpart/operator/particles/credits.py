"""Derivatives of γ or of an average, as its covariance with the scores of the steps that led to it.

This is the kernel differentiation of A. Ni, arXiv:2410.10138, for walkers that copy each other. Time is cut into
blocks, of which the last three are held. Each step of the oldest is credited with all that its descendants went on to
do, and its score is taken backwards once with that weight, however many parameters there are.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batches import fetching_loop
from ..._numerics.compiling import kernel
from ..._numerics.random import bits, normal
from ...systems.problem import Problem
from ...systems.stepping import Stepped
from ...systems.system import region_of
from ...systems.walkers import (
    Clock,
    Step,
    all_kicked,
    all_within_walls,
    images_of,
    inset_at,
    leg,
    states_after,
)
from . import scores
from .census import crossings, each_population, near_faces

# A derivative this far below its like is rounding.
_ROUNDING = 1e-7


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Task:
    moving: tuple[int, ...]
    """Which leaves of the problem to differentiate in."""
    observable: Callable[..., Array] | None
    """From a point and some constants to a vector. None stands for the chance to escape."""
    legs: int
    stride: int
    """A block is so many legs of so many steps."""
    integrates: bool
    horizons: int
    """With 2, the derivatives are also given for a memory that is one block shorter."""


class Sums(NamedTuple):
    slopes: Float[Array, "populations horizons outputs numbers"]
    values: Float[Array, "populations outputs"]
    squares: Float[Array, "populations outputs"]
    counts: Float[Array, " populations"]


class _Record(NamedTuple):
    before: Float[Array, "steps d n"]
    kicks: Float[Array, "steps d n"]
    values: Float[Array, "steps outputs n"]
    counted: Bool[Array, "steps n"]
    """Whether the values count."""
    usable: Bool[Array, "steps n"]
    """Whether a step was taken, and the map was defined."""
    count: Int[Array, " steps"]


def as_vector(problem: Problem, moving: tuple[int, ...]) -> tuple[Array, Callable[[Array], Problem]]:
    """Some of its leaves, and the problem as a function of them."""
    leaves, structure = jax.tree.flatten(problem)
    vector, unravel = ravel_pytree({k: leaves[k] for k in moving})
    return vector, lambda vector: jax.tree.unflatten(
        structure, (dict(enumerate(leaves)) | unravel(vector)).values()
    )


def _seen(problem: Problem, task: Task, constants: Any, step: Step) -> _Record:
    if task.observable is None:
        values, counted = (1.0 * (step.started & ~step.survived))[None], step.started
        if task.integrates:
            passed, expected = crossings(problem, step)
            values += constants * (expected - passed).sum(0)
    else:
        counted, observable = step.survived, task.observable
        values = jnp.where(
            counted, jax.vmap(lambda x: observable(x, *constants), 1, 1)(states_after(*problem, step)), 0.0
        )
    usable = step.started & jnp.isfinite(step.images.sum(0))
    return _Record(step.before, step.kicks, values, counted, usable, jnp.asarray(step.clock.count))


def _slopes_of_step(problem: Problem, task: Task, constants: Any, step: _Record, credits: Array) -> Array:
    """The `credits`, of shape (horizons, outputs, n), hold this step's `values` and all that followed, all centred."""
    vector, problem_at = as_vector(problem, task.moving)
    x = jnp.where(step.usable, step.before, step.before[:, jnp.argmax(step.usable), None])
    region, escape = region_of(problem.system), task.observable is None
    halfway = isinstance(problem.system, Stepped) and not escape

    def parts(vector: Array) -> tuple[tuple[Array, ...], Array]:
        moved = problem_at(vector)
        images = images_of(moved.system, x, step.count)
        ends = all_kicked(problem.noise, x, jax.lax.stop_gradient(images), step.kicks)
        ends = jax.vmap(region.wrap, 1, 1)(all_within_walls(*problem, ends))
        own = scores.of_kicks(moved.noise, x, images, step.kicks) + scores.of_jumps(moved, x, step.kicks)
        chances = (
            near_faces(moved, problem.system.domain, x, images)[0]
            if escape and task.integrates
            else 0 * x[:1]
        )
        shift = scores.of_kicks(problem.noise, x, images, step.kicks) if halfway else 0 * own
        survived = region.inside(ends.T, inset_at(*problem, ends))
        return (own, scores.of_edges(moved, x, ends), chances.sum(0).astype(float), shift), survived

    _, pull, survived = jax.vjp(parts, vector, has_aux=True)

    def slopes(credit: Array, own: Array) -> Array:
        # A survivor that a moving edge adds is one escape fewer.
        at_edges = (credit - 1 if escape else credit) * survived
        # A flow is seen halfway through the kick, where a shift of the image is √2 times as large beside it.
        weights = credit, at_edges, constants if escape else 0.0, (2**0.5 - 1) * own.astype(float)
        return pull(tuple(step.usable * weight for weight in weights))[0]

    return jax.vmap(jax.vmap(slopes), (0, None))(credits, step.values)


def _population(problem: Problem, task: Task, constants: Any, blocks: Any, start: tuple[Array, Array]) -> Any:
    (x, stream), legs, stride = start, task.legs, task.stride
    size, ring = x.shape[1], 3 * legs

    def observe(step: Step, rows: Array, record: _Record) -> tuple[Array, _Record]:
        seen = _seen(problem, task, constants, step)
        return rows, jax.tree.map(lambda held, new: held.at[step.clock.count].set(new), record, seen)

    def forward(k: Array, state: tuple[Array, _Record, Int[Array, "ring n"]]) -> tuple[Any, ...]:
        x, record, parents = state
        clock, numbered = Clock(count=k % ring * stride), jnp.concatenate([x, jnp.arange(size)[None]])
        moved, record, _ = leg(*problem, numbered, bits(stream, k), stride, clock, observe, record)
        return moved[:-1], record, parents.at[k % ring].set(jnp.nan_to_num(moved[-1]).astype(jnp.int32))

    def credited(block: Array, record: _Record, parents: Array, sums: Sums) -> Sums:
        mean = record.values.sum((0, 2))[:, None] / record.counted.sum()

        def inherited(credits: Array, k: Array) -> Array:
            return jnp.zeros_like(credits).at[..., parents[k % ring]].add(credits, mode="promise_in_bounds")

        def later(j: Array, credits: Array) -> Array:
            k = (block + 3) * legs - 1 - j
            values, counted = (
                jax.lax.dynamic_slice_in_dim(field, k % ring * stride, stride).sum(0) for field in record[2:4]
            )
            within = (j >= legs * jnp.arange(task.horizons))[:, None, None]
            return inherited(credits, k) + within * (values - mean * counted)

        def one_step(_: Array, step: _Record, state: tuple[Array, Sums]) -> tuple[Array, Sums]:
            credits, sums = state[0] + step.values - mean * step.counted, state[1]
            slopes = _slopes_of_step(
                problem, task, constants, step._replace(values=step.values - mean * step.counted), credits
            )
            more = slopes, step.values.sum(1), (step.values**2).sum(1), step.counted.sum()
            return credits, Sums(*map(jnp.add, sums, more))

        def own(j: Array, state: tuple[Array, Sums]) -> tuple[Array, Sums]:
            k = (block + 1) * legs - 1 - j

            def fetch(i: Array) -> _Record:
                return jax.tree.map(lambda field: field[(k % ring + 1) * stride - 1 - i], record)

            return fetching_loop(stride, fetch, one_step, (inherited(state[0], k), state[1]))

        blank = jnp.zeros((task.horizons, *record.values.shape[1:]))
        return jax.lax.fori_loop(0, legs, own, (jax.lax.fori_loop(0, 2 * legs, later, blank), sums))[1]

    def one_block(block: Array, state: tuple[Any, Sums]) -> tuple[Any, Sums]:
        # The first turn fills the ring.
        walked = jax.lax.fori_loop((block + 2) * legs * (block > 0), (block + 3) * legs, forward, state[0])
        return walked, credited(block, walked[1], walked[2], state[1])

    alive, kicks = jnp.ones(size, bool), jnp.zeros_like(x, jnp.float32)
    shapes = jax.eval_shape(
        lambda: _seen(problem, task, constants, Step(x, x, alive, alive, None, None, Clock(), x, kicks))
    )
    record = jax.tree.map(lambda shape: jnp.zeros((ring * stride, *shape.shape), shape.dtype), shapes)
    outputs, numbers = len(shapes.values), len(as_vector(problem, task.moving)[0])
    sums = Sums(
        jnp.zeros((task.horizons, outputs, numbers)), jnp.zeros(outputs), jnp.zeros(outputs), jnp.zeros(())
    )
    (x, _, _), sums = jax.lax.fori_loop(
        0, blocks, one_block, ((x, record, jnp.zeros((ring, size), jnp.int32)), sums)
    )
    return x, sums


@kernel
def credit(
    problem: Problem,
    task: Task,
    constants: Any,
    blocks: Any,
    x: Float[Array, "populations d n"],
    streams: Array,
) -> tuple[Array, Sums]:
    """The walkers later on, and their sums over some `blocks`. For escape, `constants` is the `face_share`."""
    return each_population(partial(_population, problem, task, constants, blocks), (x, streams))


@kernel(static_argnames="moving")
def unscored(problem: Problem, x: Float[Array, "d n"], moving: tuple[int, ...]) -> Bool[Array, " numbers"]:
    """Which numbers move the state along a direction with no noise, or change a circle or a reflection."""
    vector, problem_at = as_vector(problem, moving)
    defined = jnp.isfinite(images_of(problem.system, x)).all(0)
    x, z = jnp.where(defined, x, x[:, jnp.argmax(defined), None]), normal(0, (2, *x.shape)).astype(float)
    silent, like = jax.jacrev(lambda vector: scores.beyond_noise(problem_at(vector), x, z))(vector)
    circles = jax.grad(lambda vector: region_of(problem_at(vector).system).periods @ z[0, :, 0])(vector)

    def reflections(vector: Array) -> Array:
        return (all_within_walls(*problem_at(vector), x + problem.widths[:, None] * z[0] / 4) * z[1]).sum()

    return (
        (jnp.abs(silent) > _ROUNDING * jnp.abs(like)) | (circles != 0) | (jax.grad(reflections)(vector) != 0)
    )
