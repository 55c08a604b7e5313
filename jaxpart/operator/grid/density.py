"""From masses at the nodes of a grid to a density, and the distance between two of them.

Along a thin axis the masses give smooth averages correctly, but the polynomial through them may ripple, because the
images of the nodes do not end on the edges of the cells. A local regression removes that. Far from a face it is the
convolution with a Gaussian kernel of sixth order, and it needs no special case near one (Fan and Gijbels, Local
Polynomial Modelling and Its Applications, 1996).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import linalg as la
from ..._numerics.grids import unit_rule, whole_cells
from ...systems.region import Region
from ..cloud import Cloud
from ..flows.element import interpolation
from ..flows.patchwork import Patchwork
from .cutting import without_holes
from .grid import Grid, cell_boxes, cell_numbers, in_use, strips_of
from .rules import Rule, along_axis
from .sources import against_holes, pieces_per_cell

# The degree of the regression, and the σ of its weights in mean gaps between nodes.
_DEGREE, _BANDWIDTH = 4, 1.5


def at_gauss_nodes(masses: Float[Array, "cells nodes"], rules: list[Rule]) -> Float[Array, "cells nodes"]:
    for axis, rule in enumerate(rules):
        masses = along_axis(rule.to_gauss, masses, axis)
    return masses


def order_of(grid: Grid, masses: Array) -> int:
    return round(masses.shape[-1] ** (1 / grid.dim))


def _regression(widths: Float[Array, " 3"], order: int) -> Float[Array, "3 order order"]:
    """From the masses of three cells in a row to the smoothed masses of the middle one."""
    nodes, weights = unit_rule(order, 1)
    widths = widths / widths[1]
    starts = jnp.array([-widths[0], 0, 1])
    points = (starts[:, None] + widths[:, None] * nodes.T).ravel()
    volumes = jnp.outer(widths, weights).ravel()

    def value_at(x: Array) -> Array:
        z = (points - x) * order / _BANDWIDTH
        powers = jnp.vander(z, _DEGREE + 1, increasing=True)
        weighted = powers.T * jnp.exp(-z * z / 2)
        return la.least_squares(weighted * volumes @ powers, weighted)[0]

    return (jax.vmap(value_at)(nodes[:, 0]).T * weights).reshape(3, order, order)


def smoothed(grid: Grid, region: Region, masses: Float[Array, "cells nodes"]) -> Float[Array, "cells nodes"]:
    """Along each thin axis."""
    numbers = cell_numbers(grid)
    for axis in np.flatnonzero(grid._layout.thin).tolist():
        count = strips_of(grid)[axis]
        strips = jnp.minimum(np.arange(grid._layout.strips[axis]), count - 1)[:, None] + np.arange(-1, 2)
        exists = region.periodic[axis] | ((strips >= 0) & (strips < count))
        widths = jnp.diff(grid._edges[axis])[strips % count] * exists
        matrices = jax.vmap(partial(_regression, order=order_of(grid, masses)))(widths)
        own = grid._cells[:, axis]
        padded = jnp.pad(masses, ((0, 1), (0, 0)))
        masses = jnp.zeros_like(masses)
        for side in range(3):
            places = jnp.asarray(grid._cells).at[:, axis].set(strips[own, side] % count)
            neighbours = padded[numbers[tuple(places.T)]] * (exists[own, side] & in_use(grid))[:, None]
            masses += along_axis(matrices[own, side], neighbours, axis)
    return masses


def at_order_of(grid: Grid, masses: Array, other: Array) -> Array:
    """The same density, as masses at as many nodes as `other` has."""
    return masses @ interpolation(order_of(grid, masses), order_of(grid, other), grid.dim).T


def distance(grid: Grid, region: Region, masses: Array, other: Array) -> Array:
    """The paper's d = ∫(ρ − ρ′)² / ∫ρ², outside the holes."""
    boxes = cell_boxes(grid)
    weights = ~against_holes(boxes, region)[1][:, None] / whole_cells(boxes, order_of(grid, masses)).volumes
    return (weights * (masses - at_order_of(grid, other, masses)) ** 2).sum() / (weights * masses**2).sum()


def as_patchwork(grid: Grid, masses: Float[Array, "cells nodes"]) -> Patchwork:
    return Patchwork(grid._edges, grid._cells, grid._count, masses)


def as_cloud(grid: Grid, region: Region, masses: Float[Array, "cells nodes"]) -> Cloud:
    """On boxes that end on the holes."""
    boxes = jnp.asarray(cell_boxes(grid))
    if not region.has_holes:
        return Cloud(boxes, masses)
    boxes = jnp.where(in_use(grid)[:, None, None], boxes, boxes[:, :1])
    room = jnp.broadcast_to(boxes[0, 0], (grid._layout.cut * pieces_per_cell(grid.dim), 2, grid.dim))
    boxes = without_holes(jnp.concatenate([boxes, room]), region)[0]
    points, volumes = whole_cells(boxes, order_of(grid, masses))
    values = as_patchwork(grid, masses).signed(points.reshape(-1, grid.dim))
    return Cloud(boxes, volumes * values.reshape(volumes.shape))
