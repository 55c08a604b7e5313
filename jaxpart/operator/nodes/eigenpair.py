"""ρ and γ on one mesh, with the errors that show there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from ..._numerics.batches import on_ladder, pad_rows
from ..._numerics.compiling import kernel
from .chain import Chain, Field, Nodes, make_chain
from .kick import Kick
from .lattice import Lattice, lattice_over
from .leading import arnoldi, power_steps
from .mesh import Mesh, TooLarge

# Below this γ the error that an eigensolver leaves in the tails could show.
_RARE = 1e-6
# Where the power steps reach their cap, γ may yet drift by this many times its last change.
_SLOW_DRIFT = 100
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
    masses: Float[Array, " n"]
    field: Field
    """ρ in unit coordinates."""


def uneven_start(nodes: Nodes, seed: Array | int) -> Array:
    """Positive masses that share themselves between any two attractors differently for each seed."""
    waves = np.array([2.3, 7.1, 29.0, 113.0])
    heights = nodes.points @ np.array([1.0, 0.618])[: nodes.points.shape[1]]
    return nodes.volumes * jnp.exp(jnp.sin(heights[:, None] * waves + np.pi * seed + waves).sum(1) / 2)


def needs_power_steps(rate: Any) -> Any:
    return ~((rate > _RARE) & (rate < 1 / 2))


def _truncation(rate: Array, radius: float) -> Array:
    """The share of γ that the cut-off would lose, if escaping, or staying, took one single kick."""
    chance = jnp.clip(jnp.minimum(rate, jnp.exp(-rate)), 1e-300, 0.5)
    # A window is on average a third of a σ wider than its radius.
    return 2 * ndtr(-ndtri(chance) - np.sqrt(2) * (radius + 1 / 3))


def summarize(chain: Chain, kick: Kick, masses: Array, settled: Array, drift: Array | float) -> Eigenpair:
    rate, kept = chain.escape_rate(masses), chain.stays @ masses
    missing, relative = jax.lax.stop_gradient(chain.flaws @ jnp.abs(masses))
    truncation = _truncation(jax.lax.stop_gradient(rate), kick.windowing.radius)
    # For each part that shows as missing, more is turned back by the mending of the kernels.
    flaw = 10 * missing / kept + jnp.abs(rate) * (
        relative + drift + truncation + _ALIASED * kick.aliasing + _FLOOR
    )
    return Eigenpair(
        rate, flaw, truncation, settled, masses, Field(chain.lattice, kick, chain.halfway(masses) / kept)
    )


@kernel(static_argnames=("length", "diagonal"))
def build_chain(nodes: Nodes, kick: Kick, lattice: Lattice, length: int, diagonal: bool) -> Chain:
    return make_chain(nodes, kick, lattice, length, diagonal)


@kernel
def leading_pair(chain: Chain, nodes: Nodes, kick: Kick, seed: int, tol: float) -> Eigenpair:
    return summarize(chain, kick, *arnoldi(chain, uneven_start(nodes, seed), tol), 0.0)


@kernel
def polished(chain: Chain, pair: Eigenpair, tol: float, wanted: Array | bool = True) -> Eigenpair:
    masses, drift = power_steps(chain, pair.masses, tol, wanted)
    return summarize(
        chain, pair.field.kick, masses, pair.settled, jnp.where(drift > tol, _SLOW_DRIFT * drift, drift)
    )


def bounding_box(panels: Any) -> Any:
    return panels[:, 0].min(0), panels[:, 1].max(0)


def chain_on(mesh: Mesh, diagonal: bool) -> tuple[Chain, Nodes]:
    """The chain, and the nodes padded to its length."""
    lattice, (size, dim) = lattice_over(bounding_box(mesh.panels), mesh.kick), mesh.nodes.points.shape
    if (points := math.prod(lattice.shape.tolist())) > _LONGEST_LATTICE:
        raise TooLarge
    size = on_ladder(size, _LEAST_LENGTH[dim], 4)
    where, volumes, images, noises, count = mesh.nodes
    noises = pad_rows(noises, size) if len(noises) > 1 else noises
    nodes = Nodes(
        pad_rows(where, size), pad_rows(volumes, size, blank=True), pad_rows(images, size), noises, count
    )
    return build_chain(nodes, mesh.kick, lattice, length=on_ladder(points, size, 4), diagonal=diagonal), nodes
