"""Long times. Once a density has settled in the wells, only their amounts change, by a small chain. Pure."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..hopping import LEAST, Rates, chain_power
from ..leading import Parts
from ..transfer import TransferOperator

# While the parts of ρ relax into the slow modes, they lose at most this share.
_MIXED = 0.05
# Their small overlap is undone by so many of Jacobi's iterations, which unlike a factorisation keep tiny entries.
_SWEEPS = 12
# A survival that underflows has this log, and not −∞, since the survivors still have a density.
_LOG_OF_NONE = -1e3


class SlowModes(NamedTuple):
    shapes: Float[Array, "wells cells nodes"]
    """The masses of a unit amount in each well."""
    readings: Float[Array, "wells cells nodes"]
    """The weights that give each amount from the masses."""
    rates: Rates
    stationary: Float[Array, " wells"]
    """The amounts of ρ."""
    flaw: Float[Array, ""]
    """The relative error in the rate at which other amounts approach those."""

    def amounts(self, masses: Float[Array, "cells nodes"]) -> Float[Array, " wells"]:
        return jnp.tensordot(self.readings, masses, 2)

    def misfit(self, masses: Float[Array, "cells nodes"]) -> Array:
        """The error of `later`."""
        amounts = self.amounts(masses)
        unsettled = jnp.abs(masses - jnp.tensordot(amounts, self.shapes, 1)).sum()
        return unsettled + self.flaw * jnp.abs(amounts - self.stationary).sum()

    def later(self, masses: Array, steps: Array, most_steps: float) -> tuple[Array, Array]:
        """The masses of the survivors, and the log of their chance."""
        amounts = self.amounts(masses)
        amounts = chain_power(self.rates, steps, most_steps) @ (amounts / amounts.sum())
        # Scaled first, or the derivative of a tiny sum's inverse would overflow.
        scale = jax.lax.stop_gradient(amounts.sum())
        some = scale > LEAST
        amounts = jnp.where(some, amounts / jnp.where(some, scale, 1.0), self.stationary)
        log_scale = jnp.where(some, jnp.log(scale), _LOG_OF_NONE)
        return jnp.tensordot(amounts / amounts.sum(), self.shapes, 1), log_scale + jnp.log(amounts.sum())


def relaxed(operator: TransferOperator, parts: Parts, rates: Rates, steps: int) -> Parts:
    """Mass on its way between two wells has arrived, so that what is left changes only slowly."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(parts: Parts, taken: Array) -> tuple[Parts, None]:
        unmixed = taken * rates.fluxes.sum(0).max() < _MIXED
        return jnp.where(unmixed, jax.lax.map(operator.step, parts), parts), None

    return jax.lax.scan(step, parts, np.arange(1, steps + 1))[0] if len(parts) > 1 else parts


def near_inverse(matrix: Float[Array, "wells wells"]) -> Float[Array, "wells wells"]:
    """Of a matrix that is nearly diagonal."""
    others = 1 - np.eye(len(matrix))
    inverse = jnp.zeros_like(matrix)
    for _ in range(_SWEEPS if len(matrix) > 1 else 1):
        inverse = (1 - others - (matrix * others) @ inverse) / matrix.diagonal()[:, None]
    return inverse


def slow_chain(operator: TransferOperator, parts: Parts, cores: Parts) -> tuple[Parts, Array, Array]:
    """For `relaxed` parts of mass 1: the readings of their amounts, a step of those, and the mass that it misplaces."""
    readings = near_inverse(cores @ parts.T) @ cores
    images = jax.lax.map(operator.step, parts)
    chain = readings @ images.T
    return readings, chain, jnp.abs(images - chain.T @ parts).sum(1).max()
