"""The last step of an escape path, which crosses a face or lands in a hole.

Paths are steered by a smooth estimate of its chance. A weighted draw of the step then makes that exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float

from ..._numerics.grids import product_grid
from ...systems.region import Region

# The inverse of the normal CDF ends here. Further out, a draw lies on the near end of its interval.
_LEAST_LOG = -690.0


class Step(NamedTuple):
    image: Float[Array, " d"]
    root: Float[Array, "d d"]
    """The lower factor of the kick's covariance."""


def _log_between(low: Array, high: Array) -> Array:
    near, far = jnp.minimum(high, -low), jnp.minimum(low, -high)
    return log_ndtr(near) + jnp.log(1e-300 - jnp.expm1(log_ndtr(far) - log_ndtr(near)))


def _draw_between(low: Array, high: Array, u: Array) -> Array:
    near, far = jnp.minimum(high, -low), jnp.minimum(low, -high)
    level = jnp.logaddexp(log_ndtr(far), jnp.log(u) + _log_between(low, high))
    z = jnp.where(level > _LEAST_LOG, ndtri(jnp.exp(jnp.clip(level, _LEAST_LOG, -1e-16))), near)
    return jnp.where(high < -low, z, -z)


def _faces(region: Region, step: Step) -> tuple[np.ndarray, Float[Array, " faces"]]:
    """Each face's outward normal, and how many σ the image lies within it."""
    straight = np.flatnonzero(~np.array(region.periodic))
    gaps = jnp.stack([step.image - region.lower, region.upper - step.image]) / jnp.sqrt((step.root**2).sum(1))
    return np.concatenate([-np.eye(region.dim)[straight], np.eye(region.dim)[straight]]), gaps[
        :, straight
    ].ravel()


def _holes(region: Region, step: Step) -> Float[Array, "copies 2 d"]:
    """The holes as seen from the image: along each circle, the nearest copy on either side."""
    middles, halves = region.holes.mean(1), (region.holes[:, 1] - region.holes[:, 0]) / 2
    halves = jnp.where(np.array(region.periodic), jnp.minimum(halves, region.widths / 2), halves)
    turns = product_grid([np.arange(1 + flag) for flag in region.periodic]) * region.widths
    gaps = region.wrap(middles - step.image + region.lower) - region.lower - turns[:, None]
    return jnp.stack([gaps - halves, gaps + halves], 2).reshape(-1, 2, region.dim)


def _into(box: Float[Array, "2 d"], root: Array, uniforms: Array | None) -> tuple[Array, Array]:
    """A kick into the box, one coordinate after another, and the logarithm of its weight.

    With no `uniforms`, each coordinate is the likeliest.
    """
    kick, weight = jnp.zeros(len(root)), jnp.zeros(())
    for j in range(len(root)):
        low, high = (box[:, j] - kick[j]) / root[j, j]
        z = jnp.clip(0.0, low, high) if uniforms is None else _draw_between(low, high, uniforms[j])
        kick, weight = kick + z * root[:, j], weight + _log_between(low, high)
    return kick, weight


def _log_chances(region: Region, step: Step) -> Float[Array, " ways"]:
    chances = log_ndtr(-_faces(region, step)[1])
    if region.has_holes:
        chances = jnp.append(
            chances, jax.vmap(lambda box: _into(box, step.root, None)[1])(_holes(region, step))
        )
    return chances


def log_exit(region: Region, step: Step) -> Array:
    """About the logarithm of the chance of leaving. Where the map is undefined that is certain."""
    defined = jnp.isfinite(step.image).all()
    chances = _log_chances(region, step._replace(image=jnp.where(defined, step.image, region.lower)))
    return jnp.where(defined, jax.nn.logsumexp(chances), 0.0)


def gaps_to_holes(
    region: Region, x: Float[Array, "... d"], sigmas: Float[Array, "... d"]
) -> Float[Array, "..."]:
    """How many σ each point lies outside the nearest hole."""
    offsets = jnp.abs(region.shortest(x[..., None, :] - region.holes.mean(1)))
    return ((offsets - (region.holes[:, 1] - region.holes[:, 0]) / 2) / sigmas[..., None, :]).max(-1).min(-1)


def rough_log_exits(region: Region, steps: Step) -> Array:
    """A cheaper estimate still, for many points, whose coordinates come first."""
    images, sigmas = steps.image, jnp.sqrt((steps.root**2).sum(1))
    gaps = [
        jnp.minimum(images[j] - region.lower[j], region.upper[j] - images[j]) * (1 / sigmas[j])
        for j in np.flatnonzero(~np.array(region.periodic))
    ]
    if region.has_holes:
        gaps.append(gaps_to_holes(region, images.T, sigmas.T).T)
    gap = functools.reduce(jnp.minimum, gaps)
    return jnp.where(gap > 0, -(gap**2) / 2, 0.0)


def draw_exit(region: Region, step: Step, key: Array) -> tuple[Array, Array, Array]:
    """Where the step ends, the logarithm of its weight, and a number with the derivative of its log chance."""
    defined, keys = jnp.isfinite(step.image).all(), jax.random.split(key, 3)
    step = step._replace(image=jnp.where(defined, step.image, region.lower))
    (normals, gaps), guesses = _faces(region, step), jax.lax.stop_gradient(_log_chances(region, step))
    uniforms = jax.random.uniform(keys[0], (region.dim,), minval=1e-12)
    # A free kick is moved along each face's normal, as the covariance asks, until it lies beyond that face.
    rows = normals @ step.root
    rows, free = (
        rows / jnp.linalg.norm(rows, axis=1, keepdims=True),
        jax.random.normal(keys[1], (region.dim,)),
    )
    beyond = jax.lax.stop_gradient(_draw_between(gaps, gaps + 1e3 + jnp.abs(gaps), uniforms[0]) + 1e-9)
    kicks, chances = (free + rows * (beyond - rows @ free)[:, None]) @ step.root.T, log_ndtr(-gaps)
    if region.has_holes:
        boxes = _holes(region, step)
        more = jax.vmap(_into, (0, None, None))(boxes, step.root, uniforms)
        kicks, chances = jnp.concatenate([kicks, more[0]]), jnp.append(chances, more[1])
    way = jax.random.categorical(keys[2], guesses)
    kick, end = kicks[way], step.image + kicks[way]
    ways = ((end < region.lower) | (end > region.upper))[~np.array(region.periodic)].sum()
    if region.has_holes:
        ways += ((kick >= boxes[:, 0]) & (kick <= boxes[:, 1])).all(1).sum()
    weight = chances[way] - guesses[way] - jnp.log(jnp.maximum(ways, 1))
    return jnp.where(defined, region.wrap(end), jnp.nan), weight * defined, chances[way] * defined
