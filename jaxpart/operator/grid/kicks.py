"""Where one step lands from given points, as Gaussians that are products of one factor for each axis.

Correlated noise in the plane is a mixture of such. Its covariance is written as a diagonal matrix plus vvᵀ, and
Gauss-Hermite quadrature sums over shifts of the image along v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.problem import Problem
from ...systems.region import Region
from .axes import exit_chances, interval_chances, unfolding

# No noise is taken as this σ, which lies between rounding and the gap from a node to the edge of its cell.
_LEAST_SIGMA = 1e-14
# An image further away than this many domains has left, like one that is not defined.
_FAR = 1e4
# A variance that vanishes can come out this far below zero.
_ROUNDING = 1e-15
# v holds at least this share of the first variance, so that a correlation of zero has a derivative.
_LEAST_SHARED = 0.05


class Kicks(NamedTuple):
    means: Float[Array, "shifts ... d"]
    sigmas: Float[Array, "... d"]
    weights: Float[Array, " shifts"]
    defined: Array
    """Whether the map is."""
    valid: Array
    """Whether the noise is a covariance and the map is not NaN everywhere. Traced values could not be refused."""


def kicks_from(problem: Problem, points: Float[Array, "... d"], shifts: int) -> Kicks:
    flat = points.reshape(-1, problem.dim)
    images = jax.vmap(problem.image)(flat).reshape(points.shape)
    covariances = jax.vmap(problem.covariance)(flat).reshape(*points.shape, problem.dim)
    has_values = ~jnp.isnan(images).any(-1).all()
    defined = (jnp.abs(images) < _FAR).all(-1)
    images = jnp.where(defined[..., None], images, 0.5)
    variances = jnp.einsum("...ii->...i", covariances)
    sigmas = jnp.sqrt(jnp.maximum(variances, _LEAST_SIGMA**2))
    valid = ((variances >= -_ROUNDING) & (variances < jnp.inf)).all(-1) | ~defined
    valid &= has_values
    if problem.noise.diagonal:
        return Kicks(images[None], sigmas, jnp.ones(1), defined, valid)
    correlation = covariances[..., 0, 1] / (sigmas[..., 0] * sigmas[..., 1])
    valid &= (jnp.abs(correlation) <= 1 + _ROUNDING**0.5) | ~defined
    # v in units of each σ. Any first entry from |correlation| to 1 gives the same noise, so it needs no derivative.
    first = jax.lax.stop_gradient(jnp.sqrt(jnp.clip(jnp.abs(correlation), _LEAST_SHARED, 1)))
    shared = jnp.stack([first, correlation / first], -1)
    own = jnp.sqrt(jnp.maximum(sigmas**2 * (1 - shared**2), _LEAST_SIGMA**2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(shifts)
    means = images + jnp.tensordot(nodes, sigmas * shared, 0)
    return Kicks(means, own, jnp.asarray(weights / weights.sum()), defined, valid)


def _into_holes(region: Region, means: Array, sigmas: Array, turns: int) -> Float[Array, "... 1+holes"]:
    """The chance to land in the box but in no hole, and then in each hole. Of two holes the first counts."""
    edges = region.cells()[0]
    middles = jnp.stack(jnp.meshgrid(*((edges[1:] + edges[:-1]) / 2).T, indexing="ij"), -1)
    inside = region.nudged.in_each_hole(middles)
    labels = jnp.where(inside.any(-1), 1 + inside.argmax(-1), 0)
    operands: list = [1.0 * (labels[..., None] == np.arange(1 + len(region.holes))), [*range(region.dim + 1)]]
    for axis in range(region.dim):
        copies = unfolding(region, axis)
        chances = interval_chances(copies, edges[:, axis], means[..., axis], sigmas[..., axis], turns)
        operands += [chances, [..., axis]]
    return jnp.einsum(*operands, [..., region.dim])


def fates(region: Region, kicks: Kicks, turns: int) -> tuple[Array, Float[Array, "... exits"]]:
    """The chance to stay, and to leave by each exit. None is found by subtracting, so each keeps its digits."""
    stays = jnp.ones(kicks.means.shape[:-1])
    exits = []
    for axis in range(region.dim):
        below, within, above = exit_chances(
            unfolding(region, axis), kicks.means[..., axis], kicks.sigmas[..., axis]
        )
        exits += [stays * below, stays * above]
        stays = stays * within
    if region.has_holes:
        stays, *holes = jnp.moveaxis(_into_holes(region, kicks.means, kicks.sigmas, turns), -1, 0)
        exits += holes
    leaks = jnp.tensordot(kicks.weights, jnp.stack(exits, -1), 1)
    by_the_first = 1.0 * (np.arange(len(exits)) == 0)
    return (
        jnp.where(kicks.defined, jnp.tensordot(kicks.weights, stays, 1), 0.0),
        jnp.where(kicks.defined[..., None], leaks, by_the_first),
    )
