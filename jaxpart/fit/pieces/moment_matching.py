"""One step of the power method on a sum of Gaussians."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.compiling import kernel
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import matched, polynomials
from ...operator.pieces.sample import Sample
from ...operator.pieces.terms import Terms, over_tiles, sum_over_tiles


def per_density(values: Array, sample: Sample) -> Array:
    """Dividing by ρ turns each φ into that Gaussian's share of a point."""
    return jnp.where(sample.density > 1e-250, values / sample.density, 0.0)


@kernel
def match_moments(mixture: Mixture, terms: Terms, sample: Sample) -> Mixture:
    """Give each Gaussian the moments of its share of Lρ: one step of the power method.

    It follows the natural gradient of the residual, needs no linear solve, and cannot settle on a
    subleading eigenfunction, so it brings the partition to where Gauss-Newton is safe.
    """
    excess = per_density(sample.volume * (sample.image / sample.survival - sample.density), sample)

    def moments(near: Terms, y: Array, excess: Array) -> Array:
        def summed(own: Array, z: Array) -> Array:
            weights = own * excess
            return polynomials(
                weights.sum(-1), (weights * z).sum(-1), jnp.einsum("int,jnt->ijn", weights * z, z)
            )

        return near.over_copies(summed, y)

    change = sum_over_tiles(
        over_tiles(moments, terms, sample.tiles, excess), sample.tiles, len(mixture.weights)
    )
    moved = matched(mixture, change)
    return moved._replace(weights=moved.weights / sample.mass, factors=terms.wrapping.narrowed(moved.factors))
