"""The chance of a path, and the moves that keep a population of escape paths in equilibrium.

A path begins on a point of a library drawn from ρ, stays in the domain up to its last point, and leaves at the next
step. The noise is the problem's own, times `scale`.
"""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import linalg as la
from ..._numerics.batches import fetching_loop
from ..._numerics.random import bits, normal
from ...gaussians.normal import exp
from ...systems.problem import Problem
from ...systems.system import region_of
from .exits import Step, log_exit, rough_log_exits

# One move lengthens or shortens a path by at most this many steps, so that none soon runs out of past or of room.
_SHIFT = 3
# Paths fork within this last share of their length.
_FORKS = 0.7
# A first point competes with this many from the library at a time.
_RIVALS = 63

Points: TypeAlias = Float[Array, "points d n"]


class Paths(NamedTuple):
    points: Points
    """Those beyond a path's last are in the domain, and mean nothing."""
    last: Int[Array, " n"]

    @property
    def taken(self) -> Bool[Array, "steps n"]:
        return jnp.arange(len(self.points) - 1)[:, None] < self.last

    @property
    def ends(self) -> Float[Array, "d n"]:
        return jnp.take_along_axis(self.points, self.last[None, None], 0, mode="promise_in_bounds")[0]

    def take(self, index: Array) -> "Paths":
        return Paths(self.points[..., index], self.last[index])

    def where(self, chosen: Array, others: "Paths") -> "Paths":
        return Paths(jnp.where(chosen, self.points, others.points), jnp.where(chosen, self.last, others.last))


def uniform(stream: Array, size: int) -> Float[Array, " n"]:
    return ((bits(stream, jnp.arange(size)) >> 11).astype(float) + 0.5) / 2.0**53


def steps_from(problem: Problem, x: Float[Array, "d ..."], scale: Array) -> Step:
    """With the coordinates first. Constant noise has one root, which broadcasts."""
    flat, noise = x.reshape(len(x), -1), problem.noise
    images = jax.vmap(problem.system, -1, -1)(flat).reshape(x.shape)
    if noise.function is None:
        roots = noise.root(flat[:, 0]).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    else:
        roots = jax.vmap(noise.root, -1, -1)(region_of(problem.system).clamp(flat.T).T).reshape(
            len(x), *x.shape
        )
    return Step(images, roots * jnp.sqrt(scale))


def _coloured(problem: Problem, root: Array, z: Array) -> Array:
    if problem.noise.diagonal:
        return la.diagonal(root) * z
    return jnp.tensordot(root.reshape(len(z), -1), z, 1) if root.size == len(z) ** 2 else la.matvec(root, z)


def log_kicks(problem: Problem, steps: Step, ends: Float[Array, "d ..."]) -> Array:
    """The log density of each step's end, up to a constant. Round a circle a kick goes the short way."""
    kicks, sigmas = region_of(problem.system).shortest((ends - steps.image).T).T, la.diagonal(steps.root)
    z = (
        kicks * (1 / sigmas)
        if problem.noise.diagonal
        else _coloured(problem, la.invert_lower(steps.root), kicks)
    )
    return -la.total(z * z) / 2 - jnp.log(sigmas).sum(0)


def last_steps(problem: Problem, paths: Paths, scale: Array) -> Step:
    """With the paths first."""
    image, root = steps_from(problem, paths.ends, scale)
    return Step(image.T, jnp.moveaxis(jnp.broadcast_to(root, (len(image), *image.shape)), -1, 0))


def log_exits(problem: Problem, paths: Paths, scale: Array) -> Float[Array, " n"]:
    return jax.vmap(partial(log_exit, region_of(problem.system)))(last_steps(problem, paths, scale))


def log_steps(problem: Problem, points: Points, scale: Array) -> Float[Array, "steps n"]:
    x = jnp.swapaxes(points, 0, 1)
    return log_kicks(problem, steps_from(problem, x[:, :-1], scale), x[:, 1:])


def log_chances(problem: Problem, paths: Paths, scale: Array) -> Float[Array, " n"]:
    steps = jnp.where(paths.taken, log_steps(problem, paths.points, scale), 0.0)
    return steps.sum(0) + log_exits(problem, paths, scale)


class Walk(NamedTuple):
    points: Points
    """One that has escaped stands still."""
    log_exits: Float[Array, "points n"]
    """Roughly, from each point; −∞ after an escape."""

    @property
    def alive(self) -> Bool[Array, "points n"]:
        return self.log_exits > -jnp.inf


def walk(
    problem: Problem, begun: Paths, scale: Array, stream: Array, first: Any = 0, stop: Any = None
) -> Walk:
    """Plain simulation, onwards from the last point of each path. Only the points from `first` to `stop` count."""
    region, final = region_of(problem.system), len(begun.points) - 1

    def fetch(k: Array) -> tuple[Array, Array]:
        k = first + k
        return normal(bits(stream, k), begun.points.shape[1:]).astype(float), begun.points[
            jnp.minimum(k + 1, final)
        ]

    def step(
        k: Array, fetched: tuple[Array, Array], state: tuple[Array, Array, Walk]
    ) -> tuple[Array, Array, Walk]:
        k, (z, known), (x, alive, so_far) = first + k, fetched, state
        steps = steps_from(problem, x, scale)
        exits = jnp.where(alive, rough_log_exits(region, steps), -jnp.inf)
        moved = jnp.where(
            k < begun.last, known, region.wrap((steps.image + _coloured(problem, steps.root, z)).T).T
        )
        alive &= region.inside(moved.T)
        return (
            jnp.where(alive, moved, x),
            alive,
            Walk(so_far.points.at[k].set(x), so_far.log_exits.at[k].set(exits)),
        )

    blank = Walk(begun.points, jnp.full_like(begun.points[:, 0], -jnp.inf))
    start = begun.points[first], jnp.ones(len(begun.last), bool), blank
    return fetching_loop((final + 1 if stop is None else stop) - first, fetch, step, start)[2]


def _choice(log_odds: Float[Array, "options n"], stream: Array) -> Int[Array, " n"]:
    # On a CPU this product is several times faster than a cumulative sum.
    sums = np.tri(len(log_odds)) @ exp(log_odds - log_odds.max(0))
    return (sums < uniform(stream, sums.shape[1]) * sums[-1]).sum(0)


def reshot(problem: Problem, paths: Paths, scale: Array, stream: Array, tries: Array) -> Paths:
    """Moves that simulate each path afresh from a random point, as in transition path sampling.

    As the noise falls, a path lingers ever longer on the edge of the basin. No smooth move could add those steps.
    A path stands for one with an endless past, so it is the same escape if it now ends at another step.
    """
    size, typical = len(paths.last), paths.last.mean(dtype=float)
    stop, places = (
        jnp.minimum(paths.last.max() + 2 * _SHIFT, len(paths.points)),
        jnp.arange(len(paths.points))[:, None],
    )

    def attempt(k: Array, state: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        # The first turn only carries each path on beyond its end. The last point is chosen by its rough chance of
        # leaving, and `excess` is the logarithm of the better estimate over that.
        (now, last, excess), seed = state, bits(stream, k)
        fork = jnp.where(
            k == 0, 0, jnp.ceil(typical * (1 - _FORKS * uniform(bits(seed, 0), 1)[0])).astype(int)
        )
        fresh = walk(
            problem, Paths(now.points, jnp.where(k == 0, last, fork)), scale, bits(seed, 1), fork, stop
        )
        offer = Paths(fresh.points, jnp.where(k == 0, last, _choice(fresh.log_exits, bits(seed, 2))))
        offered = (
            log_exits(problem, offer, scale) - jnp.take_along_axis(fresh.log_exits, offer.last[None], 0)[0]
        )
        sums = (jax.nn.logsumexp(option.log_exits, 0, where=places >= fork) for option in (fresh, now))
        likely = jnp.log(uniform(bits(seed, 3), size)) < offered - excess + next(sums) - next(sums)
        accepted = (k == 0) | (likely & (fork <= last) & (jnp.abs(offer.last - last) <= _SHIFT))
        fresh = fresh._replace(log_exits=jnp.where(places >= fork, fresh.log_exits, now.log_exits))
        return jax.tree.map(partial(jnp.where, accepted), (fresh, offer.last, offered), state)

    start = Walk(paths.points, paths.points[:, 0]), paths.last, jnp.zeros(size)
    done, last, _ = jax.lax.fori_loop(0, tries + (tries > 0), attempt, start)
    return Paths(done.points, last)


def restarted(
    problem: Problem, paths: Paths, library: Float[Array, "d m"], scale: Array, stream: Array
) -> Paths:
    """With each first point drawn afresh, given the second, from itself and a few points of the library."""
    rivals, (first, second) = (
        library[:, bits(bits(stream, 0), jnp.arange(_RIVALS)) % library.shape[1]],
        paths.points[:2],
    )
    odds = [
        log_kicks(problem, steps_from(problem, x, scale), second[:, None])
        for x in (first[:, None], rivals[..., None])
    ]
    chosen = _choice(jnp.nan_to_num(jnp.concatenate(odds), nan=-jnp.inf), bits(stream, 1))
    return Paths(paths.points.at[0].set(jnp.where(chosen > 0, rivals[:, chosen - 1], first)), paths.last)


def hamiltonian(
    problem: Problem, paths: Paths, scale: Array, root: Array, stride: Array, leaps: Array, stream: Array
) -> tuple[Paths, Array]:
    """A move of Hamiltonian Monte Carlo in units of a typical kick, whose factor is `root`; and the share accepted.

    Each path has its own stride, so that one near a face or a kink still moves at times.
    """
    size, region = len(paths.last), region_of(problem.system)
    strides = (
        stride * 4 ** -(uniform(bits(stream, 0), size) ** 2) * jnp.pad(paths.taken, ((1, 0), (0, 0)))[:, None]
    )

    def times(matrix: Array, values: Points) -> Points:
        return (
            jnp.diag(matrix)[:, None] * values
            if problem.noise.diagonal
            else jnp.einsum("ij,tjn->tin", matrix, values)
        )

    def leap(k: Array, state: tuple[Points, Points, Array, Array]) -> tuple[Points, Points, Array, Array]:
        # The first turn only pushes, so that the gradient is compiled once.
        x, momenta, first, _ = state
        x = x + (k > 0) * strides * times(root, momenta)
        heights, pull = jax.vjp(lambda x: log_chances(problem, Paths(x, paths.last), scale), x)
        force = jnp.where(strides > 0, times(root.T, pull(jnp.ones(size))[0]), 0.0)
        momenta = momenta + jnp.where((k == 0) | (k == leaps), 0.5, 1.0) * strides * force
        return x, momenta, jnp.where(k == 0, heights, first), heights

    start = normal(bits(stream, 1), paths.points.shape).astype(float)
    moved, momenta, before, after = jax.lax.fori_loop(
        0, leaps + 1, leap, (paths.points, start, *jnp.zeros((2, size)))
    )
    gain = after - before - (momenta**2 - start**2).sum((0, 1)) / 2
    accepted = (jnp.log(uniform(bits(stream, 2), size)) < gain) & region.inside(moved.mT).all(0)
    return Paths(region.wrap(moved.mT).mT, paths.last).where(accepted, paths), accepted.mean()
