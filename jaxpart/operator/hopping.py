"""The shares of wells between which hopping is rare, by sums of positive terms alone.

The mass is divided into parts, by the core that it was last in. Each part settles quickly within its own well. The
fluxes between the parts make a small chain, whose eigenvector gives their shares. Nothing is approximated.
"""

from typing import NamedTuple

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

    def eliminate(table: Array, p: Array) -> tuple[Array, None]:
        # The last row holds the leaks, and the right half becomes the inverse.
        pivot = jax.nn.logsumexp(table[:, p], where=np.arange(size + 1) > p)
        row = table[p] - pivot
        return jnp.logaddexp(table, table[:, p, None] + row).at[p].set(row), None

    left = jnp.concatenate([_log(rates.fluxes, _NO_FLUX), _log(rates.leaks, _NO_LEAK)[None]])
    right = np.where(np.eye(size + 1, size), 0.0, size * _NO_LEAK)
    inverse = jax.lax.scan(eliminate, jnp.concatenate([left, right], 1), np.arange(size))[0][:-1, size:]

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power @ power
        return power / power.sum(), None

    power = jax.lax.scan(square, jnp.exp(inverse - jax.lax.stop_gradient(inverse.max())), length=_SQUARINGS)[
        0
    ]
    return jnp.maximum(power.sum(1) / power.sum(), LEAST)


def share_errors(rates: Rates, unseen: float) -> Float[Array, " wells"]:
    """How far each share could move, if any chance could be short by `unseen`."""
    size, shares = len(rates.leaks), shares_of(rates)
    if size == 1:
        return jnp.zeros(1)
    tilt, one_way = _ROUNDING * np.linspace(-1, 1, size), (unseen + 2 * LEAST) * np.tri(size, k=-1)
    tilted = Rates(rates.fluxes + np.stack([one_way, one_way.T]), rates.leaks * (1 + np.stack([-tilt, tilt])))
    return jnp.abs(jax.lax.map(shares_of, tilted) - shares).max(0)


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
