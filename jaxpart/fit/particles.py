"""Gaussians fitted to particles by expectation-maximisation, and their error on particles that were held out.

The work is done in the frame of the density, where each coordinate has mean 0 and variance 1. All of it is pure.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.batches import map_batched, pad_rows
from .._numerics.compiling import kernel
from .._numerics.derivatives import held
from .._numerics.random import bits, normal
from ..gaussians.mixture import Mixture, evaluate, factors_of, parameters_per_gaussian, whitened, whiteners
from ..gaussians.normal import exp
from ..operator import Swarm
from ..operator.stationary import Stationary
from ..systems.region import Region, make_region

MOST_GAUSSIANS = 128
# There are this many particles for each number that is fitted. So many populations are held out.
_PER_NUMBER, _HELD_OUT = 100, 8
# A marginal is looked at, and has this many times as many, so that its noise does not pass for structure.
_SMOOTHER = 4
# Each step takes a batch of particles. It forgets this share of the earlier ones, until the last steps are averaged.
_BATCH, _FORGETS, _AVERAGED = 4096, 0.6, 0.3
_STEPS, _REFIT_STEPS, _MARGINAL_STEPS = 80, 24, 400
# Each Gaussian is drawn towards its last shape as if by this many particles, and has at least this variance.
_INERTIA, _LEAST_VARIANCE = 2.0, 1e-10
# The error is measured in the cells round so many particles, from four samples of this size.
_CELLS, _SAMPLE = 512, 2**14


class _Data(NamedTuple):
    points: Float[Array, "n d"]
    weights: Float[Array, " n"]
    region: Region

    def some(self, stream: Array | int, count: int) -> tuple[Float[Array, "d count"], Float[Array, " count"]]:
        chosen = bits(stream, np.arange(count)) % len(self.points)
        return self.points[chosen].T, self.weights[chosen] / self.weights[chosen].sum()


def _data(swarm: Swarm, region: Region, populations: slice, shown: tuple[int, ...]) -> _Data:
    """The Gaussians end at the seam of a circle as they do at a face."""
    axes, (center, width), swarm = np.array(shown), swarm.frame, swarm.shown
    holes = region.copies(region.holes).reshape(-1, 2, region.dim)[: None if len(shown) == region.dim else 0]
    lower, upper, holes, points = (
        ((x - center) / width)[..., axes]
        for x in (region.lower, region.upper, holes, swarm.points[populations])
    )
    weights = 1.0 * swarm.alive[populations].ravel()
    return _Data(points.reshape(-1, len(axes)), weights, make_region((lower, upper), holes=holes))


def _draws(mixture: Mixture, region: Region, stream: Array | int, count: int) -> tuple[Array, Array]:
    """About `count` points, as many from each Gaussian, of shape (N, d, each); and whether they are inside."""
    size, dim = mixture.centers.shape
    x = mixture.centers[..., None] + mixture.factors @ normal(stream, (size, dim, -(-count // size)))
    return x, region.inside(x.mT)


def _shares(mixture: Mixture, x: Float[Array, "d n"]) -> Float[Array, "N n"]:
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))
    z = whitened(whiten, mixture.centers.T, x)
    logs = (jnp.log(mixture.weights) + log_peak)[:, None] - la.total(z * z) / 2
    return exp(logs - logs.max(0))


def _fit(data: _Data, start: Mixture, steps: Array | int) -> Mixture:
    """With mass 1 in the region."""
    dim = data.region.dim

    def moments(mixture: Mixture) -> Array:
        means = jnp.pad(mixture.centers, ((0, 0), (1, 0)), constant_values=1.0)
        return means[:, None] * means[..., None] + jnp.pad(
            mixture.factors @ mixture.factors.mT, ((0, 0), (1, 0), (1, 0))
        )

    def step(k: Array, state: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        (mixture, sums), (x, weights) = state, data.some(bits(0, k), _BATCH)
        shares, lifted = _shares(mixture, x), jnp.pad(x, ((1, 0), (0, 0)), constant_values=1.0)
        fresh = jnp.einsum("kn,in,jn->kij", shares, lifted * weights / shares.sum(0), lifted)
        # What the Gaussians put outside the region is data that went unseen. Without it they would shun the faces.
        y, inside = _draws(mixture, data.region, bits(1, k), _BATCH // 2)
        y, unseen = (
            jnp.pad(y, ((0, 0), (1, 0), (0, 0)), constant_values=1.0),
            mixture.weights[:, None] * ~inside,
        )
        fresh += (
            (unseen[:, None] * y)
            @ y.mT
            / (inside.shape[1] * jnp.maximum(mixture.weights @ inside.mean(1), 0.5))
        )
        rate = 1 / (1 / _FORGETS + jnp.maximum(k - (1 - _AVERAGED) * steps, 0))
        sums += jnp.where(k == 0, 1.0, rate) * (
            fresh + _INERTIA / _BATCH * moments(mixture) * (rate > 0.2) - sums
        )
        masses = sums[:, 0, 0]
        centers = sums[:, 0, 1:] / masses[:, None]
        covariances = sums[:, 1:, 1:] / masses[:, None, None] - centers[:, None] * centers[..., None]
        return Mixture(
            masses / masses.sum(), centers, factors_of(covariances + _LEAST_VARIANCE * np.eye(dim))
        ), sums

    mixture = jax.lax.fori_loop(
        0, steps, step, (start._replace(weights=start.weights / start.weights.sum()), moments(start))
    )[0]
    inside = jax.lax.map(lambda k: _draws(mixture, data.region, k, _SAMPLE)[1].mean(1), jnp.arange(16)).mean(
        0
    )
    return mixture._replace(weights=mixture.weights / (mixture.weights @ inside))


def _distance(mixture: Mixture, anchors: Float[Array, "d cells"], held_out: tuple[_Data, _Data]) -> Array:
    """Σ (p − q)²/p over cells, for the shares p of the particles and q of the Gaussians, with its own error added.

    Each factor of the square has samples of its own, so their noise does not bias it.
    """

    def in_cells(x: Array, weights: Array) -> Array:
        nearest = map_batched(lambda y: jnp.argmax(y @ anchors - (anchors**2).sum(0) / 2), x, _CELLS)
        return jnp.zeros(_CELLS).at[nearest].add(weights / weights.sum())

    def pair(k: Array) -> tuple[Array, Array]:
        x, weights = jax.tree.map(
            lambda *both: jnp.stack(both)[k], *(data.some(2, _SAMPLE) for data in held_out)
        )
        y, inside = _draws(mixture, held_out[0].region, bits(3, k), _SAMPLE)
        return in_cells(x.T, weights), in_cells(
            y.mT.reshape(-1, len(x)), (mixture.weights[:, None] * inside).ravel()
        )

    p, q = jax.lax.map(pair, jnp.arange(2))
    terms = (p - q).prod(0) / ((p + q).mean(0) / 2 + 1 / _SAMPLE)
    return jnp.maximum(terms.sum(), 0) + jnp.linalg.norm(terms)


def _scattered(data: _Data, size: int) -> Mixture:
    dim = data.region.dim
    factors = np.tile(np.eye(dim) * size ** (-1 / max(dim, 2)), (size, 1, 1))
    return Mixture(jnp.ones(size), data.some(4, size)[0].T, jnp.asarray(factors))


def _size(swarm: Swarm, dim: int, most: int, smoother: int = 1) -> int:
    count = (
        (len(swarm.alive) - _HELD_OUT)
        * swarm.shown.alive.shape[1]
        // (smoother * _PER_NUMBER * parameters_per_gaussian(dim))
    )
    return int(np.clip(count, 1, min(most, MOST_GAUSSIANS // (4 if dim == 1 else 1))))


@kernel(hot=True)
def _fitted(swarm: Swarm, region: Region, start: Mixture, steps: int) -> tuple[Mixture, Array]:
    """Where the `start` has no weight, a particle takes its place."""
    everything, (center, width) = tuple(range(region.dim)), swarm.frame
    data = _data(swarm, region, slice(_HELD_OUT, None), everything)
    start, scattered = (
        Mixture(start.weights, (start.centers - center) / width, start.factors / width[:, None]),
        _scattered(data, len(start.weights)),
    )
    start = jax.tree.map(lambda own, other: jnp.where(start.active, own.T, other.T).T, start, scattered)
    mixture = _fit(data, start, steps)
    halves = (_data(swarm, region, slice(k, _HELD_OUT, 2), everything) for k in range(2))
    distance = _distance(mixture, data.some(5, _CELLS)[0], tuple(halves))  # type: ignore[arg-type]
    return Mixture(
        mixture.weights, center + width * mixture.centers, mixture.factors * width[:, None]
    ), distance


def with_fit(state: Stationary, region: Region, start: Mixture | None, max_size: int) -> Stationary:
    """The Gaussians start from those of a partition, if it is small enough, and from particles for the rest."""
    assert isinstance(swarm := state.density, Swarm)
    size, dim = _size(swarm, region.dim, max_size), region.dim
    if start is None or len(start.weights) > size:
        start = Mixture(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None])
    start = Mixture(
        pad_rows(np.sign(start.weights), size, blank=True), *(pad_rows(x, size) for x in start[1:])
    )
    mixture, residual = _fitted(swarm, region, start, min(_STEPS, 12 + 4 * size))
    return state._replace(mixture=mixture, residual=float(residual), history=[float(residual)])


def refitted(state: Stationary, region: Region) -> Stationary:
    """The state's Gaussians, moved to its particles. They have no derivatives."""
    mixture, residual = held(_fitted, state.density, region, state.mixture, _REFIT_STEPS)
    return state._replace(mixture=mixture, residual=residual)


@kernel(hot=True, static_argnames="shown")
def fitted_marginal(swarm: Swarm, region: Region, x: Float[Array, "n k"], shown: tuple[int, ...]) -> Array:
    """A fit in a few coordinates is far closer than the marginal of a fit in them all."""
    data, (center, width) = (
        _data(swarm, region, slice(None), shown),
        (v[np.array(shown)] for v in swarm.frame),
    )
    mixture = _fit(
        data,
        _scattered(data, _size(swarm, len(shown), MOST_GAUSSIANS, _SMOOTHER)),
        _MARGINAL_STEPS // len(shown),
    )
    return evaluate(mixture, (x - center) / width) / width.prod()
