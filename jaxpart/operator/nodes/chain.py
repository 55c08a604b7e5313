"""L as a Markov chain on the masses at quadrature nodes, in unit coordinates.

The map and the noise enter as arrays, so nothing here is compiled again for another map. Each node keeps
exactly the share of its mass that its kick leaves in the domain. An error of the quadrature therefore moves
mass about but never makes or loses any, and it spoils a small γ only in proportion.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import least_eigenvalue
from ...systems.region import Region
from ..transfer import TransferOperator
from .holes import fates
from .kick import Kick
from .lattice import Lattice, folded, lattice_fates, on_finest, opened, twins, unblurred
from .splines import filtered, make_filters, spline_windows
from .windows import Windows, first_windows, frames, read, second_windows, spacings, spread

# A kernel that sums to further than this from its exact mass is missing nodes, and is not made up.
_MENDED = 0.1
# Where the first half would be narrower than this share of the second, the lattice could not carry it.
_NARROWEST = 0.8
# The same for the whole kick, with splines.
_WEAKEST = 1.75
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
    filters: tuple[tuple[Array, ...], tuple[Array, ...]] | None = None
    """If the windows are splines: those of the first half, and of the whole kick."""

    @property
    def _stays(self) -> Array:
        return self.stays

    @property
    def _signed(self) -> bool:
        return self.kick.signed

    def halfway(self, masses: Array) -> Array:
        """The masses on the lattice after the map and the first half kick."""
        landed = spread(self.lattice, self.first, masses * self.scales, self.count, self.length)
        if self.filters:
            return filtered(self.filters[0], landed)
        return unblurred(self.lattice, self.kick, folded(landed, self.twins))

    def step(self, masses: Array) -> Array:
        if self.filters:
            landed = spread(self.lattice, self.first, masses * self.scales, self.count, self.length)
            return self.volumes * read(
                self.lattice, self.second, filtered(self.filters[1], landed), self.count
            )
        return self.volumes * read(
            self.lattice, self.second, on_finest(self.kick, self.halfway(masses)), self.count
        )

    def step_back(self, values: Array) -> Array:
        if self.filters:
            gathered = spread(self.lattice, self.second, values * self.volumes, self.count, self.length)
            halfway = filtered(self.filters[1], gathered, back=True)
        else:
            halfway = _halfway_back(
                self.lattice,
                self.kick,
                self.second,
                self.twins,
                values * self.volumes,
                self.count,
                self.length,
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


def _by_splines(
    nodes: Nodes, images: Array, kick: Kick, lattice: Lattice, length: int, by_exit: bool
) -> Chain:
    variances, region = nodes.noises[0].diagonal() + kick.blur, nodes.region
    order = kick.windowing.spline
    weak, variances = (
        (variances < _WEAKEST * kick.second).any(),
        jnp.maximum(variances, _WEAKEST * kick.second),
    )
    filters = (
        make_filters(lattice, kick, variances - kick.second, order, True),
        make_filters(lattice, kick, variances, 2 * order, True),
    )
    first, second = (
        spline_windows(lattice, kick, images, order, False),
        spline_windows(lattice, kick, nodes.points, order, True),
    )
    stays, *leaks = fates(
        opened(region, kick), images, lambda j, gaps: kick.tail(j, gaps, variances[j]), by_exit
    )
    stays, leaks = _through_seals(kick, images, stays, jnp.stack(leaks, 1), by_exit)
    plain, blank = jnp.ones_like(stays), jnp.zeros((2, len(stays)))
    chain = Chain(
        nodes.points,
        nodes.volumes,
        leaks,
        stays,
        lattice,
        kick,
        first,
        second,
        None,
        plain,
        blank,
        nodes.used,
        length,
        filters,
    )
    scales, missing = _mended(stays, chain.step_back(plain), _MENDED)
    # The nodes' ripple is far larger than what it leaves in γ, which only a second mesh can show.
    return dataclasses.replace(chain, scales=scales * (stays != 0), flaws=jnp.stack([missing, weak * plain]))


def _passed_seals(kick: Kick, images: Array) -> Bool[Array, "n exits"]:
    return (jnp.stack([images < -1e-9, images > 1 + 1e-9], 2) & np.array(kick.windowing.sealed)).reshape(
        len(images), -1
    )


def _through_seals(
    kick: Kick, images: Array, stays: Array, leaks: Array, by_exit: bool
) -> tuple[Array, Array]:
    """An image beyond a sealed face has left by it."""
    if not np.any(kick.windowing.sealed):
        return stays, leaks
    passed = _passed_seals(kick, images)
    taken = (jnp.argmax(passed, 1) * by_exit)[:, None] == np.arange(leaks.shape[1])
    return stays * ~passed.any(1), jnp.where(passed.any(1, keepdims=True), taken, leaks)


def _mended(stays: Array, summed: Array, slack: Any) -> tuple[Array, Array]:
    """The factors that make each kernel's sum over the nodes what should stay, and the mass that is missing even so."""
    some = summed > np.finfo(np.float32).tiny
    scales = jnp.clip(jnp.where(some, stays, 1.0) / jnp.where(some, summed, 1.0), 1 - slack, 1 + slack)
    return scales, jnp.where(jnp.abs(stays - summed) <= slack * summed, 0.0, jnp.abs(stays - scales * summed))


def make_chain(
    nodes: Nodes, kick: Kick, lattice: Lattice, length: int, diagonal: bool, by_exit: bool = False
) -> Chain:
    region, sealed = nodes.region, np.array(kick.windowing.sealed).T
    defined = jnp.isfinite(nodes.images).all(1)
    images = jnp.where(defined[:, None], region.wrap(nodes.images), _NOWHERE)
    if kick.windowing.spline and diagonal and len(nodes.noises) == 1:
        return _by_splines(nodes, images, kick, lattice, length, by_exit)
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
        passed = _passed_seals(kick, images).any(1)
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
    cut_off, misfit = within * jnp.abs(lacking), jnp.abs(stays - summed)
    scales, missing = _mended(stays, summed, slack)
    scales = scales * ~passed if sealed.any() else scales
    relative = misfit * (slack == _MENDED) * (region.dim <= 2) + cut_off + jnp.minimum(widened, 1.0)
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
