"""The fixed point of L, on even tiles of points, as the target of a regression. In unit coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.grids import Cells, product_grid, whole_cells
from ...gaussians.mixture import parameters_per_gaussian
from ...systems.region import Region
from .field import Field

POINTS = 64
"""In one tile."""

# The width of a tile, in σ. Its points are then 0.75σ apart, and much closer on a line.
_WIDTH = {1: 14.0, 2: 6.0}
_LEAST_TILES, _LARGEST_GRID = 4, 10**7
# Tiles cover the density down to this share of its typical value.
_FAINT = 1e-6
# The fit minimises ∫(error² / (ρ + floor)), with the floor at this share of the typical ρ. Without the floor
# it would be the likelihood, which makes averages right to second order; a high floor gives the least d.
_FLOOR = 0.01
# How much closer the points crowd at a face of the domain, and how near an edge must be to lie on one.
_CROWDING, _ON_FACE = 0.7, 1e-12


class Target(NamedTuple):
    points: Float[Array, "tiles d T"]
    volumes: Float[Array, "tiles T"]
    values: Float[Array, "tiles T"]
    weights: Float[Array, "tiles T"]
    """The fit minimises Σ (weight · error)², which is 1 for a density of zero."""
    used: Int[Array, ""] | None
    """How many tiles are not padding."""


def choose_tiles(field: Field, gaussians: int) -> Float[np.ndarray, "tiles 2 d"] | None:
    """The tiles of an even grid on which a well's density is not nil, with points enough for so many Gaussians.

    None if that grid is too large to look at.
    """
    axes, present = field.support(_FAINT)
    dim, places = (
        len(axes),
        np.stack([axis[index] for axis, index in zip(axes, np.nonzero(present), strict=True)], 1),
    )
    lower, upper = places.min(0), places.max(0)
    counts = np.ceil((upper - lower) / (_WIDTH[dim] * field.resolution)).astype(int)
    if math.prod(counts.tolist()) > _LARGEST_GRID:
        return None
    for j, axis in enumerate(axes):
        edges = np.linspace(lower[j], upper[j], counts[j], endpoint=False)
        present = np.logical_or.reduceat(present, np.searchsorted(axis, edges), j)
    corners = np.argwhere(present)
    # Where the noise is as wide as the domain, or the partition is dense, there would be too few points.
    lack = gaussians * parameters_per_gaussian(dim) / (POINTS * len(corners))
    parts = np.maximum(-(-_LEAST_TILES // counts), math.ceil(lack ** (1 / dim)))
    corners = (corners[:, None] * parts + product_grid(list(map(np.arange, parts)))).reshape(-1, dim)
    return lower + (corners[:, None] + np.arange(2)[:, None]) * (upper - lower) / (counts * parts)


def checking_points(tiles: Any, region: Region) -> Cells:
    """Gauss-Legendre points. None of them is fitted, and they integrate exactly up to a face of the domain.

    ρ is fitted right across a hole, where it goes on smoothly, but is not checked there.
    """
    points, volumes = whole_cells(tiles, round(POINTS ** (1 / tiles.shape[-1])))
    return Cells(points, volumes * ~region.in_hole(points))


def fitted_points(tiles: Any) -> Cells:
    """Evenly spaced points, which leave no gap for a narrow Gaussian to hide in."""
    dim, widths = tiles.shape[-1], tiles[:, 1:] - tiles[:, :1]
    side = round(POINTS ** (1 / dim))
    u = product_grid([(np.arange(side) + 0.5) / side] * dim)
    # At a face nothing beyond holds the Gaussians down, so there the points move up to it.
    low, high = _CROWDING * (tiles[:, :1] < _ON_FACE), _CROWDING * (tiles[:, 1:] > 1 - _ON_FACE)
    warped = u - low * u * (1 - u) ** 2 + high * u * u * (1 - u)
    slopes = 1 - low * (1 - u) * (1 - 3 * u) + high * u * (2 - 3 * u)
    return Cells(tiles[:, :1] + widths * warped, (widths * slopes).prod(-1) / POINTS)


def make_target(cells: Cells, values: Any, count: Any) -> Target:
    """In NumPy or JAX."""
    values = values.reshape(cells.volumes.shape)
    squares = cells.volumes / (abs(values) + _FLOOR * (cells.volumes * values**2).sum())
    weights = (squares / (squares * values**2).sum()) ** 0.5
    return Target(cells.points.mT, cells.volumes, values, weights, count)
