"""What a Gaussian kick does along one axis: the factor that it gives to a row of L, and its chance to leave.

The factor is E[ℓⱼ(image + kick)], for the Lagrange polynomial ℓⱼ of each node near the image. Where a cell resolves the
kick, this is the node's weight times the kick's density there, as in Nyström's method, and is positive. In a wider cell
it is integrated in closed form, which for no noise is interpolation.

Circles and walls are unfolded. The axis is repeated beyond each such face, shifted or mirrored, so that a kick is a
plain Gaussian on the line. Copy 0 is the domain.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float, Int

from ...systems.region import Region
from .grid import strip_at
from .rules import Rule

WIDEST = 5.0
"""A cell resolves a kick if it is at most this many σ wide."""

# There are no copies beyond this one, which keeps their indices within an integer.
_FURTHEST = 2**16


class Unfolding(NamedTuple):
    first: int
    last: int
    """The first and the last copy. Beyond them a trajectory has left."""
    mirrored: bool
    """Whether the odd copies are."""

    @property
    def closed(self) -> bool:
        return self.last == _FURTHEST

    def holding(self, u: Array) -> Array:
        """The copy in which each point lies, or else the nearest."""
        return jnp.clip(jnp.floor(u), self.first, self.last).astype(int)

    def flipped(self, copy: Array) -> Array:
        return (copy % 2 == 1) & self.mirrored

    def seen_from(self, copy: Array, u: Array) -> Array:
        """In that copy's own coordinate."""
        return jnp.where(self.flipped(copy), copy + 1 - u, u - copy)

    def folded(self, u: Array) -> Array:
        return self.seen_from(self.holding(u), u)

    def seen_from_each(self, u: Array, turns: int) -> Float[Array, "... copies"]:
        """Of the copies that a kick from `u` can reach."""
        if self.closed:
            copies = self.holding(u)[..., None] + np.arange(-turns, turns + 1)
        else:
            copies = jnp.arange(self.first, self.last + 1)
        return self.seen_from(copies, u[..., None])


def unfolding(region: Region, axis: int) -> Unfolding:
    lower_wall, upper_wall = region.reflecting[:, axis].tolist()
    if region.periodic[axis] or (lower_wall and upper_wall):
        return Unfolding(-_FURTHEST, _FURTHEST, mirrored=lower_wall)
    return Unfolding(-int(lower_wall), int(upper_wall), mirrored=True)


class Axis(NamedTuple):
    """The cells along one axis, numbered on through its copies."""

    edges: Float[Array, " edges"]
    copies: Unfolding

    @property
    def count(self) -> Array:
        return (self.edges < 1).sum()

    def index_at(self, u: Array) -> Array:
        """The number of the cell that holds each point, or else of the nearest cell."""
        copy = self.copies.holding(u)
        strip = strip_at(self.edges, self.copies.seen_from(copy, u))
        return copy * self.count + jnp.where(self.copies.flipped(copy), self.count - 1 - strip, strip)

    def cell(self, index: Array) -> tuple[Int[Array, "..."], Array, Array]:
        """Its place in the domain, or −1 if it lies outside; its middle; and half its width, negative if mirrored."""
        copy, rest = jnp.divmod(index, self.count)
        flipped = self.copies.flipped(copy)
        strip = jnp.where(flipped, self.count - 1 - rest, rest)
        middle = (self.edges[strip + 1] + self.edges[strip]) / 2
        half = (self.edges[strip + 1] - self.edges[strip]) / 2
        return (
            jnp.where(copy <= self.copies.last, strip, -1),
            jnp.where(flipped, copy + 1 - middle, copy + middle),
            jnp.where(flipped, -half, half),
        )


def _normal(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _three_ways(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The chances that a standard normal is below, between and above two values. Each keeps its relative precision."""
    ends = jnp.stack(jnp.broadcast_arrays(lower, upper))
    # One call for both, since erfc is slow to compile.
    lower_tail, upper_tail = erfc(jnp.where(ends < 0, -ends, ends) / math.sqrt(2)) / 2
    below = jnp.where(lower < 0, lower_tail, 1 - lower_tail)
    above = jnp.where(upper < 0, 1 - upper_tail, upper_tail)
    between = jnp.where(upper < 0, upper_tail - below, jnp.where(lower < 0, 1 - below, lower_tail) - above)
    return below, between, above


def _moments(mean: Array, sigma: Array, order: int) -> Array:
    """∫tᵏ p(t) dt over [−1, 1] for a normal density p and each k below `order`, by integrating by parts."""
    lower = (-1 - mean) / sigma
    upper = (1 - mean) / sigma
    at_lower = sigma * _normal(lower)
    at_upper = sigma * _normal(upper)

    def raised(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, moment = last
        ends = jnp.where(k % 2, -at_lower, at_lower) - at_upper
        return (moment, mean * moment + k * sigma**2 * before + ends), moment

    # Unrolled, each moment would compile all those before it again.
    moments = jax.lax.scan(raised, (jnp.zeros_like(lower), _three_ways(lower, upper)[1]), np.arange(order))[1]
    return jnp.moveaxis(moments, 0, -1)


def factor(mean: Array, sigma: Array, rule: Rule) -> Float[Array, "... order"]:
    """E[ℓⱼ] for each node of a cell, from the mean and the σ of a landing in the cell's own coordinate."""
    sampled = _normal((rule.nodes - mean[..., None]) / sigma[..., None]) * rule.weights / sigma[..., None]
    integrated = _moments(mean, sigma, len(rule.nodes)) @ rule.coefficients
    return jnp.where(sigma[..., None] < 2 / WIDEST, integrated, sampled)


def strip_factors(
    edges: Float[Array, " edges"], mean: Array, sigma: Array, rule: Rule, copies: Unfolding, turns: int
) -> Float[Array, "... strips order"]:
    """The `factor` of every cell along an axis, however far. It is zero for the padding."""
    real = jnp.diff(edges) > 0
    halves = jnp.where(real, jnp.diff(edges) / 2, 1.0)
    means = (copies.seen_from_each(mean, turns)[..., None] - edges[:-1]) / halves - 1
    return real[:, None] * factor(means, sigma / halves, rule).sum(-3)


def exit_chances(copies: Unfolding, mean: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """The chances to leave by the lower face, to stay, and to leave by the upper face."""
    nil = jnp.zeros_like(mean)
    if copies.closed:
        return nil, nil + 1, nil
    lower = (copies.first - mean) / sigma
    upper = (copies.last + 1 - mean) / sigma
    below, within, above = _three_ways(lower, upper)
    # What passes through the mirror image of a face has left by that face.
    if copies.first < 0:
        return nil, within, below + above
    if copies.last > 0:
        return below + above, within, nil
    return below, within, above


def interval_chances(
    copies: Unfolding, edges: Float[Array, " edges"], mean: Array, sigma: Array, turns: int
) -> Float[Array, "... edges-1"]:
    """The chance to land between each two edges of the domain."""
    z = (edges - copies.seen_from_each(mean, turns)[..., None]) / sigma[..., None, None]
    return _three_ways(z[..., :-1], z[..., 1:])[1].sum(-2)
