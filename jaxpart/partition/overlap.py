"""How much two neighbourhoods overlap.

A neighbourhood is the parallelogram centre + axes · [−1, 1]^d.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.compiling import kernel


def _mean_of_clipped(start: Array, end: Array) -> Array:
    """The mean of clip(y, −1, 1) as y runs evenly from `start` to `end`."""
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    inner_low, inner_high = jnp.clip(low, -1, 1), jnp.clip(high, -1, 1)
    above, below = jnp.maximum(high - jnp.maximum(low, 1), 0), jnp.maximum(jnp.minimum(high, -1) - low, 0)
    within = inner_high - inner_low
    length = above + below + within
    integral = above - below + within * (inner_low + inner_high) / 2
    return jnp.where(length > 0, integral / jnp.where(length > 0, length, 1), inner_low)


def _share_in_square(center: Array, axes: Array) -> Array:
    """Green's theorem: the area inside [−1, 1]² is ∮ clip(y) d clip(x), which has no special cases."""
    corners = [center + i * axes[:, 0] + j * axes[:, 1] for i, j in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]
    area = jnp.zeros_like(center[0])
    for (x0, y0), (x1, y1) in zip(corners, corners[1:] + corners[:1], strict=True):
        left, right = jnp.clip(x0, -1, 1), jnp.clip(x1, -1, 1)
        slope = (y1 - y0) / jnp.where(left == right, 1, x1 - x0)
        area += (right - left) * _mean_of_clipped(y0 + slope * (left - x0), y0 + slope * (right - x0))
    return jnp.abs(area / (4 * (axes[0, 0] * axes[1, 1] - axes[0, 1] * axes[1, 0])))


def _share_in_cube(center: Array, axes: Array) -> Array:
    """Replaces the parallelogram by the aligned box with the same variances."""
    half = jnp.sqrt((axes**2).sum(1))
    return ((jnp.clip(center + half, -1, 1) - jnp.clip(center - half, -1, 1)) / (2 * half)).prod(0)


@kernel
def overlap(
    offset: Float[Array, "d ..."], inverse_large: Float[Array, "d d ..."], small: Float[Array, "d d ..."]
) -> Float[Array, "..."]:
    """The share of the smaller neighbourhood that lies in the larger.

    This is exact in one and two dimensions. Above that it is an estimate, exact when the axes are parallel.

    Args:
        offset: The smaller one's centre minus the larger one's.
        inverse_large: The inverse of the larger one's axes.
        small: The smaller one's axes.
    """
    share = _share_in_square if len(offset) == 2 else _share_in_cube
    return share(la.matvec(inverse_large, offset), la.matmul(inverse_large, small))
