"""From masses at the nodes of a grid to a density, and the distance between two of them.

Along a thin axis the masses give the averages of smooth functions correctly, but the polynomials through them may
ripple and jump from cell to cell. Their projection onto smooth splines depends on such averages alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from ..._numerics import linalg as la
from ..._numerics.grids import whole_cells
from ...systems.region import Region
from ..cells import cell_boxes, in_use, strips_of
from ..cloud import Cloud
from ..flows.element import interpolation
from ..patchwork import Patchwork
from .cutting import without_holes
from .grid import MapGrid, cell_numbers
from .rules import Rule, along_axis, rule
from .sources import against_holes, pieces_per_cell

# The projection onto splines leaves this share of the jumps, or ends after so many steps.
_JUMPS_LEFT, _MOST_STEPS = 1e-6, 200


def at_gauss_nodes(masses: Float[Array, "cells nodes"], rules: list[Rule]) -> Float[Array, "cells nodes"]:
    for axis, each in enumerate(rules):
        if each.thin:
            masses = along_axis(each.to_gauss, masses, axis)
    return masses


def order_of(grid: MapGrid, masses: Array) -> int:
    return round(masses.shape[-1] ** (1 / grid.dim))


def _jump_matrices(
    widths: Float[Array, " strips"], above: Array, order: int
) -> Float[Array, "strips 2*order k"]:
    """From the nodes of each strip and of the one `above`, to the jumps of ρ and its first derivatives between them.

    They act on masses over the square roots of their volumes, and their columns are made orthonormal.
    """
    gauss = rule(order, thin=False)
    degrees = np.arange(order // 2 + 1)
    derivatives = [polynomial.polyder(gauss.coefficients, degree) for degree in degrees]
    at_ends = np.array([polynomial.polyval([-1, 1], each) for each in derivatives]).T
    at_lower, at_upper = at_ends / np.sqrt(gauss.weights)[:, None]
    ratios = (widths / widths[above]) ** (degrees[:, None] + 0.5)
    jumps = jnp.concatenate([at_upper[..., None] * jnp.ones_like(ratios), -at_lower[..., None] * ratios])
    root = la.cholesky(jnp.einsum("nis,njs->ijs", jumps, jumps))
    return jnp.einsum("ijs,njs->sni", la.invert_lower(root), jumps)


def _onto_splines(grid: MapGrid, periodic: bool, masses: Array, axis: int) -> Float[Array, "cells nodes"]:
    """The nearest density in L² that has no such jumps between active cells."""
    order = order_of(grid, masses)
    count = strips_of(grid)[axis]
    strips = jnp.minimum(np.arange(grid._layout.strips[axis]), count - 1)
    widths = jnp.diff(grid._edges[axis])[strips]
    own = grid._cells[:, axis]
    above = cell_numbers(grid)[tuple(jnp.asarray(grid._cells).at[:, axis].set((own + 1) % count).T)]
    joined = in_use(grid) & (above < len(masses)) & (periodic | (own + 1 < count))
    above = jnp.where(joined, above, 0)
    matrices = _jump_matrices(widths, (strips + 1) % count, order)[own] * joined[:, None, None]

    def jumps_of(values: Array) -> Array:
        return along_axis(matrices[:, :order], values, axis) + along_axis(
            matrices[:, order:], values[above], axis
        )

    def ripple_of(jumps: Array) -> Array:
        return jax.linear_transpose(jumps_of, masses)(jumps)[0]

    roots = jnp.sqrt(whole_cells(cell_boxes(grid), order).volumes)
    jumps = jumps_of(masses / roots)
    amounts = cg(lambda x: jumps_of(ripple_of(x)), jumps, tol=_JUMPS_LEFT, maxiter=_MOST_STEPS)[0]
    return masses - roots * ripple_of(amounts)


def smoothed(
    grid: MapGrid, region: Region, masses: Float[Array, "cells nodes"]
) -> Float[Array, "cells nodes"]:
    """Along each thin axis."""
    for axis in np.flatnonzero(grid._layout.thin).tolist():
        masses = _onto_splines(grid, region.periodic[axis], masses, axis)
    return masses


def at_order_of(grid: MapGrid, masses: Array, other: Array) -> Array:
    """The same density, as masses at as many nodes as `other` has."""
    return masses @ interpolation(order_of(grid, masses), order_of(grid, other), grid.dim).T


def distances(grid: MapGrid, region: Region, masses: Array, other: Array) -> Float[Array, " 2"]:
    """Outside the holes: the paper's d = ∫(ρ − ρ′)² / ∫ρ², and ∫|ρ − ρ′|."""
    boxes = cell_boxes(grid)
    outside = ~against_holes(boxes, region)[1][:, None]
    gaps = outside * (masses - at_order_of(grid, other, masses))
    weights = outside / whole_cells(boxes, order_of(grid, masses)).volumes
    return jnp.stack([(weights * gaps**2).sum() / (weights * masses**2).sum(), jnp.abs(gaps).sum()])


def as_patchwork(grid: MapGrid, masses: Float[Array, "cells nodes"]) -> Patchwork:
    return Patchwork(grid._edges, grid._cells, grid._count, masses)


def as_cloud(grid: MapGrid, region: Region, masses: Float[Array, "cells nodes"]) -> Cloud:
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
