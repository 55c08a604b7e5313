"""L as a Markov chain on the masses at quadrature nodes.

The map and the noise enter as arrays, so nothing here is compiled again for another map. Each node keeps
exactly the share of its mass that its kick leaves in the domain. An error of the quadrature therefore moves
mass about but never makes or loses any, and it spoils a small γ only in proportion.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ..._numerics.linalg import least_eigenvalue
from ...systems.problem import Problem
from ...systems.region import Region
from .kick import Kick
from .lattice import (
    Lattice,
    Windows,
    first_windows,
    folded,
    lattice_fates,
    read,
    second_windows,
    spread,
    twins,
)

# A kernel that sums to further than this from its exact mass is missing nodes, and is not made up.
_MENDED = 0.1
# Where the first half would be narrower than this share of the second, the lattice could not carry it.
_NARROWEST = 0.8
# Where the map is undefined a trajectory has escaped.
_NOWHERE = -1e3


class Nodes(NamedTuple):
    """The map and the noise at the nodes, in unit coordinates. Padding has no volume."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    images: Float[Array, "n d"]
    noises: Float[Array, "n d d"]
    """Only one, if the noise is constant."""
    used: Int[Array, ""] | None
    """How many are not padding. None if all count, as derivatives require."""
    region: Region


def local_values(problem: Problem, points: Float[Array, "n d"]) -> tuple[Array, Array]:
    return jax.vmap(problem.image)(points), jax.vmap(problem.covariance)(
        points if problem.noise.function else points[:1]
    )


class Chain(eqx.Module):
    lattice: Lattice
    first: Windows
    second: Windows
    twins: Int[Array, " length"] | None
    volumes: Float[Array, " n"]
    scales: Float[Array, " n"]
    stays: Float[Array, " n"]
    leaves: Float[Array, " n"]
    """The chances that a trajectory from each node stays in the domain for a step, and that it does not."""
    flaws: Float[Array, "2 n"]
    """At each node: the mass that goes missing, and the relative error of the kernel."""
    count: Int[Array, ""] | None
    length: int = eqx.field(static=True)
    """Of the flat lattice."""
    signed: bool = eqx.field(static=True)
    """Whether the kernel has negative parts, from extrapolating a blur away."""

    def halfway(self, masses: Array) -> Array:
        """The masses on the lattice after the map and the first half kick."""
        return folded(
            spread(self.lattice, self.first, masses * self.scales, self.count, self.length), self.twins
        )

    def step(self, masses: Array) -> Array:
        """L."""
        return self.volumes * read(self.lattice, self.second, self.halfway(masses), self.count)

    def step_back(self, values: Array) -> Array:
        """The adjoint of L."""
        halfway = spread(self.lattice, self.second, values * self.volumes, self.count, self.length)
        return self.scales * read(self.lattice, self.first, folded(halfway, self.twins), self.count)

    def escape_rate(self, masses: Array) -> Array:
        """γ from the flux out of the domain, which is a sum of positive terms however small it is."""
        flux, kept = self.leaves @ masses, self.stays @ masses
        rare = flux < kept
        return jnp.where(rare, -jnp.log1p(-jnp.where(rare, flux, 0.0)), -jnp.log(jnp.where(rare, 1.0, kept)))


def make_chain(nodes: Nodes, kick: Kick, lattice: Lattice, length: int, diagonal: bool) -> Chain:
    defined, region = jnp.isfinite(nodes.images).all(1), nodes.region
    images = jnp.where(defined[:, None], region.wrap(nodes.images), _NOWHERE)
    covariances = nodes.noises + jnp.diag(kick.blur - kick.second)
    narrowest = least_eigenvalue(
        jax.lax.stop_gradient(covariances) / jnp.outer(kick.second, kick.second) ** 0.5
    )
    added = jnp.maximum(_NARROWEST - narrowest, 0.0)
    covariances = covariances + added[:, None, None] * jnp.diag(kick.second)
    first = first_windows(lattice, kick, images, covariances, diagonal)
    second = second_windows(lattice, kick, nodes.points)

    (inside, outside), same = lattice_fates(lattice, kick, region, length), twins(lattice, kick, length)
    fields = jnp.stack(
        [inside, outside, folded(spread(lattice, second, nodes.volumes, nodes.used, length), same)]
    )
    stays, leaves, summed = jax.lax.map(lambda field: read(lattice, first, field, nodes.used), fields)
    # A window that would reach beyond the lattice lacks a part, all of which lies outside.
    within = defined & region.in_box(images)
    cut_off = within * jnp.abs(1 - stays - leaves)
    leaves = jnp.where(within, leaves, 1 - stays)
    some = summed > np.finfo(np.float32).tiny
    scales = jnp.clip(jnp.where(some, stays, 1.0) / jnp.where(some, summed, 1.0), 1 - _MENDED, 1 + _MENDED)
    mended = jnp.abs(stays - summed) <= _MENDED * summed
    missing = jnp.where(mended, 0.0, jnp.abs(stays - scales * summed)) + jnp.where(
        cut_off > _MENDED, cut_off, 0.0
    )
    flaws = jnp.stack([missing, jnp.abs(stays - summed) + cut_off + jnp.minimum(added, 1.0)])
    signed = any(kick.windowing.blurred)
    return Chain(
        lattice, first, second, same, nodes.volumes, scales, stays, leaves, flaws, nodes.used, length, signed
    )


class Field(NamedTuple):
    """A function that is known everywhere, as second half kicks from masses on a lattice."""

    lattice: Lattice
    kick: Kick
    masses: Float[Array, " length"]

    def part(self, well: int) -> "Field":
        """Of a field that has a row of masses for each well."""
        return self._replace(masses=self.masses[well])

    def at(self, points: Float[Array, "n d"], count: Array | None = None) -> Float[Array, " n"]:
        return read(self.lattice, second_windows(self.lattice, self.kick, points), self.masses, count)


_POINTS_PER_CALL = 2**12


@kernel
def _field_at(field: Field, points: Array, count: int) -> Array:
    return field.at(points, count)


def field_values(field: Field, points: np.ndarray) -> np.ndarray:
    """The field at any number of points."""
    field = jax.device_put(field)
    return in_batches(lambda part: _field_at(field, part, _POINTS_PER_CALL), _POINTS_PER_CALL, points)
