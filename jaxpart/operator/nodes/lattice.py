"""The lattice between the two half kicks: where its points are, and what is done to the masses on it.

It is held flat in an array of fixed length. Unless it has an `extent` its shape is data, so one compiled kernel serves
problems of very different sizes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.grids import module_of
from ...systems.region import Region
from .grading import handed_down
from .holes import fates
from .kick import Kick

# A sealed face is moved this many widths of the domain away, so that no kick leaves by it.
_OPENED = 1e3
# A fixed shape is a multiple of this along each axis, so that meshes in a row usually share their compiled code.
_EXTENT_STEP = 16


class Lattice(NamedTuple):
    origin: Float[Array, " d"]
    spacing: Float[Array, " d"]
    """Of the coarsest grade."""
    shape: Int[Array, " d"]

    @property
    def strides(self) -> list[Any]:
        return [math.prod(self.shape[axis + 1 :], start=np.int32(1)) for axis in range(len(self.shape))]

    def unravel(self, index: Int[Array, " n"]) -> list[Int[Array, " n"]]:
        places = [index // stride for stride in self.strides]
        return [place % self.shape[axis] if axis else place for axis, place in enumerate(places)]


def _margins(kick: Kick) -> np.ndarray:
    return np.maximum(kick.windowing.first, np.add(kick.windowing.second, kick.windowing.blur)) // 2 + 1


def lattice_over(box: Any, kick: Kick) -> Lattice:
    """The lattice that holds every window of a point in the box, or anywhere round a circle; in NumPy or JAX."""
    xp, shape, margin = module_of(box, kick), kick.windowing, _margins(kick)
    whole, sealed = np.array(shape.periodic) | kick.graded, np.any(shape.sealed, 1)
    lower, upper = box[0] * ~whole, box[1] * ~whole + whole
    # A face that reflects lies midway between two points.
    lower, phase = (
        xp.where(sealed, lower // kick.spacing * kick.spacing, lower),
        xp.where(sealed, 0.5, kick.phase),
    )
    sizes = (
        np.array(shape.extent)
        if shape.extent
        else ((upper - lower) // kick.spacing).astype(int) + 2 * margin + 3
    )
    before = margin * np.array([grading is None for grading in kick.gradings])
    return Lattice(lower - (before + phase) * kick.spacing, kick.spacing, sizes)


def with_extent(kick: Kick, box: Any) -> Kick:
    """In three dimensions the lattice is filtered and summed along its axes, for which its shape must be fixed."""
    if len(kick.second) <= 2 or kick.graded:
        return kick
    extent = tuple(-(-size // _EXTENT_STEP) * _EXTENT_STEP for size in lattice_over(box, kick).shape.tolist())
    return kick._replace(windowing=dataclasses.replace(kick.windowing, extent=extent))


def within(lattice: Lattice, kick: Kick, length: int) -> Lattice:
    """Cut short, if need be, so that no window reaches beyond `length` points. A chain shows what is missing."""
    if kick.windowing.extent:
        return lattice
    least, sizes = 2 * _margins(kick), []
    for axis in reversed(range(len(least))):
        sizes.append(jnp.clip(lattice.shape[axis], least[axis], length // least[:axis].prod()))
        length = length // sizes[-1]
    return lattice._replace(shape=jnp.stack(sizes[::-1]))


def along(lattice: Lattice, kick: Kick, axis: int, index: Int[Array, " n"]) -> tuple[Array, Array]:
    """The coordinates of some points of one axis, and the variances of their second halves; in NumPy or JAX."""
    grading = kick.gradings[axis]
    steps, size = (index, 0 * index + 1.0) if grading is None else grading.point(index)
    return lattice.origin[axis] + lattice.spacing[axis] * steps, kick.second[axis] * size**2


def points_of(lattice: Lattice, kick: Kick, index: Int[Array, " n"]) -> tuple[Array, Array]:
    """The same for entries of the flat lattice, each of shape (n, d)."""
    xp, axes = module_of(lattice, kick, index), []
    for axis, place in enumerate(lattice.unravel(index)):
        if kick.graded:
            axes.append(
                [table[place] for table in along(lattice, kick, axis, xp.arange(kick.windowing.extent[axis]))]
            )
        else:
            axes.append(list(along(lattice, kick, axis, place)))
    places, variances = (xp.stack(column, 1) for column in zip(*axes, strict=True))
    return places, variances


def opened(region: Region, kick: Kick) -> Region:
    lower, upper = _OPENED * np.array(kick.windowing.sealed).T
    return dataclasses.replace(region, lower=region.lower - lower, upper=region.upper + upper)


def lattice_fates(lattice: Lattice, kick: Kick, region: Region, length: int, by_exit: bool) -> Array:
    """The chances that the second half ends inside the region, and outside."""
    places, variances = points_of(lattice, kick, jnp.arange(length))

    def tail(axis: int, gaps: Array) -> Array:
        return kick.tail(axis, gaps, variances[:, axis] if kick.graded else kick.second[axis])

    return fates(opened(region, kick), places, tail, by_exit)


def twins(lattice: Lattice, kick: Kick, length: int) -> Int[Array, " length"] | None:
    """For each point, the first that is a whole number of turns from it, or its mirror image in a sealed face."""
    if not kick.windowing.closing.any():
        return None
    index = 0
    for axis, place in enumerate(lattice.unravel(jnp.arange(length))):
        steps, (low, high) = jnp.round(1 / lattice.spacing[axis]).astype(int), kick.windowing.sealed[axis]
        if kick.windowing.periodic[axis]:
            place = place % steps
        elif low or high:
            first = jnp.round(lattice.origin[axis] / lattice.spacing[axis] - 0.5).astype(int)
            depth = place + first
            for _ in range(2):
                depth = jnp.maximum(depth, -1 - depth) if low else depth
                depth = jnp.minimum(depth, 2 * steps - 1 - depth) if high else depth
            place = jnp.where((depth >= first) & (depth < first + lattice.shape[axis]), depth - first, place)
        index += place * lattice.strides[axis]
    return jnp.minimum(index, length - 1).astype(jnp.int32)


def folded(values: Array, twins: Array | None) -> Array:
    """Each point gets the sum over its twins. So a window may run over a seam, and need not know of it."""
    return values if twins is None else jnp.zeros_like(values).at[twins].add(values)[twins]


def _convolved(values: Array, weights: Array, shifts: Array) -> Array:
    ring = jnp.tile(values, 2)

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * jax.lax.dynamic_slice_in_dim(ring, term[1], len(total)), None

    return jax.lax.scan(add, jnp.zeros_like(values), (weights, shifts % len(values)))[0]


def unblurred(lattice: Lattice, kick: Kick, values: Array) -> Array:
    """With the blur extrapolated away. This is its own transpose, and spoils only the margins."""
    for axis in np.flatnonzero(kick.windowing.blur):
        shifts = np.arange(kick.windowing.blur[axis] + 1) - kick.windowing.blur[axis] // 2
        exponents = -(shifts**2) * lattice.spacing[axis] ** 2 / (2 * kick.blur[axis])
        weights = sum(
            share * (jax.nn.softmax(exponents / k) if k else shifts == 0)
            for k, share in enumerate(kick.windowing.extrapolation)
        )
        values = _convolved(values, weights, shifts * lattice.strides[axis])
    return values


def on_finest(kick: Kick, values: Array, back: bool = False) -> Array:
    """With every grade handed down to the finer ones; or going `back`, the transpose of that."""
    if not kick.graded:
        return values
    size = math.prod(kick.windowing.extent)
    grid = values[:size].reshape(kick.windowing.extent)
    for axis, grading in enumerate(kick.gradings):
        if grading is not None:
            rows = jnp.moveaxis(grid, axis, 0)
            handed = handed_down(
                grading, rows.reshape(len(rows), -1), kick.pitch, kick.windowing.second[axis], back
            )
            grid = jnp.moveaxis(handed.reshape(rows.shape), 0, axis)
    return jnp.pad(grid.ravel(), (0, len(values) - size))
