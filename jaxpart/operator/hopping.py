"""The shares of wells between which hopping is rare, by sums of positive terms alone.

The mass is divided into parts, by the core that it was last in. Each part settles quickly within its own well. The
fluxes between the parts make a small chain, whose eigenvector gives their shares. Nothing is approximated.
All of it is pure.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LEAST = 1e-290
"""A little above the least float, below which products of chances are flushed to zero."""

# The logarithms that stand for no flux and for no leak. The first must outweigh the second.
_NO_FLUX, _NO_LEAK = -2e3, -1e4
# This many separate escape rates that differ in their last digits.
_SQUARINGS = 56
# A power of the chain is built up from steps this many halvings shorter than one.
_HALVINGS = 30
# The relative rounding of a leak. Wells that leak alike to within it can be told apart only by their hopping.
_ROUNDING = 1e-11


class Rates(NamedTuple):
    """Per step, and per unit of the mass of each part."""

    fluxes: Float[Array, "into wells"]
    leaks: Float[Array, " wells"]

    @property
    def losses(self) -> Float[Array, " wells"]:
        return self.fluxes.sum(0) + self.leaks


def rates_of(images: Float[Array, "wells n"], leaks: Array, cores: Float[Array, "wells n"]) -> Rates:
    return Rates(jnp.maximum(cores @ images.T, 0) * (1 - np.eye(len(cores))), jnp.maximum(leaks, 0))


def _log(values: Array, nil: float) -> Array:
    return jnp.where(values > LEAST, jnp.log(jnp.where(values > LEAST, values, 1.0)), nil)


def shares_of(rates: Rates) -> Float[Array, " wells"]:
    """The leading eigenvector of the small chain.

    The generator is inverted by the elimination of Grassmann, Taksar and Heyman (Oper. Res. 33, 1985), in
    logarithms. The inverse is positive, and so are its powers, whose columns tend to the eigenvector.
    """
    size = len(rates.leaks)
    if size == 1:
        return jnp.ones(1)

    def eliminate(p: Array, table: Array) -> Array:
        # The last row holds the leaks, and the right half becomes the inverse.
        below = jnp.where(np.arange(size + 1) > p, table[:, p], -np.inf)
        row = table[p] - (top := jax.lax.stop_gradient(below.max())) - jnp.log(jnp.exp(below - top).sum())
        return jnp.where(
            np.arange(size + 1)[:, None] == p, row, jnp.logaddexp(table, table[:, p, None] + row)
        )

    left = jnp.concatenate([_log(rates.fluxes, _NO_FLUX), _log(rates.leaks, _NO_LEAK)[None]])
    right = np.where(np.eye(size + 1, size), 0.0, size * _NO_LEAK)
    inverse = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([left, right], 1))[:-1, size:]

    def square(_: Array, power: Array) -> Array:
        power = power @ power
        return power / power.sum()

    power = jax.lax.fori_loop(0, _SQUARINGS, square, jnp.exp(inverse - jax.lax.stop_gradient(inverse.max())))
    return jnp.maximum(power.sum(1) / power.sum(), LEAST)


def share_errors(rates: Rates, unseen: Any) -> Float[Array, " wells"]:
    """How far each share could move, if any chance could be short by `unseen`."""
    size = len(rates.leaks)
    if size == 1:
        return jnp.zeros(1)
    tilt, one_way = _ROUNDING * np.linspace(-1, 1, size), (unseen + 2 * LEAST) * np.tri(size, k=-1)
    tilted = Rates(
        rates.fluxes + jnp.stack([one_way, one_way.T]), rates.leaks * (1 + np.stack([-tilt, tilt]))
    )
    return jnp.abs(jax.lax.map(shares_of, tilted) - shares_of(rates)).max(0)


def chain_power(rates: Rates, steps: Any, most_steps: float) -> Float[Array, "into wells"]:
    """The chances to be in each well so many steps later, as if time were continuous.

    A short step is squared many times. A diagonal near 1 is implied by the rest, since it cannot hold a rare loss.
    """
    squarings = math.ceil(math.log2(most_steps + 1)) + _HALVINGS
    diagonal = np.eye(len(rates.leaks), dtype=bool)

    def square(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, leaks = state
        leaks = leaks + leaks @ power
        power = power @ power
        gone = leaks + jnp.where(diagonal, 0.0, power).sum(0)
        return jnp.where(diagonal & (gone < 0.5), 1 - gone, power), leaks

    short = jnp.ldexp(steps, -squarings)
    first = jnp.where(diagonal, 1 - short * rates.losses, short * rates.fluxes)
    return jax.lax.fori_loop(0, squarings, square, (first, short * rates.leaks))[0]


def regrouped(
    images: Float[Array, "wells n"], cores: Array, rates: Rates, shares: Array
) -> Float[Array, "wells n"]:
    """The parts after a step, each of mass 1: what has reached another well's core now belongs to that one."""
    if len(images) > 1:
        foreign = cores.sum(0) - cores
        arrived = cores * (shares @ (images * foreign))
        # In the end no part gains more than it loses. Until the shares are right, one could be swamped.
        brake = jnp.maximum(shares, arrived.sum(1) / (2 * jax.lax.stop_gradient(rates.losses) + LEAST))
        scale = jax.lax.stop_gradient(brake)
        images = images * (1 - foreign) + arrived / scale[:, None] / (brake / scale)[:, None]
    return images / images.sum(1, keepdims=True)
