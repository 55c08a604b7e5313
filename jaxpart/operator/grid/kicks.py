"""Where one step lands from given points, as Gaussians that are products of one factor for each axis.

Correlated noise is a mixture of such. Its covariance is written as a diagonal matrix plus VVᵀ, where V has d − 1
columns, and Gauss-Hermite quadrature sums over shifts of the image along those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import linalg as la
from ..._numerics.grids import product_grid
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.structure import over_points
from .axes import exit_chances, interval_chances, unfolding

LEAST_SIGMA = 1e-14
"""No noise is taken as this σ, which lies between rounding and the gap from a node to the edge of its cell."""

# An image further away than this many domains has left, like one that is not defined.
_FAR = 1e4
# A variance that vanishes can come out this far below zero.
_ROUNDING = 1e-15
# An eigenvalue of the correlations that vanishes can come out this far below zero.
_INDEFINITE = 1e-12
# A double root of their characteristic polynomial is found only to within this.
_DOUBLE_ROOT = 1e-7
# The diagonal matrix is this share of the largest that would do, so that V has a derivative even with no correlation.
_OWN_SHARE = 0.95


class Kicks(NamedTuple):
    means: Float[Array, "shifts ... d"]
    sigmas: Float[Array, "... d"]
    weights: Float[Array, " shifts"]
    defined: Array
    """Whether the map is."""
    valid: Array
    """Whether the noise is a covariance and the map is not NaN everywhere. Traced values could not be refused."""


def _least_eigenvalue(correlations: Float[Array, "... d d"]) -> Array:
    """Up to three dimensions it comes from the roots of the characteristic polynomial."""
    if correlations.shape[-1] > 3:
        return jnp.linalg.eigvalsh(correlations)[..., 0]
    if correlations.shape[-1] == 2:
        return 1 - jnp.abs(correlations[..., 0, 1])
    pairs = correlations[..., (0, 0, 1), (1, 2, 2)]
    size = jnp.sqrt((pairs**2).mean(-1) + _ROUNDING**2)
    angle = jnp.arccos(jnp.clip(pairs.prod(-1) / size**3, -1, 1))
    return 1 + 2 * size * jnp.cos((angle + 2 * np.pi) / 3)


def _decomposed(correlations: Float[Array, "... d d"]) -> tuple[Array, Float[Array, "d d-1 ..."]]:
    """The diagonal and V. Any diagonal below the least eigenvalue gives the same noise, so it needs no derivative."""
    dim = correlations.shape[-1]
    least = _least_eigenvalue(jax.lax.stop_gradient(correlations))
    own = _OWN_SHARE * jnp.maximum(least - _DOUBLE_ROOT, 0)[..., None] * (np.arange(dim) < dim - 1)
    rest = correlations + (_INDEFINITE - own[..., None]) * np.eye(dim)
    root = la.cholesky(jnp.moveaxis(rest, (-2, -1), (0, 1)))
    return own.at[..., -1].set(root[-1, -1] ** 2), root[:, :-1]


def kicks_from(problem: Problem, points: Float[Array, "... d"], shifts: int, alone: bool = False) -> Kicks:
    """`alone` is as in `over_points`."""
    flat = points.reshape(-1, problem.dim)
    images = over_points(problem.image, flat, alone).reshape(points.shape)
    covariances = over_points(problem.covariance, flat, alone).reshape(*points.shape, problem.dim)
    has_values = ~jnp.isnan(images).any(-1).all()
    defined = (jnp.abs(images) < _FAR).all(-1)
    images = jnp.where(defined[..., None], images, 0.5)
    variances = jnp.einsum("...ii->...i", covariances)
    sigmas = jnp.sqrt(jnp.maximum(variances, LEAST_SIGMA**2))
    valid = ((variances >= -_ROUNDING) & (variances < jnp.inf)).all(-1) | ~defined
    valid &= has_values
    if problem.noise.diagonal:
        return Kicks(images[None], sigmas, jnp.ones(1), defined, valid)
    products = sigmas[..., None] * sigmas[..., None, :]
    correlations = jnp.where(np.eye(problem.dim, dtype=bool), 1.0, covariances / products)
    own, shared = _decomposed(correlations)
    valid &= jnp.isfinite(own).all(-1) | ~defined
    nodes, weights = np.polynomial.hermite_e.hermegauss(shifts)
    nodes = product_grid([nodes] * (problem.dim - 1))
    weights = product_grid([weights / weights.sum()] * (problem.dim - 1)).prod(1)
    means = images + sigmas * jnp.einsum("sk,ik...->s...i", nodes, shared)
    own_sigmas = jnp.sqrt(jnp.maximum(sigmas**2 * own, LEAST_SIGMA**2))
    return Kicks(means, own_sigmas, jnp.asarray(weights), defined, valid)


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
