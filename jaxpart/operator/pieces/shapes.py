"""The padded shapes of a fit. Each new shape compiles the kernels again, so there are few."""

import math
from dataclasses import dataclass

import equinox as eqx
import jax

from ...gaussians.mixture import TILE, parameters_per_gaussian

# 1.6 GB in single precision.
_JACOBIAN_NUMBERS = 4 * 10**8
HEADROOM = 1.2, 1.5
"""The first basis is at least the lower and at most the upper multiple of the partition."""

EVALUATION = 7
"""The work of evaluating a piece, in the units of a `Budget`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Numerics:
    """What a solve by pieces found that it needed, so that `refit` can use the same shapes without searching."""

    cut: bool
    level: int
    met: int
    horizon: int
    closed: bool
    turns: tuple[int, ...] = ()


def padded(size: int, dim: int) -> int:
    """The next length on a ladder with four steps to a doubling. In one dimension padding is cheap."""
    size = max(size, 64 if dim == 1 else 16)
    unit = 1 << (size.bit_length() - (1 if dim == 1 and size < 512 else 3))
    return -(-size // unit) * unit


def capacity_for(partition_size: int, dim: int) -> int:
    return padded(math.ceil(HEADROOM[0] * partition_size), dim)


class Sizes(eqx.Module):
    """The static shape of a sample."""

    points: int = eqx.field(static=True)
    met: int = eqx.field(static=True)
    """The number of Gaussians that each tile of points meets."""


def sizes_for(capacity: int, dim: int, met: int | None = None) -> Sizes:
    if met is None:
        met = 96 if dim == 1 else 160 * 3 ** (dim - 2)
    # Lists of neighbours pay only when they leave out a good part of the basis.
    met, parameters = met if 1.3 * met < capacity else capacity, parameters_per_gaussian(dim) * capacity
    # On a line, narrow features can hide between the points of a wide Gaussian, and points are cheap.
    sizes = Sizes(whole_tiles(max(1024, (12 if dim == 1 else 4) * parameters)), met)
    # Moment matching cannot overfit, so it needs fewer points.
    return (
        sizes if allows_gauss_newton(sizes, capacity, dim) else Sizes(whole_tiles(5 * parameters // 4), met)
    )


def whole_tiles(points: int) -> int:
    return -(-points // TILE) * TILE


def allows_gauss_newton(sizes: Sizes, capacity: int, dim: int) -> bool:
    """Whether there are several points for each unknown, and their Jacobian fits in memory."""
    features = parameters_per_gaussian(dim)
    return (
        sizes.points >= 3 * features * capacity and sizes.points * sizes.met * features <= _JACOBIAN_NUMBERS
    )


def more_neighbours(sizes: Sizes, capacity: int) -> Sizes:
    met = sizes.met * 3 // 2
    return Sizes(sizes.points, met if 1.3 * met < capacity else capacity)


def sample_work(sizes: Sizes, pieces: int, dim: int) -> float:
    """Of one pass over the points, in evaluations of a piece."""
    return sizes.points * sizes.met * (pieces + 5) * max(1, dim / 2)


def fit_bytes(sizes: Sizes, capacity: int, dim: int) -> float:
    """The Jacobian in single precision with part of a copy, if there is one; and the sample."""
    jacobian = (
        5
        * sizes.points
        * sizes.met
        * parameters_per_gaussian(dim)
        * allows_gauss_newton(sizes, capacity, dim)
    )
    return jacobian + 8 * sizes.points * (4 * dim + sizes.met / 16)
