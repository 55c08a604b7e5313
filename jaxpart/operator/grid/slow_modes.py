"""Long times. Once a density has settled in the wells, only their amounts change, by a small chain. Pure."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..hopping import LEAST, Rates, chain_power, shares_of
from ..leading import Parts, escape_rate, hopping_rates
from .eigenpair import cores_of
from .grid import Grid
from .operator import OnGrid

# The parts of ρ take at most so many steps to relax into the slow modes, and meanwhile lose at most this share.
_RELAXING, _MIXED = 256, 0.05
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


def _relaxed(operator: OnGrid, parts: Parts, losses: Array) -> Parts:
    """Mass on its way between two wells has arrived, so that what is left changes only slowly."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(parts: Parts, taken: Array) -> tuple[Parts, None]:
        return jnp.where(taken * losses.max() < _MIXED, jax.lax.map(operator.step, parts), parts), None

    return jax.lax.scan(step, parts, np.arange(1, _RELAXING + 1))[0]


def slow_modes(grid: Grid, operator: OnGrid, parts: Parts, settling: Array) -> SlowModes:
    """From the parts of ρ, which took `settling` steps to find."""
    cores = cores_of(grid, operator)
    rates = hopping_rates(operator, parts, cores)
    stationary = shares_of(rates) @ parts
    if len(parts) > 1:
        parts = _relaxed(operator, parts, rates.fluxes.sum(0))
    shapes = jax.lax.map(operator.landed, parts)
    parts = jax.vmap(operator.sources.from_cells)(shapes).reshape(parts.shape)
    shapes = shapes / parts.sum(1)[:, None, None]
    parts = parts / parts.sum(1)[:, None]

    overlaps = cores @ parts.T
    others = 1 - np.eye(len(parts))
    inverse = jnp.zeros_like(overlaps)
    for _ in range(_SWEEPS if len(parts) > 1 else 1):
        inverse = (1 - others - (overlaps * others) @ inverse) / overlaps.diagonal()[:, None]
    readings = inverse @ cores

    images = jax.lax.map(operator.step, parts)
    chain = readings @ images.T
    rates = Rates(jnp.maximum(chain * others, 0), jnp.maximum(parts @ operator._leaves, 0))
    flaw = rates.losses.max() + settling * jnp.abs(images - chain.T @ parts).sum(1).max()
    # The chain runs in continuous time, whose pace is set so that ρ decays exactly as it does in steps.
    flux = stationary @ operator._leaves
    often = flux > np.finfo(float).eps
    pace = jnp.where(often, escape_rate(operator, stationary) / jnp.where(often, flux, 1.0), 1.0)
    return SlowModes(
        shapes=shapes,
        readings=jax.vmap(operator.sources.to_cells)(readings.reshape(-1, *operator.sources.volumes.shape)),
        rates=Rates(pace * rates.fluxes, pace * rates.leaks),
        stationary=readings @ stationary,
        flaw=flaw,
    )
