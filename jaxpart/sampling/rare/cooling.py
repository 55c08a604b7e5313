"""One run: escape paths from a plain simulation at strong noise, carried down to weak noise in stages.

At each stage the paths are reweighted, resampled and moved, and the mean weight is the ratio of the chances of
escape. This is the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (J. R. Stat. Soc. B 68, 2006).
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.compiling import kernel
from ..._numerics.derivatives import ravel_floats
from ..._numerics.random import bits
from ...systems.problem import Problem
from ...systems.system import region_of
from .exits import draw_exit, gaps_to_holes
from .paths import (
    Paths,
    Points,
    Walk,
    hamiltonian,
    last_steps,
    log_chances,
    log_exits,
    log_steps,
    reshot,
    restarted,
    steps_from,
    uniform,
    walk,
)

# The first paths are chosen from this many times as many.
_OVERDRAW = 32
# A stage scatters the log weights by this much, and lowers the noise by at most the second share.
_SCATTER, _MOST_FALL = 0.18, 0.04
_ACCEPTED, _SHOTS = 0.7, 4
# A move lasts this long, in units of the noise, or this much for each step of a long path.
_DURATION, _DURATION_PER_STEP, _MOST_LEAPS = 1.3, 0.03, 100
# The density of paths at the edge of a hole is measured within this many σ of it.
_EDGE = 0.5
_KEPT_PATHS = 64
# A path has room to grow by a quarter of its first length, and by this many steps more.
_ROOM = 10
# Paths are shot afresh only where a new one would not find another escape by itself.
_RARE = np.log(1e-3)


class Cloud(NamedTuple):
    paths: Paths
    ancestors: Int[Array, " n"]
    scale: Array
    log_chance: Array
    """Of surviving all the steps of a path and leaving at the next."""
    stride: Array
    work: Array
    """The gradients taken so far."""


def _plain(
    problem: Problem, library: Array, scale: Array, stream: Array | int, stop: Any, shape: tuple[int, int]
) -> Walk:
    """The `shape` is the number of points and that of paths. Only the points before `stop` are simulated."""
    points, size = shape
    starts = library[:, bits(bits(stream, 0), jnp.arange(size)) % library.shape[1]]
    begun = Paths(jnp.broadcast_to(starts, (points, *starts.shape)), jnp.zeros(size, int))
    return walk(problem, begun, scale, bits(stream, 1), stop=stop)


def _resampled(log_weights: Array, stream: Array) -> Int[Array, " n"]:
    sums, size = jnp.cumsum(jax.nn.softmax(log_weights)), len(log_weights)
    return jnp.minimum(
        jnp.searchsorted(sums, (jnp.arange(size) + uniform(stream, 1)) / size * sums[-1]), size - 1
    )


@kernel(static_argnames=("longest", "size"))
def surviving(problem: Problem, library: Array, scale: Array, length: int, longest: int, size: int) -> Array:
    return _plain(problem, library, scale, 0, length, (longest, size)).alive[length - 1].mean()


@kernel(static_argnames=("longest", "size"))
def first_cloud(
    problem: Problem, library: Array, scale: Array, stream: int, length: int, longest: int, size: int
) -> Cloud:
    """Paths of this `length`, in arrays that would hold the `longest`."""

    def draw(state: tuple[Paths, Array, Array], k: Array) -> tuple[tuple[Paths, Array, Array], None]:
        # Each batch takes over its share of the places, so that only one is ever in memory.
        (kept, names, total), seed = state, bits(stream, k)
        plain = _plain(problem, library, scale, seed, length + 1, (longest + 1, size))
        paths = Paths(plain.points, nobody + length)
        log_weights = jnp.where(plain.alive[length], log_exits(problem, paths, scale), -1e300)
        chosen, weight = _resampled(log_weights, bits(seed, 3)), jax.nn.logsumexp(log_weights)
        total = jnp.logaddexp(total, weight)
        taken = uniform(bits(seed, 4), size) < jnp.exp(weight - total)
        return (
            paths.take(chosen).where(taken, kept),
            jnp.where(taken, k * size + chosen, names),
            total,
        ), None

    nobody = jnp.zeros(size, int)
    blank = Paths(jnp.zeros((longest + 1, problem.dim, size)), nobody), nobody, jnp.asarray(-jnp.inf, float)
    paths, names, total = jax.lax.scan(draw, blank, np.arange(_OVERDRAW))[0]
    paths = paths._replace(points=jnp.pad(paths.points, ((0, _ROOM + longest // 4), (0, 0), (0, 0)), "edge"))
    stride, work = jnp.array([0.25, 0.0])
    return Cloud(paths, names, jnp.asarray(scale, float), total - np.log(_OVERDRAW * size), stride, work)


@kernel
def cooled(problem: Problem, cloud: Cloud, library: Array, goal: Array, stream: int, stage: int) -> Cloud:
    """One stage towards the noise `goal`."""
    seed, (paths, ancestors, scale, log_chance, stride, work) = bits(stream, stage), cloud
    before, slopes = jax.jvp(partial(log_chances, problem, paths), (scale,), (scale,))
    scale = jnp.maximum(scale / (1 + jnp.minimum(_SCATTER / slopes.std(), _MOST_FALL)), goal)
    log_weights = log_chances(problem, paths, scale) - before
    chosen = _resampled(log_weights, bits(seed, 0))
    paths = reshot(
        problem,
        restarted(problem, paths.take(chosen), library, scale, bits(seed, 1)),
        scale,
        bits(seed, -1),
        _SHOTS * (log_chance < _RARE),
    )
    root = steps_from(problem, paths.points[1], scale).root.mean(-1)
    duration = max(_DURATION, _DURATION_PER_STEP * len(paths.points))
    leaps = jnp.minimum(jnp.ceil(duration / stride), _MOST_LEAPS).astype(int)
    paths, accepted = hamiltonian(problem, paths, scale, root, stride, leaps, bits(seed, 2))
    stride, work = jnp.clip(stride * jnp.exp((accepted - _ACCEPTED) / 2), 1e-3, 1.5), work + leaps + _SHOTS
    log_chance += jax.nn.logsumexp(log_weights) - np.log(len(chosen))
    return Cloud(paths, ancestors[chosen], scale, log_chance, stride, work)


class Reading(NamedTuple):
    """What one run says of one noise level."""

    log_chance: Array
    """Of leaving at a step, having survived those before."""
    gradient: Float[Array, " parameters"]
    ancestors: Array
    """The effective number of first paths from which these descend."""
    paths: Float[Array, "kept points d"]
    shortest: Array
    """How many of the last points are real in all of them."""


def _with_holes(problem: Problem, points: Points, scale: Array) -> Float[Array, "steps n"]:
    """Numbers with the derivative of the log chance of each step, and of its missing the holes as those move."""
    region, x, steps = (
        region_of(problem.system),
        jnp.swapaxes(points, 0, 1),
        log_steps(problem, points, scale),
    )
    if not region.has_holes:
        return steps
    sigmas = jax.lax.stop_gradient(jnp.linalg.norm(steps_from(problem, x[:, :-1], scale).root, axis=1))
    depths = gaps_to_holes(region, x[:, 1:].T, sigmas.T).T / _EDGE
    # This kernel takes the density to the edge itself, with no error from its slope.
    return steps + jax.lax.stop_gradient(jnp.where(depths < 1, 4 - 6 * depths, 0.0)) * depths


@kernel
def read(problem: Problem, cloud: Cloud, library: Array, stream: int) -> Reading:
    (paths, ancestors, scale, log_chance, *_), (points, _, size) = cloud, cloud.paths.points.shape
    steps = paths.last.sum() // size
    plain = _plain(problem, library, scale, stream, steps + 1, (points, 4 * size))
    keys, alive = jax.random.split(jax.random.key(bits(stream, 2) >> 1), size), plain.alive[steps]
    flat, unravel, rest = ravel_floats(problem.system.params)

    def surrogate(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        params = eqx.combine(unravel(flat), rest)
        moved = eqx.tree_at(lambda p: p.system.params, problem, params, is_leaf=lambda leaf: leaf is None)
        exits = jax.vmap(partial(draw_exit, region_of(moved.system)))
        ends, log_weights, last = exits(last_steps(moved, paths, scale), keys)
        own = jnp.where(paths.taken, _with_holes(moved, paths.points, scale), 0.0).sum(0) + last
        # Where all survive, the chance of that has no slope worth its noise.
        counted = Paths(plain.points, steps * (alive & ~alive.all())).taken
        survival = jnp.where(counted, _with_holes(moved, plain.points, scale), 0.0).sum() / alive.sum()
        return jax.nn.softmax(jax.lax.stop_gradient(log_weights)) @ own - survival, (ends, log_weights)

    gradient, (ends, log_weights) = jax.grad(surrogate, has_aux=True)(flat.astype(float))
    kept = _resampled(log_weights, bits(stream, 3))[:: max(size // _KEPT_PATHS, 1)]
    shown = paths.points[jnp.maximum(paths.last[kept, None] + np.arange(1 - points, 1), 0), :, kept[:, None]]
    return Reading(
        log_chance + jax.nn.logsumexp(log_weights) - jnp.log(size * alive.mean(dtype=float)),
        gradient,
        size**2 / (jnp.bincount(ancestors, length=_OVERDRAW * size) ** 2).sum(),
        jnp.concatenate([shown, ends[kept, None]], 1),
        paths.last[kept].min() + 2,
    )
