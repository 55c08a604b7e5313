"""Gaussian windows on the lattice: spreading masses onto it, and reading it at points.

These are the hot loops. They end at the last real point, so padding costs no time.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import linalg as la
from ..._numerics.batches import scan_chunks
from ..._numerics.devices import on_cpu
from ..._numerics.grids import product_grid
from ...gaussians.normal import exp
from .grading import grade_for
from .kick import Kick
from .lattice import Lattice

# Points worked on at a time: what fits a CPU's first cache, and otherwise enough to fill a GPU.
_CACHED_NUMBERS, _LARGE_NUMBERS = 2**14, 2**20
# Farther from its window than this many steps, a point might as well be at infinity.
_FAR = 1e6
# Above the plane, a sum of up to so many rows is written out.
_MOST_WRITTEN = 36


class Windows(NamedTuple):
    """For each point, the lattice points near it and the kernel there. A row runs along the last axis."""

    starts: Int[Array, "n rows"]
    """Where each row of the window begins in the flat lattice. If one is given, the others lie beside it."""
    factors: tuple[Float[Array, "n width"], ...]
    """The kernel is the product of these over the axes."""
    sheared: Float[Array, "n rows"] | None
    """For correlated noise each row follows the kick's ellipse, and begins this far from that row's peak. The
    factors are then the height of each row, and −1/(2 variance) along the rows."""


class Frame(NamedTuple):
    """The stretch of one axis of the lattice that serves each point."""

    steps: Float[Array, "n 1"]
    """The point's place, as an index."""
    spacing: Any
    lowest: Any
    end: Any

    def begin(self, width: int, shift: Any = 0.0) -> tuple[Array, Array]:
        """Where the window round each place begins, and how far that is from the place."""
        steps = jnp.clip(self.steps + shift, -_FAR, self.end + _FAR)
        first = jnp.clip(
            jnp.floor(jax.lax.stop_gradient(steps)) - width // 2 + 1, self.lowest, self.end - width
        )
        return first.astype(jnp.int32), first - steps


def frames(lattice: Lattice, kick: Kick, points: Array, variances: Array | None = None) -> list[Frame]:
    """For kicks of these `variances` that land at the points, or with none for reading there."""
    result = []
    for axis, grading in enumerate(kick.gradings):
        steps, spacing = (
            (points[:, axis, None] - lattice.origin[axis]) / lattice.spacing[axis],
            lattice.spacing[axis],
        )
        if grading is None:
            result.append(Frame(steps, spacing, 0, lattice.shape[axis]))
            continue
        grading, margin, grade = jax.tree.map(jnp.asarray, grading), kick.windowing.second[axis] // 2, np.inf
        if variances is not None:
            # Every point that the kick can reach must then read this grade, or a finer one.
            margin = 2 * margin + kick.windowing.first[axis] // 2
            grade = grade_for(kick.regular * jax.lax.stop_gradient(variances[:, axis]), kick.second[axis])
        run = grading.run_at(jax.lax.stop_gradient(steps[:, 0]), margin, grade)[:, None]
        size, offset = 0.5 ** grading.grades[run], grading.offsets[run]
        result.append(
            Frame(
                steps / size + (offset - grading.firsts[run]),
                spacing * size,
                offset,
                offset + grading.lengths[run],
            )
        )
    return result


def spacings(axes: list[Frame]) -> Float[Array, "n d"]:
    """Only one row, on an even lattice."""
    return jnp.concatenate(jnp.broadcast_arrays(*(jnp.reshape(frame.spacing, (-1, 1)) for frame in axes)), 1)


def _gaussian(offsets: Array, variance: Array) -> Array:
    return exp(offsets**2 * (-0.5 / variance)) / jnp.sqrt(2 * np.pi * variance)


def _separable(
    lattice: Lattice, axes: list[Frame], widths: tuple[int, ...], variances: Any, scales: Any
) -> Windows:
    starts, factors = 0, []
    for axis, (frame, width) in enumerate(zip(axes, widths, strict=True)):
        first, gap = frame.begin(width)
        starts += first * lattice.strides[axis]
        factors.append(_gaussian(gap + np.arange(width), variances[axis]) * scales[axis])
    return Windows(jnp.asarray(starts, jnp.int32), tuple(factors), None)


def first_windows(
    lattice: Lattice, kick: Kick, axes: list[Frame], covariances: Array, diagonal: bool
) -> Windows:
    """The share of each image's mass that its first half kick, of the given covariances, puts on each point."""
    steps, widths, dim = spacings(axes), kick.windowing.first, len(axes)
    local = covariances / (steps[:, None] * steps[..., None])
    if diagonal:
        return _separable(lattice, axes, widths, [local[:, j, j, None] for j in range(dim)], [1.0] * dim)
    factor, rows = (
        la.cholesky(jnp.moveaxis((local + local.mT) / 2, 0, -1))[..., None],
        product_grid([np.arange(width) for width in widths[:-1]]),
    )
    starts, whitened = 0, []  # type: ignore[var-annotated]
    for axis, frame in enumerate(axes[:-1]):
        first, gap = frame.begin(widths[axis])
        starts += (first + rows[:, axis]) * lattice.strides[axis]
        known = sum(factor[axis, k] * z for k, z in enumerate(whitened))
        whitened.append((gap + rows[:, axis] - known) / factor[axis, axis])
    left, sheared = axes[-1].begin(
        kick.windowing.sheared, sum(factor[-1, k] * z for k, z in enumerate(whitened))
    )
    heights = exp(-sum(z * z for z in whitened) / 2) / (
        la.diagonal(factor).prod(0) * (2 * np.pi) ** (dim / 2)
    )
    along = jnp.broadcast_to(-0.5 / factor[-1, -1] ** 2, (len(left), kick.windowing.sheared))
    return Windows((starts + left).astype(jnp.int32), (heights, along), sheared)


def second_windows(lattice: Lattice, kick: Kick, points: Array) -> Windows:
    """The density at each point from unit mass on each lattice point."""
    axes = frames(lattice, kick, points)
    scales = [1 / frame.spacing for frame in axes]
    return _separable(lattice, axes, kick.windowing.second, [kick.pitch**-2] * len(axes), scales)


def _heights(windows: Windows) -> Float[Array, "n rows"]:
    """The product of the factors of all the axes but the last."""
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), windows.factors[:-1]
    )


def _kernel(windows: Windows) -> Float[Array, "n rows columns"]:
    columns = windows.factors[-1][:, None]
    if windows.sheared is not None:
        columns = exp(columns * (windows.sheared[..., None] + np.arange(columns.shape[2])) ** 2)
    return columns if len(windows.factors) == 1 else _heights(windows)[:, :, None] * columns


def _rows(lattice: Lattice, windows: Windows) -> Int[Array, "n rows 1"]:
    if windows.sheared is not None or len(windows.factors) == 1:
        return windows.starts[..., None]
    rows = product_grid([np.arange(factor.shape[1], dtype=np.int32) for factor in windows.factors[:-1]])
    strides = (stride.astype(jnp.int32) for stride in lattice.strides[:-1])
    return (windows.starts + sum(row * stride for row, stride in zip(rows.T, strides, strict=True)))[
        ..., None
    ]


def _chunk(windows: Windows, count: Array | None, reading: bool = False) -> int:
    numbers = math.prod(factor.shape[1] for factor in windows.factors)
    if (
        len(windows.factors) > 2
        and math.prod(factor.shape[1] for factor in windows.factors[:-1]) <= _MOST_WRITTEN
    ):
        # Splines are so short that the calls would cost more than the cache saves; and their sums are never stored.
        numbers //= 16 if reading else 4
    room = _CACHED_NUMBERS if on_cpu() and count is not None else _LARGE_NUMBERS
    return math.gcd(len(windows.starts), 1 << max(room // numbers, 8).bit_length() - 1)


def spread(lattice: Lattice, windows: Windows, masses: Array, count: Array | None, length: int) -> Array:
    """The flat lattice that the first `count` masses leave. With None all count, as derivatives require."""

    def add(values: Array, part: tuple[Windows, Array]) -> tuple[Array, None]:
        windows, masses = part
        rows, updates = (
            jax.lax.ScatterDimensionNumbers((2,), (), (0,)),
            _kernel(windows) * masses[:, None, None],
        )
        return jax.lax.scatter_add(
            values, _rows(lattice, windows), updates, rows, mode="promise_in_bounds"
        ), None

    return scan_chunks(add, jnp.zeros(length), (windows, masses), _chunk(windows, count), count)[0]


def read(lattice: Lattice, windows: Windows, values: Array, count: Array | None) -> Array:
    """The transpose of `spread`."""

    def weigh(_: None, windows: Windows) -> tuple[None, Array]:
        rows, columns = _rows(lattice, windows), windows.factors[-1]

        def near(rows: Array) -> Array:
            numbers = jax.lax.GatherDimensionNumbers((rows.ndim - 1,), (), (0,))
            return jax.lax.gather(values, rows, numbers, columns.shape[1:], mode="promise_in_bounds")

        if (
            windows.sheared is not None
            or len(windows.factors) == 1
            or (len(windows.factors) > 2 and rows.shape[1] > _MOST_WRITTEN)
        ):
            return None, (near(rows) * _kernel(windows)).sum((1, 2))
        # Written out, since XLA vectorises a sum of rows better than a reduction.
        heights = _heights(windows)
        terms = sum(near(rows[:, i]) * heights[:, i, None] for i in range(rows.shape[1])) * columns
        return None, la.total(terms.T) if len(windows.factors) > 2 else terms.sum(1)

    return scan_chunks(weigh, None, windows, _chunk(windows, count, reading=True), count)[1]
