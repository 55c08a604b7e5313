"""ρ and γ on one mesh, with the errors that show there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float
from scipy import special

from ..._numerics.batches import on_ladder, pad_rows
from ..._numerics.compiling import kernel
from .chain import Chain, Field, Nodes, make_chain
from .hopping import LEAST, share_errors, shares_of
from .kick import Kick
from .lattice import Lattice, lattice_over
from .leading import RARE, Parts, arnoldi, each, hopping_rates, power_steps
from .mesh import Mesh, TooLarge
from .wells import Wells

# An eigensolver's masses below this share of the largest are rounding, and are built up afresh.
_ROUNDING = 1e-12
# A rate is resolved if the cut-off lies this many σ beyond a single kick of that chance, and so loses 1e-5 of it.
_BEYOND = 4.4
# The parts of wells have settled if they are steady to this share.
_SETTLED = 1e-4
# The share of the aliasing that reaches γ, at most, unless the difference between two meshes shows it.
_ALIASED = 0.25
# The relative error of γ that no mesh removes.
_FLOOR = 1e-9
# Arrays are padded to one of these lengths times a power of four. Padding costs memory but little time.
_LEAST_LENGTH = {1: 2**12, 2: 2**15}
_LONGEST_LATTICE = 2**25


class Eigenpair(NamedTuple):
    """On one mesh."""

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
    shares: Float[Array, " wells"]
    share_errors: Float[Array, " wells"]
    """From hops that are too rare for the kicks' cut-off, and from rounding."""
    fields: Field
    """The parts as densities in unit coordinates."""

    @property
    def masses(self) -> Float[Array, " n"]:
        return self.shares @ self.parts

    @property
    def field(self) -> Field:
        """ρ."""
        return self.fields._replace(masses=self.shares @ self.fields.masses)


def uneven_start(nodes: Nodes, seed: Array | int) -> Array:
    """Positive masses that share themselves between any two attractors differently for each seed."""
    waves = np.array([2.3, 7.1, 29.0, 113.0])
    heights = nodes.points @ np.array([1.0, 0.618])[: nodes.points.shape[1]]
    return nodes.volumes * jnp.exp(jnp.sin(heights[:, None] * waves + np.pi * seed + waves).sum(1) / 2)


def needs_power_steps(rate: Any) -> Any:
    return ~((rate > RARE) & (rate < 1 / 2))


def _cut_off(radius: float) -> float:
    """In σ of the whole kick. A window is on average a third of a σ wider than its radius."""
    return np.sqrt(2) * (radius + 1 / 3)


def least_resolved(radius: float) -> float:
    """The least chance of an escape or a hop that the cut-off keeps, even if that takes one single kick."""
    return max(float(special.ndtr(_BEYOND - _cut_off(radius))), LEAST)


def parts_as_fields(chain: Chain, kick: Kick, parts: Parts) -> Field:
    """One more step turns the parts into functions of any point. What hops in that step keeps its part."""
    return Field(chain.lattice, kick, each(chain.halfway, parts) / (parts @ chain.stays)[:, None])


def summarize(chain: Chain, kick: Kick, parts: Parts, cores: Parts, settled: Array, drift: Any) -> Eigenpair:
    rates, radius = hopping_rates(chain, parts, cores), kick.windowing.radius
    masses = (shares := shares_of(rates)) @ parts
    rate, kept = chain.escape_rate(masses), chain.stays @ masses
    missing, relative = chain.flaws @ jnp.abs(masses)
    truncation = 2 * ndtr(-ndtri(jnp.clip(jnp.minimum(rate, jnp.exp(-rate)), LEAST, 0.5)) - _cut_off(radius))
    # For each part that shows as missing, more is turned back by the mending of the kernels.
    flaw = 10 * missing / kept + jnp.abs(rate) * (
        relative + drift + truncation + _ALIASED * kick.aliasing + _FLOOR
    )
    errors = share_errors(rates, least_resolved(radius))
    flaw = flaw + errors @ rates.leaks
    return Eigenpair(
        rate,
        flaw,
        truncation,
        settled,
        jnp.asarray(drift, float),
        parts,
        shares,
        errors,
        parts_as_fields(chain, kick, parts),
    )


@kernel(static_argnames=("length", "diagonal"))
def build_chain(nodes: Nodes, kick: Kick, lattice: Lattice, length: int, diagonal: bool) -> Chain:
    return make_chain(nodes, kick, lattice, length, diagonal)


@kernel
def leading_pair(chain: Chain, nodes: Nodes, kick: Kick, seed: int, tol: float) -> Eigenpair:
    masses, settled = arnoldi(chain, uneven_start(nodes, seed), tol)
    return summarize(chain, kick, masses[None], jnp.ones((1, len(masses))), settled, 0.0)


@kernel
def polished(chain: Chain, pair: Eigenpair, tol: float, runs: Array | int) -> Eigenpair:
    """With the tails right to `tol` too, if that many `runs` of steps suffice. With none, nothing changes."""
    sizes, everywhere = jnp.abs(pair.parts), jnp.ones_like(pair.parts)
    clean = jnp.where(
        sizes > _ROUNDING * sizes.max() * (pair.escape_rate < RARE),
        pair.parts if chain.signed else sizes,
        0.0,
    )
    parts, drift = power_steps(
        chain, jnp.where(runs > 0, clean / clean.sum(), pair.parts), everywhere, tol, runs
    )
    return summarize(chain, pair.fields.kick, parts, everywhere, pair.settled, drift)


@kernel
def pair_of_wells(
    chain: Chain, nodes: Nodes, kick: Kick, wells: Wells, seed: int, tol: float, runs: int
) -> Eigenpair:
    cores = wells.cores(nodes.points)
    start = cores * uneven_start(nodes, seed)
    parts, drift = power_steps(chain, start / start.sum(1, keepdims=True), cores, tol, runs)
    return summarize(chain, kick, parts, cores, drift <= _SETTLED, drift)


@kernel
def evolved(chain: Chain, steps: int) -> tuple[Array, Array]:
    """An even start some steps later, on the lattice and at the nodes. A well that leaks faster still shows."""
    masses = jax.lax.fori_loop(0, steps, lambda _, masses: chain.step(masses / masses.sum()), chain.volumes)
    return chain.halfway(masses), masses


def bounding_box(panels: Any) -> Any:
    return panels[:, 0].min(0), panels[:, 1].max(0)


def padded_length(size: int, dim: int) -> int:
    return on_ladder(size, _LEAST_LENGTH[dim], 4)


def chain_on(mesh: Mesh, diagonal: bool) -> tuple[Chain, Nodes]:
    """The chain, and the nodes padded to its length."""
    lattice, (size, dim) = lattice_over(bounding_box(mesh.panels), mesh.kick), mesh.nodes.points.shape
    if (points := math.prod(lattice.shape.tolist())) > _LONGEST_LATTICE:
        raise TooLarge
    size = padded_length(size, dim)
    where, volumes, images, noises, count, region = mesh.nodes
    noises = pad_rows(noises, size) if len(noises) > 1 else noises
    nodes = Nodes(
        pad_rows(where, size),
        pad_rows(volumes, size, blank=True),
        pad_rows(images, size),
        noises,
        count,
        region,
    )
    return build_chain(nodes, mesh.kick, lattice, length=on_ladder(points, size, 4), diagonal=diagonal), nodes
