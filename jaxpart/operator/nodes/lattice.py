"""Gaussian windows on an even lattice: spreading masses onto it, and reading it at points.

The lattice is held flat in an array of fixed length, and its shape is data. The loops end at the last real
point. So one compiled kernel serves problems of very different sizes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from ..._numerics.batches import scan_chunks
from ..._numerics.devices import on_cpu
from ...gaussians.normal import exp
from ...systems.region import Region
from .holes import fates
from .kick import EXTRAPOLATION, Kick

# Points worked on at a time: what fits a CPU's first cache, and otherwise enough to fill a GPU.
_CACHED_NUMBERS, _LARGE_CHUNK = 2**14, 2**12
# Farther from its window than this many steps, a point might as well be at infinity.
_FAR = 1e6


class Lattice(NamedTuple):
    origin: Float[Array, " d"]
    spacing: Float[Array, " d"]
    shape: Int[Array, " d"]


def lattice_over(box: Any, kick: Kick) -> Lattice:
    """The lattice that holds every window of a point in the box, or anywhere round a circle; in NumPy or JAX."""
    circles = np.array(kick.windowing.periodic)
    box = box[0] * ~circles, box[1] * ~circles + circles
    margin = np.maximum(kick.windowing.first, kick.windowing.second) // 2 + 1
    shape = ((box[1] - box[0]) // kick.spacing).astype(int) + 2 * margin + 3
    return Lattice(box[0] - (margin + kick.phase) * kick.spacing, kick.spacing, shape)


def within(lattice: Lattice, kick: Kick, length: int) -> Lattice:
    """Cut short, if need be, so that no window reaches beyond `length` points. A chain shows what is missing."""
    least, shape = np.maximum(kick.windowing.first, kick.windowing.second), lattice.shape
    last = jnp.clip(shape[-1], least[-1], length // least[:-1].prod())
    return lattice._replace(shape=jnp.append(jnp.clip(shape[:-1], least[:-1], length // last), last))


class Windows(NamedTuple):
    """For each point, the lattice points near it and the kernel there."""

    starts: Int[Array, "n rows"]
    """Where each row of the window begins in the flat lattice. If one is given, the others lie below it."""
    factors: tuple[Float[Array, "n width"], ...]
    """The kernel is the product of these over the axes."""
    sheared: Float[Array, "n rows"] | None
    """For correlated noise each row follows the kick's ellipse, and begins this far from that row's peak. The
    last factor is then −1/(2 variance) along the rows."""


def _begin(steps: Array, width: int, length: Array) -> tuple[Array, Array]:
    """Where the window round each place begins on one axis, and how far that is from the place."""
    steps = jnp.clip(steps, -_FAR, length + _FAR)
    first = jnp.clip(jnp.floor(jax.lax.stop_gradient(steps)) - width // 2 + 1, 0, length - width)
    return first.astype(jnp.int32), first - steps


def _place(lattice: Lattice, points: Array, widths: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """The windows' starts, and their offsets from the points in lattice steps."""
    steps = (points - lattice.origin) / lattice.spacing
    firsts, gaps = zip(
        *(_begin(steps[:, j, None], w, lattice.shape[j]) for j, w in enumerate(widths)), strict=True
    )
    starts = firsts[-1] + firsts[0] * lattice.shape[-1].astype(jnp.int32) * (len(widths) - 1)
    return starts, [gap + np.arange(width) for gap, width in zip(gaps, widths, strict=True)]


def _gaussian(offsets: Array, variance: Array) -> Array:
    return exp(offsets**2 * (-0.5 / variance)) / jnp.sqrt(2 * np.pi * variance)


def first_windows(lattice: Lattice, kick: Kick, images: Array, covariances: Array, diagonal: bool) -> Windows:
    """The share of each image's mass that its first half kick, of the given covariances, puts on each point."""
    local = covariances / jnp.outer(lattice.spacing, lattice.spacing)
    if diagonal:
        starts, offsets = _place(lattice, images, kick.windowing.first)
        return Windows(starts, tuple(_gaussian(t, local[:, j, j, None]) for j, t in enumerate(offsets)), None)
    steps, rows, columns = (
        (images - lattice.origin) / lattice.spacing,
        kick.windowing.first[0],
        kick.windowing.sheared,
    )
    across, mixed = local[:, 0, :1], (local[:, 0, 1:] + local[:, 1, :1]) / 2
    along = local[:, 1, 1:] - mixed**2 / across
    top, gap = _begin(steps[:, :1], rows, lattice.shape[0])
    offsets = gap + np.arange(rows)
    left, sheared = _begin(steps[:, 1:] + offsets * mixed / across, columns, lattice.shape[1])
    starts = ((top + np.arange(rows)) * lattice.shape[1] + left).astype(jnp.int32)
    heights = _gaussian(offsets, across) / jnp.sqrt(2 * np.pi * along)
    return Windows(starts, (heights, jnp.broadcast_to(-0.5 / along, (len(starts), columns))), sheared)


def _tail(offsets: Array, variance: Array) -> Array:
    return ndtr(-jnp.abs(offsets) / jnp.sqrt(variance))


def _second_half(kick: Kick, axis: int, function: Callable[[Array], Array]) -> Array:
    """A function of the variance, in lattice steps, with the blur extrapolated away."""
    shares = EXTRAPOLATION if kick.windowing.blurred[axis] else (1.0,)
    variances = (
        (kick.second[axis] + k * kick.blur[axis]) / kick.spacing[axis] ** 2 for k in range(len(shares))
    )
    return sum(share * function(variance) for share, variance in zip(shares, variances, strict=True))


def second_windows(lattice: Lattice, kick: Kick, points: Array) -> Windows:
    """The density at each point from unit mass on each lattice point."""
    starts, offsets = _place(lattice, points, kick.windowing.second)
    factors = (
        _second_half(kick, j, partial(_gaussian, t)) / lattice.spacing[j] for j, t in enumerate(offsets)
    )
    return Windows(starts, tuple(factors), None)


def _places(lattice: Lattice, length: int) -> Int[Array, "length d"]:
    index = jnp.arange(length)
    return jnp.stack([index] if len(lattice.shape) == 1 else jnp.divmod(index, lattice.shape[1]), 1)


def lattice_fates(lattice: Lattice, kick: Kick, region: Region, length: int) -> tuple[Array, Array]:
    """The chances that the second half ends inside the region, and outside."""
    return fates(
        region,
        lattice.origin + lattice.spacing * _places(lattice, length),
        lambda axis, gaps: _second_half(kick, axis, partial(_tail, gaps / lattice.spacing[axis])),
    )


def twins(lattice: Lattice, kick: Kick, length: int) -> Int[Array, " length"] | None:
    """For each point, the first that is a whole number of turns from it; None if there is no circle."""
    if not any(kick.windowing.periodic):
        return None
    places = _places(lattice, length)
    places = jnp.where(
        np.array(kick.windowing.periodic), places % jnp.round(1 / lattice.spacing).astype(int), places
    )
    return (places[:, -1] + places[:, 0] * lattice.shape[-1] * (len(lattice.shape) - 1)).astype(jnp.int32)


def folded(values: Array, twins: Array | None) -> Array:
    """Each point gets the sum over its twins. So a window may run over a seam, and need not know of it."""
    return values if twins is None else jnp.zeros_like(values).at[twins].add(values)[twins]


def _kernel(windows: Windows) -> Float[Array, "n rows columns"]:
    rows, columns = windows.factors[0][:, :, None], windows.factors[1][:, None]
    if windows.sheared is None:
        return rows * columns
    return rows * exp(columns * (windows.sheared[..., None] + np.arange(columns.shape[2])) ** 2)


def _rows(lattice: Lattice, windows: Windows) -> Int[Array, "n rows 1"]:
    rows = windows.factors[0].shape[1] if len(windows.factors) == 2 and windows.sheared is None else 1
    return (windows.starts + lattice.shape[-1].astype(jnp.int32) * np.arange(rows, dtype=np.int32))[..., None]


def _chunk(windows: Windows, count: Array | None) -> int:
    size = len(windows.starts)
    if count is None or not on_cpu():
        return math.gcd(size, _LARGE_CHUNK)
    numbers = math.prod(factor.shape[1] for factor in windows.factors)
    return math.gcd(size, 1 << max(_CACHED_NUMBERS // numbers, 8).bit_length() - 1)


def spread(lattice: Lattice, windows: Windows, masses: Array, count: Array | None, length: int) -> Array:
    """The flat lattice that the first `count` masses leave. With None all count, as derivatives require."""

    def add(values: Array, part: tuple[Windows, Array]) -> tuple[Array, None]:
        windows, masses = part
        kernels = _kernel(windows) if len(windows.factors) == 2 else windows.factors[0][:, None]
        rows = jax.lax.ScatterDimensionNumbers((2,), (), (0,))
        updates = kernels * masses[:, None, None]
        return jax.lax.scatter_add(
            values, _rows(lattice, windows), updates, rows, mode="promise_in_bounds"
        ), None

    return scan_chunks(add, jnp.zeros(length), (windows, masses), _chunk(windows, count), count)[0]


def read(lattice: Lattice, windows: Windows, values: Array, count: Array | None) -> Array:
    """The transpose of `spread`."""

    def weigh(_: None, windows: Windows) -> tuple[None, Array]:
        rows, columns = jax.lax.GatherDimensionNumbers((2,), (), (0,)), windows.factors[-1]
        near = jax.lax.gather(
            values, _rows(lattice, windows), rows, columns.shape[1:], mode="promise_in_bounds"
        )
        if windows.sheared is not None:
            return None, (near * _kernel(windows)).sum((1, 2))
        if len(windows.factors) == 1:
            return None, (near[:, 0] * columns).sum(1)
        return None, (
            sum(near[:, i] * windows.factors[0][:, i, None] for i in range(near.shape[1])) * columns
        ).sum(1)

    return scan_chunks(weigh, None, windows, _chunk(windows, count), count)[1]
