"""A weighted sum of Gaussians: its values, and samples from it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.batches import map_batched
from .._numerics.compiling import kernel
from .wrapping import Wrapping

TILE = 128
"""Points are evaluated this many at a time."""

# Only a broken mixture rejects a point this often; that point is then NaN.
_MOST_ATTEMPTS = 100_000


class Mixture(NamedTuple):
    """Σ h φ, with each φ of mass 1 and covariance factor · factorᵀ. A weight of zero marks padding."""

    weights: Float[Array, " N"]
    centers: Float[Array, "N d"]
    factors: Float[Array, "N d d"]

    @property
    def active(self) -> Array:
        return self.weights != 0


def parameters_per_gaussian(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def widening(dim: int) -> float:
    """Wider than φ to guard its tails, but less so in many dimensions, where volume grows fast."""
    return 1.5 ** min(1.0, math.sqrt(2 / dim))


def whiteners(factors: Float[Array, "d d ..."]) -> tuple[Array, Array]:
    """The inverse factors, and the logarithm of each Gaussian's peak."""
    log_peak = -jnp.log(la.diagonal(factors)).sum(0) - len(factors) * np.log(2 * np.pi) / 2
    return la.invert_lower(factors), log_peak


@kernel(hot=True)
def factors_of(covariances: Float[Array, "N d d"]) -> Float[Array, "N d d"]:
    return jnp.moveaxis(la.cholesky(jnp.moveaxis(covariances, 0, -1)), -1, 0)


def whitened(
    whiten: Float[Array, "d d N"],
    centers: Float[Array, "d N"],
    y: Float[Array, "d T"],
    wrapping: Wrapping | None = None,
) -> Array:
    """Every point in every Gaussian's own coordinates, of shape (d, N, T)."""
    if wrapping and wrapping.wraps:
        return la.matvec(whiten[..., None], wrapping.nearest(y[:, None] - centers[..., None]))
    if len(y) <= la.UNROLLED:
        return la.matvec(whiten[..., None], y[:, None] - centers[..., None])
    # One large product, about a nearby origin so that little cancels.
    origin = centers[:, :1]
    rows = jnp.swapaxes(whiten, 1, 2).reshape(-1, len(y))
    return (rows @ (y - origin)).reshape(len(y), -1, y.shape[1]) - la.matvec(whiten, centers - origin)[
        ..., None
    ]


@kernel(hot=True)
def evaluate(
    mixture: Mixture, x: Float[Array, "n d"], wrapping: Wrapping | None = None
) -> Float[Array, " n"]:
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))

    def at(y: Array) -> Array:
        z = whitened(whiten, mixture.centers.T, y, wrapping)
        return mixture.weights @ jnp.exp(log_peak[:, None] - la.total(z * z) / 2)

    return in_tiles(partial(wrapping.total, at) if wrapping else at, x, mixture.centers.size)


def in_tiles(function: Callable[[Array], Array], x: Array, numbers_per_point: int) -> Array:
    tiles = jnp.pad(x, ((0, -len(x) % TILE), (0, 0))).reshape(-1, TILE, x.shape[1]).mT
    return map_batched(function, tiles, numbers_per_point * TILE).ravel()[: len(x)]


@kernel(hot=True, static_argnums=3)
def draw(mixture: Mixture, wrapping: Wrapping, key: Array, size: int) -> Float[Array, "n d"]:
    """Independent points from the positive part of the mixture in the region, by rejection."""
    mixture, wrapping = jax.lax.stop_gradient((mixture, wrapping))
    positive = mixture._replace(weights=jnp.maximum(mixture.weights, 0))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, count = carry
        keys = jax.random.split(jax.random.fold_in(key, count), 3)
        source = jax.random.choice(
            keys[0], len(positive.weights), (size,), p=positive.weights / positive.weights.sum()
        )
        x = mixture.centers[source] + (
            mixture.factors[source] * jax.random.normal(keys[1], points.shape)[:, None]
        ).sum(-1)
        chance = jax.lax.cond(
            (mixture.weights < 0).any(),
            lambda: evaluate(mixture, x, wrapping) / evaluate(positive, x, wrapping),
            lambda: jnp.ones(size),
        )
        accept = wrapping.counts(x) & (jax.random.uniform(keys[2], (size,)) < chance)
        return jnp.where(jnp.isnan(points) & accept[:, None], wrapping.wrap(x), points), count + 1

    start = jnp.full((size, mixture.centers.shape[1]), jnp.nan), jnp.zeros((), int)
    return jax.lax.while_loop(
        lambda carry: jnp.isnan(carry[0]).any() & (carry[1] < _MOST_ATTEMPTS), attempt, start
    )[0]


def in_units(mixture: Mixture, domain: Any) -> Mixture:
    """In coordinates in which the domain is the unit box."""
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, (mixture.centers - domain[0]) / widths, mixture.factors / widths[:, None])


def from_units(mixture: Mixture, domain: Any) -> Mixture:
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, domain[0] + mixture.centers * widths, mixture.factors * widths[:, None])
