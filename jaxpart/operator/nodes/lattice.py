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
from ...gaussians.normal import exp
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
    """The lattice that holds every window of a point in the box; in NumPy or JAX."""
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

    starts: Int[Array, " n"]
    """Where the window begins in the flat lattice."""
    factors: tuple[Float[Array, "n width"], ...]
    """The kernel is the product of these over the axes; or, if it is `tilted`, they are offsets."""
    tilted: Float[Array, "n 4"] | None
    """The logarithm of the kernel is a quadratic form of the offsets; these are its terms 1, s², st and t²."""


def _place(lattice: Lattice, points: Array, widths: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """The windows' starts, and their offsets from the points in lattice steps."""
    steps = jnp.clip((points - lattice.origin) / lattice.spacing, -_FAR, lattice.shape + _FAR)
    lengths = np.array(widths)
    corner = jnp.clip(jnp.floor(jax.lax.stop_gradient(steps)) - lengths // 2 + 1, 0, lattice.shape - lengths)
    starts = corner[:, -1] + corner[:, 0] * lattice.shape[-1] * (len(widths) - 1)
    return starts.astype(jnp.int32), [
        (corner - steps)[:, j, None] + np.arange(w) for j, w in enumerate(widths)
    ]


def _gaussian(offsets: Array, variance: Array) -> Array:
    return exp(offsets**2 * (-0.5 / variance)) / jnp.sqrt(2 * np.pi * variance)


def first_windows(lattice: Lattice, kick: Kick, images: Array, covariances: Array, diagonal: bool) -> Windows:
    """The share of each image's mass that its first half kick, of the given covariances, puts on each point."""
    starts, offsets = _place(lattice, images, kick.windowing.first)
    local = covariances / jnp.outer(lattice.spacing, lattice.spacing)
    if diagonal:
        return Windows(starts, tuple(_gaussian(t, local[:, j, j, None]) for j, t in enumerate(offsets)), None)
    a, b, c = local[:, 0, 0], (local[:, 0, 1] + local[:, 1, 0]) / 2, local[:, 1, 1]
    determinant = a * c - b * b
    terms = [
        -jnp.log(2 * np.pi * jnp.sqrt(determinant)),
        -c / determinant / 2,
        b / determinant,
        -a / determinant / 2,
    ]
    return Windows(starts, tuple(offsets), jnp.broadcast_to(jnp.stack(terms, 1), (len(starts), 4)))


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


def fates(lattice: Lattice, kick: Kick, length: int) -> tuple[Array, Array]:
    """The chances that the second half ends inside the domain, and outside. Neither is found by subtracting."""
    index = jnp.arange(length)
    places = [index] if len(lattice.shape) == 1 else jnp.divmod(index, lattice.shape[1])
    inside, outside = jnp.ones(length), jnp.zeros(length)
    for j, place in enumerate(places):
        # Steps from the nearer face and from the farther one, counted inwards.
        depth = lattice.origin[j] / lattice.spacing[j] + place
        depths = jnp.stack([depth, 1 / lattice.spacing[j] - depth])
        near, far = _second_half(kick, j, partial(_tail, depths))
        within = depths.min(0) > 0
        stays = jnp.where(within, 1 - near - far, jnp.where(depth > 0, far - near, near - far))
        inside, outside = inside * stays, outside + inside * jnp.where(within, near + far, 1 - stays)
    return inside, outside


def _kernel(windows: Windows) -> Float[Array, "n rows columns"]:
    if windows.tilted is None:
        return windows.factors[0][:, :, None] * windows.factors[1][:, None]
    (s, t), (peak, ss, st, tt) = windows.factors, windows.tilted.T[..., None]
    return exp((peak + ss * s * s)[:, :, None] + (st * s)[:, :, None] * t[:, None] + (tt * t * t)[:, None])


def _rows(lattice: Lattice, windows: Windows) -> Int[Array, "n rows 1"]:
    rows = windows.factors[0].shape[1] if len(windows.factors) == 2 else 1
    return (windows.starts[:, None] + lattice.shape[-1].astype(jnp.int32) * np.arange(rows, dtype=np.int32))[
        ..., None
    ]


def _chunk(windows: Windows, count: Array | None) -> int:
    size = len(windows.starts)
    if count is None or jax.default_backend() != "cpu":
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
        if windows.tilted is not None:
            return None, (near * _kernel(windows)).sum((1, 2))
        if len(windows.factors) == 1:
            return None, (near[:, 0] * columns).sum(1)
        return None, (
            sum(near[:, i] * windows.factors[0][:, i, None] for i in range(near.shape[1])) * columns
        ).sum(1)

    return scan_chunks(weigh, None, windows, _chunk(windows, count), count)[1]
