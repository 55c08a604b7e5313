"""The slow modes of a map on a grid. It is pure."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..courses.slow_modes import SlowModes, relaxed, slow_chain
from ..hopping import Rates, shares_of
from ..leading import Parts, escape_rate, hopping_rates
from .eigenpair import cores_of
from .grid import MapGrid
from .operator import OnGrid

# The parts of ρ take at most so many steps to relax into the slow modes.
_RELAXING = 256


def slow_modes(grid: MapGrid, operator: OnGrid, parts: Parts, settling: Array) -> SlowModes:
    """From the parts of ρ, which took `settling` steps to find."""
    cores = cores_of(grid, operator)
    rates = hopping_rates(operator, parts, cores)
    stationary = shares_of(rates) @ parts
    shapes = jax.lax.map(operator.landed, relaxed(operator, parts, rates, _RELAXING))
    parts = jax.vmap(operator.sources.from_cells)(shapes).reshape(parts.shape)
    shapes = shapes / parts.sum(1)[:, None, None]
    parts = parts / parts.sum(1)[:, None]

    readings, chain, residual = slow_chain(operator, parts, cores)
    rates = Rates(jnp.maximum(chain * (1 - np.eye(len(parts))), 0), jnp.maximum(parts @ operator._leaves, 0))
    # The chain runs in continuous time, whose pace is set so that ρ decays exactly as it does in steps.
    flux = stationary @ operator._leaves
    often = flux > np.finfo(float).eps
    pace = jnp.where(often, escape_rate(operator, stationary) / jnp.where(often, flux, 1.0), 1.0)
    return SlowModes(
        shapes=shapes,
        readings=jax.vmap(operator.sources.to_cells)(readings.reshape(-1, *operator.sources.volumes.shape)),
        rates=Rates(pace * rates.fluxes, pace * rates.leaks),
        stationary=readings @ stationary,
        flaw=rates.losses.max() + settling * residual,
    )
