"""New Gaussians, by splitting old ones and from their images."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import linalg as la
from ..._numerics.compiling import kernel
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import SPLIT_OFFSET
from ...operator.pieces.sample import Sample
from ...operator.pieces.terms import Operator, Terms, over_tiles, sum_over_tiles
from ...systems.system import region_of, unit_box
from .moment_matching import per_density

# Where Lρ exceeds ρ by this factor, the basis is missing.
_MISSING = 3.0


@kernel
def halves(mixture: Mixture, operator: Operator) -> tuple[Mixture, Mixture]:
    """Each Gaussian split along its longest axis, where length in which the map is linear counts less."""
    capacity, dim = mixture.centers.shape
    bent = operator.structure.directions[: operator.structure.rank]
    metric = jnp.concatenate([jnp.diag(2 / (dim * unit_box(operator.system)[1])), bent * (dim > 2)])
    seen = jnp.einsum("ij,njk->ikn", metric, mixture.factors)
    power = la.matmul(la.transpose(seen), seen)
    power = jax.lax.fori_loop(0, 6, lambda _, p: la.matmul(p, p) / (p**2).sum((0, 1)), power)
    axis = power.T[jnp.arange(capacity), jnp.argmax(la.diagonal(power), 0)].T
    axis = SPLIT_OFFSET * axis / jnp.linalg.norm(axis, axis=0)
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    shift = la.matvec(factors, axis).T
    narrower = jnp.moveaxis(
        la.matmul(factors, la.cholesky(la.identity_like(power) - axis[:, None] * axis)), -1, 0
    )
    left = Mixture(mixture.weights / 2, mixture.centers - shift, narrower)
    return left, left._replace(centers=mixture.centers + shift)


@kernel
def enlarge(
    mixture: Mixture, operator: Operator, terms: Terms, sample: Sample, count: Array | int
) -> Mixture:
    """Add `count` Gaussians in free places of the padding, where the residual is largest.

    A Gaussian whose image lands where the basis is missing gets that image as a new Gaussian. This is how
    the escape tail and the gaps of a repeller are filled. Otherwise it is split.
    """
    capacity, system = len(mixture.weights), operator.system
    image = sample.image / sample.survival
    missing = jnp.where(image > _MISSING * sample.density, sample.volume, 0.0)
    errors = (sample.fit_weights * (image - sample.density)) ** 2

    def shares(near: Terms, y: Array, *values: Array) -> Array:
        images = near.image(y)
        return jnp.stack([near.own(y) @ values[0], images @ values[1], images @ values[2]])

    under = per_density(jnp.where(missing > 0, 0, errors), sample)
    beyond = jnp.where(missing > 0, errors / sample.image, 0)
    parts = over_tiles(shares, terms, sample.tiles, under, beyond, missing)
    under, beyond, lost = mixture.weights * sum_over_tiles(parts, sample.tiles, capacity)

    jacobians = jnp.moveaxis(jax.vmap(system.jacobian)(mixture.centers) @ mixture.factors, 0, -1)
    noises = jax.vmap(operator.noise, 0, -1)(region_of(system).clamp(mixture.centers))
    factors = jnp.moveaxis(la.cholesky(la.matmul(jacobians, la.transpose(jacobians)) + noises), -1, 0)
    child = Mixture(lost / sample.survival, jax.vmap(system)(mixture.centers), factors)
    spawn = (
        (beyond > under)
        & (lost > 0.1 * mixture.weights)
        & jnp.isfinite(factors.sum((1, 2)) + child.centers.sum(1))
    )
    rank = jnp.argsort(jnp.argsort(jnp.where(mixture.active, -jnp.nan_to_num(under + beyond), 1.0)))
    chosen = (rank < count) & mixture.active
    places = jnp.where(chosen, mixture.active.sum() + rank, capacity)

    def place(whole: Array, left: Array, right: Array, child: Array) -> Array:
        halved = jnp.where(chosen & ~spawn, left.T, whole.T).T
        return halved.at[places].set(jnp.where(spawn, child.T, right.T).T, mode="drop")

    return jax.tree.map(place, mixture, *halves(mixture, operator), child)
