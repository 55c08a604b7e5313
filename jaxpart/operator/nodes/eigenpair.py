"""ρ and γ on one mesh, with the errors that show there. All of it is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ..hopping import LEAST, share_errors, shares_of
from ..leading import Parts, Stepping, begin_steps, each, escape_rate, hopping_rates
from .chain import Chain
from .density import Field
from .kick import cut_off, least_resolved
from .wells import Wells

SETTLED = 1e-4
"""The parts of wells have settled if they are steady to this share."""

# The share of the aliasing that reaches γ, at most, unless the difference between two meshes shows it.
_ALIASED = 0.25
# The relative error of γ that no mesh removes.
_FLOOR = 1e-9


class Eigenpair(NamedTuple):
    escape_rate: Array
    flaw: Array
    """The error of γ that shows without a second mesh."""
    truncation: Array
    """The relative error from cutting off the kicks, which is part of that."""
    settled: Array
    drift: Array
    """The relative error that the power steps left."""
    parts: Parts
    """The masses at the nodes, of sum 1 for each well."""
    share_errors: Float[Array, " wells"]
    """From hops that are too rare for the kicks' cut-off, and from rounding."""
    field: Field

    @property
    def shares(self) -> Float[Array, " wells"]:
        return self.field.shares

    @property
    def masses(self) -> Float[Array, " n"]:
        return self.shares @ self.parts


def uneven_start(chain: Chain, seed: Array | int) -> Array:
    """Positive masses that share themselves between any two attractors differently for each seed."""
    waves, heights = (
        np.array([2.3, 7.1, 29.0, 113.0]),
        chain.points @ 0.618 ** np.arange(chain.points.shape[1]),
    )
    return chain.volumes * jnp.exp(jnp.sin(heights[:, None] * waves + np.pi * seed + waves).sum(1) / 2)


def cores_of(chain: Chain, wells: Wells | None) -> Parts:
    return (
        jnp.ones((1, len(chain.volumes)))
        if wells is None
        else wells.cores(jax.lax.stop_gradient(chain.points))
    )


def begin_in_wells(chain: Chain, cores: Parts, seed: Array | int) -> Stepping:
    start = cores * uneven_start(chain, seed)
    return begin_steps(start / start.sum(1, keepdims=True))


def field_of(chain: Chain, parts: Parts, shares: Array) -> Field:
    """One more step turns the parts into functions of any point. What hops in that step keeps its part."""
    return Field(
        chain.lattice, chain.kick, each(chain.halfway, parts) / (parts @ chain.stays)[:, None], shares
    )


@kernel
def summarize(
    chain: Chain, parts: Parts, wells: Wells | None, settled: Any, drift: Any, unsteady: Any
) -> Eigenpair:
    """`drift` and `unsteady` are as the power steps left them."""
    parts, radius = parts / parts.sum(1, keepdims=True), chain.kick.windowing.radius
    rates = hopping_rates(chain, parts, cores_of(chain, wells))
    masses = (shares := shares_of(rates)) @ parts
    rate, kept = escape_rate(chain, masses), chain.stays @ masses
    missing, relative = chain.flaws @ jnp.abs(masses)
    truncation = 2 * ndtr(-ndtri(jnp.clip(jnp.minimum(rate, jnp.exp(-rate)), LEAST, 0.5)) - cut_off(radius))
    errors = share_errors(rates, least_resolved(radius))
    flaw = (
        # For each part that shows as missing, more is turned back by the mending of the kernels.
        10 * missing / kept
        + jnp.abs(rate)
        * (relative + truncation + _ALIASED * chain.kick.aliasing * (chain.filters is None) + _FLOOR)
        + jnp.where(drift > SETTLED, unsteady, jnp.abs(rate) * drift)
        + errors @ rates.leaks
    )
    drift = jnp.asarray(drift, float)
    return Eigenpair(
        rate, flaw, truncation, jnp.asarray(settled), drift, parts, errors, field_of(chain, parts, shares)
    )


@kernel
def evolved(chain: Chain, steps: int) -> tuple[Field, Array]:
    """An even start some steps later, on the lattice and at the nodes. A well that leaks faster still shows."""
    masses = jax.lax.fori_loop(0, steps, lambda _, masses: chain.step(masses / masses.sum()), chain.volumes)
    return Field(chain.lattice, chain.kick, chain.halfway(masses)[None], jnp.ones(1)), masses
