"""Quasi-random points for integrals of the residual, drawn from the Gaussians and from their images.

Each Gaussian gets the same number of points whatever its weight, which reaches into the escape tail. The
images are drawn through the map itself, so points also land where the basis is missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.compiling import kernel
from ..._numerics.random import bits
from ...gaussians.mixture import TILE, Mixture, widening
from ...gaussians.normal import quasi_normal
from ...systems.noise import noisy_step
from ...systems.system import region_of, unit_box
from .image import overhang
from .neighbours import choose_neighbours, tile_order
from .shapes import Sizes
from .terms import Operator, Terms, Tiles, over_tiles

_IMAGE_SHARE = 0.25


class Sample(NamedTuple):
    """∫ g over the domain is about Σ volume · g(points)."""

    tiles: Tiles
    volume: Float[Array, "tiles T"]
    """Zero outside the domain."""
    outside_volume: Float[Array, "tiles T"]
    """The same for integrals over the outside of the domain."""
    density: Float[Array, "tiles T"]
    """ρ of the mixture that the points were drawn for."""
    image: Float[Array, "tiles T"]
    """Lρ."""
    spill: Array
    """A generous estimate of the mass lost by cutting the lists of neighbours short."""
    returning: Array
    """The mass of ρ's Gaussians that lies outside the domain and maps back in."""
    overhang: Float[Array, " d"]
    """The mass that is lost because too few copies are summed round each circle."""

    @property
    def mass(self) -> Array:
        return (self.volume * self.density).sum()

    @property
    def survival(self) -> Array:
        """The share of ρ that stays in the domain for one step: a first estimate of e^(−γ)."""
        return jnp.minimum((self.volume * self.image).sum() / self.mass, 1.0)

    @property
    def fit_weights(self) -> Array:
        """The fit minimises Σ (weight · residual)². The plain L² norm would have √volume; the extra power
        favours the thinly populated escape tail, and costs the bulk nothing measurable."""
        weights = self.volume**0.75
        return weights / jnp.sqrt(((weights * self.density) ** 2).sum())

    def residual(self, eigenvalue: Array) -> Array:
        """∫(Lρ/λ − ρ)² / ∫ρ², which is comparable to the paper's distance d."""
        errors = self.image / eigenvalue - self.density
        return (self.volume * errors**2).sum() / (self.volume * self.density**2).sum()


def _draw(
    mixture: Mixture, operator: Operator, seed: Array | int, size: int
) -> tuple[Array, Bool[Array, " n"]]:
    system, dim, active = operator.system, operator.system.dim, mixture.active.sum()
    pushed = round(size * _IMAGE_SHARE)
    turn = jnp.concatenate([jnp.arange(size - pushed), jnp.arange(pushed)])
    is_image = jnp.arange(size) >= size - pushed
    # The last turn is incomplete; starting each kind of point at a shifted Gaussian keeps it fair.
    source = (turn + (bits(seed, -1) >> 33).astype(int)) % active
    normal = quasi_normal(seed, source + active * is_image, turn // active, 2 * dim)
    z = normal[:, :dim] * jnp.where(is_image, 1.0, widening(dim))[:, None]
    inside = (region := region_of(system)).inside
    x = region.wrap(mixture.centers[source] + (mixture.factors[source] * z[:, None]).sum(-1))
    y = noisy_step(system, operator.noise, x[-pushed:], normal[-pushed:, dim:])
    real = jnp.isfinite(y).all(1) & (inside(x[-pushed:]) | (not operator.rule.cut))
    # An image outside the domain tells nothing, and its place would only stretch a tile.
    real &= inside(y)
    x = x.at[-pushed:].set(jnp.where(real[:, None], y, x[-pushed:]))
    return x, jnp.ones(size, bool).at[-pushed:].set(real)


def _overhang(mixture: Mixture, terms: Terms) -> Array:
    if not terms.wrapping.wraps:
        return jnp.zeros(len(terms.centers))
    lost = jnp.nan_to_num(overhang(terms.pieces, terms.wrapping))
    lost = (
        lost if terms.piece_count is None else lost * (jnp.arange(lost.shape[1]) < terms.piece_count)[:, None]
    )
    # The points are drawn from wider Gaussians, which must be summed as well.
    wide = jnp.moveaxis(mixture.factors, 0, -1) * widening(len(terms.centers))
    return (lost.sum(1) + terms.wrapping.beyond(wide) / 10) @ jnp.abs(terms.weights)


@kernel
def draw_sample(
    mixture: Mixture, operator: Operator, terms: Terms, seed: Array | int, sizes: Sizes
) -> Sample:
    """Fresh points for a mixture whose active Gaussians come first."""
    dim, inside, size, met = operator.system.dim, region_of(operator.system).inside, sizes.points, sizes.met
    middle, half = unit_box(operator.system)
    x, real = _draw(mixture, operator, seed, size)
    sparse = met < len(mixture.weights)
    if sparse:
        order = tile_order((x - middle) / half)
        x, real = x[order], real[order]
    x, real = x.reshape(-1, TILE, dim), real.reshape(-1, TILE)
    tiles, active = Tiles(x.mT, None), mixture.active.sum()

    def shares(near: Terms, y: Array) -> tuple[Array, Array, Array]:
        image = near.image(y)
        drawn = (1 - _IMAGE_SHARE) * near.own(y, widening(dim)) + _IMAGE_SHARE * image * inside(y.T)
        return (near.weights != 0) / active @ drawn, near.own(y), image

    def relevance(y: Array) -> Array:
        drawn, own, image = shares(terms, y)
        return jnp.where(drawn > 0, (own + image) / drawn, 0)

    spill = jnp.zeros(())
    if sparse:
        neighbours, spill = choose_neighbours(relevance, terms.weights, tiles.points, half, met)
        tiles = Tiles(tiles.points, neighbours)

    def values(near: Terms, y: Array) -> tuple[Array, Array, Array]:
        drawn, own, image = shares(near, y)
        return drawn, near.weights @ own, near.weights @ image

    drawn, density, image = over_tiles(values, terms, tiles)
    volume, within = jnp.where(real & (drawn > 0), 1 / (size * drawn), 0), inside(x)
    volume, outside = jnp.where(within, volume, 0), jnp.where(within, 0, volume)
    returns = inside(jax.vmap(jax.vmap(operator.system))(x))
    return Sample(
        tiles,
        volume,
        outside,
        density,
        image,
        spill,
        (outside * density * returns).sum(),
        _overhang(mixture, terms),
    )
