"""A weighted sum of Gaussians, and integrals of it over a box."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .. import _linalg as la
from .._batches import map_batched
from ..systems.map import inside
from .normal import quasi_normal, quasi_uniform
from .sizes import TILE

# Gauss-Legendre nodes per axis over ±7σ, in one and two dimensions, and Sobol points above that.
_NODES = {1: 256, 2: 40}
_REACH = 7.0
_SOBOL_POINTS = 4096
_QUADRATURE_POINTS = 2**17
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


def widening(dim: int) -> float:
    """Wider than φ to guard its tails, but less so in many dimensions, where volume grows fast."""
    return 1.5 ** min(1.0, math.sqrt(2 / dim))


def whiteners(factors: Float[Array, "d d ..."]) -> tuple[Array, Array]:
    """The inverse factors, and the logarithm of each Gaussian's peak."""
    log_peak = -jnp.log(la.diagonal(factors)).sum(0) - len(factors) * np.log(2 * np.pi) / 2
    return la.invert_lower(factors), log_peak


@jax.jit
def factors_of(covariances: Float[Array, "N d d"]) -> Float[Array, "N d d"]:
    return jnp.moveaxis(la.cholesky(jnp.moveaxis(covariances, 0, -1)), -1, 0)


def whitened(whiten: Float[Array, "d d N"], centers: Float[Array, "d N"], y: Float[Array, "d T"]) -> Array:
    """Every point in every Gaussian's own coordinates, of shape (d, N, T)."""
    if len(y) <= la.UNROLLED:
        return la.matvec(whiten[..., None], y[:, None] - centers[..., None])
    # One large product, about a nearby origin so that little cancels.
    origin = centers[:, :1]
    rows = jnp.swapaxes(whiten, 1, 2).reshape(-1, len(y))
    return (rows @ (y - origin)).reshape(len(y), -1, y.shape[1]) - la.matvec(whiten, centers - origin)[
        ..., None
    ]


@jax.jit
def evaluate(mixture: Mixture, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))

    def at(y: Array) -> Array:
        z = whitened(whiten, mixture.centers.T, y)
        return mixture.weights @ jnp.exp(log_peak[:, None] - la.total(z * z) / 2)

    return in_tiles(at, x, mixture.centers.size)


def in_tiles(function: Callable[[Array], Array], x: Array, numbers_per_point: int) -> Array:
    tiles = jnp.pad(x, ((0, -len(x) % TILE), (0, 0))).reshape(-1, TILE, x.shape[1]).mT
    return map_batched(function, tiles, numbers_per_point * TILE).ravel()[: len(x)]


@partial(jax.jit, static_argnums=3)
def marginal(
    mixture: Mixture, domain: Any, x: Float[Array, "n k"], shown: tuple[int, ...]
) -> Float[Array, " n"]:
    """The density of the `shown` coordinates, with the others integrated between the faces of the box."""
    k, order = len(shown), np.array([*shown, *(i for i in range(mixture.centers.shape[1]) if i not in shown)])
    rows, centers = mixture.factors[:, order], mixture.centers.T[order]
    factors = jnp.moveaxis(factors_of(rows @ rows.mT), 0, -1)
    whiten, log_peak = whiteners(factors[:k, :k])
    widths = jnp.linalg.norm(factors[k:, k:], axis=1)[..., None]

    def at(y: Array) -> Array:
        z = whitened(whiten, centers[:k], y)
        means = centers[k:, :, None] + la.matvec(factors[k:, :k, :, None], z)
        low, high = (ndtr((corner[order[k:], None, None] - means) / widths) for corner in domain)
        return mixture.weights @ (jnp.exp(log_peak[:, None] - la.total(z * z) / 2) * (high - low).prod(0))

    return in_tiles(at, x, mixture.centers.size)


def _box_nodes(center: Array, factor: Array, domain: Any, seed: Array) -> tuple[Array, Array]:
    """Nodes and weights for one Gaussian on the box. Each coordinate is limited given those before it,
    so the result is smooth in the Gaussian's parameters."""
    dim = len(center)
    if dim in _NODES:
        nodes, masses = np.polynomial.legendre.leggauss(_NODES[dim])
        index = np.indices((_NODES[dim],) * dim).reshape(dim, -1)
        unit, weights = jnp.asarray((nodes[index] + 1) / 2), jnp.asarray(masses[index].prod(0) / 2**dim)
    else:
        half = quasi_uniform(seed, jnp.zeros(_SOBOL_POINTS // 2, int), jnp.arange(_SOBOL_POINTS // 2), dim).T
        unit, weights = jnp.concatenate([half, 1 - half], 1), jnp.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)

    def limit(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (x, weights), (i, u, lower, upper) = carry, row
        low, high = (jnp.clip((edge - x[i]) / factor[i, i], -_REACH, _REACH) for edge in (lower, upper))
        if dim in _NODES:
            z = low + u * (high - low)
            weights = weights * (high - low) * jnp.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        else:
            z = ndtri(ndtr(low) + u * (ndtr(high) - ndtr(low)))
            weights = weights * (ndtr(high) - ndtr(low))
        return (x + factor[:, i, None] * z, weights), None

    start = jnp.broadcast_to(center[:, None], unit.shape)
    (x, weights), _ = jax.lax.scan(limit, (start, weights), (jnp.arange(dim), unit, *domain))
    # Nodes of weight zero may lie outside, where an observable need not be defined.
    return jnp.clip(x.T, *domain), weights


def integrals(mixture: Mixture, domain: Any, observable: Callable[[Array], Any]) -> Any:
    """∫ φ · observable over the box, for each Gaussian."""

    def one(arguments: tuple[Array, Array, Array]) -> Any:
        x, weights = _box_nodes(arguments[0], arguments[1], domain, arguments[2])
        return jax.tree.map(lambda values: jnp.tensordot(weights, values, 1), jax.vmap(observable)(x))

    size, dim = mixture.centers.shape
    return map_batched(one, (mixture.centers, mixture.factors, jnp.arange(size)), _SOBOL_POINTS * dim)


@jax.jit
def masses(mixture: Mixture, domain: Any) -> Float[Array, " N"]:
    """The mass of each φ inside the box."""
    return integrals(mixture, domain, lambda x: 1.0)


@jax.jit
def quadrature(mixture: Mixture, domain: Any) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """Points and volumes for integrals over the box of functions that are small wherever the mixture is."""
    size, dim = mixture.centers.shape
    # Equal weights and a wider reach, so that the tails are sampled too.
    wide = Mixture(jnp.full(size, 1 / size), mixture.centers, mixture.factors * widening(dim))
    turn = jnp.arange(size * max(_QUADRATURE_POINTS // size, 32))
    z = quasi_normal(0, turn % size, turn // size, dim)
    x = wide.centers[turn % size] + (wide.factors[turn % size] * z[:, None]).sum(-1)
    return x, inside(x, domain) / (len(x) * evaluate(wide, x))


@jax.jit
def negative_mass(mixture: Mixture, domain: Any) -> Float[Array, ""]:
    x, volumes = quadrature(mixture, domain)
    return volumes @ jnp.maximum(-evaluate(mixture, x), 0)


@partial(jax.jit, static_argnums=3)
def draw(mixture: Mixture, domain: Any, key: Array, size: int) -> Float[Array, "n d"]:
    """Independent points from the positive part of the mixture in the box, by rejection."""
    mixture, domain = jax.lax.stop_gradient((mixture, domain))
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
            lambda: evaluate(mixture, x) / evaluate(positive, x),
            lambda: jnp.ones(size),
        )
        accept = inside(x, domain) & (jax.random.uniform(keys[2], (size,)) < chance)
        return jnp.where(jnp.isnan(points) & accept[:, None], x, points), count + 1

    start = jnp.full((size, mixture.centers.shape[1]), jnp.nan), jnp.zeros((), int)
    return jax.lax.while_loop(
        lambda carry: jnp.isnan(carry[0]).any() & (carry[1] < _MOST_ATTEMPTS), attempt, start
    )[0]
