"""L as a Markov chain on the masses at quadrature nodes, in unit coordinates.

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

from ..._numerics.linalg import least_eigenvalue
from ...systems.region import Region
from ..transfer import TransferOperator
from .holes import fates
from .kick import Kick
from .lattice import Lattice, folded, lattice_fates, on_finest, opened, twins, unblurred
from .windows import Windows, first_windows, frames, read, second_windows, spacings, spread

# A kernel that sums to further than this from its exact mass is missing nodes, and is not made up.
_MENDED = 0.1
# Where the first half would be narrower than this share of the second, the lattice could not carry it.
_NARROWEST = 0.8
# A kick that a floor has widened loses up to half at each face. It is made up, if it keeps this share of its mass.
_LEAST_KEPT = 1 / 16
# Where the map is undefined a trajectory has escaped.
_NOWHERE = -1e4


class Nodes(NamedTuple):
    """The map and the noise at the nodes. Padding has no volume."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    images: Float[Array, "n d"]
    noises: Float[Array, "n d d"]
    """Only one, if the noise is constant."""
    used: Int[Array, ""] | None
    """How many are not padding. None if all count, as derivatives require."""
    region: Region


class Chain(TransferOperator):
    """Unless they are asked for, its leaks are not told apart, and have one column."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    stays: Float[Array, " n"]
    lattice: Lattice
    kick: Kick
    first: Windows
    second: Windows
    twins: Int[Array, " length"] | None
    scales: Float[Array, " n"]
    flaws: Float[Array, "2 n"]
    """At each node: the mass that goes missing, and the relative error of the kernel."""
    count: Int[Array, ""] | None
    length: int = eqx.field(static=True)
    """Of the flat lattice."""

    @property
    def _stays(self) -> Array:
        return self.stays

    @property
    def _signed(self) -> bool:
        return self.kick.signed

    def halfway(self, masses: Array) -> Array:
        """The masses on the lattice after the map and the first half kick."""
        landed = spread(self.lattice, self.first, masses * self.scales, self.count, self.length)
        return unblurred(self.lattice, self.kick, folded(landed, self.twins))

    def step(self, masses: Array) -> Array:
        return self.volumes * read(
            self.lattice, self.second, on_finest(self.kick, self.halfway(masses)), self.count
        )

    def step_back(self, values: Array) -> Array:
        halfway = _halfway_back(
            self.lattice, self.kick, self.second, self.twins, values * self.volumes, self.count, self.length
        )
        return self.scales * read(self.lattice, self.first, halfway, self.count)


def _halfway_back(
    lattice: Lattice,
    kick: Kick,
    second: Windows,
    same: Array | None,
    values: Array,
    count: Array | None,
    length: int,
) -> Array:
    gathered = on_finest(kick, spread(lattice, second, values, count, length), back=True)
    return folded(unblurred(lattice, kick, gathered), same)


def _first_halves(noises: Array, kick: Kick, second: Float[Array, "n d"]) -> tuple[Array, Array]:
    """Their covariances, and by how much of the second half each had to be widened for the lattice to carry it."""
    eye = np.eye(second.shape[1])
    halves = noises + (kick.blur - second)[..., None] * eye
    relative = jax.lax.stop_gradient(halves / (second[:, None] * second[..., None]) ** 0.5)
    added = jnp.maximum(_NARROWEST - relative.diagonal(axis1=1, axis2=2), 0.0)
    added += jnp.maximum(_NARROWEST - least_eigenvalue(relative + added[..., None] * eye), 0.0)[:, None]
    return halves + (added * second)[..., None] * eye, added.max(1)


def make_chain(
    nodes: Nodes, kick: Kick, lattice: Lattice, length: int, diagonal: bool, by_exit: bool = False
) -> Chain:
    region, sealed = nodes.region, np.array(kick.windowing.sealed).T
    defined = jnp.isfinite(nodes.images).all(1)
    images = jnp.where(defined[:, None], region.wrap(nodes.images), _NOWHERE)
    variances = nodes.noises.diagonal(axis1=1, axis2=2) + kick.blur
    axes = frames(lattice, kick, images, variances)
    halves, widened = _first_halves(nodes.noises, kick, (spacings(axes) / kick.pitch) ** 2)
    first, second = (
        first_windows(lattice, kick, axes, halves, diagonal),
        second_windows(lattice, kick, nodes.points),
    )

    # What stays and what leaves are known in closed form. The nodes' own sum of what stays is then mended to match.
    same = twins(lattice, kick, length)
    quadrature = _halfway_back(lattice, kick, second, same, nodes.volumes, nodes.used, length)
    fields = jnp.concatenate([quadrature[None], lattice_fates(lattice, kick, region, length, by_exit)])
    summed, stays, *exits = jax.lax.map(lambda field: read(lattice, first, field, nodes.used), fields)
    leaks, slack = jnp.stack(exits, 1), _MENDED
    beyond = jnp.stack([images < 0, images > 1], 2) & ~np.array(region.periodic)[:, None]
    if sealed.any():
        passed = (jnp.stack([images < -1e-9, images > 1 + 1e-9], 2) & sealed.T).any((1, 2))
        summed, stays, leaks = summed * ~passed, stays * ~passed, leaks * ~passed[:, None]
    if kick.windowing.floored:
        # A floor must let nothing escape that the noise itself would not.
        exact = fates(
            opened(region, kick), images, lambda j, gaps: kick.tail(j, gaps, variances[:, j] + 1e-60), by_exit
        )
        floored, widened = widened > 0, 0 * widened
        stays, leaks = jnp.where(floored, exact[0], stays), jnp.where(floored[:, None], exact[1:].T, leaks)
        slack = jnp.where(floored, 1 / _LEAST_KEPT, _MENDED)

    # A window that would reach beyond the lattice lacks a part. If its image is outside, so is all of that part.
    lacking, within = 1 - stays - leaks.sum(1), defined & region.in_box(images)
    first_exit = jnp.argmax(beyond.reshape(len(images), -1), 1) * by_exit
    leaks += (jnp.where(within, 0.0, lacking)[:, None]) * (first_exit[:, None] == np.arange(leaks.shape[1]))
    leaks = leaks if kick.signed else jnp.where(leaks < 0, 0.0, leaks)
    cut_off, misfit, some = (
        within * jnp.abs(lacking),
        jnp.abs(stays - summed),
        summed > np.finfo(np.float32).tiny,
    )
    scales = jnp.clip(jnp.where(some, stays, 1.0) / jnp.where(some, summed, 1.0), 1 - slack, 1 + slack)
    scales = scales * ~passed if sealed.any() else scales
    missing = jnp.where(misfit <= slack * summed, 0.0, jnp.abs(stays - scales * summed))
    relative = misfit * (slack == _MENDED) + cut_off + jnp.minimum(widened, 1.0)
    flaws = jnp.stack([missing + jnp.where(cut_off > _MENDED, cut_off, 0.0), relative])
    return Chain(
        nodes.points,
        nodes.volumes,
        leaks,
        stays,
        lattice,
        kick,
        first,
        second,
        same,
        scales,
        flaws,
        nodes.used,
        length,
    )
