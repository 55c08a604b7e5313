"""Integrals of a sum of Gaussians over a region."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.batches import map_batched
from .._numerics.compiling import kernel
from .._numerics.random import bits
from .mixture import Mixture, evaluate, factors_of, in_tiles, whitened, whiteners, widening
from .normal import quasi_normal, quasi_uniform
from .wrapping import Wrapping

# Gauss-Legendre nodes per axis over ±7σ, in one and two dimensions, and Sobol points above that.
_NODES = {1: 256, 2: 40}
_REACH = 7.0
SOBOL_POINTS = 4096
# For an observable, which may have a kink or a pole: points of a Fibonacci lattice, and its step.
_FINE_POINTS, _FINE_STEP = 10_946, 6765
# The scale of the logistic density from which they are drawn, in σ.
_LOGISTIC = 0.7
_QUADRATURE_POINTS = 2**17


@kernel(hot=True, static_argnums=3)
def marginal(
    mixture: Mixture, wrapping: Wrapping, x: Float[Array, "n k"], shown: tuple[int, ...]
) -> Float[Array, " n"]:
    """The density of the `shown` coordinates, with the others integrated between the faces of each box."""
    k, order = len(shown), np.array([*shown, *(i for i in range(mixture.centers.shape[1]) if i not in shown)])
    rows, centers = mixture.factors[:, order], wrapping.wrap(mixture.centers).T[order]
    factors = jnp.moveaxis(factors_of(rows @ rows.mT), 0, -1)
    whiten, log_peak = whiteners(factors[:k, :k])
    widths = jnp.linalg.norm(factors[k:, k:], axis=1)[..., None]

    def at(domain: Array, y: Array) -> Array:
        z = whitened(whiten, centers[:k], y)
        means = centers[k:, :, None] + la.matvec(factors[k:, :k, :, None], z)
        low, high = (ndtr((corner[order[k:], None, None] - means) / widths) for corner in domain)
        return mixture.weights @ (jnp.exp(log_peak[:, None] - la.total(z * z) / 2) * (high - low).prod(0))

    def add(values: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        box, shift, live = part
        y, (lower, upper) = x - shift[order[:k]], box[:, order[:k]]
        # Boxes that touch share no point, but the far face of the region is part of it.
        last = upper + shift[order[:k]] >= wrapping.region.upper[order[:k]] - 1e-12 * (upper - lower)
        within = live & ((y >= lower) & ((y < upper) | last)).all(1)
        more = jax.lax.cond(
            within.any(),
            lambda: in_tiles(partial(at, box), y, mixture.centers.size),
            lambda: jnp.zeros(len(x)),
        )
        return values + jnp.where(within, more, 0.0), None

    return jax.lax.scan(add, jnp.zeros(len(x)), wrapping.boxes(~np.isin(np.arange(len(order)), shown)))[0]


def _box_nodes(center: Array, factor: Array, domain: Any, seed: Array) -> tuple[Array, Array]:
    """Nodes and weights for one Gaussian on the box. Each coordinate is limited given those before it,
    so the result is smooth in the Gaussian's parameters."""
    dim = len(center)
    if dim in _NODES:
        nodes, masses = np.polynomial.legendre.leggauss(_NODES[dim])
        index = np.indices((_NODES[dim],) * dim).reshape(dim, -1)
        unit, weights = jnp.asarray((nodes[index] + 1) / 2), jnp.asarray(masses[index].prod(0) / 2**dim)
    else:
        half = quasi_uniform(seed, jnp.zeros(SOBOL_POINTS // 2, int), jnp.arange(SOBOL_POINTS // 2), dim).T
        unit, weights = jnp.concatenate([half, 1 - half], 1), jnp.full(SOBOL_POINTS, 1 / SOBOL_POINTS)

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


def _fine_nodes(center: Array, factor: Array, domain: Any, seed: Array) -> tuple[Array, Array]:
    """The same from a lattice rule, in one or two dimensions. It is as exact for a smooth observable, and as
    no two of its points share a coordinate, far better for one like ln|x|."""
    dim, index = len(center), np.arange(_FINE_POINTS)
    shifts = (bits(seed, np.arange(dim)) >> 11).astype(float) / 2.0**53
    unit = (
        np.stack([index, index * _FINE_STEP % _FINE_POINTS])[:dim] + 0.1 + 0.8 * shifts[:, None]
    ) / _FINE_POINTS
    x, weights = jnp.broadcast_to(center[:, None], unit.shape), 1 / _FINE_POINTS
    for i, u in enumerate(unit):
        low, high = (
            jax.nn.sigmoid(jnp.clip((edge[i] - x[i]) / factor[i, i], -_REACH, _REACH) / _LOGISTIC)
            for edge in domain
        )
        # Sidi's substitution makes the integrand periodic where a face cuts it.
        share = low + (high - low) * (u - jnp.sin(2 * np.pi * u) / (2 * np.pi))
        z, slope = _LOGISTIC * jnp.log(share / (1 - share)), _LOGISTIC / (share * (1 - share))
        weights = (
            weights
            * (high - low)
            * (1 - jnp.cos(2 * np.pi * u))
            * slope
            * jnp.exp(-z * z / 2)
            / np.sqrt(2 * np.pi)
        )
        x = x + factor[:, i, None] * z
    # An observable may have a pole on a face, so no node is put exactly there.
    inset = 1e-14 * (domain[1] - domain[0] + abs(domain[0]) + abs(domain[1]))
    return jnp.clip(x.T, domain[0] + inset, domain[1] - inset), weights


def integrals(
    mixture: Mixture, wrapping: Wrapping, observable: Callable[[Array], Any], smooth: bool = True
) -> Any:
    """∫ φ · observable over the region, for each Gaussian. A `smooth` observable needs fewer points."""
    rule = _box_nodes if smooth or mixture.centers.shape[1] > 2 else _fine_nodes

    def over(box: Any, shift: Any, gaussian: tuple[Array, Array, Array]) -> Any:
        x, weights = rule(gaussian[0], gaussian[1], box, gaussian[2])
        return jax.tree.map(lambda values: jnp.tensordot(weights, values, 1), jax.vmap(observable)(x + shift))

    (size, dim), region = mixture.centers.shape, wrapping.region
    gaussians = wrapping.wrap(mixture.centers), mixture.factors, jnp.arange(size)
    if wrapping.box_count == 1:
        return map_batched(partial(over, (region.lower, region.upper), 0.0), gaussians, SOBOL_POINTS * dim)
    boxes = wrapping.boxes()

    def over_all(gaussian: tuple[Array, Array, Array]) -> Any:
        center, reach = gaussian[0], _REACH * jnp.linalg.norm(gaussian[1], axis=1)
        shapes = jax.eval_shape(over, boxes[0][0], 0.0, gaussian)

        def add(sums: Any, part: tuple[Array, Array, Array]) -> tuple[Any, None]:
            box, shift, live = part
            met = live & ((center + reach > box[0]) & (center - reach < box[1])).all()
            more = jax.checkpoint(
                lambda: jax.tree.map(jnp.add, sums, over((box[0], box[1]), shift, gaussian))
            )
            return jax.lax.cond(met, more, lambda: sums), None

        return jax.lax.scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), boxes)[0]

    return jax.lax.map(jax.checkpoint(over_all), gaussians)


@kernel
def masses(mixture: Mixture, wrapping: Wrapping) -> Float[Array, " N"]:
    """The mass of each φ inside the region."""
    return integrals(mixture, wrapping, lambda x: 1.0)


@kernel(hot=True)
def quadrature(mixture: Mixture, wrapping: Wrapping) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """Points and volumes for integrals over the region of functions that are small wherever the mixture is."""
    size, dim = mixture.centers.shape
    # Equal weights and a wider reach, so that the tails are sampled too.
    wide = Mixture(jnp.full(size, 1 / size), mixture.centers, mixture.factors * widening(dim))
    turn = jnp.arange(size * max(_QUADRATURE_POINTS // size, 32))
    z = quasi_normal(0, turn % size, turn // size, dim)
    x = wide.centers[turn % size] + (wide.factors[turn % size] * z[:, None]).sum(-1)
    return wrapping.wrap(x), wrapping.counts(x) / (len(x) * evaluate(wide, x, wrapping))


@kernel(hot=True)
def negative_mass(mixture: Mixture, wrapping: Wrapping) -> Float[Array, ""]:
    x, volumes = quadrature(mixture, wrapping)
    return volumes @ jnp.maximum(-evaluate(mixture, x, wrapping), 0)


@kernel
def normalised(mixture: Mixture, wrapping: Wrapping) -> Mixture:
    """With mass 1 in the region."""
    return mixture._replace(
        weights=mixture.weights / (integrals(mixture, wrapping, lambda x: 1.0) @ mixture.weights)
    )
