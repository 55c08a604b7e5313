"""Ways to change the basis other than Gauss-Newton: the start, moment matching, and splitting."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from ..partition.optimal import Partition
from ..systems.map import unit_box
from .image import polynomials
from .mixture import Mixture
from .points import Sample
from .residual import Operator, Terms, over_tiles, sum_over_tiles

# The halves of a split Gaussian sit this many σ to either side, and their sum keeps its covariance.
_SPLIT_OFFSET = 0.55
# One step of moment matching leaves a Gaussian at least this share of its weight.
_LEAST_KEPT = 0.2
# Where Lρ exceeds ρ by this factor, the basis is missing.
_MISSING = 3.0


def starting_covariances(partition: Partition, noises: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The partition's covariances, brought to within a small factor of the noise.

    Near a tangency Q can be tens of σ long, far beyond where the map is linear. A stable orbit's Q is
    kept, since it is the exact density in the limit of weak noise.
    """
    covariances = np.asarray(partition.covariances)
    variances = np.einsum("nii->ni", covariances)
    cap = 1.5 * (noises + np.diag(np.median(variances, 0)))
    stable = (np.asarray(partition.expanding_dims) == 0) & (
        (variances < (half / 4) ** 2).all(1) | (partition.structure.rank == 0)
    )
    unit = np.sqrt(np.einsum("nii->ni", cap))[..., None]
    area = unit * unit.mT
    capped = covariances / area @ np.linalg.solve((covariances + cap) / area, cap / area) * area
    return np.where(stable[:, None, None], covariances, (capped + capped.mT) / 2 + noises / 4)


def resized(mixture: Mixture, capacity: int) -> Mixture:
    """Padded with copies of weight zero."""
    size = len(mixture.weights)
    index = np.arange(capacity) % size
    weights, centers, factors = (field[index] for field in mixture)
    return Mixture(weights * (np.arange(capacity) < size), centers, factors)


def move(mixture: Mixture, step: Float[Array, "F N"]) -> Mixture:
    """Take a step in log weight, centre and factor, each in the Gaussian's own units; at most one unit."""
    dim = mixture.centers.shape[1]
    step = step / jnp.sqrt(jnp.maximum(1.0, (step**2).sum(0)))
    rows, columns = np.tril_indices(dim)
    entries = jnp.where((rows == columns)[:, None], jnp.exp(step[1 + dim :]), step[1 + dim :])
    change = jnp.zeros((dim, dim, step.shape[1])).at[rows, columns].set(entries)
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    return Mixture(
        mixture.weights * jnp.exp(step[0]),
        mixture.centers + la.matvec(factors, step[1 : 1 + dim]).T,
        jnp.moveaxis(la.matmul(factors, change), -1, 0),
    )


def _per_density(values: Array, sample: Sample) -> Array:
    """Dividing by ρ turns each φ into that Gaussian's share of a point."""
    return jnp.where(sample.density > 1e-250, values / sample.density, 0.0)


@jax.jit
def match_moments(mixture: Mixture, terms: Terms, sample: Sample) -> Mixture:
    """Give each Gaussian the moments of its share of Lρ: one step of the power method.

    It follows the natural gradient of the residual, needs no linear solve, and cannot settle on a
    subleading eigenfunction, so it brings the partition to where Gauss-Newton is safe.
    """
    dim = mixture.centers.shape[1]
    excess = _per_density(sample.volume * (sample.image / sample.survival - sample.density), sample)

    def moments(near: Terms, y: Array, excess: Array) -> Array:
        z, weights = near.local(y), near.own(y) * excess
        return polynomials(weights.sum(-1), (weights * z).sum(-1), jnp.einsum("int,jnt->ijn", weights * z, z))

    change = sum_over_tiles(
        over_tiles(moments, terms, sample.tiles, excess), sample.tiles, len(mixture.weights)
    )
    growth = jnp.maximum(1 + change[0], _LEAST_KEPT)
    rows, columns = np.tril_indices(dim)
    # A change of variance is twice the change of width.
    scale = np.concatenate([[0.0], np.ones(dim), np.where(rows == columns, 0.5, 1.0)])
    moved = move(mixture, change * scale[:, None] / growth * mixture.active)
    return moved._replace(weights=moved.weights * growth / sample.mass)


def halves(mixture: Mixture, operator: Operator) -> tuple[Mixture, Mixture]:
    """Each Gaussian split along its longest axis, where length in which the map is linear counts less."""
    capacity, dim = mixture.centers.shape
    bent = operator.structure.directions[: operator.structure.rank]
    metric = jnp.concatenate([jnp.diag(2 / (dim * unit_box(operator.system)[1])), bent * (dim > 2)])
    seen = jnp.einsum("ij,njk->ikn", metric, mixture.factors)
    power = la.matmul(la.transpose(seen), seen)
    power = jax.lax.fori_loop(0, 6, lambda _, p: la.matmul(p, p) / (p**2).sum((0, 1)), power)
    axis = power.T[jnp.arange(capacity), jnp.argmax(la.diagonal(power), 0)].T
    axis = _SPLIT_OFFSET * axis / jnp.linalg.norm(axis, axis=0)
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    shift = la.matvec(factors, axis).T
    narrower = jnp.moveaxis(
        la.matmul(factors, la.cholesky(la.identity_like(power) - axis[:, None] * axis)), -1, 0
    )
    left = Mixture(mixture.weights / 2, mixture.centers - shift, narrower)
    return left, left._replace(centers=mixture.centers + shift)


@jax.jit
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

    under = _per_density(jnp.where(missing > 0, 0, errors), sample)
    beyond = jnp.where(missing > 0, errors / sample.image, 0)
    parts = over_tiles(shares, terms, sample.tiles, under, beyond, missing)
    under, beyond, lost = mixture.weights * sum_over_tiles(parts, sample.tiles, capacity)

    jacobians = jnp.moveaxis(jax.vmap(system.jacobian)(mixture.centers) @ mixture.factors, 0, -1)
    noises = jax.vmap(operator.noise, 0, -1)(jnp.clip(mixture.centers, *system.domain))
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
